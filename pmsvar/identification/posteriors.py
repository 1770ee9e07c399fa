"""Structural posteriors as results: by accept-reject, by MCMC, or by reweighing given draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmsvar.core.labels import CHAIN, DRAW, SERIES, shock_labels, with_variable
from pmsvar.identification import report
from pmsvar.identification.attempts import Attempt, sample
from pmsvar.identification.mcmc.chains import Chains
from pmsvar.identification.options import Options
from pmsvar.identification.preparation import prepare
from pmsvar.identification.rejection.accepted import AcceptedDraws, Selection
from pmsvar.identification.rejection.sampler import EXPLOSIVE, Batch
from pmsvar.identification.rejection.stopping import new_pool
from pmsvar.identification.supply import Supply
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.likelihoods.base import FREE
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.external import first_stage_statistics
from pmsvar.restrictions.inequalities import sift
from pmsvar.restrictions.plan import Plan
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.reading import Result, structure_of
from pmsvar.results.recipes import read_continuation, with_records

# Restrictions weigh stored reduced forms unevenly, so those should be worth more than is asked for.
_SPARE_FORMS = 1.2
# A posterior of a fixed size gets more reduced forms only if it is worth under this share of it.
_OF_A_FIXED_SIZE = 0.25
# It earns a warning below the second share, unless it is worth the 400 that ArviZ asks for.
_WARNED_SIZE, _WARNED_SHARE = 400, 0.1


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
    supply, enough = Supply(result, seed, execution), draws * (_OF_A_FIXED_SIZE if chains else 1)
    if not (method == "mcmc" and supply.has_closed_form):
        supply.require_worth(_SPARE_FORMS * enough)
    plan = prepare(supply.result, plan, options, seed, draws, execution)
    attempt = sample(supply, plan, options, seed, draws, execution, method, enough, independent)
    result, ending, sampler, pool = attempt.result, attempt.ending, attempt.sampler, attempt.pool
    own = attempt.stored and not supply.rounds
    if attempt.chains is not None:
        drawn, diagnostics = _from_chains(attempt, attempt.chains, draws, chains)
        diagnostics.attrs = settings("mcmc", ending, draws, seed, options, own)
        report.warn_of_chains(attempt.chains, plan.long_run and not options.stable)
    else:
        assert sampler is not None and pool is not None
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
        diagnostics.attrs = settings("accept_reject", ending, draws, seed, options, own)
        drawn = _gather(pool, selection, execution.cores)
        report.warn_of_weights(diagnostics, pool)
    diagnostics.attrs["choice"] = attempt.choice.verdict if method == "auto" else "as asked"
    if plan.instrument is not None:
        statistics = first_stage_statistics(plan.instrument.projection, structure_of(result))
        for name, values in statistics.items():
            diagnostics[f"first_stage_{name}"] = (SERIES, values)
        diagnostics = with_variable(
            diagnostics.assign_coords({SERIES: list(plan.design.variables)})
        )
    return assemble(finished_groups(result, plan, drawn, diagnostics, attempt.stored))


class Drawn(NamedTuple):
    """Flat, equally weighted draws, and the stored reduced form that each belongs to."""

    values: dict[str, np.ndarray]
    forms: np.ndarray
    chains: int


def _gather(pool: AcceptedDraws, selection: Selection, cores: int | None) -> Drawn:
    values = {name: pool.gather(name, selection.picks, cores) for name in ("B", "impact")}
    return Drawn(values, pool.column("form")[selection.picks], selection.chains)


def _from_chains(
    attempt: Attempt, run: Chains, draws: int, chains: int | None
) -> tuple[Drawn, xr.Dataset]:
    """Take the draws of MCMC: all of them, or exactly ``draws`` in so many ``chains``."""
    diagnostics, forms = report.chain_diagnostics(run), run.column("form")
    picks: Any = slice(None)
    if chains:
        picks = np.arange(draws) * len(forms) // draws
        diagnostics["copies"][:] = np.bincount(picks, minlength=diagnostics.sizes["candidate"])
        diagnostics["effective_size"] = min(float(diagnostics["effective_size"]), draws)
    names = ["B", "impact", *attempt.choice.sampler.moves.latent]
    values = {name: run.column(name)[picks] for name in names}
    return Drawn(values, forms[picks], chains or run.count), diagnostics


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
    diagnostics.attrs = settings("truncation", ending, size, seed, options, True)
    report.warn_of_weights(diagnostics, pool)
    return assemble(
        finished_groups(result, plan, _gather(pool, selection, None), diagnostics, True)
    )


def _enough(size: int) -> float:
    """Give the effective size below which a posterior of a fixed size earns a warning."""
    return min(_WARNED_SIZE, _WARNED_SHARE * size)


def settings(
    method: str, ending: str, draws: int, seed: int, options: Options, stored: bool
) -> dict[str, Any]:
    """Give the attributes of the group ``identification``."""
    return {
        "method": method,
        "ending": ending,
        "requested_size": draws,
        "random_seed": str(seed),
        **options.attributes(),
        "reduced_forms": "stored" if stored else "fresh",
    }


def finished_groups(
    result: Result, plan: Plan, drawn: Drawn, diagnostics: xr.Dataset, stored: bool
) -> dict[str, xr.Dataset]:
    """Label the draws, with the other variables of any ``stored`` ones."""
    impact = drawn.values["impact"] = plan.without_round_off(drawn.values["impact"])
    free = drawn.values.pop(FREE, None)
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
    if not stored and (continuation := read_continuation(result)) is not None:
        posterior = continuation.completed(posterior, free, result.posterior)
    posterior.attrs |= {k: v for k, v in result.posterior.attrs.items() if k.startswith("pmsvar_")}
    posterior.attrs |= plan.attributes()
    groups = {"posterior": posterior, "identification": diagnostics, **data_groups(result.design)}
    groups |= with_records(result, posterior)  # for scenarios that update the parameters
    report.warn_of_shortfall(diagnostics)
    return groups
