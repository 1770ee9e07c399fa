"""The MCMC route to the structural posterior: independent populations of walkers, as batches."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmsvar.identification.annealing import apply_weights, settle, tighten
from pmsvar.identification.batches import Options
from pmsvar.identification.execution import Effort, in_order, progress
from pmsvar.identification.pool import CHAINS
from pmsvar.identification.walkers import Arrays, Walkers
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.dynamics import is_stable
from pmsvar.kernels.resampling import kish_size
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure
from pmsvar.results.bridge import largest_r_hat, smallest_ess
from pmsvar.results.faults import NoDrawsError
from pmsvar.results.labels import CHAIN, DRAW
from pmsvar.tables.arguments import stream
from pmsvar.tables.holes import Completion

R_HAT = 1.05
_DEFAULT_TRIES, _MOST_ROUNDS, _MOST_WALKERS, _MOST_WATCHED = 200_000_000, 8, 8192, 400


@dataclass(frozen=True, eq=False)
class Populations:
    """Makes batch number ``index``: ``kept`` spaced draws from each of ``size`` walkers.

    Each later round of batches is as large as all before it, since only more walkers settle the
    shares of separate regions. ``forms`` supplies starting points where ``source`` cannot.
    """

    plan: Plan
    options: Options
    source: Conjugate | Completion | Structure
    forms: Conjugate | Structure
    seed: int
    size: int
    kept: int
    budget: float

    @classmethod
    def sized(
        cls,
        plan: Plan,
        options: Options,
        sources: tuple[Conjugate | Completion | Structure, Conjugate | Structure],
        seed: int,
        draws: int,
        max_tries: float | None,
    ) -> "Populations":
        """Choose batches of which one round, a batch for each chain, is usually enough."""
        total = math.ceil(2.2 * draws / CHAINS)
        size = int(np.clip(total // 4, 128, 1024))
        budget = (max_tries or _DEFAULT_TRIES) / CHAINS
        return cls(plan, options, *sources, seed, size, math.ceil(total / size), budget)

    def start(self, rng: np.random.Generator, size: int) -> tuple[Walkers, float]:
        """Draw unrestricted walkers, all stable if need be, and give the log share that is."""
        design, stable = self.plan.design, self.options.stable or self.plan.long_run
        parts: list[tuple[np.ndarray, ...]] = []
        for attempt in range(1, 101):
            index = np.zeros(size, int)
            if isinstance(self.forms, Conjugate):
                B, chol = self.forms.draw(rng, size)
            else:
                index = rng.integers(len(self.forms), size=size)
                B, chol = self.forms.B[index], self.forms.impact[index]
            keep = is_stable(B, design.lags) if stable else slice(None)
            parts.append((index[keep], B[keep], chol[keep]))
            share = sum(len(part[0]) for part in parts) / size / attempt
            if share * attempt >= 1:
                break
        if not share:
            raise NoDrawsError(
                f"None of {100 * size:,} reduced-form draws is stable. Difference the data or "
                "tighten the prior, or do without stable=True and restrictions on the long run."
            )
        index, B, chol = (np.concatenate(each) for each in zip(*parts, strict=True))
        picks = np.arange(size) % len(index)
        forms = Structure(design, B[picks], chol[picks])
        if isinstance(self.forms, Structure):
            forms = self.forms[index[picks]]
        walkers = Walkers(self.plan, self.options, self.source, forms, rng)
        walkers.state["form"] = index[picks]
        return walkers, math.log(share)

    def __call__(self, index: int) -> Arrays:
        """Anneal, settle and collect."""
        size = min(self.size * 2 ** max(index // CHAINS - 1, 0), _MOST_WALKERS)
        walkers, log_stable = self.start(stream(self.seed, "population", index), size)
        log_probability = log_stable + tighten(walkers, self.budget)
        apply_weights(walkers)
        spacing, mixed = settle(walkers, self.budget)
        taken = []
        for count in range(self.kept):
            for _ in range(spacing if count and walkers.tries < 2 * self.budget else 0):
                walkers.sweep(tune=False)
            draws = walkers.draws()
            own = {name: walkers.state[name] for name in ("form", "log_weight")}
            taken.append({"B": draws.B, "impact": draws.impact, **draws.latent, **own})
        # A walker's draws, and walkers of one descent, lie side by side, where ArviZ sees them.
        found = {name: np.stack([each[name] for each in taken], axis=1) for name in taken[0]}
        found = {name: values.reshape(-1, *values.shape[2:]) for name, values in found.items()}
        facts = {"tries": walkers.tries, "log_probability": log_probability, "spacing": spacing}
        facts |= {"mixed": mixed, "log_stable": log_stable, "walkers": size}
        sources = [each.source for each in walkers.shortfall.inequalities]
        found |= {"violations": walkers.shortfall.violations, "sources": np.array(sources, str)}
        return found | {name: np.array(value) for name, value in facts.items()}


@dataclass(frozen=True, eq=False)
class Chains:
    """Batches, dealt to chains in turn, and what they are worth."""

    batches: list[Arrays]
    effective_size: float
    r_hat: float

    def column(self, name: str) -> np.ndarray:
        """Join a per-draw field of all batches, chain by chain."""
        return np.concatenate(
            [batch[name] for c in range(self.count) for batch in self.batches[c :: self.count]]
        )

    def facts(self, name: str) -> np.ndarray:
        """List a field that each batch has once."""
        return np.array([batch[name] for batch in self.batches])

    @property
    def count(self) -> int:
        """The number of chains."""
        return min(len(self.batches), CHAINS)


def _assess(batches: list[Arrays], sampler: Populations, stored_worth: float) -> Chains:
    """Diagnose the named shocks' impact, Sigma's diagonal and B, or an even selection of B."""
    named, rows = len(sampler.plan.shocks), []
    for batch in batches:
        B = batch["B"].reshape(len(batch["B"]), -1)
        impact = batch["impact"][..., :named].reshape(len(B), -1)
        variances = (batch["impact"] ** 2).sum(axis=2)
        varying = np.abs(impact).max(axis=0) > 1e-8 * np.sqrt(variances.max(axis=0)).repeat(named)
        columns = [impact * varying, variances, B[:, :: math.ceil(B.shape[1] / _MOST_WATCHED)]]
        rows.append({"watched": np.hstack(columns), "form": batch["form"]})
    chains = Chains(rows, 0, 0)
    values = chains.column("watched")
    values = values[:, np.ptp(values, axis=0) > 0]
    watched = xr.Dataset(
        {"watched": ((CHAIN, DRAW, "entry"), values.reshape(chains.count, -1, values.shape[1]))}
    )
    size = min(smallest_ess(watched), len(values))
    if isinstance(sampler.source, Structure):  # draws of different walkers can share a reduced form
        forms = kish_size(np.bincount(chains.column("form")).astype(float))
        size = min(size, forms * min(stored_worth / len(sampler.source), 1))
    return Chains(batches, size, largest_r_hat(watched))


def run_chains(
    sampler: Populations, draws: int, effort: Effort, stored_worth: float, made: list[Arrays]
) -> tuple[Chains, str]:
    """Add rounds of batches to those already ``made`` until there is a reason to stop."""
    batches, rounds, before = list(made), 1, 0.0
    try:
        with progress("Sampling chains", draws, effort.progressbar) as show:
            while True:
                numbers = range(len(batches), CHAINS * rounds)
                with in_order(sampler, numbers, effort, f"chains {sampler.seed}") as results:
                    for batch in results:
                        batches.append(batch)
                        show(
                            draws * len(batches) / (CHAINS * rounds + 1),
                            f"{len(batches)} populations",
                        )
                chains = _assess(batches, sampler, stored_worth)
                show(chains.effective_size, f"effective, R-hat {chains.r_hat:.3f}")
                if chains.effective_size >= draws and not chains.r_hat >= R_HAT:
                    return chains, "complete"
                if chains.facts("tries").sum() >= CHAINS * sampler.budget:
                    return chains, "budget"
                if isinstance(sampler.source, Structure) and chains.effective_size < 1.2 * before:
                    return chains, "reduced form"
                if rounds >= _MOST_ROUNDS or sum(b["B"].nbytes for b in batches) > 2**29:
                    return chains, "short chains"
                before, rounds = chains.effective_size, rounds + 1
    except KeyboardInterrupt:
        if not batches:
            raise
    whole = len(batches) if len(batches) < CHAINS else len(batches) // CHAINS * CHAINS
    return _assess(batches[:whole], sampler, stored_worth), "interrupted"
