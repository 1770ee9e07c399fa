"""Running the accept-reject sampler on a fit until there is a reason to stop."""

import itertools
import math
from collections.abc import Callable

from pmsvar.core.structure import Structure
from pmsvar.identification import report
from pmsvar.identification.options import Options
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

_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
_POOL_BYTES = 2**29
# Under weights of infinite variance, the responses' effective size may need any number of draws.
# Unless max_tries is set, a run that has reached Kish's size may cost this many times as much, or
# several seconds. Costs are counted in tries, so that the seed fixes the result.
_HEAVY_FACTOR, _HEAVY_COST = 3, 6e7
_DRAW_COST, _BATCH_COST = 300, 20_000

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
    """Fill a pool and say why that ended. After each batch, ``leave`` may call it off."""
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
    goal, most = float(draws), math.inf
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
                    cost = pool.work + _DRAW_COST * pool.accepted + _BATCH_COST * count
                    if pool.effective_size >= goal:
                        worth = pool.select(draws).effective_size
                        if worth >= draws:
                            return "complete"
                        goal = pool.effective_size * min(max(draws / worth, 1.01), 2)
                        if not execution.max_tries and pool.weight_size < 0.9 * pool.accepted:
                            most = min(most, max(_HEAVY_FACTOR * cost, _HEAVY_COST))
                    if cost > most:
                        return report.HEAVY
                    if pool.weight_size >= max(draws, 10 * pool.effective_size) and (
                        isinstance(sampler.source, Structure)
                    ):
                        return "reduced form"
                    if pool.bytes > _POOL_BYTES and pool.accepted > 4 * draws:
                        return report.HEAVY if most < math.inf else "memory"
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
