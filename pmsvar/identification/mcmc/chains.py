"""Running populations of walkers as chains, and judging what their draws are worth."""

import math
from dataclasses import dataclass

import numpy as np

from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc.populations import Populations
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.identification.rejection.accepted import CHAINS
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes, split_r_hats
from pmsvar.kernels.diagnostics.resampling import clustered_sizes, kish_size
from pmsvar.likelihoods.base import FREE
from pmsvar.parallel.executors import Execution, in_order
from pmsvar.parallel.progress import progress

R_HAT = 1.05  # the largest of hundreds passes 1.01 by chance
# Rounds double, so these limit a run that does not converge to a bearable time and memory.
_MOST_ROUNDS, _MOST_BYTES = 8, 2**29
_MOST_WATCHED = 400  # entries of B, so that diagnosing a large model stays cheap
_GAIN = 1.2  # a round that doubles the draws and gains less is held back by the reduced forms


@dataclass(frozen=True, eq=False)
class Chains:
    """Batches, dealt to chains in turn, and what they are worth.

    ``by_form`` says that shared reduced forms limit that worth more than the walkers' descent does.
    """

    batches: list[Arrays]
    effective_size: float = 0
    r_hat: float = math.nan
    by_form: bool = False
    tries: int = 0

    def column(self, name: str) -> np.ndarray:
        """Join a per-draw field of all batches, so that dependent draws lie side by side."""
        order = [batch for c in range(self.count) for batch in self.batches[c :: self.count]]
        values = np.concatenate([batch[name] for batch in order])
        if not self.by_form:
            return values
        return values[np.argsort(np.concatenate([each["form"] for each in order]), kind="stable")]

    def facts(self, name: str) -> np.ndarray:
        """List a field that each batch has once."""
        return np.array([batch[name] for batch in self.batches])

    @property
    def count(self) -> int:
        """The number of chains."""
        return min(len(self.batches), CHAINS)


def _assess(batches: list[Arrays], sampler: Populations, stored_worth: float) -> Chains:
    """Diagnose the named shocks' responses, Sigma's diagonal, some of B and latent values."""
    rows = []
    for batch in batches:
        B = batch["B"].reshape(len(batch["B"]), -1)
        columns = [sampler.watched(batch), B[:, :: math.ceil(B.shape[1] / _MOST_WATCHED)]]
        columns += [batch[name] for name in (MISSING, FREE) if name in sampler.moves.latent]
        rows.append({"watched": np.hstack(columns), "form": batch["form"]})
    chains = Chains(rows)
    flat = chains.column("watched")
    flat = flat[:, np.ptp(flat, axis=0) > 0]
    values = flat.reshape(chains.count, len(flat) // chains.count, -1)
    size, limit = float(effective_sizes(values).min(initial=len(flat))), math.inf
    if isinstance(sampler.source, Structure):  # draws of different walkers can share a reduced form
        order = np.argsort(forms := chains.column("form"))
        sharing = clustered_sizes(flat[order], forms[order], 0).min(initial=math.inf)
        limit = min(kish_size(np.bincount(forms).astype(float)), sharing)
        limit /= 1 + limit * max(1 / stored_worth - 1 / len(sampler.source), 0)
    tries = sum(int(each["tries"]) for each in (*batches, sampler.pilot) if each is not None)
    r_hat = float(np.nanmax(split_r_hats(values))) if values.size and len(values) > 1 else math.nan
    return Chains(batches, min(size, limit), r_hat, limit < size, tries)


def run_pilot(sampler: Populations, execution: Execution) -> Arrays:
    """Make the population that tunes the others."""
    with in_order(sampler, [0], execution, f"pilot {sampler.seed} {sampler.budget}") as results:
        return next(results)


def run_chains(
    untuned: Populations,
    draws: int,
    execution: Execution,
    stored_worth: float,
    pilot: Arrays | None,
) -> tuple[Chains, str]:
    """Run a pilot, unless there is one, and then rounds of batches until there is reason to stop.

    The pilot sizes the first round so that it is usually the last.
    """
    batches: list[Arrays] = []
    rounds, before = 1, 0.0
    try:
        with progress("Sampling chains", draws, execution.progressbar) as show:
            show(0, "tuning")
            pilot = pilot or run_pilot(untuned, execution)
            sampler = untuned.following(pilot, draws)
            while True:
                numbers = range(len(batches), CHAINS * rounds)
                with in_order(sampler, numbers, execution, f"chains {sampler.seed}") as results:
                    for batch in results:
                        batches.append(batch)
                        done = draws * len(batches) / (CHAINS * rounds + 1)
                        show(done, f"{len(batches)} populations")
                chains = _assess(batches, sampler, stored_worth)
                show(chains.effective_size, f"effective, R-hat {chains.r_hat:.3f}")
                if chains.effective_size >= draws and not chains.r_hat >= R_HAT:
                    return chains, "complete"
                if chains.tries >= (CHAINS + 1) * sampler.budget:
                    return chains, "budget"
                if isinstance(sampler.source, Structure) and chains.effective_size < _GAIN * before:
                    return chains, "reduced form"
                if rounds >= _MOST_ROUNDS or sum(b["B"].nbytes for b in batches) > _MOST_BYTES:
                    return chains, "short chains"
                before, rounds = chains.effective_size, rounds + 1
    except KeyboardInterrupt:
        if pilot is None:
            raise
    if not batches:
        return _assess([pilot], untuned, stored_worth), "interrupted"
    whole = len(batches) if len(batches) < CHAINS else len(batches) // CHAINS * CHAINS
    return _assess(batches[:whole], sampler, stored_worth), "interrupted"
