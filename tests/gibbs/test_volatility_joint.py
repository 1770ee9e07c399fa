"""Geweke's (2004) test of the samplers with volatility, and the reversibility of their blocks.

Each chain has parameters and data of its own, drawn from their joint law. A right sampler keeps
that law however slowly it mixes. The chains are independent, so the errors of the means are exact.
"""

import copy
import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from scipy import stats

from pmsvar.gibbs.recipe import Tuning
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.likelihoods.base import FREE
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.gibbs import write_recipe
from tests.volatility_reference import Economy

FALSE_ALARMS = 1e-3  # the most that a right sampler fails one test, over all its statistics

QUICK = [
    Economy("common tightness mvt", 2),
    Economy("common cross t negative", 2),
    Economy("shock tightness t unequal holes"),
    Economy("shock cross tightness mvt shared", 2),
    Economy("regimes", 2, 9),
]
OTHERS = [
    *map(Economy, ["common", "shock", "own", "tilt", "known", "t", "t_unequal", "t_shared"]),
    Economy("common", 1),
    Economy("shock t", 1),
    Economy("common tight mvt", 2, 36),
    Economy("shock tight negative", 2, 36),
    Economy("common tightness prior_df"),
    Economy("common niw mvt_known holes"),
    Economy("common cross"),
    Economy("common cross tightness mvt holes"),
    Economy("common parent negative"),
    Economy("common t"),
    Economy("common tightness t_unequal holes"),
    Economy("common cross tightness t"),
    Economy("shock tightness prior_df"),
    Economy("shock parent pooled"),
    Economy("shock cross"),
    Economy("shock cross tightness prior_df t holes"),
    Economy("shock niw mvt"),
    Economy("shock tightness mvt_known holes"),
    Economy("shock t"),
    Economy("shock shared t_shared"),
    Economy("shock tied"),
    Economy("shock unequal"),
    Economy("shock negative t_unequal"),
    Economy("regimes unequal t", 3, 12),
    Economy("regimes cross tightness mvt", 3, 12),
    Economy("own tightness t holes"),
    Economy("known cross t_unequal"),
    Economy("dated t tightness"),
]
TINY = [
    Economy("common mvt shared", 2, 5),
    Economy("common tightness t", 2, 5),
    Economy("shock unequal t", 2, 5),
    Economy("shock shared cross mvt", 2, 5),
    Economy("tilt cross t_shared", 2, 5),
]


def cases(quick, slow):
    def case(economy, **marks):
        return pytest.param(economy, id=f"{economy.words} {economy.n}".replace(" ", "-"), **marks)

    return [*map(case, quick), *(case(each, marks=pytest.mark.slow) for each in slow)]


