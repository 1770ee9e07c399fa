import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmsvar as sv
from pmsvar.kernels.diagnostics.resampling import shortest_cover
from pmsvar.kernels.rotation.cones import cone_maxima
from tests.bounds_reference import slsqp_column, slsqp_rotation
from tests.helpers import MARKET, flat, group, identify, replace, simulate
from tests.reference import lag_matrices, responses


def bound(fit, restrictions, shock="demand", variable="output", horizon=3, draws=4, **options):
    options = {"random_seed": 1, "progressbar": False} | options
    return sv.robust_bounds(
        fit, restrictions, shock=shock, variable=variable, horizon=horizon, draws=draws, **options
    )


def limits(bounds):
    return [flat(bounds["posterior"][name]) for name in ("lower", "upper")]


@pytest.mark.parametrize("restrictions", [MARKET[:1], MARKET])
def test_two_variables_give_the_closed_form(restrictions):
    bounds = bound(sv.sample(sv.var_model(simulate(n=2), 1), 1), restrictions, horizon=0, draws=20)
    chol = np.linalg.cholesky(flat(bounds["posterior"]["Sigma"]))
    tilt = np.arctan2(chol[:, 1, 0], chol[:, 1, 1])
    first, last = -tilt, np.full(20, np.pi / 2)
    if restrictions is MARKET:
        first, last = np.maximum(first, 0), np.minimum(last, np.pi / 2 - tilt)
    expected = [np.cos(last), np.cos(np.maximum(first, 0))] * chol[:, 0, 0]
    np.testing.assert_allclose(np.array(limits(bounds))[..., 0], expected, atol=1e-7)
    assert bounds["posterior"].attrs["method"] == (
        "optimised" if restrictions is MARKET else "exact"
    )


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 9))
def test_cone_maxima_equal_multi_start_slsqp(seed, n, rows):
    rng = np.random.default_rng(seed)
    A, objectives = rng.standard_normal((rows, n)), rng.standard_normal((2, n))
    A *= np.sign(A[:, :1])
    objectives[0] = -A.sum(axis=0)
    expected = [slsqp_column(c, A, rng, 60) for c in objectives]
    np.testing.assert_allclose(cone_maxima(objectives, A, A[:0]), expected, atol=1e-5)
    assert cone_maxima(objectives, np.vstack([A, -A.sum(axis=0)]), A[:0]) is None


