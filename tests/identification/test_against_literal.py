"""The fast sampler and ω against Algorithm 1 as printed."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.core.structure import Structure
from pmsvar.identification.weights.omega import log_omega
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read
from tests.helpers import (
    AGREE,
    distance,
    estimate,
    flat,
    heavy_weights,
    identify,
    posterior_estimate,
    replace,
    simulate,
    worth,
)
from tests.reference import Literal

UP = sv.Sign("a", "output", "+")
CASES = {
    "horizons": [sv.Sign("a", ["output", "prices"], "+", range(4)), sv.Sign("b", "rate", "-", 3)],
    "cumulative": [sv.Sign("a", "prices", "+", [2, 5], cumulative=True)],
    "a bound that both signs can pass": [
        sv.Bound("a", "output", -0.3, 0.8),
        sv.Sign("a", "rate", "+", 1),
    ],
    "a bound that fixes the sign": [sv.Bound("a", "output", 0.3, horizons=[0, 1])],
    "elasticity": [sv.Elasticity("a", "output", "prices", -1, 0.5, horizon=1), UP],
    "type B": [UP, sv.Contribution("a", "output", "2003-05", "overwhelming")],
    "type A window": [
        sv.ShockSign("a", "2002-02", "-"),
        sv.Contribution("a", "prices", "2002-01", "least_important", end="2002-04"),
    ],
    "two signs in a window": [
        sv.ShockSign("a", ["2003-04", "2003-05"], "+"),
        sv.Contribution("a", "output", "2003-04", "most_important", end="2003-05"),
    ],
    "overlapping windows": [
        UP,
        sv.ShockSign("b", "2003-05", "+"),
        sv.Contribution("a", "output", "2003-04", "most_important", end="2003-05"),
        sv.Contribution("b", "prices", "2003-05", "negligible", end="2003-07"),
    ],
}
# An effective draw costs up to a hundred accepted ones here, in the literal algorithm too.
HEAVY = ("type B", "two signs in a window", "overlapping windows")


@heavy_weights
@pytest.mark.parametrize("case", CASES)
def test_posterior_and_acceptance(data, fit, case):
    literal, candidates = Literal(data, 2, CASES[case]), 12_000
    B, impact, weights = literal.run(np.random.default_rng(5), candidates)
    for source in (fit, replace(fit, conjugate=None)):
        draws = (4000 if source is fit else 1000) // (3 if case in HEAVY else 1)
        post = identify(source, CASES[case], draws)
        assert distance(posterior_estimate(post), estimate(impact, weights=weights)) < AGREE
        assert distance(posterior_estimate(post, "B"), estimate(B, weights=weights)) < AGREE
        rate = float(post["identification"]["acceptance_probability"])
        error = rate * np.sqrt(1 / len(B) + 1 / worth(post))
        assert abs(rate - len(B) / candidates) < 4 * error
        drawn = zip(flat(post["posterior"]["B"]), flat(post["posterior"]["impact"]), strict=True)
        assert all(literal.holds(*draw) for draw in list(drawn)[::10])


@pytest.mark.parametrize("n", [1, 3, 9])
def test_sigma_drawn_after_the_impact_keeps_its_distribution(n):
    """A lone sign only flips a column. So few rows would show one degree of freedom too many."""
    rng, size = np.random.default_rng(0), 40_000
    short = pd.DataFrame(rng.standard_normal((2 * n + 4, n)) @ rng.standard_normal((n, n)))
    post = identify(sv.sample(sv.var_model(short, 1), 1), [sv.Sign("a", "0", "+")], size)
    X = np.column_stack([short[:-1], np.ones(2 * n + 3)])
    errors = short.values[1:] - X @ np.linalg.lstsq(X, short.values[1:])[0]
    impact = flat(post["posterior"]["impact"])
    # Both root' root and root root' are Wishart matrices with unit scale.
    root = np.linalg.solve(impact, np.linalg.cholesky(errors.T @ errors))
    for lengths in (*(root**2).sum(axis=1).T, *(root**2).sum(axis=2).T):
        assert stats.kstest(lengths, stats.chi2(len(X)).cdf).pvalue > 1e-4
    if n > 1:
        q = np.linalg.solve(np.linalg.cholesky(impact @ impact.mT), impact)[..., 0]
        for entries in (q**2).T:
            assert stats.kstest(entries, stats.beta(0.5, (n - 1) / 2).cdf).pvalue > 1e-4


@heavy_weights
def test_the_weights_matter_and_can_be_switched_off(data, fit):
    restrictions = CASES["type B"]
    _, impact, _ = Literal(data, 2, restrictions).run(np.random.default_rng(2), 12_000, 500)
    unweighted = posterior_estimate(identify(fit, restrictions, 8000, weighted=False))
    assert distance(unweighted, estimate(impact)) < AGREE
    assert distance(unweighted, posterior_estimate(identify(fit, restrictions, 8000))) > 3 * AGREE


@pytest.mark.parametrize("case", list(CASES)[5:])
def test_omega(data, fit, case):
    post = identify(fit, CASES[case], 80, weighted=False)
    B, impact = (flat(post["posterior"][name])[::8] for name in ("B", "impact"))
    plan, rng = make_plan(CASES[case], read(fit).design), np.random.default_rng(0)
    ours = np.exp(log_omega(plan.date_blocks, Structure(plan.design, B, impact), rng, 0.005))
    literal = Literal(data, 2, CASES[case])
    slow = np.array([literal.omega(*draw, rng, 400_000) for draw in zip(B, impact, strict=True)])
    assert np.all(np.abs(ours / slow - 1) < 4 * np.sqrt(0.005**2 + 1 / (400_000 * slow)))


def test_simulated_weights_are_unbiased_and_as_accurate_as_stated(data, fit):
    restrictions = CASES["overlapping windows"]
    post = identify(fit, restrictions, 4)
    B, impact = (flat(post["posterior"][name])[[0] * 20_000] for name in ("B", "impact"))
    plan, rng = make_plan(restrictions, read(fit).design), np.random.default_rng(0)
    weights = np.exp(-log_omega(plan.date_blocks, Structure(plan.design, B, impact), rng, 0.3))
    omega = Literal(data, 2, restrictions).omega(B[0], impact[0], rng, 1_000_000)
    assert abs(weights.mean() * omega - 1) < 4 * np.sqrt(0.3**2 / 20_000 + 1e-6 / omega)
    assert weights.std() * omega < 0.3


def test_shock_signs_alone_weigh_a_power_of_two(fit):
    post = identify(fit, [sv.ShockSign("a", ["2001-01", "2002-01", "2002-01", "2003-01"], "+")], 50)
    np.testing.assert_allclose(post["identification"]["log_weight"], 3 * np.log(2))


def test_a_custom_narrative_rule_gets_the_weight_of_its_built_in_twin(fit):
    def overwhelming(c):
        parts = abs(c.impact.sel(variable="output") * c.shocks.isel(time=0))
        return 2 * parts.sel(shock="a") > parts.sum("shock")

    sign = sv.ShockSign("a", "2003-05", "+")
    post = identify(fit, [sign, sv.Custom(overwhelming, dates="2003-05")], 100, omega_error=0.1)
    plan = make_plan([sign, CASES["type B"][1]], read(fit).design)
    draws = (flat(post["posterior"][name]) for name in ("B", "impact"))
    exact = -log_omega(plan.date_blocks, Structure(plan.design, *draws), None, 0.1)
    found = np.repeat(*(post["identification"][name].values for name in ("log_weight", "copies")))
    assert np.abs(found - exact).max() < 4 * 0.1
    assert abs(np.mean(found - exact)) < 4 * 0.1 / np.sqrt(worth(post))


@pytest.mark.parametrize("custom", [False, True])
def test_conditionally_uniform_rotations_are_another_posterior(custom):
    short = simulate(14, n=2)
    fit = sv.sample(sv.var_model(short, 1), random_seed=1)
    signs = [UP, sv.Sign("a", "prices", "-")]
    _, impact, _ = Literal(short, 1, signs).run(np.random.default_rng(3), 3000, retries=1000)
    if custom:
        signs[1] = sv.Custom(lambda c: c.impact.sel(variable="prices", shock="a") < 0)
    retried = identify(fit, signs, 10_000, rotations="conditionally_uniform")
    assert distance(posterior_estimate(retried), estimate(impact)) < AGREE
    Sigma, unrestricted = posterior_estimate(retried, "Sigma"), flat(fit["posterior"]["Sigma"])
    assert distance(Sigma, estimate(unrestricted)) < AGREE
    assert distance(Sigma, posterior_estimate(identify(fit, signs, 10_000), "Sigma")) > 2 * AGREE
