"""Priors on long-run means, against quadrature over those, a textbook sampler and NUTS."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes
from tests.block_reference import OWN_LAG, Textbook, simulate_blocks
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, distance, estimate, flat, identify
from tests.modeling.constrained import (
    TIGHTNESS,
    assert_agrees_with_nuts,
    assert_excluded,
    assert_follows_the_graph,
    gaps_to_the_textbook,
    moments,
    route,
    sample,
)
from tests.modeling.helpers import nuts, slow
from tests.scenarios.helpers import forecast

DATA = simulate_blocks("b", "ab", rows=50)
EXOG = pd.DataFrame({"x": 1 + np.cos(np.arange(len(DATA)))}, DATA.index)
PLAIN = Textbook(DATA, 2)
CENTRE, SPREAD = np.array([1.5, 1.8]), np.array([0.5, 0.3])
MEANS = stats.norm(CENTRE, SPREAD)
SIGNS = [sv.Sign("demand", ["a", "b"], "+")]


def means(name="means", level=0, units=1):
    return pm.Normal(name, (CENTRE + level) * units, SPREAD * units)


def build(textbook=PLAIN, prior=None, **options):
    with pm.Model():
        arguments = textbook.arguments(**prior or {})
        return sv.var_model(**arguments | options, steady_state=means())


def assert_tied(idata, lags=2, group="posterior", tolerance=1e-4):
    """Check that the constant is (I - the sum of the lag matrices) times the means."""
    B, mu = (flat(idata[group][name]) for name in ("B", "steady_state"))
    at = lags * mu.shape[1]
    implied = mu - (np.tile(mu, lags)[:, None] @ B[:, :at])[:, 0]
    errors = np.sqrt(np.diagonal(flat(idata[group]["Sigma"]), 0, 1, 2))
    np.testing.assert_array_less(np.abs(B[:, at] - implied) / errors, tolerance)


def by_quadrature(textbook, law=MEANS, points=41):
    """Give moments of the means, the other coefficients and Sigma, from a grid over the means."""
    axes = law.mean()[:, None] + law.std()[:, None] * np.linspace(-4.5, 4.5, points)
    grid, rng = np.array(list(itertools.product(*axes))), np.random.default_rng(0)
    logs = np.array([textbook.log_evidence(means=x) + law.logpdf(x).sum() for x in grid])
    weights = np.exp(logs - logs.max())
    counts, found = rng.multinomial(20_000, weights / weights.sum()), []
    for x, count in zip(grid[counts > 0], counts[counts > 0], strict=True):
        B, impact = textbook.draw(rng, count, means=x)
        parts = np.tile(x, (count, 1)), B, impact @ impact.mT
        found.append(np.hstack([each.reshape(count, -1) for each in parts]))
    values = np.vstack(found)
    return estimate(values[:, values.std(axis=0) > 0])


def plain_values(fit, lags=2, level=0, units=(1, 1)):
    """Give those of a fit by (chain, draw), with any level and units taken out."""
    mu, B, Sigma = (fit["posterior"][name].values for name in ("steady_state", "B", "Sigma"))
    B = np.delete(B, 2 * lags, axis=2) / units
    B[:, :, : 2 * lags] *= np.tile(units, lags)[:, None]
    parts = mu / units - level, B, Sigma / np.outer(units, units)
    values = np.concatenate([each.reshape(*mu.shape[:2], -1) for each in parts], axis=-1)
    return values[..., values.std(axis=(0, 1)) > 0]


@pytest.fixture(scope="module")
def expected():
    return by_quadrature(PLAIN, points=25)


@pytest.fixture(scope="module")
def fitted():
    return sample(build(), 500)


def test_the_gibbs_sampler_agrees_with_quadrature(fitted, expected):
    assert route(fitted).startswith("Gibbs")
    assert distance(chain_moments(plain_values(fitted)), expected) < AGREE
    assert_tied(fitted)


@pytest.mark.slow
@pytest.mark.parametrize("textbook", [Textbook(DATA, 2, ("b",)), Textbook(DATA, 2, exog=EXOG)])
def test_so_it_does_with_a_block_and_with_exog(textbook):
    fit = sample(build(textbook), 4000)
    assert distance(chain_moments(plain_values(fit)), by_quadrature(textbook)) < AGREE
    assert_tied(fit)


EXTREMES = [
    (1e4, (1e-9, 1e9)),
    slow((0, (1e12, 1e12))),
    slow((0, (1e-12, 1e-12))),
    slow((np.array([-1.5, 1e5]), (1, 1))),
    slow((1e6, (1, 1))),
]


@pytest.mark.parametrize("extreme", EXTREMES, ids=str)
def test_so_it_does_at_any_level_and_in_any_units(extreme, expected):
    level, units = extreme[0], np.array(extreme[1])
    with pm.Model():
        arguments = Textbook((DATA + level) * units, 2).arguments(scales=units)
        fit = sample(sv.var_model(**arguments, steady_state=means("means", level, units)), 700)
    assert distance(chain_moments(plain_values(fit, 2, level, units)), expected) < AGREE


def test_the_constant_is_tied_whatever_the_unit_of_a_known_volatility():
    options = PLAIN.arguments(scales=[1e6, 1e6]) | {"volatility": np.full(48, 1e-6)}
    fit = sample(sv.var_model(**options, steady_state={"a": 1.5, "b": 2}), 50)
    assert_tied(fit, tolerance=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:About .* explosive")
@pytest.mark.parametrize("cross", [None, 0.5])
def test_chains_mix_near_unit_roots(cross):
    walks = np.random.default_rng(0).standard_normal((200, 2)).cumsum(axis=0)
    data = pd.DataFrame(walks, pd.period_range("2000-01", periods=200, freq="M"), ["a", "b"])
    textbook, law = Textbook(data, 1), stats.norm([0, 0], [20, 20])
    with pm.Model():
        steady = pm.Normal("means", 0, 20, shape=2)
        fit = sample(sv.var_model(**textbook.arguments(cross=cross), steady_state=steady), 4000)
    values = plain_values(fit, 1)
    assert effective_sizes(values).min() > 0.05 * values[..., 0].size
    theirs = (
        chain_moments(villani(data, 1, law, 60_000))
        if cross
        else by_quadrature(textbook, law, points=181)
    )
    assert distance(chain_moments(values), theirs) < AGREE


def villani(data, lags, law, size):
    """Run the Gibbs sampler of Villani (2009) under cross=0.5, by the lags, the means and Sigma."""
    rng, (X, Y) = np.random.default_rng(0), Textbook(data, lags).regressions()[0][:2]
    (T, n), X, found = Y.shape, X[:, :-1], []
    deviation = np.vstack([(0.2 + 0.2 * np.eye(n)) / k for k in range(1, lags + 1)]).ravel()
    prior_mean, centre, spread = OWN_LAG * np.eye(n * lags, n).ravel(), law.mean(), law.std()
    mu, inverse = centre, np.eye(n)

    def normal(precision, pull, mean, deviation):
        root = np.linalg.cholesky(precision + np.diag(deviation**-2))
        scores = np.linalg.solve(root, pull + mean / deviation**2)
        return np.linalg.solve(root.T, scores + rng.normal(size=len(pull)))

    for _ in range(size):
        x, y = X - np.tile(mu, lags), Y - mu
        job = np.kron(x.T @ x, inverse), (x.T @ y @ inverse).ravel()
        B = normal(*job, prior_mean, deviation).reshape(-1, n)
        U, rest = np.eye(n) - B.reshape(lags, n, n).sum(axis=0), Y - X @ B
        mu = normal(T * U @ inverse @ U.T, U @ inverse @ rest.sum(axis=0), centre, spread)
        scale = np.eye(n) + (rest - mu @ U).T @ (rest - mu @ U)
        normals = rng.normal(size=(T + n + 2, n)) @ np.linalg.inv(np.linalg.cholesky(scale))
        inverse = normals.T @ normals
        found.append(np.r_[mu, B.ravel(), np.linalg.inv(inverse).ravel()])
    return np.array(found)[None, 100:]


@pytest.mark.parametrize("extreme", [slow((0, (1, 1))), *EXTREMES], ids=str)
def test_cross_agrees_with_villani_s_sampler(extreme):
    level, units = extreme[0], np.array(extreme[1])
    with pm.Model():
        arguments = Textbook((DATA + level) * units, 2).arguments(scales=units, cross=0.5)
        fit = sample(sv.var_model(**arguments, steady_state=means("means", level, units)), 700)
    assert route(fit).startswith("Gibbs")
    ours, theirs = plain_values(fit, 2, level, units), villani(DATA, 2, MEANS, 4000)
    assert distance(chain_moments(ours), chain_moments(theirs)) < AGREE
    assert_tied(fit)


@pytest.mark.parametrize("foreign", [(), ("b",)])
def test_fixed_means_give_exact_draws_and_the_marginal_likelihood(foreign):
    textbook = Textbook(DATA, 2, foreign, exog=EXOG)
    model = sv.var_model(**textbook.arguments(), steady_state={"b": 2, "a": 0})
    fixed = np.array([0, 2])
    assert sv.log_marginal_likelihood(model) == pytest.approx(textbook.log_evidence(means=fixed))
    fit, (B, _) = sample(model), textbook.draw(np.random.default_rng(0), 10_000, means=fixed)
    assert route(fit).startswith("exact")
    for each in (fit, identify(fit, sv.Recursive(), 3000)):
        assert (
            distance(estimate(np.delete(flat(each["posterior"]["B"]), 4, 1)), estimate(B)) < AGREE
        )
        assert (each["posterior"]["steady_state"] == fixed).all()
        assert_tied(each)


@pytest.mark.slow
def test_fixed_means_hold_in_mcmc_on_the_closed_form():
    fit = sample(sv.var_model(**PLAIN.arguments(), steady_state={"a": 0, "b": 3}))
    posts = [identify(fit, SIGNS, method=method) for method in ("mcmc", "accept_reject")]
    assert_tied(posts[0])
    assert distance(*(moments(each, "B", "impact") for each in posts)) < AGREE


@pytest.mark.parametrize("foreign", [slow(()), ("b",)])
def test_the_density_that_nuts_sees_is_the_textbook_s(foreign):
    textbook = Textbook(DATA, 2, foreign, exog=EXOG)
    with pm.Model():
        arguments = textbook.arguments(pm.Gamma("tightness", 4, 10))
        model = sv.var_model(**arguments, steady_state=means())
    gaps = gaps_to_the_textbook(model, textbook, TIGHTNESS | {"means": MEANS}, steady=True)
    np.testing.assert_allclose(gaps, 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("foreign", [(), ("b",)])
def test_draws_from_the_prior_follow_it(foreign):
    textbook = Textbook(DATA, 2, foreign)
    drawn = pm.sample_prior_predictive(4000, build(textbook), random_seed=1)
    assert_tied(drawn, group="prior")
    B = textbook.draw(np.random.default_rng(0), 20_000, means=CENTRE, updated=False)[0]
    both = flat(drawn["prior"]["B"])[:, :4], B
    assert distance(*(estimate(np.arcsinh(each)) for each in both)) < AGREE


def _holes():
    data = DATA.copy()
    data.iloc[20, 1] = data.iloc[-1, 1] = data.iloc[0, 0] = np.nan
    return {"data": data, "missing": "impute"}


def _quarterly():
    figures = DATA["a"].rolling(3).mean().where(DATA.index.month % 3 == 0)
    return {"data": DATA.assign(a=figures), "aggregated": {"a": "mean"}}


FEATURES = {
    "tails_block_exog": lambda: {"errors": sv.StudentT(), "exogenous_block": "b", "exog": EXOG},
    "common": lambda: {"volatility": sv.CommonVolatility(0.8, 0.3)},
    "scale_and_holes": lambda: _holes() | {"volatility": {"2002-03": pm.LogNormal("s", 0, 0.5)}},
    "aggregated": _quarterly,
    "regimes": lambda: {"volatility": sv.Regimes(["2002-01"])},
    "shock_paths": lambda: {"volatility": sv.ShockVolatility(0.8, 0.3)},
    "shock_tails": lambda: {"errors": sv.StudentT(5, by_shock=True)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(tell|apart|separate)")
@pytest.mark.parametrize(
    ("feature", "cross"),
    [("tails_block_exog", 0.5), ("shock_paths", 0.5), *((name, None) for name in FEATURES)],
)
def test_the_gibbs_sampler_follows_the_graph(feature, cross):
    with pm.Model():
        prior = sv.Minnesota(pm.Gamma("tightness", 8, 25), own_lag_mean=0.5, cross=cross)
        options = {"data": DATA, "lags": 2, "prior": prior} | FEATURES[feature]()
        model = sv.var_model(**options, steady_state={"b": 1 + pm.Gamma("above", 9, 10)})
    assert_tied(fit := assert_follows_the_graph(model))
    if "exogenous_block" in options:
        assert_excluded(fit, "b", 2)


@pytest.mark.slow
def test_nuts_agrees():
    for fit in assert_agrees_with_nuts(build(Textbook(DATA, 2, ("b",))), 1000):
        assert_tied(fit)
        assert_excluded(fit, "b", 2)


@pytest.mark.parametrize("method", ["accept_reject", slow("mcmc")])
def test_identified_draws_keep_their_means(fitted, method):
    post = identify(fitted, SIGNS, 2000, method=method)
    assert post["identification"].attrs["reduced_forms"] == "fresh"
    assert_tied(post)
    # The chance that a rotation moves both variables alike is linear in the errors' angle.
    longer = sample(build(), 1000, random_seed=2) if method == "mcmc" else fitted
    Sigma, mu = (flat(longer["posterior"][name]) for name in ("Sigma", "steady_state"))
    weights = np.arccos(-Sigma[:, 0, 1] / np.sqrt(Sigma[:, 0, 0] * Sigma[:, 1, 1]))
    size = effective_sizes(longer["posterior"]["steady_state"].values).min()
    assert distance(moments(post, "steady_state"), estimate(mu, size, weights)) < AGREE


def test_robust_bounds_keep_the_means(fitted):
    options = {"shock": "demand", "variable": "a", "horizon": 1, "progressbar": False}
    assert_tied(sv.robust_bounds(fitted, SIGNS, draws=20, random_seed=1, **options))


def test_forecasts_converge_to_the_means(fitted):
    found = forecast(fitted, 200)
    B = flat(fitted["posterior"]["B"])
    companions = np.concatenate([B[:, :4].mT, np.tile(np.eye(2, 4), (len(B), 1, 1))], axis=1)
    calm = np.abs(np.linalg.eigvals(companions)).max(axis=1) < 0.9
    ends = flat(found["predictions"]["y_mean"])[:, -1]
    np.testing.assert_allclose(
        ends[calm], flat(found["posterior"]["steady_state"])[calm], atol=1e-3
    )
    assert calm.any()


@pytest.mark.parametrize("how", [slow("reduced"), slow("identified"), slow("cross"), slow("block")])
def test_feedback_updates_the_means_as_more_data_would(fitted, how):
    future = pd.DataFrame(3.0, pd.period_range("2004-03", periods=6, freq="M"), ["a", "b"])
    prior, foreign = {"cross": 0.5} if how == "cross" else {}, ("b",) * (how == "block")
    fit = sample(build(Textbook(DATA, 2, foreign), prior)) if prior or foreign else fitted
    longer = sample(build(Textbook(pd.concat([DATA, future]), 2, foreign), prior), random_seed=2)
    if how == "identified":
        fit, longer = (identify(each, SIGNS) for each in (fit, longer))
    paths = [sv.Path(name, future[name]) for name in future]
    found = forecast(fit, 6, *paths, feedback=True, chains=4, draws=400)
    assert_tied(found)
    assert distance(moments(found, "steady_state"), moments(longer, "steady_state")) < AGREE
    assert distance(moments(found, "steady_state"), moments(fit, "steady_state")) > AGREE


def test_the_means_outlast_a_deterministic_that_only_pytensor_can_compute():
    with build() as model:
        pm.Deterministic("largest", pt.sort(model["B"].ravel())[-1])
    assert_tied(identify(sample(model, 100), SIGNS, 20))


def test_explosive_draws_earn_a_warning():
    growing = DATA.mul(np.exp(np.arange(50) / 6), axis=0) + np.exp(np.arange(50) / 5)[:, None]
    model = sv.var_model(growing, 1, prior=sv.Minnesota(), steady_state={"a": 0, "b": 0})
    with pytest.warns(UserWarning, match="explosive.*steady state.*growth rates"):
        sample(model, 50)


def _named_so():
    return means("steady_state")


def _with_dims():
    pmd = pytest.importorskip("pymc.dims")
    pm.modelcontext(None).add_coord("series", ["a", "b"])
    centre, spread = (pmd.as_xtensor(each, dims=("series",)) for each in (CENTRE, SPREAD))
    return pmd.Normal("steady_state", centre, spread)


def _by_name():
    vector = means()
    return {"b": vector[1], "a": vector[0]}


def _deterministic():
    return pm.Deterministic("steady_state", CENTRE + SPREAD * pm.Normal("scores", shape=2))


@pytest.mark.parametrize(
    "spelling", [_named_so, *map(slow, [_with_dims, _by_name, _deterministic])]
)
def test_every_spelling_gives_one_posterior(spelling, expected):
    with pm.Model():
        model = sv.var_model(**PLAIN.arguments(), steady_state=spelling())
    fit = sample(sv.with_data(model.copy(), DATA))
    assert fit["posterior"]["steady_state"].dims == ("chain", "draw", "series")
    assert distance(chain_moments(plain_values(fit)), expected) < AGREE
    assert_tied(identify(fit, SIGNS, 100 if spelling is _with_dims else 2500))  # NUTS has no more


def test_a_variable_that_is_left_out_gets_the_moments_of_its_data():
    model = sv.var_model(**PLAIN.arguments(), steady_state={"b": 2})
    drawn = pm.draw(model["steady_state"], 2000, random_seed=1, mode="FAST_COMPILE")
    law = stats.norm(DATA["a"][2:].mean(), DATA["a"][2:].std(ddof=0))
    assert stats.kstest(drawn[:, 0], law.cdf).pvalue > 0.001
    assert (drawn[:, 1] == 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["means", "steady_state"])
@pytest.mark.parametrize("how", ["do", "set_data", "nuts"])
def test_the_means_can_be_fixed_afterwards(how, name):
    fixed = np.array([0.0, 3.0])
    with pm.Model() as model:
        steady = pm.Data(name, CENTRE) if how == "set_data" else means(name)
        sv.var_model(**PLAIN.arguments(), steady_state=steady)
    if how == "set_data":
        pm.set_data({name: fixed}, model)
    else:
        model = pm.do(model, {name: fixed})
    fit = nuts(model, method="nuts") if how == "nuts" else sample(model)
    B = PLAIN.draw(np.random.default_rng(0), 10_000, means=fixed)[0]
    assert (
        distance(
            chain_moments(fit["posterior"]["B"].values[:, :, :4].reshape(2, -1, 8)), estimate(B)
        )
        < AGREE
    )
    # PyMC keeps data, under whatever name, apart from the posterior.
    held = fit["constant_data" if name == "steady_state" else "posterior"]["steady_state"]
    assert (held == fixed).all()
    B = flat(fit["posterior"]["B"])
    np.testing.assert_allclose(B[:, 4], fixed - np.tile(fixed, 2) @ B[:, :4], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shared_means", [False, True])
def test_named_vars_have_their_own_means_or_share_them(shared_means, expected):
    with pm.Model() as model:
        first = means("first")
        sv.var_model(**PLAIN.arguments(), steady_state=first, name="one")
        steady = {"a": first[0], "b": first[1]} if shared_means else {"b": 2}
        sv.var_model(**Textbook(DATA[:30], 2).arguments(), steady_state=steady, name="two")
    fit = nuts(model, 2000)
    for name in ("one", "two"):
        assert_tied(sv.select_var(fit, name))
        assert_tied(identify(sv.select_var(fit, name), SIGNS, 50))
    if shared_means:
        axes = CENTRE[:, None] + SPREAD[:, None] * np.linspace(-4.5, 4.5, 25)
        grid, both = np.array(list(itertools.product(*axes))), (PLAIN, Textbook(DATA[:30], 2))
        logs = [sum(each.log_evidence(means=x) for each in both) for x in grid]
        logs += MEANS.logpdf(grid).sum(axis=1)
        exact = estimate(grid, weights=np.exp(logs - logs.max()))[0], 0
        assert distance(moments(fit, "first"), exact) < AGREE
    else:
        assert distance(chain_moments(plain_values(sv.select_var(fit, "one"))), expected) < AGREE


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"steady_state": {"c": 1}}, ValueError, "'c'"),
        ({"steady_state": [1, 2]}, TypeError, "must be a dict"),
        ({"steady_state": {"a": np.nan}}, ValueError, "steady state of 'a'"),
        ({"steady_state": {"a": "2%"}}, TypeError, "steady state of 'a'"),
        ({"steady_state": pd.Series([1, 2], ["a", "a"])}, ValueError, "twice"),
        ({"constant": False}, ValueError, "constant=True"),
        ({"prior": sv.Flat()}, ValueError, "proper prior.*Minnesota"),
        ({"prior": sv.Minnesota(sum_of_coefficients=1)}, ValueError, "unit roots.*Drop"),
        ({"prior": sv.NormalInverseWishart(np.zeros((5, 2)))}, ValueError, "Leave 'const' out"),
        ({"coefficients": np.zeros((5, 2))}, ValueError, "your own coefficients"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        sv.var_model(**PLAIN.arguments() | {"steady_state": {"a": 1}} | options)


@pytest.mark.parametrize(
    ("steady", "message"),
    [
        (lambda: pm.Normal("means", shape=3), r"shape \(3,\)"),
        (lambda: pm.Normal("means"), r"shape \(\)"),
        (lambda: {"a": pm.Normal("means", shape=2)}, "one scalar"),
        (lambda: {"a": pm.Normal("steady_state")}, "Rename"),
        (lambda: {"a": pm.Normal.dist()}, "not in this model"),
        (lambda: pm.Normal("means", dims="backwards"), "in the order"),
        (lambda: pm.Flat("means", shape=2), "improper"),
    ],
)
def test_bad_variables_are_named(steady, message):
    with pm.Model(coords={"backwards": ["b", "a"]}), pytest.raises(ValueError, match=message):
        sv.var_model(**PLAIN.arguments(), steady_state=steady())
