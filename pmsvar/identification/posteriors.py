"""Structural posteriors as results: by accept-reject, or by reweighing given draws."""

from typing import Any

import numpy as np
import xarray as xr

from pmsvar.identification import report
from pmsvar.identification.batches import EXPLOSIVE, Batch, Options, sift
from pmsvar.identification.omega import log_omega
from pmsvar.identification.pool import Pool, Selection
from pmsvar.identification.preparation import prepare
from pmsvar.identification.runs import Effort, new_pool, run
from pmsvar.kernels.dynamics import is_stable
from pmsvar.kernels.threads import serial_blas
from pmsvar.restrictions.external import (
    first_stage_statistics,
)
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.labels import CHAIN, DRAW, SERIES, shock_labels, with_variable
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import stream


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
    sampler, pool, ending = run(result, plan, options, seed, draws, effort, independent)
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
    pool = new_pool(result, len(stages), seed, independent)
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
