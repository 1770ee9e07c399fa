"""Running chains of the Gibbs sampler, and keeping their draws."""

import math

import numpy as np

from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.likelihoods.base import FREE, State
from pmsvar.parallel.executors import Execution, check_interrupt, in_order
from pmsvar.parallel.interrupts import most_draws
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import stream

# One sweep is kept for about this many of the chains' memory, so that a draw is worth a third of an
# independent one or more. Beyond the second number of sweeps for a draw, a warning is better.
_MEMORY_OF_A_DRAW, _MOST_SWEEPS = 2.5, 12
# Paths that need this many sweeps owe it to rare excursions of a persistence, which a warm-up
# seldom sees. They get more, so that R-hat stays under 1.01 for each of a thousand scales.
_SLOW_PATHS, _FOR_PATHS = 3, 1.5
# The microseconds of Python's calls in a sweep. Chains share those by moving in one batch, and are
# split among threads only as far as each batch spends as long in compiled code.
_CALLS = 1000
_ROUND = 5e5  # microseconds of a batch, between two looks at the progress bar


def sweeps_per_draw(sampler: GibbsSampler) -> int:
    """Choose how many sweeps lie between two kept draws."""
    sweeps = sampler.recipe.tuning.memory // _MEMORY_OF_A_DRAW
    if sampler.design.by_shock and sampler.design.stochastic and sweeps >= _SLOW_PATHS:
        sweeps *= _FOR_PATHS
    return int(np.clip(math.ceil(sweeps), 1, _MOST_SWEEPS))


def run_chains(
    sampler: GibbsSampler, state: State, draws: int, seed: int, purpose: str, execution: Execution
) -> tuple[State, bool]:
    """Draw B, Sigma, the parts' arrays and the free vector by (chain, draw), on threads.

    Also tells whether an interrupt ended the run. There may then be fewer chains and draws.
    """
    chains, spacing = len(state["B"]), sweeps_per_draw(sampler)
    names = ["B", "chol", *sampler.design.latent, FREE]
    kept = {name: np.empty((chains, draws, *state[name].shape[1:])) for name in names}
    size = min(2 ** max(math.ceil(math.log2(_CALLS / sampler.price)), 0), chains)
    batches = [slice(first, first + size) for first in range(0, chains, size)]
    states = [{name: values[own] for name, values in state.items()} for own in batches]
    streams = [stream(seed, purpose, k) for k in range(len(batches))]
    lengths, step = np.zeros(chains, int), math.ceil(_ROUND / (_CALLS + size * sampler.price))

    def advance(k: int) -> None:
        own = batches[k]
        first = lengths[own.start]
        for draw in range(first, min(first + math.ceil(step / spacing), draws)):
            for _ in range(spacing):
                check_interrupt()
                states[k] = sampler.sweep(states[k], streams[k])
            for name, values in kept.items():
                values[own, draw] = states[k][name]
            lengths[own] = draw + 1

    interrupted = False
    try:
        with progress("Gibbs sampling", chains * draws, execution.progressbar) as show:
            while lengths.min() < draws:
                threads = Execution(cores=execution.cores)
                with in_order(advance, range(len(batches)), threads) as finished:
                    list(finished)
                show(lengths.sum(), "draws")
    except KeyboardInterrupt:
        chosen, length = most_draws(lengths.tolist())
        kept, interrupted = {name: each[chosen, :length] for name, each in kept.items()}, True
    chol = kept.pop("chol")
    impact = {"impact": chol} if sampler.design.by_shock else {}
    return {"B": kept.pop("B"), "Sigma": chol @ chol.mT, **impact, **kept}, interrupted
