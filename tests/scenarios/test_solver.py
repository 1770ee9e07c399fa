import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats
from statsmodels.tsa.api import VAR

import pmsvar as sv
from tests.helpers import (
    AGREE,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    identify,
    replace,
    simulate,
)
from tests.scenario_reference import moments, scenario
from tests.scenarios.helpers import dense, fat_tailed, forecast, normal_gap, repeated, rows

H, EYE = 4, np.eye(12)
OUTPUT = sv.Path("output", [1.0, 0.5, 0.0, -0.5]), EYE[0::3], [1.0, 0.5, 0.0, -0.5]
SOME = sv.Path("prices", [np.nan, 2.0, 1.0]), EYE[[4, 7]], [2.0, 1.0]
AVERAGE = sv.Average("rate", 3.0, 2, 4), EYE[[5, 8, 11]].mean(axis=0, keepdims=True), [3.0]
SPREAD = (
    sv.Combination({("rate", 1): 1, ("prices", "2006-10"): -2}, 0.5),
    EYE[[2]] - 2 * EYE[[4]],
    [0.5],
)
TOTAL = sv.Sum("output", 2.0, end="2006-10"), EYE[[0]] + EYE[[3]], [2.0]
# The conditions, the driving shocks, the columns that do not drive, and whether all can hold.
CASES = {
    "on observables": ([SOME, AVERAGE, SPREAD, TOTAL], None, [], True),
    "under-determined": ([SOME, AVERAGE], ["demand", "unidentified"], [1], True),
    "exactly determined": ([OUTPUT], "demand", [1, 2], True),
    "over-determined": ([OUTPUT, SOME, AVERAGE], "demand", [1, 2], False),
    "over-determined at one step": (
        [(sv.Path(v, [1.0]), EYE[[i]], [1.0]) for i, v in enumerate(["output", "prices"])],
        "supply",
        [0, 2],
        False,
    ),
}


@pytest.fixture(scope="module")
def market(fit):
    return identify(fit, [*MARKET, sv.Bound("demand", "output", lower=0.5)], 40)


def expected_warning(solvable):
    return (
        contextlib.nullcontext() if solvable else pytest.warns(UserWarning, match="over-determined")
    )


@pytest.mark.parametrize("uncertainty", ["none", "unconditional", "mean_only", "own", "zero"])
@pytest.mark.parametrize("case", CASES)
def test_moments_and_divergence_equal_the_dense_equations(market, data, case, uncertainty):
    parts, driving, fixed, solvable = CASES[case]
    conditions, C, f = zip(*parts, strict=True)
    C, f, fixed = np.vstack(C), np.concatenate(f), np.isin(np.arange(12) % 3, fixed)
    singular, silent = uncertainty in ("none", "zero"), uncertainty == "zero"
    uncertainty = {"own": 0.2 + 0.3 * np.eye(len(f)), "zero": "none"}.get(uncertainty, uncertainty)
    options = {
        "driving": driving,
        "uncertainty": uncertainty,
        "background": "zero" if silent and driving else "standard_normal",
    }
    with expected_warning(solvable):
        each = forecast(market, H, *conditions, **options)["predictions"]
        many = forecast(repeated(market, 20_000), H, *conditions, **options)["predictions"]
    for draw in (7, 3, 0):
        mean, covariance, y_mean, y_covariance, kl = scenario(
            *dense(market, data, H, draw), C, f, fixed, uncertainty, 1.0 - silent
        )
        np.testing.assert_allclose(rows(each["shocks_mean"])[draw], mean, atol=1e-9)
        np.testing.assert_allclose(rows(each["y_mean"])[draw], y_mean, atol=1e-9)
        np.testing.assert_allclose(rows(each["miss"])[draw], C @ y_mean - f, atol=1e-9)
        assert flat(each["kl"])[draw] == (np.inf if singular else pytest.approx(kl, rel=1e-8))
    q = flat(each["plausibility"])[0]
    if singular:
        assert q == each.attrs["plausibility_mode"] == 1
        if solvable:
            assert np.abs(rows(each["y"]) @ C.T - f).max() < 1e-8
    elif q < 0.999:
        assert 12 * stats.entropy([0.5, 0.5], [q, 1 - q]) == pytest.approx(kl)
    assert normal_gap(rows(many["shocks"]), mean, covariance) < AGREE
    assert normal_gap(rows(many["y"]), y_mean, y_covariance) < AGREE