class Joint:
    """A sampler whose chains each hold their own data, as a scenario's chains hold a future."""

    def __init__(self, economy):
        self.economy, rng = economy, np.random.default_rng(0)
        model = economy.build(rng.standard_normal((economy.dates, economy.n)))
        self.design = design = blueprints(model)[0].design
        self.recipe = write_recipe(model, blueprints(model)[0])[0]
        free = self.free(economy.draw(rng, 200)[0], 200)
        if self.recipe.size:
            tuning = Tuning(free.mean(axis=0), np.atleast_2d(np.cov(free.T)))
            self.recipe = dataclasses.replace(self.recipe, tuning=tuning)
        blank = np.vstack([design.presample, np.full(design.Y.shape, np.nan)])
        self.sampler = self.prepared(design.with_values(blank))
        # The state lists the missing values before the rest, wherever they lie in the sample.
        rows, cells, slots = self.sampler.data._open
        order = np.argsort(~economy.holes.ravel(), kind="stable")
        self.sampler.data._open = rows, cells, np.argsort(order)[slots]

    def prepared(self, extended):
        sampler = GibbsSampler(self.design, self.recipe, extended)
        sampler.leveraged = np.arange(self.economy.dates * sampler.mixes)
        for block in sampler.scales:
            block.retune({name: -0.3 for name in block.tuned_lengths() if "drags" in name})
        return sampler

    def free(self, variables, size):
        shapes = self.recipe.unconstrain.inputs
        assert shapes.keys() == variables.keys()
        values = {name: variables[name].reshape(size, *shape) for name, shape in shapes.items()}
        return self.recipe.unconstrain(values, FREE)[FREE] * np.ones((size, 1))

    def draw(self, rng, size):
        variables, found = self.economy.draw(rng, size)
        values = found | {"chol": found["impact"], FREE: self.free(variables, size)}
        state = self.with_new_data(values, rng)
        for name in found:
            np.testing.assert_allclose(state[name], found[name], rtol=1e-8)
        return state

    def with_new_data(self, state, rng):
        Y, holes = self.economy.data(rng, state | {"impact": state["chol"]}), self.economy.holes
        return self.sampler.start(state | {"y_missing": Y[:, holes], "future": Y[:, ~holes]}, rng)

    def features(self, state):
        """Name functions of the parameters, the auxiliary variables and the data."""
        economy, chol, size = self.economy, state["chol"], len(state["B"])
        Y = np.empty((size, *economy.holes.shape))
        Y[:, economy.holes], Y[:, ~economy.holes] = state["y_missing"], state["future"]
        shocks = economy.shocks(state | {"impact": chol}, Y)
        logs, unmixing = np.log(economy.scale(state)), np.linalg.inv(chol)
        found = {
            FREE: state[FREE],
            "B": state["B"][:, [0, -1]],
            "size of B": ((state["B"] @ unmixing.mT) ** 2).sum(axis=1),
            "determinant": np.linalg.slogdet(chol)[1],
            "equation": (unmixing**2).sum(axis=2),
            "impact": np.abs(chol[:, -1]),
            "covariance": (chol @ chol.mT)[:, 0],
            "squares": (shocks**2).sum(axis=1),
            "all squares": np.log1p(shocks**2).sum(axis=(1, 2)),
            "overlap": np.abs((shocks * np.roll(shocks, 1, 2)).sum(axis=1)),
            "shock": shocks[:, [0, 2, -1], 0] ** 2,
            "scale": logs[:, [0, -1], 0],
            "level": logs.mean(axis=1),
            "roughness": (np.diff(logs, axis=1) ** 2).sum(axis=1),
            "missing": state["y_missing"],
        }
        for name in {"mixing", "shock_mixing"} & set(state):
            factors = state[name].reshape(size, economy.dates, -1)
            found["mixing"] = np.c_[np.log(factors).sum(axis=(1, 2)), factors.max(axis=(1, 2))]
            found["mixed squares"] = ((shocks / factors) ** 2).sum(axis=(1, 2))
        if whose := self.design.stochastic:
            h = 2 * np.log(state[whose]).reshape(size, economy.dates, -1)
            laws = (whose.replace("scale", name) for name in ("persistence", "step"))
            persistence, step = (state[name].reshape(size, 1, -1) for name in laws)
            found["innovations"] = (((h[:, 1:] - persistence * h[:, :-1]) / step) ** 2).sum(axis=1)
            found["start"] = h[:, :1] * np.sqrt(1 - persistence**2) / step
        return {
            f"{name} {k}": column
            for name, values in found.items()
            for k, column in enumerate(values.reshape(size, -1).T)
        }

    def scores(self, *states):
        """Give names, and the features' pooled ranks (state, chain, feature) between -1 and 1."""
        found = [self.features(state) for state in states]
        names = [name for name, values in found[0].items() if np.ptp(values) > 0]
        values = np.array([np.concatenate([each[name] for each in found]) for name in names])
        assert np.isfinite(values).all()
        # Single precision keeps round-off from ordering the values of a chain that did not move.
        ranks = stats.rankdata(values.astype(np.float32), axis=1) / values.shape[1]
        return names, 2 * ranks.T.reshape(len(states), -1, len(names)) - 1


joint_of = cache(Joint)


def worst(means, errors, names, df):
    """Give the largest gap as a share of what chance allows, and the names of its features."""
    gaps = np.abs(means) / (errors + 1e-6)
    limit = stats.t.isf(FALSE_ALARMS / 2 / gaps.size, df)
    return gaps.max() / limit, [names[k] for k in np.unravel_index(gaps.argmax(), gaps.shape)]


def drift(joint, chains, rounds, seed=1, move=None):
    """Compare the means and products of the features, before and after sweeps or one move."""
    rng = np.random.default_rng(seed)
    state = first = joint.draw(rng, chains)
    for k in range(rounds):
        if move:
            state = state | move(state, rng)
            continue
        state = joint.with_new_data(state, rng) if k else state
        for backward in False, True:
            state = joint.sampler.sweep(state, rng, backward)
    moved = [(state[k] != first[k]).reshape(chains, -1).any(axis=1) for k in first]
    assert np.any(moved, axis=0).mean() > 0.5
    names, scores = joint.scores(first, state)
    old, new = np.concatenate([scores, np.ones((2, chains, 1))], axis=2)
    means = (new.T @ new - old.T @ old) / chains
    squares = (new**2).T @ new**2 + (old**2).T @ old**2 - 2 * (new * old).T @ (new * old)
    errors = np.sqrt(np.maximum(squares / chains - means**2, 0) / chains)
    return worst(means, errors, [*names, "one"], chains - 1)


