"""Limits on ratios: where a denominator is zero, nothing may pass as nearly feasible."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmsvar as sv
from pmsvar.core.structure import Structure
from pmsvar.restrictions.plan import make_plan
from pmsvar.restrictions.ratios import Alternatives, split_ratios
from pmsvar.results.reading import read
from tests.helpers import AGREE, MARKET, distance, estimate, flat, identify, worth

QUIET = {"random_seed": 1, "progressbar": False}
NAMES = ["output", "prices", "rate"]


def some_restriction(rng):
    shock, (a, b) = rng.choice(["s", "t"]), rng.permutation(NAMES)[:2]
    sign, horizon = rng.choice(["+", "-"]), int(rng.integers(2))
    return [
        sv.Sign(shock, a, sign, horizon, cumulative=True),
        sv.Elasticity(shock, a, b, horizon=horizon, **{rng.choice(["lower", "upper"]): 0}),
        sv.Elasticity(shock, a, b, *np.sort(3 * rng.standard_normal(2)), horizon),
        sv.Coefficient(shock, a, b, sign),
        sv.Ranking("s", "t", a, b, horizon),
    ][rng.integers(5)]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_splitting_leaves_the_set_as_it_is(fit, seed, count):
    rng, design = np.random.default_rng(seed), read(fit).design
    draws = Structure(design, rng.standard_normal((3000, 7, 3)), rng.standard_normal((3000, 3, 3)))
    listed = [some_restriction(rng) for _ in range(count)]

    def holds(inequalities):
        return np.all([each.margin(draws) > 0 for each in inequalities], axis=0)

    stated = holds([e for r in listed for e in make_plan(r, design, ("s", "t")).inequalities])
    try:
        split = split_ratios(make_plan(listed, design, ("s", "t")).inequalities)
    except ValueError:
        assert not stated.any()
    else:
        np.testing.assert_array_equal(holds(split), stated)


def test_ratios_at_many_horizons_are_split_one_by_one(fit):
    listed = [sv.Elasticity("s", "output", "prices", -9, 9, h) for h in range(8)]
    listed.append(sv.Sign("s", "prices", "+", 7, cumulative=True))
    split = split_ratios(make_plan(listed, read(fit).design).inequalities)
    assert [len(each.branches) for each in split if isinstance(each, Alternatives)] == [2] * 8


@pytest.mark.parametrize("oriented", ["rate", "output"])
@pytest.mark.parametrize("unit", [1, 1e9])
def test_bounds_respect_the_ceiling_that_an_elasticity_sets(data, oriented, unit):
    """With 0 < output / rate < 0.03, output's impact is at most 0.03 of the largest on the rate."""
    fit = sv.sample(sv.var_model(data * [unit, 1, 1], 2), 10, random_seed=1)
    listed = [
        sv.Sign("s", list({"output", oriented}), "+"),
        sv.Elasticity("s", "output", "rate", 0 if oriented == "output" else None, 0.03 * unit),
        sv.Sign("other", "prices", "+"),
    ]
    found = sv.robust_bounds(fit, listed, shock="s", variable="output", horizon=0, draws=6, **QUIET)
    Sigma = flat(found["posterior"]["Sigma"])[:, ::2, ::2]
    direction = np.array([0.03 * unit, 1])
    reach = 1 / np.sqrt(direction @ np.linalg.inv(Sigma) @ direction[:, None])
    np.testing.assert_allclose(flat(found["posterior"]["upper"]), 0.03 * unit * reach, rtol=1e-5)


@pytest.fixture(scope="module")
def five():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((2000, 5)), columns=[*"abcde"])
    return sv.sample(sv.var_model(frame, 1), 10, random_seed=1)


@pytest.mark.parametrize(
    "orientation", [sv.Sign("s", "a", "+"), sv.Bound("s", "a", 0.001)], ids=str
)
def test_annealing_finds_narrow_elasticities(five, orientation):
    """In a narrow cone about the axis the ratios are uniform; 1 rotation in 10^8 lies in it."""
    listed = [orientation, *(sv.Elasticity("s", name, "a", -0.02, 0) for name in "bcde")]
    post = identify(five, listed, 200, method="mcmc")
    impact = flat(post["posterior"]["impact"])[:, :, 0]
    ratios = impact[:, 1:] / impact[:, :1] / -0.02
    uniform = np.linspace(0, 1, 10_001)[:, None].repeat(4, axis=1)
    assert distance(estimate(ratios, worth(post)), estimate(uniform)) < AGREE


def test_annealing_finds_ratios_that_share_a_numerator(five):
    listed = [sv.Sign("s", "b", "+"), *(sv.Elasticity("s", "a", k, 0, 1.01) for k in "bcde")]
    listed += [sv.VarianceShare("s", "a", lower=0.19)]
    assert sv.audit(identify(five, listed, 50, method="mcmc"), listed).probability["all"] == 1


@pytest.mark.parametrize(
    "listed",
    [
        [sv.Zero("demand", "rate"), sv.Ranking("demand", "supply", "output", "rate")],
        [
            *(sv.Zero(s, "rate") for s in ("demand", "supply")),
            sv.Ranking("demand", "supply", "rate", "output"),
        ],
        [sv.Zero("other", ["output", "prices"]), sv.Coefficient("demand", "output", "rate", "+")],
        [
            sv.Coefficient("demand", *pair, "+")
            for pair in zip(NAMES, NAMES[1:] + NAMES[:1], strict=True)
        ],
    ],
    ids=["denominator", "numerators", "implied", "cycle"],
)
@pytest.mark.filterwarnings("ignore:No restriction fixes the sign of the shock 'other'")
def test_round_off_never_decides_a_ratio(fit, listed):
    with pytest.raises(ValueError, match="Contradictory restrictions"):
        identify(fit, MARKET + listed, 20)


def test_a_coefficient_that_an_ordering_sets_to_zero_has_no_sign(fit):
    order = sv.Recursive(["rate", "output", "prices"])
    signs = [sv.Coefficient("output", "output", "prices", sign) for sign in "+-"]
    with pytest.raises(ValueError, match=r"Recursive.*set to zero"):
        identify(fit, [order, signs[0]], 20)
    assert not sv.audit(identify(fit, order, 50), signs).probability.any()


def test_a_response_of_zero_has_no_sign_in_an_audit(fit):
    post = identify(fit, [*MARKET, sv.Zero("demand", "rate", 1)], 50, zero_weights="unit_free")
    found = sv.audit(post, [sv.Sign("demand", "rate", sign, h) for h in (1, 2) for sign in "+-"])
    assert found.probability.iloc[:2].tolist() == [0, 0]
    assert found.probability.iloc[2:4].sum() == pytest.approx(1)