def test_weights_give_the_weighted_compromise(market, data):
    parts, driving, fixed, _ = CASES["over-determined"]
    conditions, C, f = zip(*parts, strict=True)
    with expected_warning(False):
        found = forecast(
            market,
            H,
            *conditions,
            driving=driving,
            weights=[100, 1, 0.1],
            uncertainty="unconditional",
        )
    weights, fixed = np.repeat([100, 1, 0.1], [4, 2, 1]), np.isin(np.arange(12) % 3, fixed)
    reference = scenario(
        *dense(market, data, H),
        np.vstack(C),
        np.concatenate(f),
        fixed,
        "unconditional",
        1.0,
        weights,
    )
    np.testing.assert_allclose(rows(found["predictions"]["y_mean"])[0], reference[2], atol=1e-9)
    assert flat(found["predictions"]["kl"])[0] == pytest.approx(reference[4])


def test_contradictory_paths_with_weights_meet_at_the_weighted_mean(fit):
    with expected_warning(False):
        found = forecast(fit, 2, sv.Path("rate", [1.0]), sv.Path("rate", [2.0]), weights=[3, 1])
    np.testing.assert_allclose(found["predictions"]["y"].sel(variable="rate", horizon=1), 1.25)


def test_a_repeated_condition_changes_nothing(fit):
    once, twice = (forecast(fit, H, *[OUTPUT[0]] * k, uncertainty="unconditional") for k in (1, 2))
    for name in ("y_mean", "kl"):
        np.testing.assert_allclose(once["predictions"][name], twice["predictions"][name], atol=1e-7)


@pytest.mark.parametrize("uncertainty", ["none", "unconditional", "mean_only"])
def test_shock_paths_beside_a_path(market, data, uncertainty):
    conditions = sv.ShockPath("supply", [2.0, np.nan, -1.0]), SOME[0]
    found = forecast(repeated(market, 20_000), H, *conditions, uncertainty=uncertainty)[
        "predictions"
    ]
    b, Mt = dense(market, data, H)
    C, Omega = np.vstack([np.linalg.inv(Mt)[[1, 7]], SOME[1]]), np.eye(4)
    Omega[2:, 2:] = SOME[1] @ Mt @ Mt.T @ SOME[1].T
    Omega = {"none": 0 * Omega, "unconditional": Omega, "mean_only": None}[uncertainty]
    mean, covariance, *_ = moments(b, Mt, C, np.r_[C[:2] @ b + [2, -1], SOME[2]], Omega)
    assert normal_gap(rows(found["shocks"]), mean, covariance) < AGREE


@pytest.mark.parametrize("uncertainty", ["none", "unconditional", "mean_only"])
@pytest.mark.parametrize("case", [name for name, case in CASES.items() if case[3]])
def test_the_kalman_route_gives_the_same_draws(market, case, uncertainty):
    conditions = [part[0] for part in CASES[case][0]] + [sv.ShockPath("supply", [np.nan, 1.0])]
    options = {"driving": CASES[case][1], "uncertainty": uncertainty, "volatility": [2, 1, 3]}
    direct, kalman = (
        forecast(market, H, *conditions, solver=s, **options) for s in ("direct", "kalman")
    )
    np.testing.assert_allclose(direct["predictions"]["y"], kalman["predictions"]["y"], atol=1e-7)


