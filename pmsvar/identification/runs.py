"""Running the accept-reject sampler on a fit until there is a reason to stop."""

import itertools
from collections.abc import Callable

from pmsvar.identification import report
from pmsvar.identification.batches import AcceptReject, Batch, Options
from pmsvar.identification.execution import Effort, in_order, progress
from pmsvar.identification.pool import Pool
from pmsvar.identification.sources import reduced_form_source, stored_worth
from pmsvar.kernels.threads import serial_blas
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import stream

SWITCH = "switch"

_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
_POOL_BYTES = 2**29

Leave = Callable[[AcceptReject, Pool], bool]


def run(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    effort: Effort,
    independent: bool = False,
    leave: Leave | None = None,
) -> tuple[AcceptReject, Pool, str]:
    """Fill a pool and say why that ended. After each batch, ``leave`` may call it off."""
    with serial_blas():
        sampler = AcceptReject(plan, reduced_form_source(result), options, seed, draws)
    stored = result if isinstance(sampler.source, Structure) else None
    pool = new_pool(stored, len(sampler.stages), seed, independent)
    ending = _fill(pool, sampler, draws, effort, leave)
    if not pool.accepted and ending != SWITCH:
        raise report.nothing_passed(sampler.stages, pool)
    return sampler, pool, ending


def new_pool(stored: Result | None, stages: int, seed: int, independent: bool) -> Pool:
    """Open a pool that knows how much the stored reduced forms, if any, are worth."""
    offset = stream(seed, "resample").uniform()
    if stored is None:
        return Pool(stages, offset)
    return Pool(stages, offset, stored.size, stored_worth(stored, independent))


def _fill(
    pool: Pool,
    sampler: AcceptReject,
    draws: int,
    effort: Effort,
    leave: Leave | None,
) -> str:
    """Add batches until there is a reason to stop, and return it."""
    numbers = itertools.count() if sampler.repeats else range(sampler.round_length)
    goal = float(draws)
    try:
        with (
            progress("Identifying", draws, effort.progressbar) as show,
            in_order(sampler, numbers, effort, f"batches {sampler.seed}") as batches,
        ):
            for count, batch in enumerate(batches, 1):
                pool.add(Batch(**batch))
                show(pool.effective_size * draws / goal, f"effective, {pool.tries:,} tries")
                if leave is not None and leave(sampler, pool):
                    return SWITCH
                # Stored reduced forms must all get the same number of rotations.
                if count % sampler.round_length == 0:
                    if pool.effective_size >= goal:
                        worth = pool.select(draws).effective_size
                        if worth >= draws:
                            return "complete"
                        goal = pool.effective_size * max(draws / worth, 1.01)
                    if pool.weight_size >= max(draws, 10 * pool.effective_size) and (
                        isinstance(sampler.source, Structure)
                    ):
                        return "reduced form"
                    if pool.bytes > _POOL_BYTES and pool.accepted > 4 * draws:
                        return "memory"
                elif pool.accepted:
                    continue
                if _spent(pool, effort.max_tries):
                    return "budget"
    except KeyboardInterrupt:
        if not pool.accepted:
            raise
        return "interrupted"
    return "reduced form"


def _spent(pool: Pool, max_tries: float | None) -> bool:
    if max_tries is not None:
        return pool.tries >= max_tries
    return pool.work >= (_DEFAULT_WORK if pool.accepted else _DEFAULT_FRUITLESS_WORK)
