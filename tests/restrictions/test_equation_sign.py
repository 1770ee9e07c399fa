import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, flat, identify, worth
from tests.modeling.helpers import at_random_point
from tests.reference import responses

# The rate may fall on impact although the shock pushes it up.
RULE = [sv.EquationSign("a", "rate", "+"), sv.Coefficient("a", "rate", "output", "+")]


def literal_equations(Sigma, rng):
    """Draw a uniform column for each Sigma; give it and whether its equation obeys the rule."""
    q = rng.standard_normal(Sigma.shape[:2])
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    weights = np.linalg.solve(np.linalg.cholesky(Sigma).mT, q[..., None])[..., 0]
    return q, (weights[:, 2] > 0) & (weights[:, 0] < 0)


def test_it_is_the_sign_of_sigma(post):
    sigma = flat(sv.structural_equation(post, "supply", "rate").sigma)
    listed = [sv.EquationSign("supply", "rate", sign) for sign in "+-"]
    found = sv.audit(post, listed).probability
    assert list(found) == [np.mean(sigma > 0), np.mean(sigma < 0), 0]
    assert 0 < found.iloc[0] < 1


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
def test_it_orients_a_shock_as_literal_rejection_does(data, fit, method, tmp_path):
    Sigma = flat(sv.sample(sv.var_model(data, 2), 4000, random_seed=2)["posterior"]["Sigma"])
    q, holds = literal_equations(Sigma, np.random.default_rng(0))
    expected = (np.linalg.cholesky(Sigma) @ q[..., None])[holds]
    post = sv.load(sv.save(identify(fit, RULE, 1000, method=method), tmp_path / "post.nc"))
    impact = flat(post["posterior"]["impact"])[:, :, 0]
    assert distance(estimate(impact, worth(post)), estimate(expected)) < AGREE
    assert (impact[:, 2] < 0).any()
    assert sv.restrictions_of(post) == RULE


def test_bounds_are_exact(fit):
    target = {"shock": "a", "variable": "prices", "horizon": 3, "draws": 3, "random_seed": 1}
    bounds = sv.robust_bounds(fit, RULE, **target, progressbar=False)["posterior"]
    assert bounds.attrs["method"] == "exact"
    idle = sv.Bound("a", "rate", upper=1e3)
    numerical = sv.robust_bounds(fit, [*RULE, idle], **target, progressbar=False)["posterior"]
    for side in ("lower", "upper"):
        np.testing.assert_allclose(numerical[side], bounds[side], atol=1e-5)
    names = ["B", "Sigma", "lower", "upper"]
    for B, Sigma, lower, upper in zip(*(flat(bounds[name]) for name in names), strict=True):
        q, holds = literal_equations(np.tile(Sigma, (100_000, 1, 1)), np.random.default_rng(0))
        rows = responses(B, np.linalg.cholesky(Sigma), 2, 3)[:, 1]
        paths = q[holds] @ rows.T
        gaps = np.array([paths.min(axis=0) - lower, upper - paths.max(axis=0)])
        # Even a corner of 30 degrees has about 7 of these points within 0.06 radians of its tip.
        assert (gaps > 0).all() and (gaps < 0.06 * np.linalg.norm(rows, axis=1)).all()


def test_it_truncates_a_pymc_model(data):
    for spread, sign in [(0, "+"), (10, "+"), (10, "-")]:
        model = sv.svar_model(data, 1, sv.EquationSign("a", "rate", sign))
        logp, impact = at_random_point(model, ["impact"], ["restrictions"], spread)
        holds = (np.linalg.inv(impact)[0, 2] > 0) == (sign == "+")
        assert logp == (0 if holds else -np.inf)
        assert holds or spread


@pytest.mark.parametrize(
    "listed",
    [
        [*RULE, sv.EquationSign("a", ["prices", "rate"], "-")],
        [*RULE, sv.EquationSign("a", "output", "+")],
        [RULE[0], sv.Coefficient("a", "prices", "rate", 0)],
        [sv.Recursive(), sv.EquationSign("prices", "prices", "-")],
        [sv.Recursive(), sv.EquationSign("prices", "rate", "+")],
        [RULE[0], sv.Zero("a", ["output", "prices"]), sv.EquationSign("b", "rate", "+")],
    ],
)
def test_contradictions_are_named(fit, listed):
    with pytest.raises(ValueError, match=r"Contradictory.*EquationSign"):
        identify(fit, listed)


def test_a_recursive_equation_has_its_own_and_earlier_variables(fit):
    listed = [sv.Recursive(), sv.EquationSign("rate", "rate", "+")]
    post = identify(fit, [*listed, sv.EquationSign("rate", "output", "-")], 50)
    assert (flat(sv.structural_equation(post, "rate", "rate").contemporaneous)[:, 0] > 0).all()
    absent = [sv.EquationSign("output", "rate", sign) for sign in "+-"]
    assert not sv.audit(post, absent).probability.any()


@pytest.mark.parametrize(("sign", "message"), [(0, "use Coefficient"), ("up", "A sign is")])
def test_bad_signs(sign, message):
    with pytest.raises(ValueError, match=message):
        sv.EquationSign("a", "rate", sign)
