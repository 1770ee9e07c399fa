"""The choice between accept-reject and MCMC.

It rests on counts and their `prices`, never on the clock, so that the seed fixes it.
"""

import dataclasses
import math
from functools import cached_property

import xarray as xr

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.structure import Structure
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc.annealing import tighten
from pmsvar.identification.mcmc.chains import run_pilot
from pmsvar.identification.mcmc.populations import Populations
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.identification.options import Options
from pmsvar.identification.prices import ACCEPTED, form_price, move_price, try_price
from pmsvar.identification.rejection.accepted import CHAINS, AcceptedDraws
from pmsvar.identification.rejection.sampler import AcceptReject
from pmsvar.identification.sources import chain_sources
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.plan import Plan
from pmsvar.results.reading import Result

METHODS = ("auto", "accept_reject", "mcmc")

_FIRST_LOOK = 5e4  # microseconds; MCMC could not even start in less
_TYPICAL_MOVES = 200  # for a walker to forget where it was
_SETTLING_DRAWS = 2  # the spaced draws that a walker's settling costs as much as
# No look is taken before accept-reject has spent this share of a typical MCMC run, which the look's
# own trial of annealing could cost. Beyond the second multiple, MCMC wins without a pilot.
_WORTH_A_LOOK, _HOPELESS = 0.05, 30
_RETRIAL = 4  # a pilot that ran out of time is tried again once the work left is this much larger
_LEAST_LOG = -600  # of a probability, so that it does not underflow to zero
# In a scenario, a try costs this much more than in the large batches of `identify`, and a draw by
# MCMC takes about this many times the typical moves, with its closed form and its burn-in.
_SMALL_BATCHES, _MOVES_IN_FEEDBACK = 4, 15


class SamplerChoice:
    """Watches an accept-reject run, and says when MCMC would finish sooner.

    ``pilot`` holds the population that a trial of MCMC made, and ``verdict`` words the decision.
    """

    def __init__(
        self,
        result: Result,
        plan: Plan,
        options: Options,
        seed: int,
        draws: int,
        execution: Execution,
    ) -> None:
        self._result, self._execution, self._draws = result, execution, draws
        self._job, self._price = (plan, options), move_price(plan)
        self._seed, self._known, self._at_least = seed, math.inf, 0.0
        self.pilot: Arrays | None = None
        self.verdict = "accept-reject was fast enough"

    @cached_property
    def sampler(self) -> Populations:
        """The MCMC sampler."""
        sources = chain_sources(self._result)
        return Populations.sized(
            *self._job, sources, self._seed, self._draws, self._execution.max_tries
        )

    @property
    def _walkers(self) -> int:
        return self.sampler.pilot_size + CHAINS * self.sampler.size

    @cached_property
    def _typical(self) -> float:
        """Guess what MCMC costs; infinite if the user's budget is too small for it."""
        moves = self._walkers * (self.sampler.kept + _SETTLING_DRAWS) * _TYPICAL_MOVES
        return moves * self._price if moves < (self._execution.max_tries or math.inf) else math.inf

    @cached_property
    def _probability(self) -> float:
        """Estimate the share of raw rotations that pass; zero if annealing finds none."""
        try:
            walkers, log_stable = self.sampler.start(stream(self._seed, "trial"), self.sampler.size)
            return math.exp(max(log_stable + tighten(walkers, self.sampler.budget), _LEAST_LOG))
        except NoDrawsError:
            return 0.0

    def __call__(self, sampler: AcceptReject, pool: AcceptedDraws) -> bool:
        """Tell whether to give up accept-reject now."""
        plan = sampler.plan
        spent = pool.work * try_price(plan) + ACCEPTED * pool.accepted
        spent += pool.forms * form_price(plan) * sampler.screen.constrained
        if spent < _FIRST_LOOK or spent < _WORTH_A_LOOK * self._typical:
            return False
        if pool.accepted:
            growth = pool.growth(self._draws, by_form=not isinstance(sampler.source, Structure))
        elif expected := pool.tries * sampler.screen.orientations * self._probability:
            growth = self._draws / min(expected, 1.0)
        else:
            return False
        left = spent * (growth - 1)
        if left > _HOPELESS * self._typical and not self.pilot and self._probability:
            self.verdict = "accept-reject would take far longer than MCMC usually does"
            return True
        if left > max(self._typical, _RETRIAL * self._at_least) and not self.pilot:
            self._trial(left)
        if not self.pilot:
            return False
        self.verdict = (
            f"in a trial, MCMC needed {self._known / max(left, 1):.2g} of the time of accept-reject"
        )
        return self._known < left

    def _trial(self, left: float) -> None:
        """Make the pilot, unless it costs more than its share of what is ``left``."""
        share = self.sampler.pilot_size / self._walkers
        allowed = min(left * share / self._price, self.sampler.budget)
        self._at_least, self.verdict = left, "MCMC was no faster in a trial"
        capped = dataclasses.replace(self.sampler, budget=allowed)
        try:
            batch = run_pilot(capped, self._execution)
        except NoDrawsError:
            return
        if batch["tries"] <= allowed:  # so the cap changed nothing
            tuned = self.sampler.following(batch, self._draws)
            moves = self.sampler.cost(batch, tuned.kept) * tuned.size / self.sampler.size
            self.pilot, self._known = batch, CHAINS * moves * self._price

    def lifts(self, ending: str) -> bool:
        """Tell whether MCMC can get past what ended an accept-reject run."""
        limited = ending in ("memory", "reduced form") or (
            ending == "budget" and not self._execution.max_tries
        )
        if not limited or isinstance(self.sampler.source, Structure) or not self._probability:
            return False
        self.verdict = f"accept-reject stopped short ({ending})"
        return True


def step_by_chains(
    method: str, plan: Plan, options: Options, group: xr.Dataset, candidates: int
) -> bool:
    """Tell whether a Gibbs step should move by MCMC, rather than find that many candidates."""
    require_joint(method, options)
    if method != "auto" or options.conditionally_uniform:
        return method == "mcmc"
    flips = 1 if plan.ordering else 2 ** len(plan.shocks)
    rate = min(float(group["acceptance_probability"]) * flips, 1)
    price = form_price(plan) if ColumnOrder(plan).fixed else _SMALL_BATCHES * try_price(plan)
    return candidates * price > rate * _MOVES_IN_FEEDBACK * _TYPICAL_MOVES * move_price(plan)


def require_joint(method: str, options: Options) -> None:
    """Refuse MCMC for the one target that it cannot sample."""
    if method == "mcmc" and options.conditionally_uniform:
        raise ValueError(
            "MCMC draws from the joint posterior only. For conditionally uniform rotations use "
            "method='accept_reject'."
        )
