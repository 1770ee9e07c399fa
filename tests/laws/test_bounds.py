"""Robust bounds are attained, hold every admissible response, and do not depend on the route."""

import itertools
import warnings

import numpy as np
import pytest

import pmsvar as sv
from pmsvar.core.labels import shock_labels
from pmsvar.identification.bounds.identified_set import IdentifiedSet
from pmsvar.results.building import posterior_group
from tests.helpers import flat, replace
from tests.laws.economies import SHOCKS, Truth, seeds
from tests.laws.identified import KINDS, PAIRS, REFUSED, cases, identify, one_form, sized, some_fit

# A proxy's column is drawn anew in each call, so two calls have other identified sets.
FIXED = [pair for pair in PAIRS if "proxy" not in pair]
LINEAR = [
    "equation_sign",
    "long_run",
    "elasticity",
    "signed_elasticity",
    "coefficient",
    "shock_sign",
    "zero",
]
LINEAR_PAIRS = [pair for pair in PAIRS if set(pair) <= {*LINEAR, "zero_coefficient"}]
RATIOS = [("elasticity", "ranking"), ("signed_elasticity", "coefficient"), ("coefficient", "swing")]


def bound(economy, fit, restrictions, draws=2):
    target = {"shock": "first", "variable": economy.names[1], "horizon": 2, "stable": True}
    return sv.robust_bounds(
        fit, restrictions, **target, draws=draws, random_seed=1, cores=1, progressbar=False
    )


def limits(economy, bounds):
    """Give (draw, side, horizon), without units."""
    sides = [flat(bounds["posterior"][name]) for name in ("lower", "upper")]
    return np.stack(sides, axis=1) / economy.scale[1]


@cases([pair for pair in PAIRS if pair not in REFUSED], quick=[*RATIOS, ("window", "proxy")])
def test_each_numerical_bound_is_attained_by_a_rotation_that_passes(seed, kinds, monkeypatch):
    economy, seen, find = sized(seed, kinds), [], IdentifiedSet.witnesses

    def spy(self, form, objectives, rng):
        if (found := find(self, form, objectives, rng)) is not None:
            seen.append((self.plan, form, form.impact @ found))
        return found

    monkeypatch.setattr(IdentifiedSet, "witnesses", spy)
    monkeypatch.setattr(IdentifiedSet, "_is_linear", lambda self: False)
    fit, restrictions = some_fit(economy), economy.restrictions(*kinds)
    found = limits(economy, bound(economy, fit, restrictions, 1))
    plan, form, impact = seen[0]
    draws = {"B": form.B.repeat(6, 0), "Sigma": impact @ impact.mT, "impact": impact}
    labels = shock_labels(plan.shocks, economy.n)
    post = replace(fit, posterior=posterior_group(plan.design, 1, draws, labels), conjugate=None)
    assert sv.audit(post, restrictions).probability["all"] == 1
    np.testing.assert_allclose(draws["Sigma"] - form.impact @ form.impact.mT, 0, atol=1e-9)
    paths = flat(sv.irf(post, 2))[:, :, 1, 0].reshape(2, 3, 3)
    np.testing.assert_allclose(np.diagonal(paths, axis1=1, axis2=2), found[0], atol=1e-6)


@cases(FIXED, quick=[*RATIOS, ("share", "custom")])
def test_sampled_responses_lie_within_the_bounds(seed, kinds):
    economy = sized(seed, kinds)
    assert_within_bounds(economy, some_fit(economy), economy.restrictions(*kinds), 3000)


def assert_within_bounds(economy, fit, restrictions, draws):
    bounds = bound(economy, fit, restrictions, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few reduced-form draws")
        options = {"weighted": False, "method": "accept_reject"}
        post = identify(one_form(fit, bounds, 0), restrictions, draws, **options)
    paths, (lower, upper) = flat(sv.irf(post, 2))[:, :, 1, 0], limits(economy, bounds)[0]
    assert (paths > lower - 1e-7).all() and (paths < upper + 1e-7).all()


@cases(LINEAR_PAIRS, quick=[("elasticity", "coefficient"), ("signed_elasticity", "zero")])
def test_exact_and_numerical_bounds_agree(seed, kinds):
    economy = sized(seed, kinds)
    fit, restrictions = some_fit(economy), economy.restrictions(*kinds)
    idle = sv.Bound("first", economy.names[0], upper=1e3)
    exact, numerical = (bound(economy, fit, restrictions + more, 3) for more in ([], [idle]))
    methods = [each["posterior"].attrs["method"] for each in (exact, numerical)]
    assert methods == ["exact", "optimised"]
    np.testing.assert_allclose(limits(economy, numerical), limits(economy, exact), atol=1e-5)


@cases(KINDS, quick=["elasticity", "ranking"])
def test_units_the_calendar_and_the_order_of_restrictions_change_no_bound(seed, kinds):
    economy = sized(seed, ())
    other = economy.rewritten(units=True, shift=True)
    plain = bound(economy, some_fit(economy), economy.restrictions(kinds))
    rewritten = bound(other, some_fit(other), other.restrictions(kinds)[::-1])
    np.testing.assert_allclose(limits(other, rewritten), limits(economy, plain), atol=1e-4)


@pytest.mark.parametrize("kind", ["signed_elasticity", "contribution"])
def test_bounds_work_with_missing_values(kind):
    economy = sized(1, ())
    fit, restrictions = economy.fit("minnesota", "holes", 25), economy.restrictions(kind)
    assert_within_bounds(economy, fit, restrictions, 1000)


@seeds(quick=3, full=80)
def test_no_side_of_several_rankings_is_missed(seed):
    """Rankings per variables of either sign leave pieces, some of them a small part of the set."""
    economy = sized(1 + 3 * seed, ())
    truth, rng = Truth(economy, ()).paths[0], economy.rng("rankings")
    restrictions = economy.restrictions("signs")
    for i, per in rng.permutation(list(itertools.permutations(range(3), 2)))[:4]:
        first, second = truth[i, :2] / truth[per, :2]
        order = SHOCKS[:: 1 if first > second else -1]
        restrictions.append(sv.Ranking(*order, economy.names[i], economy.names[per]))
    assert_within_bounds(economy, economy.fit(), restrictions, 1000)
