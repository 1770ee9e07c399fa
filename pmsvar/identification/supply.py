"""More reduced forms for a fit of the Gibbs sampler, by letting its chains run on."""

import math

import numpy as np
import xarray as xr

from pmsvar.core.labels import CHAIN, DRAW, ORIGIN
from pmsvar.gibbs.chains import run_chains
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.sources import reduced_form_source, stored_worth
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import FREE
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.alignment import aligned, in_model_order
from pmsvar.results.building import posterior_group
from pmsvar.results.reading import Result
from pmsvar.results.recipes import draws_for, read_continuation, read_recipe, with_records

_MOST_BYTES = 2**29  # of the stored draws
# The chains grow by a little more than is projected, so that once is usually enough, and by at
# least the second factor. A projection from a few draws is rough, which the third one limits.
_SPARE, _LEAST_GROWTH, _MOST_GROWTH = 1.3, 1.5, 50


class Supply:
    """Holds a fit as ``result``. ``rounds`` counts the times that its chains were lengthened."""

    def __init__(self, result: Result, seed: int, execution: Execution) -> None:
        self.result, self.rounds, self._seed, self._execution = result, 0, seed, execution
        self._continuation, self._recipe = read_continuation(result), None
        known = {"B", "Sigma", "impact", ORIGIN, *result.design.latent}
        known |= set(self._continuation.labels if self._continuation else ())
        stored = not isinstance(reduced_form_source(result), Conjugate)
        if stored and set(result.posterior.data_vars) <= known:
            self._recipe = read_recipe(result)

    @property
    def has_closed_form(self) -> bool:
        """Whether MCMC can move the reduced form itself, and so needs no stored ones."""
        return self._recipe is not None and self._recipe.has_closed_form

    def require_worth(self, wanted: float) -> None:
        """Lengthen the chains, if that is possible, until they are worth so many draws."""
        while self._recipe is not None and (worth := stored_worth(self.result)) < wanted:
            if not self.grow(wanted / worth):
                return

    def grow(self, factor: float, most: float = math.inf, limit: float = math.inf) -> bool:
        """Lengthen the chains by about a factor, as far as memory and a ``limit`` of draws allow.

        They stay as they are if that factor would take them past ``most`` draws in all.
        """
        result, recipe = self.result, self._recipe
        chains, length = result.posterior.sizes[CHAIN], result.posterior.sizes[DRAW]
        factor = float(np.clip(_SPARE * factor, _LEAST_GROWTH, _MOST_GROWTH))
        room = min(_MOST_BYTES / result.posterior.nbytes, limit / result.size)
        if recipe is None or room < _LEAST_GROWTH or factor * result.size > most:
            return False
        self.rounds += 1
        ends = in_model_order(result.posterior.isel({DRAW: [-1]}))
        last, rng = draws_for(recipe, Result({}, ends, result.design)), self._stream("start")
        with serial_blas():
            sampler = GibbsSampler(result.design, recipe)
            state = sampler.start({"B": last.B, "chol": last.impact, **last.latent}, rng)
            job = math.ceil((min(factor, room) - 1) * length), self._seed, f"more {self.rounds}"
            draws, interrupted = run_chains(sampler, state, *job, self._execution)
        if interrupted:
            raise KeyboardInterrupt
        size = draws["B"].shape[0] * draws["B"].shape[1]
        flat = {name: values.reshape(size, *values.shape[2:]) for name, values in draws.items()}
        free = flat.pop(FREE)
        new = posterior_group(result.design, chains, flat)
        if self._continuation is not None:
            new = self._continuation.completed(new, free, result.posterior)
        posterior = _joined(in_model_order(result.posterior), new)
        posterior = aligned(posterior) if result.design.by_shock else posterior
        groups = result.groups | {"posterior": posterior} | with_records(result, posterior)
        self.result = Result(groups, posterior, result.design)
        return True

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self._seed, f"more {purpose}", self.rounds)

    def seed_of_a_rerun(self) -> int:
        """Give a seed of its own to a run on the longer chains, so that checkpoints differ."""
        return int(self._stream("seed").integers(2**63))


def _joined(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """Append draws to each chain."""
    variables = {
        name: xr.Variable.concat([array.variable, new[name].variable], DRAW)
        for name, array in old.data_vars.items()
    }
    draws = np.arange(old.sizes[DRAW] + new.sizes[DRAW])
    return old.drop_dims(DRAW).assign(variables).assign_coords({DRAW: draws})