def test_proposition_1_no_normal_that_meets_the_conditions_is_closer(market, data):
    b, Mt = dense(market, data, 2)
    D, f, Omega = Mt[[0, 4]], np.array([2.0, -1.0]), np.array([[0.5, 0.1], [0.1, 0.2]])
    lower = np.tril_indices(6)

    def unpack(x):
        root = np.zeros((6, 6))
        root[lower] = x[6:]
        return x[:6], root @ root.T

    def divergence(x):
        mean, covariance = unpack(x)
        return (np.trace(covariance) + mean @ mean - 6 - np.linalg.slogdet(covariance)[1]) / 2

    def gaps(x):
        mean, covariance = unpack(x)
        return np.r_[b[[0, 4]] + D @ mean - f, (D @ covariance @ D.T - Omega)[np.tril_indices(2)]]

    start = np.r_[np.zeros(6), np.eye(6)[lower]]
    best = optimize.minimize(divergence, start, constraints={"type": "eq", "fun": gaps}, tol=1e-13)
    paths = sv.Path("output", [2.0]), sv.Path("prices", [np.nan, -1.0])
    found = forecast(market, 2, *paths, uncertainty=Omega)["predictions"]
    assert flat(found["kl"])[0] == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(rows(found["shocks_mean"])[0], best.x[:6], atol=1e-4)


@pytest.mark.parametrize("uncertainty", ["none", "unconditional", "mean_only"])
def test_a_forecast_on_observables_does_not_depend_on_the_rotation(market, uncertainty):
    reduced = replace(market, posterior=group(market, "posterior").drop_vars(["impact", "shock"]))
    both = [
        forecast(each, H, SOME[0], AVERAGE[0], uncertainty=uncertainty)
        for each in (market, reduced)
    ]
    for name in ("y", "kl"):
        np.testing.assert_allclose(*(each["predictions"][name] for each in both), atol=1e-9)


@pytest.mark.parametrize("lags", [1, 3, 6])
def test_means_and_variances_match_statsmodels(lags):
    data = simulate(120)
    exog = pd.DataFrame(
        {"trend": np.arange(144.0) / 50}, pd.period_range("2000-01", periods=144, freq="M")
    )
    ols = VAR(data.to_numpy(), exog=exog.to_numpy()[:120]).fit(lags)
    fit = sv.sample(sv.var_model(data, lags, exog=exog), 10_000, chains=1, random_seed=1)
    posterior = group(fit, "posterior").copy(deep=True)
    posterior["B"][:], posterior["Sigma"][:] = np.roll(ols.params, -2, axis=0), ols.sigma_u
    found = forecast(replace(fit, posterior=posterior), 24, exog=exog)["predictions"]
    mean = ols.forecast(data.to_numpy()[-lags:], 24, exog.to_numpy()[120:])
    np.testing.assert_allclose(flat(found["y_mean"])[0], mean, atol=1e-9)
    for step in (0, 5, 23):
        assert normal_gap(flat(found["y"])[:, step], mean[step], ols.mse(24)[step]) < AGREE
    assert found.attrs["plausibility_mode"] == 0.5


def test_an_origin_inside_the_sample_with_its_shocks_gives_back_the_data():
    data = simulate()
    fit = sv.sample(sv.var_model(data, 2, volatility={"2004-02": 4}), 50, random_seed=1)
    post = identify(fit, sv.Recursive(), 20)
    found = forecast(
        post, 3, *(sv.Path(v, data.loc["2004-01":"2004-03", v]) for v in data), origin="2003-12"
    )
    expected = sv.shocks(post, start="2004-01", end="2004-03")
    np.testing.assert_allclose(found["predictions"]["shocks"], expected, atol=1e-9)
    np.testing.assert_array_equal(found["predictions"]["time"], expected["time"])


def test_future_volatility_scales_the_shocks(market, data):
    found = forecast(repeated(market, 20_000), H, SOME[0], volatility={"2006-10": 3})["predictions"]
    reference = moments(
        *dense(market, data, H, scale=[1, 3, 1, 1]), SOME[1], SOME[2], np.zeros((2, 2))
    )
    assert normal_gap(rows(found["y"]), *reference[2:4]) < AGREE


def test_student_t_shocks(data):
    fit = repeated(sv.sample(sv.var_model(data, 1), 1, chains=1, random_seed=1), 5000)
    found = forecast(fat_tailed(fit, 5), 2)["predictions"]
    lengths = (flat(found["shocks"]) ** 2).sum(axis=2).ravel() * 5 / 3 / 3
    assert stats.kstest(lengths, stats.f(3, 5).cdf).pvalue > 1e-3


