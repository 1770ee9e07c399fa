"""Running a sampler to its end, and turning its pool into a result."""

import dataclasses
import itertools
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.identification import report
from pmsvar.identification.batches import EXPLOSIVE, AcceptReject, Batch, Options, sift
from pmsvar.identification.execution import in_order, progress
from pmsvar.identification.omega import log_omega
from pmsvar.identification.pool import Pool, Selection
from pmsvar.identification.zeros import require_attainable, uniform_is_unambiguous
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.dynamics import is_stable
from pmsvar.kernels.threads import available_cores, serial_blas
from pmsvar.restrictions.external import (
    CorrelationInequality,
    FitInequality,
    first_stage_statistics,
)
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import RECORD_KEY, Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.bridge import InferenceData, assemble, smallest_ess
from pmsvar.results.building import data_groups, posterior_group, read_conjugate
from pmsvar.results.labels import CHAIN, DRAW, SERIES, SHOCK, shock_labels, with_variable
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


def prepare(result: Result, plan: Plan, options: Options, seed: int, effort: Effort) -> Plan:
    """Check a plan's zeros and proxy, and set its thresholds from a run without outside series."""
    require_attainable(plan)
    if options.conditionally_uniform and not uniform_is_unambiguous(plan):
        raise ValueError(
            "With these zeros on several shocks, a conditionally uniform rotation would depend on "
            "the order of the shocks. Use rotations='joint'."
        )
    if plan.instrument is not None:
        report.warn_of_weak_instrument(plan.instrument, structure_of(result))
    waiting = [each for each in plan.of(CorrelationInequality) if each.above is None]
    if not waiting:
        return plan
    outside = CorrelationInequality | FitInequality
    signs = tuple(e for e in plan.inequalities if not e.dates and not isinstance(e, outside))
    # Enough draws to put 400 in the thinner tail, whose probability is then right to about 5%.
    tail = min(min(q, 1 - q) for each in waiting if (q := each.quantile))
    size = int(np.clip(400 / tail, 10_000, 100_000))
    pilot = dataclasses.replace(plan, inequalities=signs)
    pilot_seed = int(stream(seed, "threshold").integers(2**63))
    pool = _run(result, pilot, options, pilot_seed, size, effort, False)[1]
    log_weight = pool.column("log_weight")
    weights, latent = np.exp(log_weight - log_weight.max()), result.latent()
    batches = [
        Structure(plan.design, b.B, b.impact, {k: v[b.form] for k, v in latent.items()})
        for b in pool.batches
    ]
    settled: dict[Inequality, Inequality] = {}
    for each in waiting:
        values = np.concatenate([each.correlation(batch) for batch in batches])
        above = np.quantile(values, each.quantile or 0, weights=weights, method="inverted_cdf")
        settled[each] = dataclasses.replace(each, above=float(above))
    return dataclasses.replace(
        plan, inequalities=tuple(settled.get(e, e) for e in plan.inequalities)
    )


def _run(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    effort: Effort,
    independent: bool,
) -> tuple[AcceptReject, Pool, str]:
    with serial_blas():
        sampler = AcceptReject(plan, reduced_form_source(result), options, seed, draws)
    stored = result if isinstance(sampler.source, Structure) else None
    pool = _new_pool(stored, len(sampler.stages), seed, independent)
    ending = _fill(pool, sampler, draws, effort)
    if not pool.accepted:
        raise report.nothing_passed(sampler.stages, pool)
    return sampler, pool, ending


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
    plan = prepare(result, plan, options, seed, effort)
    sampler, pool, ending = _run(result, plan, options, seed, draws, effort, independent)
    selection = pool.resample(chains, draws // chains) if chains else pool.select(draws)
    if ending != "interrupted" and selection.effective_size >= (
        _enough(draws) if chains else draws
    ):
        ending = "complete"
    diagnostics = report.diagnostics(sampler.stages, pool, selection, sampler.screen.orientations)
    stored = isinstance(sampler.source, Structure)
    diagnostics.attrs = _settings("accept_reject", ending, draws, seed, options, stored)
    if plan.instrument is not None:
        statistics = first_stage_statistics(plan.instrument.projection, structure_of(result))
        for name, values in statistics.items():
            diagnostics[f"first_stage_{name}"] = (SERIES, values)
        diagnostics = with_variable(
            diagnostics.assign_coords({SERIES: list(plan.design.variables)})
        )
    return _finish(result, plan, pool, selection, diagnostics, effort.cores)


def reweigh(
    result: Result, plan: Plan, options: Options, seed: int, independent: bool = False
) -> InferenceData:
    """Impose restrictions and weights on draws that already have an impact matrix."""
    stages = [each.source for each in plan.inequalities] + [EXPLOSIVE] * plan.long_run
    rejected, size = np.zeros(len(stages), np.int64), result.size
    pool = _new_pool(result, len(stages), seed, independent)
    with serial_blas():
        kept, form = sift(plan.inequalities, structure_of(result), rejected)
        if plan.long_run and len(form):
            stable = is_stable(kept.B, plan.design.lags)
            kept, form, rejected[-1] = kept[stable], form[stable], np.count_nonzero(~stable)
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
    posterior.attrs |= plan.attributes()
    report.warn_of_faults(diagnostics, pool)
    return assemble(
        {"posterior": posterior, "identification": diagnostics, **data_groups(result.design)}
    )
