"""Bringing chains to the posterior, and tuning their Metropolis steps on the way."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from pmsvar.gibbs.metropolis import LOG_DENSITY, Target
from pmsvar.gibbs.modes import Mode, find_mode
from pmsvar.gibbs.recipe import Tuning
from pmsvar.gibbs.sampler import ERRORS, PRIOR, GibbsSampler
from pmsvar.kernels.diagnostics.monte_carlo import FEWEST_DRAWS, effective_sizes
from pmsvar.likelihoods.base import FREE, State

# The steps are tuned anew after each window. By default the warm-up lasts this many times the
# chains' memory, within the limits.
_WINDOW, _MEMORIES, _SHORTEST, _LONGEST = 50, 12, 150, 2000
_ACCEPTANCE = 0.35  # about the best for a random walk in a few dimensions
# A length's log moves by this much times the gap in acceptance, which is nearly a Newton step.
# Above one, a length only makes more of the jittered steps full.
_GAIN, _LENGTHS = 2, (0.01, 4)
# A covariance in d dimensions rests equally on the last one and on this many times d draws.
_INERTIA = 10
# The search for other modes starts this far from the first in each unconstrained coordinate, which
# is the width over which NUTS scatters its chains. Modes count if their log masses differ by less
# than the second number, and their centres by more standard deviations than the third.
_AWAY, _NEGLIGIBLE, _DISTINCT = 2.0, 7.0, 2.5
_MOST_STARTS = 4  # each costs as much as the first search
_ROBUST_SWEEPS = 12  # in each, an outlier loses most of the weight that it has left
_SETTLING_SWEEPS = 40  # that bring paths of volatility from a constant to where exact moves work
_BATCH_BYTES = 2**26  # of the cross products that a search holds at once
_MOST_WATCHED = 60  # of each array; the least of many noisy effective sizes would be far too low


def _along(
    target: Target, point: np.ndarray, coordinates: np.ndarray, size: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Give a log density as a function of some coordinates, judged ``size`` points at a time."""

    def log_density(values: np.ndarray) -> np.ndarray:
        free = np.tile(point, (len(values), 1))
        free[:, coordinates] = values
        with np.errstate(all="ignore"):
            logs = [target(free[k : k + size])[LOG_DENSITY] for k in range(0, len(free), size)]
        return np.nan_to_num(np.concatenate(logs), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    return log_density


def _modes(
    log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray, rng: np.random.Generator
) -> list[Mode]:
    """List the modes that matter, the heaviest first."""
    found = [find_mode(log_density, start)]
    signs = rng.choice([-1, 1], (min(len(start), _MOST_STARTS // 2), len(start)))
    others = found[0].centre + _AWAY * np.vstack([signs, -signs])
    found += [find_mode(log_density, x) for x in others[np.isfinite(log_density(others))]]
    kept: list[Mode] = []
    for mode in sorted(found, key=lambda mode: -mode.log_mass):
        gaps = (np.abs(mode.centre - k.centre) / np.sqrt(np.diag(k.covariance)) for k in kept)
        if not kept or (
            mode.log_mass > kept[0].log_mass - _NEGLIGIBLE and min(map(max, gaps)) > _DISTINCT
        ):
            kept.append(mode)
    return kept


def first_tuning(
    sampler: GibbsSampler, state: State, sides: tuple[str, ...], rng: np.random.Generator
) -> Tuning:
    """Approximate the free variables' posterior by a normal, given the first chain's state."""
    state, d = {name: values[:1] for name, values in state.items()}, sampler.recipe.size
    centre, covariance, jumps = state[FREE][0].copy(), np.eye(d), np.empty((0, d))
    copies = 4 * (sampler.design.n if sampler.design.by_shock else 1)
    size = max(_BATCH_BYTES // (copies * sampler.recipe.near_posterior.nbytes), 1)
    for side in sides:
        if not len(own := sampler.coordinates[side]):
            continue
        target = (sampler.errors if side == ERRORS else sampler.coefficients).target(state)
        log_density = _along(target, centre, own, size)
        if not np.isfinite(log_density(centre[None, own])[0]):
            raise ValueError(
                "The model's density is zero at the starting values of its variables. Give them "
                "an initval at which the prior and the likelihood are valid."
            )
        first, *others = (
            _modes(log_density, centre[own], rng)
            if side == PRIOR
            else [find_mode(log_density, centre[own])]
        )
        centre[own], covariance[own], covariance[:, own] = first.centre, 0, 0
        covariance[np.ix_(own, own)] = first.covariance
        jumps = np.zeros((math.comb(len(others) + 1, 2), d))
        for jump, (a, b) in zip(jumps, itertools.combinations([first, *others], 2), strict=True):
            jump[own] = a.centre - b.centre
        state = sampler.start(state | {FREE: centre[None]}, rng)
    return Tuning(centre, covariance, jumps)


def _of_scales(sampler: GibbsSampler) -> list[int]:
    """List the free coordinates that need no covariance for their steps."""
    return [k for scales in sampler.scales for k in scales.coordinates]


def _watched(sampler: GibbsSampler, state: State) -> np.ndarray:
    """List what may mix slowly: first the free variables whose steps need a covariance.

    The shocks' order and signs differ between chains, so values by shock are sorted.
    """
    chol = state["chol"]
    arrays = [np.sort(np.abs(chol)) if sampler.design.by_shock else np.diagonal(chol, 0, 1, 2)]
    arrays.append(state["B"])
    of_scales = {name for scales in sampler.scales for name in scales.names}
    for part in sampler.data.parts:
        names = [name for name in part.latent if part.drawn or name in of_scales]
        arrays += [np.sort(state[name]) if part.by_shock else state[name] for name in names]
    flat = [each.reshape(len(each), -1) for each in arrays]
    free = np.delete(state[FREE], _of_scales(sampler), axis=1)
    return np.hstack([free, *(x[:, :: math.ceil(x.shape[1] / _MOST_WATCHED)] for x in flat)])


def _learned(sampler: GibbsSampler, history: list[np.ndarray]) -> Tuning:
    """Tune on the later half of the sweeps so far."""
    tuning, d = sampler.recipe.tuning, sampler.recipe.size
    lengths = {k: v for scales in sampler.scales for k, v in scales.tuned_lengths().items()}
    tuning = dataclasses.replace(tuning, lengths={**tuning.lengths, **lengths})
    own = np.setdiff1d(np.arange(d), _of_scales(sampler))
    block = np.ix_(own, own)
    values = np.stack(history[len(history) // 2 :], axis=1)
    if values.shape[1] < 2 * FEWEST_DRAWS:
        return tuning
    sizes, count = effective_sizes(values), values[..., 0].size
    tuning = dataclasses.replace(tuning, memory=float(count / sizes.min()))
    if not (d := len(own)):
        return tuning
    free, worth = values[..., :d].reshape(count, d), sizes[:d].mean()
    share = worth / (worth + _INERTIA * d)
    if len(tuning.jumps):  # one normal cannot describe several modes, and stays on the first
        share = 0
    for name, step in (sampler.steps[PRIOR] | sampler.steps[ERRORS]).items():
        rate = float(np.mean(step.accepted or [_ACCEPTANCE]))
        change = np.exp(_GAIN * (rate - _ACCEPTANCE))
        lengths[name] = float(np.clip(step.length * change, *_LENGTHS))
    centre, covariance = tuning.centre.copy(), tuning.covariance.copy()
    gap = free.mean(axis=0) - centre[own]
    covariance[block] = (1 - share) * (covariance[block] + share * np.outer(gap, gap))
    covariance[block] += share * np.atleast_2d(np.cov(free.T))
    centre[own] += share * gap
    return dataclasses.replace(tuning, centre=centre, covariance=covariance, lengths=lengths)


def _at(sampler: GibbsSampler, state: State, free: np.ndarray, rng: np.random.Generator) -> State:
    """Start all chains at one free vector. Each keeps its own scales, since their order differs."""
    own, free = _of_scales(sampler), np.tile(free, (len(state["B"]), 1))
    free[:, own] = state[FREE][:, own]
    return sampler.start(state | {FREE: free}, rng)


def _robust_start(sampler: GibbsSampler, state: State, rng: np.random.Generator) -> State:
    """Leave least squares, where an outlier among the regressors can hold a fat-tailed fit."""
    state = _at(sampler, state, first_tuning(sampler, state, (ERRORS,), rng).centre, rng)
    for _ in range(_ROBUST_SWEEPS):
        state = state | sampler.refresh(state, rng)
        for part in sampler.data.parts:
            state |= part.discounting(state, sampler.leveraged)
        state |= sampler.coefficients.draw(state, [], rng)
    return state


def _enough(sampler: GibbsSampler) -> int:
    """Give the default length of the warm-up, in whole windows."""
    wanted = np.clip(_MEMORIES * sampler.recipe.tuning.memory, _SHORTEST, _LONGEST)
    return _WINDOW * math.ceil(wanted / _WINDOW)


def warm_up(
    sampler: GibbsSampler, state: State, sweeps: int | None, rng: np.random.Generator
) -> tuple[State, int]:
    """Run so many sweeps, or as many as it takes, and leave the sampler tuned. Also counts them."""
    for scales in sampler.scales:
        scales.adapting = scales.settling = True
    for _ in range(_SETTLING_SWEEPS if sampler.scales else 0):
        state = sampler.sweep(state, rng)
    for scales in sampler.scales:
        scales.settling = False
    if sampler.mixes:
        state = _robust_start(sampler, state, rng)
    if sampler.recipe.size:
        # The errors come first, since an outlier that is not yet discounted misleads the prior.
        tuning = first_tuning(sampler, state, (ERRORS, PRIOR), rng)
        sampler.retune(dataclasses.replace(sampler.recipe, tuning=tuning))
        state = _at(sampler, state, tuning.centre, rng)
    history: list[np.ndarray] = []
    while (left := (_enough(sampler) if sweeps is None else sweeps) - len(history)) > 0:
        for steps in sampler.steps.values():
            for step in steps.values():
                step.accepted = []
        for _ in range(min(left, _WINDOW)):
            state = sampler.sweep(state, rng)
            history.append(_watched(sampler, state))
        sampler.retune(dataclasses.replace(sampler.recipe, tuning=_learned(sampler, history)))
    for scales in sampler.scales:
        scales.adapting = False
    return state, len(history)
