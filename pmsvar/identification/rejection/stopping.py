"""Running the accept-reject sampler on a fit until there is a reason to stop."""

import itertools
import math
from collections.abc import Callable

from pmsvar.core.structure import Structure
from pmsvar.identification import report
from pmsvar.identification.options import Options
from pmsvar.identification.prices import BATCH_COST, DRAW_COST
from pmsvar.identification.rejection.accepted import AcceptedDraws
from pmsvar.identification.rejection.sampler import AcceptReject, Batch
from pmsvar.identification.sources import reduced_form_source, stored_worth
from pmsvar.parallel.executors import Execution, in_order
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.plan import Plan
from pmsvar.results.reading import Result

SWITCH = "switch"

# The budgets without max_tries, in tries. At the price in `prices` they last some minutes, or some
# seconds while nothing has passed, since the restrictions may then be impossible.
_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
# A run stops for lack of memory at 512 MB of accepted draws. It must also hold this many times the
# draws asked for, so that a large request is not cut short for its size alone.
_POOL_BYTES, _POOL_SURPLUS = 2**29, 4
# Under weights of infinite variance, the responses' effective size may need any number of draws.
# Unless max_tries is set, a run that has reached Kish's size may cost this many times as much, or
# several seconds. Costs are counted in tries, so that the seed fixes the result.
_HEAVY_FACTOR, _HEAVY_COST = 3, 6e7
# That limit is for uneven weights only: those that leave less than this share of the draws' worth.
_EVEN_WEIGHTS = 0.9
# When a resample falls short, the goal for the pool rises by the factor that is missing. The least
# factor spaces out the resamples, and the greatest keeps one noisy estimate from prolonging a run.
_LEAST_RAISE, _GREATEST_RAISE = 1.01, 2
# Once sharing stored reduced forms divides the pool's worth by this, their number is what limits
# it, and further rotations add next to nothing.
_FORMS_EXHAUSTED = 10

Leave = Callable[[AcceptReject, AcceptedDraws], bool]


def run(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    execution: Execution,
    independent: bool = False,
    leave: Leave | None = None,
) -> tuple[AcceptReject, AcceptedDraws, str]:
    """Collect a pool of accepted draws, and give the reason for stopping.

    ``leave`` is asked after each batch. If it says True, the reason is `SWITCH`, and the caller
    goes on by MCMC.
    """
    with serial_blas():
        sampler = AcceptReject(plan, reduced_form_source(result), options, seed, draws)
    stored = result if isinstance(sampler.source, Structure) else None
    pool = new_pool(plan, stored, len(sampler.stages), seed, independent)
    ending = _fill(pool, sampler, draws, execution, leave)
    if not pool.accepted and ending != SWITCH:
        raise report.nothing_passed(sampler.stages, pool)
    return sampler, pool, ending


def new_pool(
    plan: Plan, stored: Result | None, stages: int, seed: int, independent: bool
) -> AcceptedDraws:
    """Open a pool that knows how much the stored reduced forms, if any, are worth."""
    offset = stream(seed, "resample").uniform()
    if stored is None:
        return AcceptedDraws(plan, stages, offset)
    return AcceptedDraws(plan, stages, offset, stored.size, stored_worth(stored, independent))


def _fill(
    pool: AcceptedDraws,
    sampler: AcceptReject,
    draws: int,
    execution: Execution,
    leave: Leave | None,
) -> str:
    """Add batches until there is a reason to stop, and return it."""
    numbers = itertools.count() if sampler.repeats else range(sampler.round_length)
    goal, cost_limit = float(draws), math.inf
    try:
        with (
            progress("Identifying", draws, execution.progressbar) as show,
            in_order(sampler, numbers, execution, f"batches {sampler.seed}") as batches,
        ):
            for count, batch in enumerate(batches, 1):
                pool.add(Batch(**batch))
                show(pool.effective_size * draws / goal, f"effective, {pool.tries:,} tries")
                if leave is not None and leave(sampler, pool):
                    return SWITCH
                # Stored reduced forms must all get the same number of rotations.
                if count % sampler.round_length == 0:
                    cost = pool.work + DRAW_COST * pool.accepted + BATCH_COST * count
                    if pool.effective_size >= goal:
                        worth = pool.select(draws).effective_size
                        if worth >= draws:
                            return "complete"
                        factor = min(max(draws / worth, _LEAST_RAISE), _GREATEST_RAISE)
                        goal = pool.effective_size * factor
                        uneven = pool.weight_size < _EVEN_WEIGHTS * pool.accepted
                        if uneven and not execution.max_tries:
                            cost_limit = min(cost_limit, max(_HEAVY_FACTOR * cost, _HEAVY_COST))
                    if cost > cost_limit:
                        return report.HEAVY
                    if pool.weight_size >= max(draws, _FORMS_EXHAUSTED * pool.effective_size) and (
                        isinstance(sampler.source, Structure)
                    ):
                        return "reduced form"
                    if pool.bytes > _POOL_BYTES and pool.accepted > _POOL_SURPLUS * draws:
                        return report.HEAVY if cost_limit < math.inf else "memory"
                elif pool.accepted:
                    continue
                if _spent(pool, execution.max_tries):
                    return "budget"
    except KeyboardInterrupt:
        if not pool.accepted:
            raise
        return "interrupted"
    return "reduced form"


def _spent(pool: AcceptedDraws, max_tries: float | None) -> bool:
    if max_tries is not None:
        return pool.tries >= max_tries
    return pool.work >= (_DEFAULT_WORK if pool.accepted else _DEFAULT_FRUITLESS_WORK)
