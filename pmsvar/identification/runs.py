"""Running a sampler to its end, and turning its pool into a result."""

import itertools
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.identification import report
from pmsvar.identification.batches import AcceptReject, Batch, Options, sift
from pmsvar.identification.execution import in_order, progress
from pmsvar.identification.omega import log_omega
from pmsvar.identification.pool import Pool, Selection
from pmsvar.kernels.threads import available_cores, serial_blas
from pmsvar.restrictions.plan import RECORD_KEY, Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.bridge import InferenceData, assemble, smallest_ess
from pmsvar.results.building import data_groups, posterior_group, read_conjugate
from pmsvar.results.labels import CHAIN, DRAW, SHOCK, shock_labels
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import stream

_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
_POOL_BYTES = 2**29


@dataclass(frozen=True)
class Effort:
    """How long and where a sampler runs."""

    max_tries: float | None = None
    cores: int | None = None
    executor: Executor | None = None
    progressbar: bool = False


def accept_reject(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    effort: Effort,
    chains: int | None = None,
    independent: bool = False,
) -> InferenceData:
    """Rotate a fit until the draws are worth ``draws``.

    With ``chains``, the posterior has exactly ``draws`` draws in that many chains instead.
    ``independent`` vouches that the fit's draws have no autocorrelation.
    """
    with serial_blas():
        exact = read_conjugate(result)
        sampler = AcceptReject(plan, exact or _stored_forms(result), options, seed, draws)
    pool = _new_pool(result if exact is None else None, len(sampler.stages), seed, independent)
    ending = _fill(pool, sampler, draws, effort)
    if not pool.accepted:
        raise report.nothing_passed(sampler.stages, pool)
    selection = pool.resample(chains, draws // chains) if chains else pool.select(draws)
    if ending != "interrupted" and selection.effective_size >= (
        _enough(draws) if chains else draws
    ):
        ending = "complete"
    diagnostics = report.diagnostics(sampler.stages, pool, selection, sampler.screen.orientations)
    diagnostics.attrs = _settings("accept_reject", ending, draws, seed, options, exact is None)
    return _finish(result, plan, pool, selection, diagnostics, effort.cores)


def reweigh(
    result: Result, plan: Plan, options: Options, seed: int, independent: bool = False
) -> InferenceData:
    """Impose restrictions and weights on draws that already have an impact matrix."""
    stages = [each.source for each in plan.inequalities]
    rejected, size = np.zeros(len(stages), np.int64), result.size
    pool = _new_pool(result, len(stages), seed, independent)
    with serial_blas():
        kept, form = sift(plan.inequalities, structure_of(result), rejected)
        log_weight = np.zeros(len(form))
        if options.weighted and len(form):
            rng = stream(seed, "reweigh")
            log_weight -= log_omega(plan.inequalities, kept, rng, options.omega_error)
    pool.add(Batch(kept.B, kept.impact, form, log_weight, size, size, size, 0, rejected))
    if not pool.accepted:
        raise report.nothing_passed(stages, pool)
    selection = pool.resample(result.posterior.sizes[CHAIN], result.posterior.sizes[DRAW])
    ending = "complete" if selection.effective_size >= _enough(size) else "short chains"
    diagnostics = report.diagnostics(stages, pool, selection, 1)
    diagnostics.attrs = _settings("truncation", ending, size, seed, options, True)
    return _finish(result, plan, pool, selection, diagnostics, None)


def _enough(size: int) -> float:
    """Give the effective size below which a posterior of a fixed size earns a warning."""
    return min(400, size / 10)


def _stored_forms(result: Result) -> Structure:
    if not all(np.isfinite(result.flat(name)).all() for name in ("B", "Sigma")):
        raise ValueError("The fit has NaN or infinite draws. Select the draws that are complete.")
    return structure_of(result)


def _new_pool(stored: Result | None, stages: int, seed: int, independent: bool) -> Pool:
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
            in_order(
                sampler, numbers, effort.cores or available_cores(), effort.executor
            ) as batches,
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


def _settings(
    method: str, ending: str, draws: int, seed: int, options: Options, stored: bool
) -> dict[str, Any]:
    return {
        "method": method,
        "ending": ending,
        "requested_size": draws,
        "random_seed": str(seed),
        "weighted": int(options.weighted),
        "rotations": "conditionally_uniform" if options.conditionally_uniform else "joint",
        "stable": int(options.stable),
        "reduced_forms": "stored" if stored else "fresh",
    }


def _finish(
    result: Result,
    plan: Plan,
    pool: Pool,
    selection: Selection,
    diagnostics: xr.Dataset,
    cores: int | None,
) -> InferenceData:
    stored = diagnostics.attrs["reduced_forms"] == "stored"
    B, impact = (pool.gather(name, selection.picks, cores) for name in ("B", "impact"))
    forms = pool.column("form")[selection.picks]
    Sigma = result.flat("Sigma")[forms] if stored else impact @ impact.mT
    draws = {"B": B, "Sigma": Sigma, "impact": impact}
    labels = shock_labels(plan.shocks, plan.design.n)
    posterior = posterior_group(plan.design, selection.chains, draws, labels)
    for name in map(str, result.posterior.data_vars) if stored else ():
        if name not in draws:
            own = result.posterior[name].transpose(CHAIN, DRAW, ...)
            values = result.flat(name)[forms].reshape(selection.chains, -1, *own.shape[2:])
            new = {dim: own[dim].values for dim in own.dims if dim not in posterior.dims}
            posterior = posterior.assign({name: (own.dims, values)}).assign_coords(new)
    posterior.attrs |= {k: v for k, v in result.posterior.attrs.items() if k.startswith("pmsvar_")}
    posterior.attrs[RECORD_KEY] = plan.record()
    report.warn_of_faults(diagnostics, pool)
    return assemble(
        {"posterior": posterior, "identification": diagnostics, **data_groups(result.design)}
    )
