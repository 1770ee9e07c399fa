import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pmsvar as sv
from tests.helpers import (
    AGREE,
    IMPACT,
    LAG,
    MARKET,
    distance,
    estimate,
    flat,
    identify,
    replace,
    simulate,
    worth,
)
from tests.modeling.helpers import at_random_point
from tests.reference import lag_matrices


@pytest.fixture(scope="module")
def outside(data):
    """Three series that start late, outlast the sample and skip months."""
    index = pd.period_range("2001-01", "2009-12", freq="M")
    frame = pd.DataFrame(np.random.default_rng(3).standard_normal((108, 3)), index, [*"xyz"])
    frame.x += data.output.diff().reindex(index).fillna(0)
    frame.iloc[::4] = np.nan
    return frame


def series_of(post, dates):
    return flat(sv.shocks(post).sel(shock="demand", time=dates.to_timestamp()))


@pytest.mark.parametrize("latent", [False, True])
def test_correlations_and_f_tests_agree_with_statsmodels(data, outside, latent):
    data = data.copy()
    data.iloc[30, 1] = np.nan if latent else data.iloc[30, 1]
    model = sv.var_model(data, 2, volatility={"2002-02": 3}, missing="impute")
    post = identify(sv.sample(model, 100, random_seed=1, progressbar=False), MARKET, 100)
    known = outside[:"2006-08"].dropna()
    shocks = series_of(post, known.index)
    correlations = np.array([np.corrcoef(each, known.x)[0, 1] for each in shocks])
    p_values = np.array([sm.OLS(each, sm.add_constant(known)).fit().f_pvalue for each in shocks])
    middle, level = np.median(correlations) + 1e-9, np.median(p_values) * (1 + 1e-6)
    by_meeting = outside.dropna().set_axis(
        outside.dropna().index.to_timestamp() + pd.Timedelta(days=17)
    )
    listed = [
        sv.Correlated("demand", outside.x, above=middle),
        sv.Correlated("demand", -outside.x, above=middle, sign="-"),
        sv.Correlated("demand", by_meeting.x, quantile=0.8),
        sv.Unpredictable("demand", by_meeting, level=level),
    ]
    holds = [correlations > middle] * 2 + [
        correlations > np.quantile(correlations, 0.8),
        p_values > level,
    ]
    assert list(sv.audit(post, listed).probability) == [
        *np.mean(holds, axis=1),
        np.all(holds, axis=0).mean(),
    ]
    negated = sv.audit(post, sv.Predictable("demand", by_meeting, level)).probability["all"]
    assert negated == np.mean(p_values < level)


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
def test_predictable_keeps_both_signs_of_the_correlation(fit, outside, method, tmp_path):
    sign, known = sv.Sign("demand", "prices", "+"), outside.x[:"2006-08"].dropna()
    listed, free = [sign, sv.Predictable("demand", outside.x)], identify(fit, sign, 8000)
    tests = stats.pearsonr(series_of(free, known.index), known.to_numpy(), axis=1)
    assert 0.1 < np.mean(tests.statistic[tests.pvalue < 0.05] > 0) < 0.9
    expected = estimate(flat(free["posterior"]["impact"])[tests.pvalue < 0.05, :, 0])
    post = sv.load(sv.save(identify(fit, listed, 500, 2, method=method), tmp_path / "post.nc"))
    found = estimate(flat(post["posterior"]["impact"])[:, :, 0], worth(post))
    assert distance(found, expected) < AGREE
    assert sv.restrictions_of(post) == listed


def test_predictable_truncates_a_pymc_model(data, outside):
    sign, known = sv.Sign("a", "output", "+"), outside.x[:"2006-08"].dropna()
    X, Y = lag_matrices(data, 1, True)
    for level in (1e-20, 0.999):
        model = sv.svar_model(data, 1, [sign, sv.Predictable("a", outside.x, level)])
        logp, B, impact = at_random_point(model, ["B", "impact"], ["restrictions"], spread=0)
        shock = pd.Series(np.linalg.solve(impact, (Y - X @ B).T)[0], data.index[1:])
        holds = stats.pearsonr(shock[known.index], known).pvalue < level
        assert holds == (level > 0.5)
        assert logp == (0 if holds else -np.inf)


def test_a_shock_is_not_both_predictable_and_unpredictable(fit, outside):
    for floor, ceiling in [
        (sv.Predictable("demand", outside), sv.Unpredictable("demand", outside[[*"zyx"]])),
        (sv.Predictable("demand", 2 * outside.x, 0.001), sv.Unpredictable("demand", outside, 0.1)),
    ]:
        with pytest.raises(ValueError, match=r"Contradictory.* Predictable.* Unpredictable"):
            identify(fit, [*MARKET, floor, ceiling])
    between = [sv.Predictable("demand", outside, 0.1), sv.Unpredictable("demand", outside, 0.01)]
    assert sv.audit(identify(fit, MARKET + between, 20), between).probability["all"] == 1