def asymmetry(joint, forward, backward, batches, chains, seed=1):
    """Compare the pairs (x, forward(x)) and (backward(x), x).

    The chains of a batch share the order of their moves, so the errors come from the batches.
    """
    rng, moved = np.random.default_rng(seed), []
    state = joint.draw(rng, batches * chains)
    for move in forward, backward:
        pieces = []
        for k in range(0, batches * chains, chains):
            own = {name: values[k : k + chains].copy() for name, values in state.items()}
            pieces.append(own | move(own, rng))
        moved.append({name: np.concatenate([each[name] for each in pieces]) for name in state})
    names, scores = joint.scores(state, *moved)
    now, after, before = scores.reshape(3, batches, chains, -1)
    gaps = (now.mT @ after - before.mT @ now) / chains
    errors = gaps.std(axis=0, ddof=1) / np.sqrt(batches)
    return worst(gaps.mean(axis=0), errors, names, batches - 1)


def blocks_of(sampler):
    prior = sampler.coefficients.prior_of_size
    blocks = [partial(block.draw, prior_of_size=prior) for block in sampler.scales]
    return [*blocks, sampler._coefficients] + [sampler._errors] * sampler.errors.mixes


def moves_of(sampler):
    """Give single moves, and how often each must be made to forget its start."""
    calm, prior = copy.copy(sampler), sampler.coefficients.prior_of_size
    calm.leveraged = []
    moves = {"coefficients": (calm._coefficients, 30)}

    def jump(state, rng):
        tails = next(part for part in sampler.data.parts if part.mixes)
        dates = rng.choice(sampler.leveraged, len(state["B"]))
        return sampler.coefficients.jump(state, *tails.jump(state, dates, rng), rng)

    if sampler.mixes:
        moves["jump"] = jump, 60
    for i, block in enumerate(sampler.scales):
        for k, move in enumerate(block.moves):
            alone = copy.copy(block)
            alone.moves = [move]
            moves[f"scales {i}, move {k}"] = partial(alone.draw, prior_of_size=prior), 12
    return moves


@pytest.mark.parametrize("economy", cases(QUICK, []))
def test_sweeps_keep_the_joint_law(economy):
    gap, where = drift(joint_of(economy), 2000, 6)
    assert gap < 1, where


@pytest.mark.parametrize("economy", cases([], QUICK + OTHERS))
def test_sweeps_keep_the_joint_law_closely(economy):
    gap, where = drift(joint_of(economy), 8000, 12, seed=2)
    assert gap < 1, where


@pytest.mark.parametrize("economy", cases([], TINY))
def test_each_move_alone_keeps_the_joint_law(economy):
    """In a whole sweep, the other moves undo most of the harm that a wrong one does."""
    joint = joint_of(economy)
    for name, (move, rounds) in moves_of(joint.sampler).items():
        gap, where = drift(joint, 6000, rounds, move=move)
        assert gap < 1, (name, where)


@pytest.mark.parametrize("economy", cases([], QUICK))
def test_each_block_is_reversible(economy):
    joint = joint_of(economy)
    for block in blocks_of(joint.sampler):
        gap, where = asymmetry(joint, block, block, 150, 100)
        assert gap < 1, (block, where)


@pytest.mark.parametrize("economy", cases(QUICK[:1], QUICK[1:]))
def test_a_backward_sweep_undoes_a_sweep(economy):
    joint = joint_of(economy)
    sweep = joint.sampler.sweep
    gap, where = asymmetry(joint, sweep, partial(sweep, backward=True), 100, 100)
    assert gap < 1, where


@pytest.mark.parametrize("economy", cases(QUICK, []))
def test_shared_data_give_the_sweeps_that_each_chains_own_do(economy):
    joint, ends = joint_of(economy), []
    state = joint.draw(np.random.default_rng(1), 3)
    shared = {name: values for name, values in state.items() if name != "future"}
    own = state | {"future": np.tile(joint.design.Y[~economy.holes], (3, 1))}
    for sampler, state in (joint.prepared(None), shared), (joint.sampler, own):
        rng = np.random.default_rng(2)
        for _ in range(4):
            state = sampler.sweep(state, rng)
        ends.append(state)
    for name in "B", "chol", FREE:
        np.testing.assert_allclose(ends[0][name], ends[1][name], atol=1e-6)
