"""Running a sampler on a fit until there is a reason to stop."""

import itertools
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pmsvar.identification import report
from pmsvar.identification.batches import AcceptReject, Options
from pmsvar.identification.execution import in_order, progress
from pmsvar.identification.pool import Pool
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.threads import available_cores, serial_blas
from pmsvar.restrictions.plan import RECORD_KEY, Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.bridge import smallest_ess
from pmsvar.results.building import read_conjugate
from pmsvar.results.labels import DRAW, SHOCK
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import number, stream, whole_number

_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
_POOL_BYTES = 2**29


@dataclass(frozen=True)
class Effort:
    """How long and where a sampler runs."""

    max_tries: float | None = None
    cores: int | None = None
    executor: Executor | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        if self.cores is not None:
            whole_number(self.cores, "cores")
        if self.max_tries is not None:
            number(self.max_tries, "max_tries", 0)

    @property
    def workers(self) -> int:
        """How many tasks to keep going at once."""
        return self.cores or available_cores()


def require_reduced_form(result: Result) -> None:
    """Refuse a result that has already been conditioned on restrictions."""
    if result.identified or RECORD_KEY in result.posterior.attrs:
        raise ValueError(
            "This result is already identified. Pass the reduced-form fit, with all the "
            "restrictions in one list."
        )


def reduced_form_source(result: Result) -> Conjugate | Structure:
    """Give a fit's closed form, or else its draws."""
    if (exact := read_conjugate(result)) is not None:
        return exact
    if not all(np.isfinite(result.flat(name)).all() for name in ("B", "Sigma")):
        raise ValueError("The fit has NaN or infinite draws. Select the draws that are complete.")
    return structure_of(result)


def run(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    effort: Effort,
    independent: bool,
) -> tuple[AcceptReject, Pool, str]:
    """Fill a pool, and say why that ended."""
    with serial_blas():
        sampler = AcceptReject(plan, reduced_form_source(result), options, seed, draws)
    stored = result if isinstance(sampler.source, Structure) else None
    pool = new_pool(stored, len(sampler.stages), seed, independent)
    ending = _fill(pool, sampler, draws, effort)
    if not pool.accepted:
        raise report.nothing_passed(sampler.stages, pool)
    return sampler, pool, ending


def new_pool(stored: Result | None, stages: int, seed: int, independent: bool) -> Pool:
    """Open a pool that knows how much the stored reduced forms, if any, are worth."""
    offset = stream(seed, "resample").uniform()
    if stored is None:
        return Pool(stages, offset)
    worth: float = stored.size
    if not (independent or "conjugate" in stored.groups) and stored.posterior.sizes[DRAW] >= 8:
        names = ["B", "Sigma", "impact"] if stored.identified else ["B", "Sigma"]
        watched = stored.posterior[names]
        if stored.identified:
            watched = watched.sel({SHOCK: list(stored.named)})
        worth = np.nan_to_num(smallest_ess(watched), nan=worth)
    return Pool(stages, offset, stored.size, worth)


def _fill(
    pool: Pool,
    sampler: AcceptReject,
    draws: int,
    effort: Effort,
) -> str:
    """Add batches until there is a reason to stop, and return it."""
    numbers = itertools.count() if sampler.repeats else range(sampler.round_length)
    goal = float(draws)
    try:
        with (
            progress("Identifying", draws, effort.progressbar) as show,
            in_order(sampler, numbers, effort.workers, effort.executor) as batches,
        ):
            for count, batch in enumerate(batches, 1):
                pool.add(batch)
                show(pool.effective_size * draws / goal, f"effective, {pool.tries:,} tries")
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
