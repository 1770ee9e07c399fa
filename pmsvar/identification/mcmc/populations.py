"""The MCMC route to the structural posterior: independent populations of walkers, as batches.

Moves that adapt to the walkers they move, and runs that end when their own draws look good, both
favour outcomes in which a small region was missed. So a pilot population tunes the moves and
measures how many walkers and sweeps are needed, and its draws are left out. The others follow it.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc.annealing import apply_weights, settle, tighten, tuned_sweep
from pmsvar.identification.mcmc.augmentation import CompletingWalkers
from pmsvar.identification.mcmc.moves import Moves, record_moves
from pmsvar.identification.mcmc.walkers import Arrays, Walkers
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.accepted import CHAINS
from pmsvar.identification.watched import watched_responses
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.plan import Plan

Facts = dict[str, Any]

# The moves of a run are minutes of work, and the walkers of one batch fit in memory.
_DEFAULT_TRIES, _MOST_WALKERS = 200_000_000, 8192
_DRAWS_OF_A_WALKER = 4  # at first; each walker costs its annealing, and each draw its spacing
_STABLE_ROUNDS = 100  # of reduced forms drawn in search of stable ones, which finds a share of 1%
# Fewer walkers lose regions in annealing. Beyond the second number, Python's overhead is negligible
# and it is cheaper to keep more draws of each.
_FEW, _LARGE = 128, 1024
_DRAWS_FOR_ONE = 2.2  # well-spaced draws for an effective one, as the least of many estimates
_SPARE = 1.2  # on the walkers that the pilot calls for, so that a second round is rare
# Where annealing is most of the work, more draws of each walker are cheap, and a second round is
# dear. They may add this share to the moves.
_EXTRA = 0.3
# A pilot that misses a small region asks for too few walkers. Up to this many coefficients, more
# walkers take little more time, so it gets as many as all chains together.
_SMALL_MODEL = 200
_ATTEMPTS = 3  # annealing can end in a local dead end, which proves nothing about the restrictions


@dataclass(frozen=True, eq=False)
class Populations:
    """Makes batch number ``index``: ``kept`` spaced draws from each of ``size`` walkers.

    Without a ``pilot`` the batch is one, and `following` takes it. Each later round of batches is
    as large as all before it, since only more walkers settle the shares of separate regions.
    ``forms`` supplies starting points where ``source`` cannot.
    """

    plan: Plan
    options: Options
    source: Conjugate | GibbsSampler | Structure
    forms: Conjugate | Structure
    seed: int
    size: int
    kept: int
    budget: float
    pilot_size: int
    pilot: Arrays | None = None
    recorded: list[Moves] = dataclasses.field(default_factory=list)

    @classmethod
    def sized(
        cls,
        plan: Plan,
        options: Options,
        sources: tuple[Conjugate | GibbsSampler | Structure, Conjugate | Structure],
        seed: int,
        draws: int,
        max_tries: float | None,
    ) -> "Populations":
        """Choose batches of which one for each chain is enough where the walkers mix well."""
        total = math.ceil(_DRAWS_FOR_ONE * draws / CHAINS)
        size = int(np.clip(total // _DRAWS_OF_A_WALKER, _FEW, _LARGE))
        budget = (max_tries or _DEFAULT_TRIES) / (CHAINS + 1)
        small = plan.design.n * len(plan.design.regressors) <= _SMALL_MODEL and not max_tries
        pilot_size = min(size * (CHAINS if small and ColumnOrder(plan).may_split else 1), _LARGE)
        return cls(plan, options, *sources, seed, size, math.ceil(total / size), budget, pilot_size)

    @property
    def moves(self) -> Moves:
        """The tape, recorded when it is first needed and then shared with any copies."""
        if not self.recorded:
            job = self.plan, self.options, self.source, self.forms, stream(self.seed, "units")
            self.recorded.append(record_moves(*job))
        return self.recorded[0]

    def following(self, pilot: Arrays, draws: int) -> "Populations":
        """Take a pilot's tuning, and as many walkers as it calls for within the budget."""
        kept = self.kept if pilot["mixed"] else 1  # a walker's later draws would add little
        values = self.watched(pilot).reshape(self.pilot_size, self.kept, -1)[:, :kept]
        worth = effective_sizes(values.reshape(1, self.pilot_size * kept, -1)).min()
        worth *= self.size / self.pilot_size
        factor = min(_SPARE * draws / (CHAINS * worth), self.budget / self.cost(pilot, kept))
        if pilot["mixed"] and self.pilot_size < CHAINS * _FEW:
            # The least of many sizes from one short chain is mostly noise, and far too low.
            factor = min(factor, _SPARE if self.moves.column_order.may_split else 1)
        size = int(np.clip(factor * self.size, self.size, _MOST_WALKERS))
        if pilot["mixed"] and pilot["tries_between"]:
            kept += min(int(_EXTRA * pilot["tries"] / pilot["tries_between"]), kept)
        lessons = {k: pilot[k] for k in ("annealing", "settings", "spacing", "mixed", "tries")}
        return dataclasses.replace(self, size=size, kept=kept, pilot=lessons)

    def cost(self, pilot: Arrays, kept: int) -> float:
        """Project the moves of ``size`` walkers that keep so many draws each."""
        moves = pilot["tries"] - (self.kept - kept) * pilot["tries_between"]
        return float(moves) * self.size / self.pilot_size

    def watched(self, batch: Arrays) -> np.ndarray:
        """List the named shocks' responses and the residual variances, by draw."""
        B, impact = batch["B"], batch["impact"]
        paths = watched_responses(B, impact, self.plan.design.lags, len(self.plan.shocks))
        return np.hstack([paths.reshape(len(B), -1), (impact**2).sum(axis=2)])

    def start(self, rng: np.random.Generator, size: int) -> tuple[Walkers, float]:
        """Draw unrestricted walkers, all stable if need be, and give the log share that is."""
        design, stable = self.plan.design, self.moves.stable
        parts: list[tuple[np.ndarray, ...]] = []
        for attempt in range(1, _STABLE_ROUNDS + 1):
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
                f"None of {_STABLE_ROUNDS * size:,} reduced-form draws is stable. Difference the "
                "data or tighten the prior, or do without stable=True and restrictions on the long "
                "run."
            )
        index, B, chol = (np.concatenate(each) for each in zip(*parts, strict=True))
        picks = np.arange(size) % len(index)
        forms: Structure | np.ndarray = Structure(design, B[picks], chol[picks])
        if isinstance(self.forms, Structure):
            forms = index[picks] if isinstance(self.source, Structure) else self.forms[index[picks]]
        kind = CompletingWalkers if isinstance(self.source, GibbsSampler) else Walkers
        return kind(self.moves, self.source, forms, rng), math.log(share)

    def __call__(self, index: int) -> Arrays:
        """Anneal, settle and collect."""
        size = min(self.size * 2 ** max(index // CHAINS - 1, 0), _MOST_WALKERS)
        prepare, purpose = self._follow, "population"
        if self.pilot is None:
            prepare, purpose, size = self._tune, "pilot population", self.pilot_size
        walkers, facts = self._first_success(prepare, stream(self.seed, purpose, index), size)
        taken, before = [], walkers.tries
        for count in range(self.kept):
            self._move_on(walkers, facts["spacing"] if count else 0)
            draws = walkers.draws()
            own = {"form": walkers.form, "log_weight": walkers.state["log_weight"]}
            taken.append({"B": draws.B, "impact": draws.impact, **draws.latent, **own})
        # A walker's draws, and walkers of one descent, lie side by side, where ArviZ sees them.
        found = {name: np.stack([each[name] for each in taken], axis=1) for name in taken[0]}
        found = {name: values.reshape(-1, *values.shape[2:]) for name, values in found.items()}
        facts |= {"tries": walkers.tries, "walkers": size}
        facts["tries_between"] = (walkers.tries - before) / max(self.kept - 1, 1)
        return found | {name: np.array(value) for name, value in facts.items()}

    def _first_success(
        self, prepare: Callable[[Walkers], Facts], rng: np.random.Generator, size: int
    ) -> tuple[Walkers, Facts]:
        """Bring a population to the posterior; start anew where annealing meets a dead end."""
        tries, attempts = 0, 0
        while True:
            walkers, log_stable = self.start(rng, size)
            walkers.tries, tested = tries, sorted(self.moves.column_order.tested, key=repr)
            unrestricted = walkers.draws()
            failing = [np.sum(~(each.margin(unrestricted) > 0)) for each in tested]
            try:
                facts = prepare(walkers)
            except NoDrawsError:
                tries, attempts = walkers.tries, attempts + 1
                if attempts == _ATTEMPTS or tries > self.budget:
                    raise
                continue
            return walkers, facts | {
                "log_probability": facts["log_probability"] + log_stable,
                "log_stable": log_stable,
                "violations": np.array(failing, int),
                "sources": np.array([each.source for each in tested], str),
            }

    def _tune(self, walkers: Walkers) -> Facts:
        levels = [walkers.settings]

        def move(walkers: Walkers) -> None:
            tuned_sweep(walkers)
            levels.append(walkers.settings)

        log_probability = tighten(walkers, self.budget, move)
        apply_weights(walkers)
        spacing, mixed = settle(walkers, self.budget)
        facts = {"log_probability": log_probability, "spacing": spacing, "mixed": mixed}
        return facts | {"annealing": levels, "settings": walkers.settings}

    def _follow(self, walkers: Walkers) -> Facts:
        pilot = self.pilot
        assert pilot is not None
        levels: Iterator[np.ndarray] = itertools.chain(
            pilot["annealing"][1:], itertools.repeat(pilot["annealing"][-1])
        )

        def move(walkers: Walkers) -> None:
            walkers.follow(next(levels))
            walkers.sweep(tune=False)

        # The pilot found a way in, so these get the room to repeat that.
        log_probability = tighten(walkers, 2 * self.budget, move)
        levels = itertools.repeat(pilot["settings"])
        apply_weights(walkers, move=move)
        walkers.follow(pilot["settings"])
        self._move_on(walkers, 2 * int(pilot["spacing"]))
        return {"log_probability": log_probability, **{k: pilot[k] for k in ("spacing", "mixed")}}

    def _move_on(self, walkers: Walkers, sweeps: int) -> None:
        for _ in range(sweeps if walkers.tries < 2 * self.budget else 0):
            walkers.sweep(tune=False)
