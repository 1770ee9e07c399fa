"""Structural posteriors with separate regions, which NUTS alone cannot weigh."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.modeling.registry import only_blueprint
from pmsvar.modeling.samplers import regions
from pmsvar.modeling.samplers.jumps import RotationJump, choose, of_point
from pmsvar.modeling.samplers.modes import ModeJump
from tests.helpers import AGREE, flat, identify, simulate, worth
from tests.modeling.helpers import nuts
from tests.reference import lag_matrices

DATA = simulate(120, n=2)
# The shock may raise or lower output, but not leave it alone.
SPLIT = [sv.Sign("a", "prices", "+"), sv.VarianceShare("a", "output", lower=0.8)]


def relaxed(model):
    part = only_blueprint(model)
    return regions._within(model, part.truncation, part.truncation.relaxed), part


def assert_share(happened, expected, size):
    assert abs(np.mean(happened) - expected) < AGREE * np.sqrt(expected * (1 - expected) / size)


@pytest.fixture(scope="module")
def exact():
    post = identify(sv.sample(sv.var_model(DATA, 1), 1), SPLIT, 100_000)
    return flat(post["posterior"]["impact"])[:, 0, 0]


def test_multiple_try_metropolis_leaves_its_target_invariant():
    rng, target = np.random.default_rng(0), np.array([0.7, 0.25, 0.05])
    ends = []
    for state in rng.choice(3, 4000, p=target):
        candidates = rng.integers(3, size=2)
        pick = choose(np.log(target[state]), np.log(target[candidates]), rng)
        ends.append(state if pick is None else candidates[pick])
    assert stats.chisquare(np.bincount(ends), 4000 * target).pvalue > 1e-3


def test_chains_start_in_both_regions_and_with_both_determinants():
    model = sv.svar_model(DATA, 1, SPLIT)
    start = pm.initial_point.make_initial_point_fn(model=model)
    impact = of_point(model, model.replace_rvs_by_values([model["impact"]])[0])
    impacts = np.array([impact(start(seed)) for seed in range(40)])
    assert set(np.sign(impacts[:, 0, 0])) == set(np.sign(np.linalg.det(impacts))) == {-1, 1}
    assert (impacts[:, 1, 0] > 0).all()
    assert (impacts[:, 0, 0] ** 2 > 4 * impacts[:, 0, 1] ** 2).all()


@pytest.mark.parametrize("pull", [0, pytest.param(-0.8, marks=pytest.mark.slow)])
def test_jumps_give_the_rotation_its_conditional_distribution(pull):
    with sv.svar_model(DATA, 1, SPLIT) as model:
        if pull:
            pm.Potential("belief", pull * model["impact"][0, 0])
    model, part = relaxed(model)
    jump, rng = RotationJump(model, part, part.truncation), np.random.default_rng(0)
    impact = of_point(model, model.replace_rvs_by_values([model["impact"]])[0])
    point, found = model.initial_point(0), []
    for _ in range(400):
        point = jump(point, rng)[0]
        found.append(impact(point)[0, 0])
    angles = np.linspace(0, 2 * np.pi, 10**5)
    chol = np.linalg.cholesky(impact(point) @ impact(point).T)
    output, prices = chol @ [np.cos(angles), np.sin(angles)]
    order = np.argsort(output)
    mass = np.cumsum((np.exp(pull * output) * (prices > 0) * (np.cos(angles) ** 2 > 0.8))[order])
    assert stats.kstest(np.interp(found, output[order], mass / mass[-1]), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_nuts_weighs_the_regions_with_a_belief_of_the_user_s(exact):
    with sv.svar_model(DATA, 1, SPLIT) as model:
        pm.Potential("belief", -0.5 * model["impact"][0, 0])
        pm.Deterministic("doubled", 2 * model["impact"])
    post, weights = nuts(model, 500, tune=200, cores=1), np.exp(-0.5 * exact)
    impact = flat(post["posterior"]["impact"])
    assert_share(impact[:, 0, 0] < 0, np.average(exact < 0, weights=weights), worth(post))
    assert_share(np.linalg.det(impact) > 0, 0.5, worth(post))
    np.testing.assert_allclose(flat(post["posterior"]["doubled"]), 2 * impact)


@pytest.mark.slow
def test_a_sampler_that_cannot_jump_is_corrected_and_named(exact):
    pytest.importorskip("nutpie")
    with sv.svar_model(DATA, 1, SPLIT) as model:
        pm.Deterministic("doubled", 2 * model["impact"])
    with pytest.warns(sv.SamplingWarning, match="separate regions.*Leave out nuts_sampler"):
        post = nuts(model, 500, method="nuts", nuts_sampler="nutpie")
    impact = flat(post["posterior"]["impact"])
    assert_share(impact[:, 0, 0] < 0, np.mean(exact < 0), worth(post))
    np.testing.assert_allclose(flat(post["posterior"]["doubled"]), 2 * impact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effective size is")
def test_jumps_that_fail_are_reported():
    with sv.svar_model(DATA, 1, SPLIT) as model:
        impact = model["impact"]
        pm.Potential("belief", -0.5 * ((impact[1, 0] / impact[0, 0] - 0.1) / 1e-4) ** 2)
    with pytest.warns(sv.SamplingWarning) as caught:
        nuts(model, 200, tune=300)
    assert any("jumps that link them" in str(each.message) for each in caught)


def mirrored():
    """A model of one equation's scale, whose sign only its prior sees; and P(negative)."""
    with pm.Model() as model:
        A0 = pm.math.stack([[pm.Normal("a", 0.5, 1), 0], [0, 1]])
        sv.svar_model(DATA, 1, [], A0=A0, shocks=["first"])
    X, Y = lag_matrices(DATA, 1, True)
    a, squares = np.linspace(-3, 3, 6000), np.linalg.lstsq(X, Y)[1][0]
    logs = 119 * np.log(np.abs(a)) - a**2 * squares / 2 - (a - 0.5) ** 2 / 2
    return model, np.average(a < 0, weights=np.exp(logs - logs.max()))


@pytest.mark.slow
def test_nuts_weighs_the_modes_of_A0():
    model, expected = mirrored()
    post = nuts(model, 500, tune=200, cores=1)
    assert_share(post["posterior"]["a"].values < 0, expected, worth(post))
    assert worth(post) > 200


@pytest.mark.slow
def test_the_search_finds_every_sign_and_order_of_the_equations():
    with pm.Model() as model:
        A0 = pm.Normal("A0", shape=(2, 2), initval=np.eye(2))
        sv.svar_model(DATA, 1, [], A0=A0, shocks=["first"])
        pm.Potential("sparse", -500 * (A0[0, 0] * A0[0, 1]) ** 2)
    jump = ModeJump(relaxed(model)[0], [A0], np.random.default_rng(0))
    assert jump.exhaustive
    assert len({tuple(np.sign(mode.centre.round(2))) for mode in jump.modes}) == 8
