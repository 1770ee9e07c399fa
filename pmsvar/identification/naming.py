"""The structural posterior where the data identify the shocks, and restrictions only name them."""

import dataclasses
import json

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import NoDrawsError, warn
from pmsvar.core.labels import SHOCK, shock_labels
from pmsvar.core.structure import Structure
from pmsvar.identification import report
from pmsvar.identification.namings import Namings, NamingSearch, batches
from pmsvar.identification.options import Options
from pmsvar.identification.posteriors import Drawn, finished_groups, settings
from pmsvar.identification.rejection.accepted import AcceptedDraws
from pmsvar.identification.rejection.sampler import EXPLOSIVE, Batch
from pmsvar.identification.rejection.stopping import new_pool
from pmsvar.identification.supply import Supply
from pmsvar.identification.weights.importance import log_weights
from pmsvar.likelihoods.parts import PARAMETER_DIMS, PARTS
from pmsvar.parallel.executors import Execution, check_interrupt
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.external import CorrelationInequality, ExternalInequality, Instrument
from pmsvar.restrictions.inequalities import Equality
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.traditional import Triangular
from pmsvar.results.alignment import OF_IMPACT_KEY, reordered, with_origin
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.reading import Result, structure_of

NAMING, FIT_SHOCK = "naming", "fit_shock"

_WEIGHED = 4  # namings of a draw; each costs an ω, and more would hardly steady the draw's weight
_MOST_GROWTH = 10  # of the fit's chains, unless max_tries allows more
_IMPROBABLE = 0.05  # below this, the data speak against the restrictions
_CLEAR = 0.9  # a name should fall on the same shock in this share of the posterior


def name_shocks(
    result: Result, plan: Plan, options: Options, seed: int, draws: int, execution: Execution
) -> InferenceData:
    """Keep the draws that some naming fits, and lengthen the chains until they are worth enough."""
    _require_inequalities(plan)
    _warn_of_unknown_signs(result)
    supply, plan = Supply(result, seed, execution), _with_thresholds(result, plan, options, seed)
    most = execution.max_tries or max(_MOST_GROWTH * result.size, _MOST_GROWTH * draws)
    ending = "reduced form"
    while True:
        result, search = supply.result, NamingSearch(plan, options.stable or plan.long_run)
        pool, namings = _pool(result, search, plan, options, seed)
        selection = pool.select(draws)
        if selection.effective_size >= draws:
            ending = "complete"
            break
        try:
            if not supply.grow(draws / selection.effective_size, limit=most):
                break
        except KeyboardInterrupt:
            ending = "interrupted"
            break
    group = report.diagnostics(search.stages, pool, selection, 1)
    group.attrs = settings(NAMING, ending, draws, seed, options, not supply.rounds)
    group.attrs["exhaustive"] = int(search.exhaustive)
    if search.stages[0] == EXPLOSIVE:
        group["acceptance_probability"] = pool.accepted / (pool.tries - pool.rejected[0])
    named = namings[selection.picks]
    shares = np.eye(plan.design.n)[named.columns].mean(axis=0)
    group[NAMING] = xr.DataArray(shares, {SHOCK: list(plan.shocks), FIT_SHOCK: list(result.shocks)})
    _warn(group, pool, options)
    values = {name: result.flat(name)[named.draws] for name in ("B", "impact")}
    groups = finished_groups(
        result, plan, Drawn(values, named.draws, selection.chains), group, True
    )
    posterior = groups["posterior"]
    posterior = posterior.drop_vars(
        json.loads(posterior.attrs.get(OF_IMPACT_KEY, "[]")), errors="ignore"
    )
    posterior = reordered(with_origin(posterior), *named.whole(plan.design.n))
    labels = {SHOCK: shock_labels(plan.shocks, plan.design.n)}
    return assemble(groups | {"posterior": posterior.assign_coords(labels)})


def _require_inequalities(plan: Plan) -> None:
    for each in plan.inequalities:
        if isinstance(each, Equality | Triangular | Instrument):
            remedy = "Use sv.Correlated, which picks the shock that the series goes with"
            if not isinstance(each, Instrument):
                remedy = "Use a narrow sv.Bound, and see how probable the data find it"
            raise ValueError(
                f"{each.source} cannot be imposed here: volatility or fat tails identify these "
                f"shocks, so none is left to rotate until it holds exactly. {remedy}; or fit the "
                "model with sv.CommonVolatility() or sv.StudentT(), under which shocks rotate."
            )


def _warn_of_unknown_signs(result: Result) -> None:
    """Warn of variables that may be functions of the impact matrix, which only `sample` notes."""
    ours = {*PARAMETER_DIMS, *(name for kind in PARTS for name in kind.defaults)}
    theirs = [k for k, v in result.posterior.items() if SHOCK in v.dims and k not in ours]
    if theirs and "pmsvar_route" not in result.posterior.attrs:
        warn(
            f"{quoted(theirs)} will follow the order of the shocks, but not their signs. If that "
            "depends on the impact matrix, compute it anew from the result, or use sv.sample.",
            UserWarning,
        )


