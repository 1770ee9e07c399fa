"""Structural posteriors as results: by accept-reject, by MCMC, or by reweighing given draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmsvar.core.labels import CHAIN, DRAW, SERIES, shock_labels, with_variable
from pmsvar.core.structure import Structure
from pmsvar.identification import report
from pmsvar.identification.choice import SamplerChoice
from pmsvar.identification.mcmc.chains import run_chains
from pmsvar.identification.options import Options
from pmsvar.identification.preparation import prepare
from pmsvar.identification.rejection.accepted import AcceptedDraws, Selection
from pmsvar.identification.rejection.sampler import EXPLOSIVE, Batch
from pmsvar.identification.rejection.stopping import SWITCH, new_pool, run
from pmsvar.identification.sources import stored_worth
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.external import first_stage_statistics
from pmsvar.restrictions.inequalities import sift
from pmsvar.restrictions.plan import Plan
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import conjugate_groups, data_groups, posterior_group, read_conjugate
from pmsvar.results.reading import Result, structure_of


def draw_posterior(
    result: Result,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    execution: Execution,
    method: str = "accept_reject",
    chains: int | None = None,
    independent: bool = False,
) -> InferenceData:
    """Rotate a fit until the draws are worth ``draws``.

    With ``chains``, the posterior has exactly ``draws`` draws in that many chains instead.
    ``independent`` vouches that the fit's draws have no autocorrelation.
    """
    plan = prepare(result, plan, options, seed, draws, execution)
    choice = SamplerChoice(result, plan, options, seed, draws, execution)
    by_chains, pool = None, None
    if method != "mcmc":
        leave = choice if method == "auto" and not options.conditionally_uniform else None
        sampler, pool, ending = run(
            result, plan, options, seed, draws, execution, independent, leave
        )
    try:
        if method == "mcmc" or ending == SWITCH or (leave and choice.lifts(ending)):
            by_chains = _by_chains(result, choice, options, seed, draws, execution)
    except KeyboardInterrupt:
        if pool is None or not pool.accepted:
            raise
        ending = "interrupted"
    if by_chains is not None:
        drawn, diagnostics = by_chains
        if chains:
            picks = np.arange(draws) * len(drawn.forms) // draws
            drawn = _Drawn(
                {k: v[picks] for k, v in drawn.values.items()}, drawn.forms[picks], chains
            )
            diagnostics["copies"][:] = np.bincount(picks, minlength=diagnostics.sizes["candidate"])
            diagnostics["effective_size"] = min(float(diagnostics["effective_size"]), draws)
    else:
        assert pool is not None
        if ending == report.HEAVY:
            pool.truncate()
        selection = pool.resample(chains, draws // chains) if chains else pool.select(draws)
        if ending not in ("interrupted", report.HEAVY) and selection.effective_size >= (
            _enough(draws) if chains else draws
        ):
            ending = "complete"
        diagnostics = report.diagnostics(
            sampler.stages, pool, selection, sampler.screen.orientations
        )
        stored = isinstance(sampler.source, Structure)
        diagnostics.attrs = _settings("accept_reject", ending, draws, seed, options, stored)
        drawn = _gather(pool, selection, execution.cores)
        report.warn_of_weights(diagnostics, pool)
    diagnostics.attrs["choice"] = choice.verdict if method == "auto" else "as asked"
    if plan.instrument is not None:
        statistics = first_stage_statistics(plan.instrument.projection, structure_of(result))
        for name, values in statistics.items():
            diagnostics[f"first_stage_{name}"] = (SERIES, values)
        diagnostics = with_variable(
            diagnostics.assign_coords({SERIES: list(plan.design.variables)})
        )
    return _finish(result, plan, drawn, diagnostics)


class _Drawn(NamedTuple):
    """Flat, equally weighted draws, and the stored reduced form that each belongs to."""

    values: dict[str, np.ndarray]
    forms: np.ndarray
    chains: int


def _gather(pool: AcceptedDraws, selection: Selection, cores: int | None) -> _Drawn:
    values = {name: pool.gather(name, selection.picks, cores) for name in ("B", "impact")}
    return _Drawn(values, pool.column("form")[selection.picks], selection.chains)


def _by_chains(
    result: Result,
    choice: SamplerChoice,
    options: Options,
    seed: int,
    draws: int,
    execution: Execution,
) -> tuple[_Drawn, xr.Dataset]:
    stored = isinstance(choice.sampler.source, Structure)
    worth = stored_worth(result) if stored else 0
    chains, ending = run_chains(choice.sampler, draws, execution, worth, choice.pilot)
    diagnostics = report.chain_diagnostics(chains)
    diagnostics.attrs = _settings("mcmc", ending, draws, seed, options, stored)
    report.warn_of_chains(chains, choice.sampler.plan.long_run and not options.stable)
    names = ["B", "impact", *(() if stored else result.design.latent)]
    values = {name: chains.column(name) for name in names}
    return _Drawn(values, chains.column("form"), chains.count), diagnostics


def reweigh(
    result: Result, plan: Plan, options: Options, seed: int, independent: bool = False
) -> InferenceData:
    """Impose restrictions and weights on draws that already have an impact matrix."""
    stages = [each.source for each in plan.inequalities] + [EXPLOSIVE] * plan.long_run
    rejected, size = np.zeros(len(stages), np.int64), result.size
    pool = new_pool(plan, result, len(stages), seed, independent)
    with serial_blas():
        kept, form = sift(plan.inequalities, structure_of(result), rejected)
        if plan.long_run and len(form):
            stable = is_stable(kept.B, plan.design.lags)
            kept, form, rejected[-1] = kept[stable], form[stable], np.count_nonzero(~stable)
        log_weight = log_weights(plan, options, kept, stream(seed, "reweigh"), options.omega_error)
    pool.add(Batch(kept.B, kept.impact, form, log_weight, size, size, size, 0, rejected))
    if not pool.accepted:
        raise report.nothing_passed(stages, pool)
    selection = pool.resample(result.posterior.sizes[CHAIN], result.posterior.sizes[DRAW])
    ending = "complete" if selection.effective_size >= _enough(size) else "short chains"
    diagnostics = report.diagnostics(stages, pool, selection, 1)
    diagnostics.attrs = _settings("truncation", ending, size, seed, options, True)
    report.warn_of_weights(diagnostics, pool)
    return _finish(result, plan, _gather(pool, selection, None), diagnostics)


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
        **options.attributes(),
        "reduced_forms": "stored" if stored else "fresh",
    }


def _finish(result: Result, plan: Plan, drawn: _Drawn, diagnostics: xr.Dataset) -> InferenceData:
    stored, impact = diagnostics.attrs["reduced_forms"] == "stored", drawn.values["impact"]
    Sigma = result.flat("Sigma")[drawn.forms] if stored else impact @ impact.mT
    draws = {"B": drawn.values["B"], "Sigma": Sigma} | drawn.values
    labels = shock_labels(plan.shocks, plan.design.n)
    posterior = posterior_group(plan.design, drawn.chains, draws, labels)
    for name in map(str, result.posterior.data_vars) if stored else ():
        if name not in draws:
            own = result.posterior[name].transpose(CHAIN, DRAW, ...)
            values = result.flat(name)[drawn.forms].reshape(drawn.chains, -1, *own.shape[2:])
            new = {dim: own[dim].values for dim in own.dims if dim not in posterior.dims}
            posterior = posterior.assign({name: (own.dims, values)}).assign_coords(new)
    posterior.attrs |= {k: v for k, v in result.posterior.attrs.items() if k.startswith("pmsvar_")}
    posterior.attrs |= plan.attributes()
    groups = {"posterior": posterior, "identification": diagnostics, **data_groups(result.design)}
    if (known := read_conjugate(result)) is not None:  # for scenarios that update the parameters
        groups |= conjugate_groups(result.design, known, posterior)
    report.warn_of_shortfall(diagnostics)
    return assemble(groups)