OUTSIDE = simulate().output.diff().rename("news")
CASES = {
    "linear": [
        sv.Sign("demand", ["output", "prices"], "+", range(3)),
        sv.ShockSign("demand", "2002-05", "+"),
    ],
    "ratios": [
        sv.Elasticity("demand", "rate", "prices", -1, 2),
        sv.Coefficient("demand", "rate", "output", "-"),
        sv.Sign("demand", "output", "+"),
    ],
    "zero": [sv.Zero("demand", "rate", 1), sv.Sign("demand", "prices", "+")],
    "two shocks": [*MARKET, sv.Bound("demand", "rate", -0.2, 0.5)],
    "zero on another": [*MARKET, sv.Zero("supply", "rate")],
    "narrative": [
        MARKET[0],
        sv.Contribution("demand", "output", ["2002-05", "2004-01"], "most_important"),
    ],
    "overwhelming": [
        MARKET[0],
        sv.Contribution("demand", "rate", "2002-05", "overwhelming", "2002-06"),
    ],
    "external": [
        MARKET[0],
        sv.Correlated("demand", OUTSIDE, 0.5),
        sv.VarianceShare("demand", "rate", upper=0.3),
    ],
    "custom": [MARKET[0], sv.Custom(lambda c: c.impact[:, 2, 0] > 0)],
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_bounds_contain_every_sampled_draw_and_are_nearly_reached(fit, case):
    bounds = bound(fit, CASES[case], cumulative=True)
    forms = group(bounds, "posterior")[["B", "Sigma"]].drop_attrs()
    for d, (lower, upper) in enumerate(zip(*limits(bounds), strict=True)):
        one = replace(fit, posterior=forms.isel(draw=[d]), conjugate=None)
        post = identify(one, CASES[case], 3000, d, weighted=False)
        paths = flat(sv.irf(post, 3, cumulative=True).sel(variable="output", shock="demand"))
        slack = np.array([paths.min(axis=0) - lower, upper - paths.max(axis=0)])
        assert slack.min() > -1e-7
        assert (slack < 0.25 * (upper - lower) + 1e-7).all()


@pytest.mark.parametrize("case", ["two shocks", "zero on another", "narrative"])
def test_a_dense_multi_start_search_does_not_improve_them(data, fit, case):
    bounds, (X, Y) = bound(fit, CASES[case], variable="rate", draws=2), lag_matrices(data, 2, True)
    posterior, rng = bounds["posterior"], np.random.default_rng(0)
    for B, Sigma, lower, upper in zip(
        flat(posterior["B"]), flat(posterior["Sigma"]), *limits(bounds), strict=True
    ):
        chol = np.linalg.cholesky(Sigma)
        eta, row = np.linalg.solve(chol, (Y - X @ B).T).T, responses(B, chol, 2, 3)[3, 2]

        def margins(Q, chol=chol, eta=eta):
            P = chol @ Q
            if case == "narrative":
                squares = (P[0] * (eta[[26, 46]] @ Q)) ** 2
                return [P[0, 0], P[1, 0], *(squares[:, :1] - squares[:, 1:]).ravel()]
            signs = [P[0, 0], P[1, 0], P[0, 1], -P[1, 1]]
            return [*signs, P[2, 0] + 0.2, 0.5 - P[2, 0]] if case == "two shocks" else signs

        def zeros(Q, chol=chol):
            return (chol @ Q)[2, 1:2] if case == "zero on another" else []

        starts = stats.ortho_group.rvs(3, 60, rng)
        for sign, ours in [(-1, -lower[3]), (1, upper[3])]:
            best = slsqp_rotation(lambda Q, c=sign * row: c @ Q[:, 0], margins, zeros, starts)
            assert ours == pytest.approx(best, abs=1e-5)


def test_point_identification_leaves_no_width(fit):
    bounds = bound(fit, sv.Recursive(), "prices", "rate", 0)
    expected = np.linalg.cholesky(flat(bounds["posterior"]["Sigma"]))[:, 2, 1:2]
    np.testing.assert_allclose(limits(bounds), [expected] * 2)
    np.testing.assert_allclose(*limits(bound(fit, sv.Proxy("demand", OUTSIDE))))
    lower, upper = limits(bound(fit, [sv.Proxy("news", OUTSIDE), sv.Sign("demand", "rate", "+")]))
    assert (upper - lower).min() > 0.01


def test_reports(fit, tmp_path):
    bounds = sv.load(sv.save(bound(fit, MARKET[:1], draws=200), tmp_path / "bounds.nc"))
    (lower, upper), report = limits(bounds), sv.robust_summary(bounds, 0.9)
    np.testing.assert_allclose(report["means"].T, [lower.mean(axis=0), upper.mean(axis=0)])
    np.testing.assert_allclose(
        report["equal_tailed"].sel(side="upper"), np.quantile(upper, 0.95, 0)
    )
    a, b = report["credible"].values.T
    assert (((lower >= a) & (upper <= b)).mean(axis=0) >= 0.9).all()
    np.testing.assert_allclose(
        report["above"][3], [(lower[:, 3] > 0).mean(), (upper[:, 3] > 0).mean()]
    )
    assert report["above"][0].values.tolist() == [1, 1]
    assert report["below"][0].values.tolist() == [0, 0]
    assert "100.0% not empty" in str(sv.summary(bounds))
    figure = sv.plot_robust_bounds(bounds, identify(fit, MARKET[:1], 100))
    np.testing.assert_allclose(figure.axes[1].lines[1].get_ydata(), upper.mean(axis=0))
    entries = [each.get_text() for each in sv.plot_robust_bounds(bounds).legends[0].texts]
    assert entries == ["68% robust region", "set of posterior means"]
    with pytest.raises(ValueError, match="already identified"):
        identify(bounds, MARKET)


def test_explosive_draws_leave_the_probabilities_of_early_horizons_alone(fit):
    posterior = group(fit, "posterior").isel(draw=range(5))
    explosive = replace(fit, posterior=posterior.assign(B=3 * posterior["B"]))
    bounds = bound(explosive, MARKET[:1], horizon=80, draws=20)
    (lower, upper), report = limits(bounds), sv.robust_summary(bounds)
    assert upper.max() > 1e9
    assert report["above"][0].values.tolist() == [1, 1]
    np.testing.assert_allclose(report["below"][1:].T, (np.array([upper, lower]) < 0).mean(1)[:, 1:])


@pytest.mark.parametrize("others", [[], MARKET[2:]], ids=["exact", "optimised"])
def test_a_restricted_bound_is_zero_without_round_off(fit, others):
    bounds = bound(fit, [sv.Zero("demand", "output"), MARKET[1], *others])
    assert not np.array(limits(bounds))[..., 0].any()
    report = sv.robust_summary(bounds).sel(horizon=0)
    assert not report["above"].any() and not report["below"].any()


def test_the_shortest_cover_is_the_best_of_all_pairs():
    rng = np.random.default_rng(0)
    lower = rng.standard_normal(40)
    upper = lower + rng.exponential(size=40)
    widths = [b - a for a in lower for b in upper if np.mean((lower >= a) & (upper <= b)) >= 0.7]
    assert np.ptp(shortest_cover(lower[:, None], upper[:, None], 0.7)) == min(widths)


def test_empty_sets_are_counted_or_refused(fit):
    limit = np.quantile(np.sqrt(flat(fit["posterior"]["Sigma"])[:, 0, 0]), 0.7)
    bounds = bound(fit, sv.Bound("demand", "output", limit), horizon=0, draws=60)
    assert abs(bounds["posterior"].attrs["nonempty_share"] - 0.3) < 4 * np.sqrt(0.21 / 200)
    with pytest.raises(sv.NoDrawsError, match="identified set is empty in all 20"):
        bound(fit, sv.Bound("demand", "output", 50), max_tries=20)
    few = replace(fit, posterior=group(fit, "posterior").isel(draw=[0, 1]))
    with pytest.warns(sv.SamplingWarning, match="Only 8 of the 20"):
        bound(few, MARKET[:1], draws=20)


def test_numerical_bounds_are_the_same_on_any_number_of_threads(fit):
    listed = [*MARKET, sv.Contribution("demand", "output", "2003-05", "most_important")]
    target = {"shock": "demand", "variable": "rate", "horizon": 3, "draws": 12, "random_seed": 1}
    one, three = (sv.robust_bounds(fit, listed, **target, cores=k)["posterior"] for k in (1, 3))
    assert one.attrs["method"] == "optimised"
    np.testing.assert_array_equal(one["upper"], three["upper"])
    with pytest.warns(UserWarning, match="threads cannot speed up exact bounds"):
        sv.robust_bounds(fit, MARKET[0], **target, cores=2)