def test_a_quantile_refers_to_the_signs_alone_and_is_remembered(fit, outside, tmp_path):
    listed = [
        sv.Correlated("demand", outside.x, quantile=0.9),
        *MARKET,
        sv.Unpredictable("supply", outside[["y", "z"]], 0.5),
        sv.Predictable("demand", outside.x, 0.01),
    ]
    post = sv.load(sv.save(identify(fit, listed, 1000), tmp_path / "post.nc"))
    assert sv.restrictions_of(post) == listed
    assert sv.audit(post, listed).probability["all"] == 1
    known = outside.x[:"2006-08"].dropna()
    found, free = (
        np.corrcoef(known, series_of(p, known.index))[0, 1:]
        for p in (post, identify(fit, MARKET, 4000))
    )
    assert abs(np.mean(free < found.min()) - 0.9) < 4 * 0.3 * np.sqrt(2 / 4000)
    assert "Thresholds" in str(sv.summary(post))
    with pytest.raises(ValueError, match="above="):
        sv.audit(post, sv.Correlated("demand", outside.x, quantile=0.5))


def with_instrument(seed, rows=400, noise=1.0):
    rng = np.random.default_rng(seed)
    shocks, y = rng.standard_normal((rows, 3)), np.zeros((rows, 3))
    for t in range(1, rows):
        y[t] = LAG @ y[t - 1] + IMPACT @ shocks[t]
    z = pd.Series(shocks[:, 0] + noise * rng.standard_normal(rows), name="z")[rows // 3 :]
    return pd.DataFrame(y, columns=["output", "prices", "rate"]), z


def test_a_proxy_centres_on_instrumental_variables_with_calibrated_bands():
    errors = []
    for seed in range(100):
        data, z = with_instrument(seed)
        post = identify(
            sv.sample(sv.var_model(data, 1), 20, random_seed=seed), sv.Proxy("a", z), 200, seed
        )
        impact = flat(post["posterior"]["impact"])[:, :, 0]
        ratios, (X, Y) = impact[:, 1] / impact[:, 0], lag_matrices(data, 1, True)
        moments = (z - z.mean()) @ sm.OLS(Y, X).fit().resid[z.index - 1]
        assert abs(np.median(ratios) - moments[1] / moments[0]) < 5 * 1.25 * ratios.std() / np.sqrt(
            200
        )
        assert (impact[:, 0] > 0).all()
        errors.append((ratios.mean() - 0.5) / ratios.std())
    assert abs(np.std(errors) - 1) < 3 / np.sqrt(200)


@pytest.mark.parametrize(
    "options", [{}, {"rotations": "conditionally_uniform", "max_rotations": 500}]
)
def test_one_shock_by_proxy_and_others_by_signs_and_zeros(options):
    data, z = with_instrument(0)
    fit = sv.sample(sv.var_model(data, 1), random_seed=1)
    listed = [sv.Sign("b", "output", "+"), sv.Sign("b", "prices", "-"), sv.Proxy("a", z)]
    for source, more in [(fit, []), (replace(fit, conjugate=None), [sv.Zero("b", "rate")])]:
        post = identify(source, listed + more, 400, **options)
        assert sv.audit(post, listed + more).probability["all"] == 1
        impact = flat(post["posterior"]["impact"])
        np.testing.assert_allclose(impact @ impact.mT, flat(post["posterior"]["Sigma"]))
        assert (
            np.abs(impact[:, :, 1].mean(axis=0) - IMPACT[:, 0]) < 3 * impact[:, :, 1].std(axis=0)
        ).all()
    assert worth(post) >= 400
    assert "robust F: output" in str(sv.summary(post))


def test_the_first_stage_agrees_with_statsmodels():
    data, z = with_instrument(1)
    fit, (X, Y) = sv.sample(sv.var_model(data, 1), random_seed=1), lag_matrices(data, 1, True)
    u = (Y - X @ flat(fit["posterior"]["B"]).mean(axis=0))[z.index - 1, 2]
    plain, robust = (sm.OLS(u, sm.add_constant(z)).fit(cov_type=k) for k in ("nonrobust", "HC1"))
    expected = [plain.fvalue, robust.tvalues["z"] ** 2, plain.rsquared, len(z)]
    np.testing.assert_allclose(sv.first_stage(fit, z).loc["rate"], expected)
    with pytest.warns(sv.SamplingWarning, match="weak instrument"):
        identify(fit, sv.Proxy("a", with_instrument(1, noise=100)[1]), 20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: sv.Correlated("a", f.x["2008-01":]), "do not overlap the sample"),
        (lambda f: sv.Proxy("a", 0 * f.x + 1), "'x' is constant"),
        (lambda f: sv.Unpredictable("a", f.assign(w=f.x - f.y)), "'w' is collinear"),
        (lambda f: sv.Unpredictable("a", f["2006-04":]), "overlap the sample at only"),
        (lambda f: sv.Predictable("a", f, level=5), "below 1"),
        (lambda f: sv.Correlated("a", pd.concat([f.x, f.x])), "several rows in 2001-02"),
        (lambda f: sv.Correlated("a", f.x.to_numpy()), "pandas Series"),
        (lambda f: sv.Correlated("a", f.x.reset_index(drop=True)), "Cannot read the date"),
        (lambda f: sv.Correlated("a", f), "Select a column"),
        (lambda f: sv.Correlated("a", f.x, 0.1, 0.9), "not both"),
        (lambda f: sv.Correlated("a", f.x, quantile=99), "below 1"),
        (lambda f: [sv.Proxy("a", f.x), sv.Proxy("b", f.y)], "second Proxy"),
        (lambda f: [sv.Proxy("a", f.x), sv.Zero("a", "rate")], "Too many zeros"),
    ],
)
def test_bad_series(fit, outside, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        identify(fit, make(outside))


def test_monthly_forecasts():
    dates = pd.to_datetime(["2000-02-01", "2000-03-21", "2000-04-02", "2000-11-15"])
    meetings = pd.DataFrame({"gdp": [1.0, 2, 3, 4]}, dates)
    expected = [1, 1, 2, 3, 3, 3, np.nan, np.nan, np.nan, 4, 4, 4]
    np.testing.assert_array_equal(sv.monthly_forecasts(meetings).gdp, expected)
    meetings["base_quarter"] = pd.to_datetime(["2000-01-01"] * 3 + ["2000-10-01"])
    assert list(sv.monthly_forecasts(meetings).gdp[:3]) == [1, 1, 3]


def test_nonlinear_restrictions_say_what_the_analysis_functions_show(fit):
    post = identify(fit, MARKET, 1000)
    paths, shares = flat(sv.irf(post, 8)), flat(sv.fevd(post, 8))[:, :, 2, 0]
    relative = paths[:, 1, 2] / paths[:, 0, 1]
    level = (
        np.hstack([np.zeros((1000, 1)), paths[:, :, 2, 1].cumsum(axis=1)])
        * 0.5
        / paths[:, 0, 1, 1:]
    )
    slope = flat(sv.structural_equation(post, "demand", "prices").contemporaneous)
    for restriction, holds in [
        (sv.Ranking("demand", "supply", "rate", "prices", 1), relative[:, 0] > relative[:, 1]),
        (sv.PeakToTrough("supply", "rate", 2, ("prices", 0.5), 8, True), np.ptp(level, axis=1) < 2),
        (
            sv.VarianceShare("demand", "rate", 0.2, 0.6, [2, 8]),
            (abs(shares[:, [2, 8]] - 0.4) < 0.2).all(1),
        ),
        (sv.Coefficient("demand", "prices", ["output", "rate"], "-"), (slope < 0).all(axis=1)),
    ]:
        assert 0.02 < sv.audit(post, restriction).probability["all"] == holds.mean() < 0.98
        imposed = identify(fit, [restriction, *MARKET], 100)
        assert sv.audit(imposed, sv.restrictions_of(imposed)).probability["all"] == 1
        assert eval(f"sv.{restriction!r}") == restriction


def test_a_structural_equation_reproduces_its_variable(post):
    equation, (X, Y) = (
        sv.structural_equation(post, "supply", "prices"),
        lag_matrices(simulate(), 2, True),
    )
    assert list(equation.contemporaneous.sel(variable=["rate"]).series.values) == ["rate"]
    fitted = flat(equation.contemporaneous) @ Y[:, [0, 2]].T + flat(equation.lagged) @ X.T
    fitted += flat(equation.sigma)[:, None] * flat(sv.shocks(post))[:, :, 1]
    np.testing.assert_allclose(fitted, np.broadcast_to(Y[:, 1], fitted.shape), atol=1e-8)


def test_audit_takes_no_quantile_from_predictable_shocks(fit, outside):
    post = identify(fit, [*MARKET, sv.Predictable("demand", outside.x, 0.5)], 20)
    with pytest.raises(ValueError, match="above="):
        sv.audit(post, sv.Correlated("demand", outside.x, quantile=0.5))
