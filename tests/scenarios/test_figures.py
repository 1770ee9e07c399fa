"""Conditions on the figures of aggregated series, and reading those figures from results."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.likelihoods.missing import missing_prior
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read
from tests import mixed_reference as reference
from tests.helpers import AGREE, distance, estimate, flat, group, identify, replace
from tests.laws.economies import Economy
from tests.mixed_reference import assert_figures_hold, figures_of, fine_draws, published
from tests.modeling.helpers import slow
from tests.scenarios.helpers import forecast, normal_gap, repeated

# Most samples here end in November 1994, two months into a quarter.
ROWS, NOW, NEXT = 59, "1994Q4", "1995Q1"
PRIOR = sv.Minnesota(0.3, own_lag_mean=0)


def sample(data, aggregated, draws=2, lags=1, **options):
    model = sv.var_model(data, lags, **{"prior": PRIOR, "aggregated": aggregated} | options)
    tune = 2 if draws < 50 else 100
    return sv.sample(model, draws, chains=2, tune=tune, random_seed=1, progressbar=False, cores=1)


def table(kind="mean", span=3, rows=ROWS):
    return published(Economy(3, n=2, lags=2, rows=rows).data, a=(kind, span))


@cache
def small_fit(kind="mean", draws=10):
    return sample(table(kind), {"a": kind}, draws)


@cache
def recursive():
    return identify(small_fit(), sv.Recursive(), 6)


def figure(idata, kind="mean", row=ROWS, span=3):
    return figures_of(fine_draws(idata, "a").T, kind, span)[row]


def copies(fit, size):
    return group(repeated(fit, size), "posterior").copy(deep=True)


class Known:
    """A result whose draws share their parameters, and the normal of all values under those."""

    def __init__(self, kind="mean", span=3, rows=ROWS, horizon=4, size=2000, persistent=False):
        self.kind, self.span, self.rows, self.horizon = kind, span, rows, horizon
        economy, self.data = Economy(3, n=2, lags=2, rows=rows), table(kind, span, rows)
        self.data.iloc[-1, 1] = np.nan
        fit, rng = sample(self.data, {"a": kind}, lags=2), np.random.default_rng(0)
        design, posterior = read(fit).design, copies(fit, size)
        B = np.vstack([*economy.lag_matrices.mT, [0.1, -0.2]])
        if persistent:
            B[:4, 0] = 1.3, 0.1, -0.3, 0
        start = reference.presample(design, *missing_prior(design))
        prior = reference.simulated(B, economy.impact, np.ones((rows + horizon - 2, 1)), *start)
        known = reference.observations(self.data, {"a": (kind, span)}, rows + horizon)
        self.mean, self.loadings = reference.conditioned(*prior, *known)
        self.B, self.impact = B, economy.impact
        posterior["B"][:], posterior["Sigma"][:] = B, self.impact @ self.impact.T
        posterior["y_missing"][:] = self.draws(size, rng)[:, design.holes]
        self.post = replace(fit, posterior=posterior)
        # The last values of "a" in the sample, the last of "b", and the future.
        self.watched = np.r_[2 * np.arange(rows - 7, rows), 2 * rows - 1 : 2 * (rows + horizon)]

    def draws(self, size, rng, given=None):
        mean, loadings = (self.mean, self.loadings) if given is None else self.given(*given)
        return mean + rng.standard_normal((size, loadings.shape[1])) @ loadings.T

    def given(self, functions, values):
        return reference.conditioned(self.mean, self.loadings, np.array(functions), values)

    def figure(self, row):
        weights = reference.weights_of(self.kind, self.span, self.rows + self.horizon)
        return np.kron(weights[row], [1, 0])

    def cell(self, step, column):
        return np.eye(len(self.mean))[2 * (self.rows + step - 1) + column]

    def surprise(self, function, size):
        return function @ self.mean + size * np.linalg.norm(function @ self.loadings)

    def found(self, result):
        assert_figures_hold(result, self.data, {"a": (self.kind, self.span)})
        both = np.hstack([flat(sv.imputed(result)), flat(result["predictions"]["y"])])
        return both.reshape(len(both), -1)[:, self.watched - 4]


@cache
def known(*arguments, **options):
    return Known(*arguments, **options)


@pytest.mark.parametrize(
    ("kind", "span", "rows", "persistent", "size"),
    [
        ("mean", 3, 59, True, -5),
        ("growth", 3, 58, False, 5),
        ("growth", 3, 60, False, 1),
        pytest.param("sum", 3, 58, False, 1, marks=pytest.mark.slow),
        pytest.param("growth", 12, 105, False, 5, marks=pytest.mark.slow),
        pytest.param("growth", 3, 59, True, 5, marks=pytest.mark.slow),
    ],
)
def test_without_feedback_it_is_gaussian_conditioning(kind, span, rows, persistent, size):
    model = known(kind, span, rows, persistent=persistent)
    end = rows + (-1 - rows) % span
    functions = [model.figure(end), model.cell(2, 1)]
    values = model.surprise(functions[0], size), model.surprise(functions[1], -1)
    date = model.data.index[0] + end
    conditions = sv.Aggregate("a", date, values[0]), sv.Path("b", {2: values[1]})
    result = forecast(model.post, 4, *conditions)
    np.testing.assert_allclose(figure(result, kind, end, span), values[0], atol=1e-9)
    mean, loadings = (each[model.watched] for each in model.given(functions, values))
    assert normal_gap(model.found(result), mean, loadings @ loadings.T) < AGREE


def test_a_path_of_quarters_sets_figures():
    model = known("growth", 3, 58, horizon=5)
    result = forecast(
        model.post, 5, sv.Path("a", pd.Series([-3, 2], pd.PeriodIndex([NOW, NEXT], freq="Q")))
    )
    given = model.given([model.figure(59), model.figure(62)], [-3, 2])
    mean, loadings = (each[model.watched] for each in given)
    assert normal_gap(model.found(result), mean, loadings @ loadings.T) < AGREE


@pytest.mark.parametrize("dates", [["1995-01-01", "1995-04-01"], ["1995-01-01"], ["1995-03"]])
def test_a_path_that_looks_like_figures_but_sets_months_warns(dates):
    with pytest.warns(UserWarning, match="sets single periods.*sv.Aggregate"):
        forecast(small_fit(), 6, sv.Path("a", dict.fromkeys(dates, 1)))


@pytest.mark.parametrize("size", [1, slow(5)])
def test_a_range_on_a_figure_truncates_it_and_has_its_divergence(size):
    model = known(size=600)
    function, rng = model.figure(ROWS), np.random.default_rng(1)
    result = forecast(model.post, 4, sv.Aggregate("a", NOW, lower=model.surprise(function, size)))
    scores = stats.truncnorm(size, np.inf).rvs(20_000, random_state=rng)
    truth = model.draws(len(scores), rng, ([function], [model.surprise(function, 0)]))
    pull = model.loadings @ (function @ model.loadings) / np.linalg.norm(function @ model.loadings)
    truth = (truth + scores[:, None] * pull)[:, model.watched]
    assert distance(estimate(model.found(result)), estimate(truth)) < AGREE
    np.testing.assert_allclose(result["predictions"]["kl"], -stats.norm.logsf(size), rtol=1e-3)


@pytest.mark.parametrize("case", ["last month", slow("dependent")])
def test_ranges_beside_a_target_agree_with_rejection(case):
    model, rng = known(size=600), np.random.default_rng(1)
    value = model.surprise(model.figure(ROWS), -2)
    truth = model.draws(100_000, rng, ([model.figure(ROWS)], [value]))
    floor = np.median(truth @ model.cell(1, 0))
    conditions = [sv.Aggregate("a", NOW, value), sv.Range("a", floor)]
    kept = (truth[:, 2 * ROWS :: 2] > floor).all(axis=1)
    if case == "dependent":
        conditions.append(sv.Aggregate("a", NEXT, upper=floor + 2))
        kept &= truth @ model.figure(ROWS + 3) < floor + 2
    found = model.found(forecast(model.post, 4, *conditions))
    assert distance(estimate(found), estimate(truth[kept][:, model.watched])) < AGREE


def test_weights_revise_the_past_towards_their_compromise():
    rivals = [sv.Aggregate("a", NOW, value) for value in (0, 4)]
    with pytest.warns(UserWarning, match="over-determined"):
        found = forecast(small_fit(), 1, *rivals, weights=[1, 3])
    expected = forecast(small_fit(), 1, sv.Aggregate("a", NOW, 3))
    np.testing.assert_allclose(fine_draws(found, "a"), fine_draws(expected, "a"), atol=1e-9)


def test_a_later_figure_is_an_average_and_leaves_the_sample_alone():
    fit = small_fit()
    ours = forecast(fit, 4, sv.Aggregate("a", NEXT, 2))
    theirs = forecast(fit, 4, sv.Average("a", 2, "1995-01", "1995-03"))
    np.testing.assert_array_equal(ours["predictions"]["y"], theirs["predictions"]["y"])
    assert group(ours, "posterior").equals(group(fit, "posterior"))


def white_noise(size, **options):
    """Give a result without dynamics, whose last two values of "b" are 0.3 and 2."""
    data = table(rows=35)
    data.iloc[-2:, 1] = 0.3, 2
    fit = sample(data, {"a": "mean"}, **options)
    posterior = copies(fit, size)
    posterior["B"][:], posterior["Sigma"][:] = 0, np.eye(2)
    for name, value in {"impact": np.eye(2), "error_scale": 1, "shock_scale": 1}.items():
        if name in posterior:
            posterior[name][:] = value
    return fit, posterior


def surging():
    """Give the distribution of a normal whose log variance has a deviation of 0.6."""
    steps = np.linspace(-9, 9, 91)
    edges = np.linspace(-60, 60, 6001)
    shares = np.diff(stats.norm.cdf(-np.abs(edges[:, None]), 0, np.exp(0.3 * steps)), axis=0)
    return stats.rv_histogram((np.abs(shares) @ stats.norm.pdf(steps), edges), density=False)


# The options of a model, and the distributions of the quarter's three months under them.
UNIT_T = stats.t(5, 0, np.sqrt(3 / 5))
ERRORS = {
    "student": lambda: (
        {"errors": sv.StudentT(5)},
        [*(stats.t(6, 0, np.sqrt((3 + seen**2) / 6)) for seen in (0.3, 2)), UNIT_T],
    ),
    "by shock": lambda: ({"errors": sv.StudentT(5, by_shock=True)}, [UNIT_T] * 3),
    "common": lambda: (
        {"volatility": sv.CommonVolatility(0.9, 0.6)},
        [stats.norm(), stats.norm(), surging()],
    ),
    "paths": lambda: (
        {"volatility": sv.ShockVolatility(0.9, 0.6)},
        [stats.norm(), stats.norm(), surging()],
    ),
}
SURPRISES = [
    pytest.param(name, size, marks=[pytest.mark.slow] * ((name, size) != ("student", 10)))
    for name in ERRORS
    for size in (1, 5, 10)
]


@pytest.mark.filterwarnings("ignore:With aggregated series there is no test")
@pytest.mark.parametrize(("errors", "size"), SURPRISES)
def test_fat_tails_and_volatility_share_out_a_surprise_as_quadrature_does(errors, size):
    (options, months), rng = ERRORS[errors](), np.random.default_rng(0)
    fit, posterior = white_noise(640, **options)
    posterior["y_missing"][0, :, -2:] = np.transpose([each.rvs(640, rng) for each in months[:2]])
    total = size * np.sqrt(sum(each.var() for each in months))
    result = forecast(replace(fit, posterior=posterior), 1, sv.Aggregate("a", "1992Q4", total / 3))
    grid = np.meshgrid(*[np.linspace(-15, 15 + total, 400)] * 2)
    grid = np.reshape([*grid, total - sum(grid)], (3, -1))
    weights = np.prod([each.pdf(x) for each, x in zip(months, grid, strict=True)], axis=0)
    exact = np.vstack([grid, grid**2]) @ weights / weights.sum(), 0
    assert distance(estimate(fine_draws(result, "a")[:, -3:]), exact) < AGREE


def restricted(size, dates):
    """Give white noise whose first shock is "a", and is said to be positive at some dates."""
    post, posterior = recursive(), copies(recursive(), size)
    signs = [sv.ShockSign("a", date, "+") for date in dates]
    posterior.attrs |= make_plan(signs, read(post).design, ("a", "b")).attributes()
    posterior["B"][:], posterior["Sigma"][:], posterior["impact"][:] = 0, np.eye(2), np.eye(2)
    return post, posterior


@pytest.mark.parametrize("quarters", [0, slow(4)])
def test_a_narrative_sign_in_the_open_span_truncates_the_revision(quarters):
    # Signs in four earlier quarters refuse nearly every fresh draw of those.
    rows = [ROWS - 8 - 3 * k + month for k in range(quarters) for month in (0, 1)]
    dates, rng = table().index[[*rows, ROWS - 1]], np.random.default_rng(0)
    post, posterior = restricted(400, dates)
    past = posterior["y_missing"].values[0]
    for row in rows[::2]:
        past[:, row : row + 3] = 1, 1, 3 * table()["a"].iloc[row + 2] - 2
    past[:, -2:] = np.c_[rng.normal(size=400), np.abs(rng.normal(size=400))]
    result = forecast(replace(post, posterior=posterior), 1, sv.Aggregate("a", NOW, -0.8))
    truth = rng.normal(size=(200_000, 3))
    truth += -0.8 - truth.mean(axis=1, keepdims=True)
    found = fine_draws(result, "a")
    assert (found[:, [*rows, ROWS - 1]] > 0).all()
    assert distance(estimate(found[:, -3:]), estimate(truth[truth[:, 1] > 0])) < AGREE


def test_a_condition_that_restrictions_all_but_rule_out_warns():
    post, posterior = restricted(20, ["1994-11"])
    posterior["y_missing"][0, :, -1] = 1
    with pytest.warns(sv.SamplingWarning, match="100% of the draws.*Put the figure in the data"):
        forecast(replace(post, posterior=posterior), 1, sv.Aggregate("a", NOW, -6))


def by_chain(values, batches=8):
    """Estimate moments, with errors from the means of a few batches in each of two chains."""
    means = np.hstack([values, values**2]).reshape(2 * batches, -1, 2 * values.shape[1]).mean(1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))


def summary_of(result):
    posterior = result["posterior"]
    parts = flat(posterior["B"]), flat(posterior["Sigma"]), fine_draws(result, "a")[:, 54:60]
    return np.hstack([each.reshape(len(each), -1) for each in parts])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "value"),
    [
        ("mean", {}, 4),
        ("growth", {"errors": sv.StudentT(5)}, 12),
        ("mean", {"volatility": sv.CommonVolatility(0.9, 0.4)}, 4),
        ("growth", {"prior": sv.Minnesota(0.3, own_lag_mean=0, cross=0.5)}, 3),
    ],
)
def test_feedback_agrees_with_putting_the_figure_in_the_data(kind, options, value):
    data = table(kind)
    longer = data.reindex(pd.period_range(data.index[0], periods=ROWS + 1))
    longer.iloc[-1, 0] = value
    prior = options.get("prior", PRIOR)
    options = options | {"prior": type(prior)(**vars(prior) | {"scales": [1.0, 1.0]})}
    fit, refit = (sample(each, {"a": kind}, 1600, **options) for each in (data, longer))
    result = forecast(fit, 1, sv.Aggregate("a", NOW, value), feedback=True, cores=1)
    np.testing.assert_allclose(figure(result, kind), value, atol=1e-9)
    assert_figures_hold(result, data, {"a": (kind, 3)})
    assert distance(*(by_chain(summary_of(each), 20) for each in (result, refit))) < AGREE


@pytest.mark.slow
def test_feedback_under_restrictions_agrees_with_weighing_unconditional_forecasts():
    fit = sample(table(), {"a": "mean"}, 1000)
    signs = [
        sv.Sign("first", "a", "+"),
        sv.Sign("first", "b", "-"),
        sv.ShockSign("first", "1994-11", "+"),
    ]
    post = identify(fit, signs, 8000)
    free = forecast(post, 1)
    limit = np.quantile(figure(free), 0.25)
    condition = sv.Aggregate("a", NOW, upper=limit)
    result = forecast(post, 1, condition, feedback=True, chains=2, draws=1000, cores=1)
    assert sv.audit(result, signs).probability["all"] == 1
    assert (figure(result) < limit).all()
    truth = summary_of(free)[figure(free) < limit]
    size = float(post["identification"]["effective_size"]) / 4
    assert distance(by_chain(summary_of(result), 20), estimate(truth, size)) < AGREE


def test_feedback_starts_where_only_a_revised_past_leaves_room():
    conditions = sv.Aggregate("a", NOW, -2), sv.Range("a", 0)
    result = forecast(small_fit(), 1, *conditions, feedback=True, tune=1, chains=1, draws=3)
    np.testing.assert_allclose(figure(result), -2)
    assert (result["predictions"]["y"].sel(series="a") >= 0).all()


@pytest.mark.parametrize("feedback", [False, slow(True)])
@pytest.mark.parametrize("pool", ["threads", slow("processes")])
def test_executors_and_checkpoints_change_no_draw(feedback, pool, tmp_path):
    signs = [sv.Sign("first", "a", "+"), sv.ShockSign("first", "1994-05", "+")]
    post = identify(small_fit(), signs, 6)
    options = {"feedback": feedback} | ({"tune": 1, "chains": 2, "draws": 2} if feedback else {})

    def run(value=1, **more):
        return forecast(post, 2, sv.Aggregate("a", NOW, value), **options, **more)

    first, path = run(cores=1), tmp_path / "run"
    spawned = pool == "processes"
    with ProcessPoolExecutor(1, get_context("spawn")) if spawned else ThreadPoolExecutor(2) as pool:
        others = run(executor=pool), run(checkpoint=path), run(checkpoint=path)
    for other in others:
        np.testing.assert_array_equal(fine_draws(other, "a"), fine_draws(first, "a"))
    with pytest.raises(ValueError, match="checkpoint"):
        run(2, checkpoint=path)


BEGUN = sv.Aggregate("a", NOW, 1)
REFUSALS = [
    ([BEGUN], {"uncertainty": "unconditional"}, "must be exact.*sv.tilt"),
    ([BEGUN], {"uncertainty": "mean_only"}, "must be exact"),
    ([BEGUN], {"uncertainty": [[0.1]]}, "must be exact"),
    ([BEGUN, sv.ShockPath("a", [1])], {}, "ShockPath.*Name the driving"),
    ([sv.Aggregate("a", "1994Q3", 1)], {"origin": "1994-07"}, "after the origin.*Fit the model"),
    ([BEGUN, sv.Combination({("a", 1): 1}, 0)], {}, "already fix its values"),
    ([BEGUN, sv.Aggregate("a", "1994-10", 2)], {}, "Contradictory"),
    ([BEGUN, sv.Aggregate("a", NOW, lower=2)], {}, "Contradictory"),
    ([BEGUN], {"feedback": True, "method": "mcmc"}, "method='accept_reject'"),
    ([sv.Aggregate("a", "1994Q3", 1)], {}, "ends before the forecast begins"),
    ([sv.Aggregate("a", "1995Q2", 1)], {}, "Raise horizon to 7"),
    ([sv.Aggregate("a", "1995", 1)], {}, "not name one figure.*Q"),
    ([sv.Aggregate("b", NOW, 1)], {}, "not among the model's aggregated"),
]


@pytest.mark.parametrize(("conditions", "options", "message"), REFUSALS)
def test_what_cannot_be_done_is_refused_by_name(conditions, options, message):
    post = recursive()
    with pytest.raises(ValueError, match=message):
        forecast(post, 4, *conditions, **options)


def test_where_only_some_shocks_drive_the_past_stays():
    post = recursive()
    result = forecast(post, 2, BEGUN, driving="a")
    np.testing.assert_allclose(figure(result), 1)
    np.testing.assert_array_equal(*(each["posterior"]["y_missing"] for each in (result, post)))


def test_nowcasts_and_figures_follow_the_draws_of_any_forecast():
    fit, data = small_fit("growth", 20), table("growth")
    free = forecast(fit, 4)
    mean = float(np.quantile(figure(free, "growth"), 0.6))
    tilted = sv.tilt(free, sv.Aggregate("a", NOW, mean), random_seed=1)
    np.testing.assert_allclose(flat(tilted["tilting"]["weight"]) @ figure(free, "growth"), mean)
    fed = forecast(fit, 4, BEGUN, feedback=True, tune=1, chains=1, draws=3)
    for each in (free, tilted, fed, free.isel(draw=[7, 2, 2]), free.sel(chain=[1])):
        assert_figures_hold(each, data, {"a": ("growth", 3)})
        now, last = sv.nowcast(each), sv.aggregated(each).isel(time=-1)
        assert now["period"].values.tolist() == [NOW]
        np.testing.assert_allclose(flat(now)[:, 0], figure(each, "growth"))
        np.testing.assert_allclose(flat(last)[:, 0], figure(each, "growth", ROWS + 3))
        np.testing.assert_allclose(sv.nowcast(each, NEXT), last)
    np.testing.assert_array_equal(sv.nowcast(free.isel(chain=1))[0], sv.nowcast(free)[1])
    np.testing.assert_allclose(sv.nowcast(fit, "1994Q2"), data["a"]["1994-06"])
    np.testing.assert_array_equal(sv.nowcast(fit, random_seed=1), sv.nowcast(forecast(fit, 1)))


def test_a_forecast_from_an_earlier_origin_nowcasts_the_span_of_that_origin():
    fit = small_fit()
    result = forecast(fit, 2, origin="1993-04")
    now = sv.nowcast(result)
    assert now["period"].item() == "1993Q2"
    months = sv.imputed(fit).sel(series="a", time="1993-04-01")
    months = months + result["predictions"]["y"].sel(series="a").sum("horizon")
    np.testing.assert_allclose(now.isel(series=0), months / 3)
    np.testing.assert_allclose(sv.aggregated(result).isel(time=-1), now)
    assert sv.nowcast(forecast(fit, 3, origin="1993-03"))["period"].item() == "1993Q2"


CALENDARS = {
    "month starts": (pd.date_range("1990-01", periods=ROWS, freq="MS"), 3, NOW, "1994-10-17"),
    "month ends": (pd.date_range("1990-01", periods=ROWS, freq="ME"), 3, NOW, NOW),
    "years": (pd.period_range("1990-01", periods=ROWS, freq="M"), 12, "1994", 1994),
    "quarters": (pd.date_range("1990-01", periods=ROWS, freq="QS"), 4, "2004", "2004Q2"),
    "fiscal": (pd.period_range("1990Q1", periods=ROWS, freq="Q-MAR"), 4, "2004", "2004"),
    "integers": (pd.RangeIndex(5, 5 + ROWS), 3, "62 to 64", 63),
    "offset": (
        pd.period_range("1990-02", periods=ROWS, freq="M"),
        3,
        "1994-11 to 1995-01",
        "1994-11",
    ),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_each_calendar_names_its_spans(name):
    index, span, label, date = CALENDARS[name]
    data = table(span=span).set_axis(index)
    fit = sample(data, {"a": ("mean", 3) if name == "offset" else "mean"})
    result = forecast(fit, 1, sv.Aggregate("a", date, 1.5))
    assert_figures_hold(result, data, {"a": ("mean", span)})
    np.testing.assert_allclose(figure(result, span=span), 1.5)
    for now in (sv.nowcast(result), sv.nowcast(result, date)):
        assert now["period"].item() == label
        np.testing.assert_allclose(now, 1.5)


def test_figures_that_a_result_cannot_give_are_refused(fit):
    with pytest.raises(ValueError, match=r"no aggregated series.*aggregated=\{'gdp'"):
        sv.nowcast(fit)
    with pytest.raises(ValueError, match="aggregated variable"):
        sv.aggregated(small_fit(), variable="b")
    with pytest.raises(ValueError, match="Forecast 4 steps or more"):
        sv.nowcast(forecast(small_fit(), 2), NEXT)
    with pytest.raises(ValueError, match="before the data begin"):
        sv.nowcast(small_fit("growth", 20), "1990Q1")
    with pytest.raises(ValueError, match="all steps"):
        sv.aggregated(forecast(small_fit(), 4).sel(horizon=[1, 4]))
    with pytest.warns(UserWarning, match="have no effect"):
        sv.nowcast(small_fit(), "1994Q2", volatility=2)
