"""Algorithm 1 of Antolín-Díaz and Rubio-Ramírez (2018), cut into independent batches.

A batch depends only on its number and the seed, never on who computes it or when.

Where it can, the kernel draws a reduced form *lazily*: piece by piece, as the checks ask for it.
Zeros, proxies, orderings and conditionally uniform rotations need it drawn *whole* beforehand.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsvar.core.design import Design
from pmsvar.core.structure import Structure
from pmsvar.identification.options import Options
from pmsvar.identification.prices import DEFERRED_COST, STABILITY_COST
from pmsvar.identification.rejection import batch_sizes
from pmsvar.identification.rejection.batch_sizes import PILOT_FORMS, PILOT_ROTATIONS, Pilot
from pmsvar.identification.rejection.filtering import RestrictionFilter, Survivors
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.executors import check_interrupt
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import sift
from pmsvar.restrictions.plan import Plan

STABILITY, EXPLOSIVE = "stable=True", "stability, without which there is no long run"

# Deferred checks are slow to call, so each call of `_retry` gives them at least this many draws.
_DEFERRED_AT_ONCE = 256
# `_retry` gives up on a batch once deferred checks have rejected about max_rotations draws and
# passed none. Otherwise a rule that never holds would use up the allowance of every reduced form.
_HOPELESS_WORK = DEFERRED_COST
_TRIES_IN_A_CALL = 2**21  # under a second in the compiled loop, which Ctrl-C cannot leave


@dataclass(frozen=True, eq=False)
class Batch:
    """Accepted draws with their weights, and what it took to find them.

    ``form`` numbers each draw's reduced form. ``work`` is ``tries`` plus the cost, in tries, of
    draws that were rejected outside the kernel. ``abandoned`` counts the reduced forms for which no
    conditionally uniform rotation was found.
    """

    B: np.ndarray
    impact: np.ndarray
    form: np.ndarray
    log_weight: np.ndarray
    forms: int
    tries: int
    work: int
    abandoned: int
    rejected: np.ndarray  # for each of the sampler's stages


class AcceptReject:
    """Makes batch number ``index`` when called with it.

    The source is a closed form, or stored reduced forms with the Cholesky factor as their impact.
    A *round* is a run of ``round_length`` batches that uses each stored reduced form once. With a
    closed form, every batch draws new reduced forms and is a round by itself.
    """

    def __init__(
        self, plan: Plan, source: Conjugate | Structure, options: Options, seed: int, draws: int
    ) -> None:
        self.plan, self.source, self.options, self.seed = plan, source, options, seed
        self.screen = RestrictionFilter(plan, source if isinstance(source, Conjugate) else None)
        self.stages = [each.source for each in (*self.screen.compiled, *self.screen.deferred)]
        self._stable = options.stable or plan.long_run
        self.stages += [STABILITY if options.stable else EXPLOSIVE] * self._stable
        self._one_each = options.conditionally_uniform or plan.ordering is not None
        explicit = self._one_each or self.screen.constrained
        self._lazy = isinstance(source, Conjugate) and not explicit
        self.rotations, self.forms = self._size_batches(draws)
        self.round_length = 1
        if isinstance(source, Structure):
            self.round_length = math.ceil(len(source) / self.forms)

    @property
    def repeats(self) -> bool:
        """Whether another round can find anything new."""
        return isinstance(self.source, Conjugate) or self.plan.ordering is None

    @property
    def most_forms(self) -> int:
        """The most reduced forms that a batch may hold."""
        return batch_sizes.most_forms(self.plan.design, self._lazy)

    def _size_batches(self, draws: int) -> tuple[int, int]:
        """Choose rotations for each reduced form and forms for each batch, from a short pilot."""
        design = self.plan.design
        slow = self._stable or any(rule.dates for rule in self.plan.of(Rule))
        wanted = batch_sizes.survivors_wanted(design, draws, slow, bool(self.screen.deferred))
        if self.plan.ordering is not None:
            return 1, wanted
        rng = stream(self.seed, "pilot")

        def attempt(tries: int) -> Survivors:
            if self._lazy:
                return self.screen.fresh(rng, tries // PILOT_ROTATIONS, PILOT_ROTATIONS)
            forms = self._given(rng, PILOT_FORMS, None)
            return self.screen.given(rng, forms, tries // PILOT_FORMS)

        pilot = Pilot.run(attempt, self.screen.leading)
        tries = pilot.tries_for(wanted, design)
        if self._one_each:
            return 1, pilot.forms_for(tries)
        if isinstance(self.source, Conjugate):
            rotations = pilot.rotations_of_drawn(self._lazy)
        else:
            rotations = pilot.rotations_of_stored(len(self.source), draws)
        return rotations, int(np.clip(tries / rotations, 1, self.most_forms))

    def _given(self, rng: np.random.Generator, size: int, first: int | None) -> Structure:
        """Draw reduced forms, or take stored ones from ``first`` on, or at random."""
        if isinstance(self.source, Conjugate):
            forms = Structure(self.plan.design, *self.source.draw(rng, size))
        elif first is None:
            forms = self.source[rng.integers(len(self.source), size=size)]
        else:
            forms = self.source[first : first + size]
        return self.screen.with_instrument(forms, rng)

    def aim(self, design: Design, exact: Conjugate) -> None:
        """Take other data of the same shape, and another closed form."""
        self.plan, self.source = dataclasses.replace(self.plan, design=design), exact
        self.screen.aim(design, exact)

    def __call__(self, index: int) -> dict[str, Any]:
        """Make a batch, as the fields that a checkpoint can hold."""
        return vars(self.batch(stream(self.seed, "identify", index), index))

    def batch(self, rng: np.random.Generator, index: int = 0) -> Batch:
        """Draw, filter and weigh."""
        rejected = np.zeros(len(self.stages), np.int64)
        first, forms, abandoned = index * self.forms, self.forms, 0
        if isinstance(self.source, Structure):
            first = index % self.round_length * self.forms
        if not self._lazy:
            given = self._given(rng, forms, first)
            forms = len(given)

        if self.options.conditionally_uniform and self.plan.ordering is None:
            structure, form, tries, work = self._retry(rng, given, rejected)
            abandoned = forms - len(form)
        else:
            if self.plan.ordering is not None:
                fixed = given.with_impact(self.plan.ordering.impact(given.impact @ given.impact.mT))
                found = Survivors(fixed, np.arange(forms), np.ones(forms, int), rejected[:0])
            elif not self._lazy:
                found = self.screen.given(rng, given, self.rotations)
            else:
                found = self.screen.fresh(rng, forms, self.rotations)
            structure, form, work = self._apply_deferred(found, rejected)
            tries = int(found.tries.sum())

        if self._stable and len(form):
            _, firsts, copies = np.unique(form, return_index=True, return_inverse=True)
            stable = is_stable(structure.B[firsts], self.plan.design.lags)[copies]
            rejected[-1] += np.count_nonzero(~stable)
            work += STABILITY_COST * int(np.count_nonzero(~stable[firsts]))
            structure, form = structure[stable], form[stable]
        log_weight = log_weights(self.plan, self.options, structure, rng, self.options.omega_error)
        counts = (forms, tries, tries + int(work), abandoned, rejected)
        impact = self.plan.without_round_off(structure.impact)
        return Batch(structure.B, impact, first + form, log_weight, *counts)

    def _apply_deferred(
        self, found: Survivors, rejected: np.ndarray
    ) -> tuple[Structure, np.ndarray, int]:
        compiled = len(found.rejected)
        rejected[:compiled] += found.rejected
        structure, kept = sift(self.screen.deferred, found.structure, rejected[compiled:])
        return structure, found.form[kept], DEFERRED_COST * (len(found.form) - len(kept))

    def _retry(
        self, rng: np.random.Generator, given: Structure, rejected: np.ndarray
    ) -> tuple[Structure, np.ndarray, int, int]:
        """Rotate each reduced form until everything holds or its allowance is spent."""
        impact, solved = np.empty_like(given.impact), np.zeros(len(given), bool)
        spent, tries, work = np.zeros(len(given), np.int64), 0, 0
        limit = self.options.max_rotations
        while len(pending := np.flatnonzero(~solved & (spent < limit))):
            # Deferred rules are slow to call, so each call gets many candidates to choose from.
            copies = (
                min(math.ceil(_DEFERRED_AT_ONCE / len(pending)), limit)
                if self.screen.deferred
                else 1
            )
            check_interrupt()
            picks = np.repeat(pending, copies)
            allowance = math.ceil((limit - spent[pending].min()) / copies)
            allowance = min(allowance, max(_TRIES_IN_A_CALL // len(picks), 1))
            found = self.screen.given(rng, given[picks], allowance, first_only=True)
            np.add.at(spent, picks, found.tries)
            structure, passed, extra = self._apply_deferred(found, rejected)
            winners, firsts = np.unique(picks[passed], return_index=True)
            impact[winners], solved[winners] = structure.impact[firsts], True
            tries, work = tries + int(found.tries.sum()), work + extra
            if work > _HOPELESS_WORK * limit and not solved.any():
                break
        form = np.flatnonzero(solved)
        return given.with_impact(impact)[form], form, tries, work