def test_a_ragged_end_is_each_draw_s_own_history(data):
    holed = data.copy()
    holed.iloc[-2:, 1] = np.nan
    fit = sv.sample(sv.var_model(holed, 2, missing="impute"), 5, chains=1, tune=5, random_seed=1)
    x = np.c_[flat(sv.imputed(fit))[:, [-1, -2]].reshape(5, -1), np.ones(5)]
    expected = np.einsum("dm,dmn->dn", x, flat(fit["posterior"]["B"]))
    np.testing.assert_allclose(rows(forecast(fit, 1)["predictions"]["y_mean"]), expected)


def test_ranges_give_the_truncated_forecast_and_its_divergence(market):
    one = repeated(market, 60_000)
    free = flat(forecast(one, H, SOME[0])["predictions"]["y"])
    low, high = np.quantile(free[..., 2], [0.45, 0.9])
    limit = np.median(free[..., 0].mean(axis=1))
    ranges = (
        sv.Range("rate", lower=low),
        sv.Range("rate", upper=high, end=3),
        sv.Average("output", upper=limit),
    )

    def inside(y):
        return (y[..., 2] > low).all(1) & (y[:, :3, 2] < high).all(1) & (y[..., 0].mean(1) < limit)

    found = flat(
        forecast(repeated(market, 3000), H, SOME[0], *ranges, random_seed=2)["predictions"]["y"]
    )
    assert inside(found).all()
    assert distance(estimate(found), estimate(free[inside(free)])) < AGREE
    share = inside(flat(forecast(one, H)["predictions"]["y"])).mean()
    estimates = np.exp(-flat(forecast(repeated(market, 200), H, *ranges)["predictions"]["kl"]))
    assert abs(estimates.mean() - share) < 4 * np.hypot(
        np.sqrt(share / 60_000), stats.sem(estimates)
    )


def test_a_range_far_in_the_tail(market, data):
    b, Mt = dense(market, data, 1)
    scale = np.linalg.norm(Mt[2])
    found = forecast(repeated(market, 1000), 1, sv.Range("rate", lower=b[2] + 30 * scale))[
        "predictions"
    ]
    z = (flat(found["y"])[:, 0, 2] - b[2]) / scale
    assert stats.kstest(z, stats.truncnorm(30, np.inf).cdf).pvalue > 1e-3
    np.testing.assert_allclose(found["kl"], -stats.norm.logsf(30), rtol=1e-6)


def test_a_range_leaves_the_non_driving_shocks_alone(market):
    found = forecast(repeated(market, 3000), 3, sv.Range("output", lower=4), driving="demand")[
        "predictions"
    ]
    assert found["y"].sel(variable="output").min() >= 4
    assert normal_gap(rows(found["shocks"][..., 1:]), np.zeros(6), np.eye(6)) < AGREE


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.none() | st.floats(-50, 50), min_size=12, max_size=12))
def test_exact_conditions_hold_and_shocks_reproduce_the_path(market, data, values):
    table = np.array(values, float).reshape(H, 3)
    paths = [
        sv.Path(name, own)
        for name, own in zip(data, table.T, strict=True)
        if not np.isnan(own).all()
    ]
    found = forecast(market, H, *paths)["predictions"]
    assert not (np.abs(flat(found["y_mean"]) - table) > 1e-8).any()
    b, Mt = dense(market, data, H, 5)
    np.testing.assert_allclose(b + Mt @ rows(found["shocks"])[5], rows(found["y"])[5], atol=1e-8)


def test_a_shock_with_a_small_impact_holds_the_path_by_explosive_shocks(fit, data):
    weak = [
        sv.Bound("a", "rate", 0.01, 0.02),
        sv.Sign("a", "prices", "+"),
        sv.Bound("a", "rate", 0.1, horizons=1),
    ]
    post = identify(fit, weak, 8)
    found = forecast(post, 24, sv.Path("rate", [1.0] * 24), driving="a", background="zero")[
        "predictions"
    ]
    b, Mt = dense(post, data, 24)
    exact = linalg.solve_triangular(Mt[2::3, 0::3], 1 - b[2::3], lower=True)
    assert abs(exact[-1]) > 1e15
    np.testing.assert_allclose(flat(found["shocks"])[0, :, 0], exact, rtol=1e-8)
    assert (found["y"].sel(variable="rate") == 1).all()