def _with_thresholds(result: Result, plan: Plan, options: Options, seed: int) -> Plan:
    """Set the thresholds of correlations from their quantiles, as `prepare` does."""
    if not (waiting := [each for each in plan.of(CorrelationInequality) if each.above is None]):
        return plan
    signs = tuple(
        e for e in plan.inequalities if not (e.dates or isinstance(e, ExternalInequality))
    )
    search = NamingSearch(
        dataclasses.replace(plan, inequalities=signs), options.stable or plan.long_run
    )
    draws = structure_of(result)
    if not len(found := search(draws, _WEIGHED, stream(seed, "threshold"))):
        raise _nothing_fits(search, result.size)
    weights = found.weights / (found.totals() if options.conditionally_uniform else 1)
    batch = (found[rows].of(draws) for rows in batches(len(found), draws))
    values = np.hstack([[each.correlation(named) for each in waiting] for named in batch])
    return plan.with_thresholds(values, weights)


def _pool(
    result: Result, search: NamingSearch, plan: Plan, options: Options, seed: int
) -> tuple[AcceptedDraws, Namings]:
    """Pick one naming for each draw that has any, with the weight of them all."""
    rng, draws = stream(seed, NAMING), structure_of(result)
    with serial_blas():
        found = search(draws, _WEIGHED if options.weighted and plan.date_blocks else 1, rng)
        if not len(found):
            raise _nothing_fits(search, result.size)
        logs = np.log(found.weights / (found.totals() if options.conditionally_uniform else 1))
        for rows in batches(len(found), draws) if plan.date_blocks else ():
            check_interrupt()
            logs[rows] += log_weights(
                plan, options, found[rows].of(draws), rng, options.omega_error
            )
    firsts = np.unique(found.draws, return_index=True)[1]
    found = found[np.lexsort([-logs - rng.gumbel(size=len(logs)), found.draws])[firsts]]
    kept = found.of(Structure(draws.design, draws.B, draws.impact))
    pool, size = new_pool(plan, result, len(search.stages), seed, False), result.size
    totals = np.logaddexp.reduceat(logs, firsts)
    pool.add(Batch(kept.B, kept.impact, found.draws, totals, size, size, size, 0, search.rejected))
    return pool, found


def _worst(stages: list[str], rejected: np.ndarray) -> str:
    totals = {name: rejected[np.equal(stages, name)].sum() for name in stages}
    worst = sorted((name for name in totals if totals[name]), key=lambda name: -totals[name])[:3]
    return "; ".join(f"{name} ({totals[name]:,})" for name in worst)


def _nothing_fits(search: NamingSearch, size: int) -> NoDrawsError:
    if not search.exhaustive:
        return NoDrawsError(
            "No naming that was tried meets the restrictions, but the draws have too many namings "
            "to try them all, so this is no evidence against them. Add a Sign or a Bound for each "
            "name, or write a Custom rule as restrictions on single shocks."
        )
    return NoDrawsError(
        f"The data reject these restrictions: in none of the {size:,} draws do the shocks meet "
        "them, in any order and with any signs. Taken in turn, these rule out the most draws: "
        f"{_worst(search.stages, search.rejected)}. Check their signs and dates against "
        "sv.irf(fit, ...) and sv.shocks(fit), or loosen them."
    )


def _warn(group: xr.Dataset, pool: AcceptedDraws, options: Options) -> None:
    report.warn_of_weights(group.drop_sel(restriction=[EXPLOSIVE] * options.stable), pool)
    probability = float(group["acceptance_probability"])
    if not group.attrs["exhaustive"]:
        warn(
            "The draws have too many namings to try them all, so the probability that some naming "
            f"meets the restrictions is {probability:.1%} or more. The posterior is not biased by "
            "that.",
            UserWarning,
        )
    elif probability < _IMPROBABLE:
        warn(
            "The data speak against these restrictions: some naming of the shocks meets them "
            f"with a posterior probability of only {probability:.2%}. These rule out the most "
            f"draws: {_worst(group['restriction'].values.tolist(), group['rejected'].values)}.",
            UserWarning,
        )
    for name, shares in group[NAMING].to_pandas().iterrows():
        if shares.max() < _CLEAR:
            likely = ", ".join(f"{k} in {v:.0%}" for k, v in shares.nlargest(2).items())
            warn(
                f"The restrictions do not single out one shock as {name!r}: it is {likely} of the "
                "draws, and its responses mix them. Add restrictions that tell these apart.",
                UserWarning,
            )
