"""Inference that does not depend on the prior for the rotation."""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import flag, position, whole_number
from pmsvar.checks.faults import NoDrawsError, warn
from pmsvar.core.labels import CHAIN, DRAW, HORIZON, SHOCK, with_variable
from pmsvar.core.structure import Structure
from pmsvar.gibbs.recipe import STEADY_STATE
from pmsvar.identification.bounds.identified_set import IdentifiedSet
from pmsvar.identification.bounds.summary import SOLVER_ERROR, robust_summary
from pmsvar.identification.options import Options
from pmsvar.identification.preparation import prepare
from pmsvar.identification.sources import reduced_form_source, require_reduced_form
from pmsvar.identification.supply import Supply
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.regression.dynamics import is_stable, responses
from pmsvar.parallel.checkpoint import resuming
from pmsvar.parallel.executors import Execution, in_order
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import RandomSeed, stream
from pmsvar.restrictions.external import CorrelationInequality
from pmsvar.restrictions.plan import Restrictions, make_plan
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.reading import Result, read

_FRUITLESS = 500  # if so many sets are all empty, under 1% are not
_ROUND_OFF = 1e-10  # of a response's size; a bound that is this small is zero
_TRIES_FOR_ONE = 100  # reduced forms, so that sets that are empty 99 times in 100 still do
_CHAINS, _FEWEST_DRAWS = 4, 16  # as in `identify`; ArviZ needs four draws in a chain


@dataclass(frozen=True, eq=False)
class _Task:
    """Bounds the responses of reduced form number ``index``."""

    bounder: IdentifiedSet
    source: Conjugate | Structure
    order: np.ndarray
    seed: int
    variable: int
    horizon: int
    cumulative: bool
    stable: bool

    def __call__(self, index: int) -> dict[str, np.ndarray]:
        """Give nothing for an explosive form, and no ``maxima`` for an empty set."""
        rng, design = stream(self.seed, "bounds", index), self.bounder.plan.design
        if isinstance(self.source, Conjugate):
            form = Structure(design, *self.source.draw(rng, 1))
        else:
            form = self.source[self.order[[index]]]
        if self.stable and not is_stable(form.B, design.lags)[0]:
            return {}
        rows = responses(form.B, design.lags, form.impact, self.horizon)[0, :, self.variable]
        rows = rows.cumsum(axis=0) if self.cumulative else rows
        objectives, found = np.vstack([-rows, rows]), {"Sigma": form.impact @ form.impact.mT}
        if (maxima := self.bounder.maxima(form, objectives, rng)) is None:
            return found
        error = _ROUND_OFF if self.bounder.exact else SOLVER_ERROR
        maxima[np.abs(maxima) < error * np.linalg.norm(objectives, axis=1)] = 0
        stored = index if isinstance(self.source, Conjugate) else self.order[index]
        return found | {
            "B": form.B,
            **form.latent,
            "maxima": maxima[None],
            "form": np.array(stored),
        }


def robust_bounds(
    fit: InferenceData,
    restrictions: Restrictions,
    *,
    shock: str,
    variable: str,
    horizon: int,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    cumulative: bool = False,
    stable: bool = False,
    starts: int = 3,
    max_tries: int | None = None,
    cores: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> InferenceData:
    """Bound a response over all admissible rotations, for each draw of the reduced form.

    The bounds are exact where all restrictions are linear in this one shock. Otherwise they come
    from optimisation: each is attained by a rotation that satisfies the restrictions, and is never
    narrower than the rotations sampled on the way. Reduced forms with an empty identified set are
    skipped and counted. No importance weight applies.

    Parameters
    ----------
    fit, restrictions, random_seed, stable, cores, executor, checkpoint, progressbar
        As in `identify`. Exact bounds use several cores only through an executor with processes.
    shock, variable : str
        The response to bound, to a shock of one standard deviation.
    horizon : int
        The last horizon.
    draws : int, default 1000
        The number of reduced forms with a set that is not empty.
    cumulative : bool, default False
        Bound the sum of the responses up to each horizon.
    starts : int, default 3
        Starting points for each optimisation. The search for separate pieces of the set grows in
        proportion.
    max_tries : int, optional
        The most reduced forms to try: by default 100 times ``draws``, or 500 while all are empty.

    Returns
    -------
    InferenceData
        ``posterior`` has ``lower`` and ``upper`` by horizon, beside ``B`` and ``Sigma``.
        ``estimates`` is their `robust_summary`.

    References
    ----------
    Fusari (2022), Algorithms 1 to 3; Giacomini and Kitagawa (2021).
    """
    result = read(fit)
    require_reduced_form(result)
    if result.design.by_shock:
        raise ValueError(
            "Robust bounds range over the rotations of the shocks, and with scales or tails by "
            "shock the data leave none free. Use sv.identify, or fit the model with "
            "sv.CommonVolatility() or sv.StudentT()."
        )
    draws, horizon = whole_number(draws, "draws"), whole_number(horizon, "horizon", 0)
    limit = (
        max(_TRIES_FOR_ONE * draws, _FRUITLESS)
        if max_tries is None
        else whole_number(max_tries, "max_tries")
    )
    plan = make_plan(restrictions, result.design)
    column = position(shock, plan.shocks, "shock")
    row = position(variable, result.design.variables, "variable")
    settings: tuple[Any, ...] = (
        plan.restrictions,
        shock,
        variable,
        horizon,
        cumulative,
        stable,
        starts,
    )
    if any(each.quantile for each in plan.of(CorrelationInequality)):
        settings += (draws,)  # which sizes the pilot behind the threshold
    with resuming(checkpoint, result.content, random_seed, settings) as (journal, seed):
        execution = Execution(None, cores, executor, progressbar, journal)
        # The weight of zeros enters only the pilot that turns a quantile into a threshold.
        options = Options(stable=flag(stable, "stable"), unit_free=True)
        supply = Supply(result, seed, execution)
        supply.require_worth(draws)
        plan = prepare(supply.result, plan, options, seed, draws, execution)
        bounder = IdentifiedSet(plan, column, whole_number(starts, "starts"))
        if bounder.exact and executor is None:  # SciPy's solvers hold the interpreter lock
            execution = dataclasses.replace(execution, cores=1)
            if cores is not None and cores > 1:
                warn(
                    "cores has no effect without an executor, since threads cannot speed up exact "
                    "bounds. Pass executor=concurrent.futures.ProcessPoolExecutor().",
                    UserWarning,
                )
        response = row, horizon, flag(cumulative, "cumulative"), stable or plan.long_run
        while True:
            result, own = supply.result, supply.seed_of_a_rerun() if supply.rounds else seed
            source, order = reduced_form_source(result), stream(own, "order")
            task = _Task(bounder, source, order.permutation(result.size), own, *response)
            most = min(limit, len(source)) if isinstance(source, Structure) else limit
            job = task, draws, most, max_tries is None, execution
            kept, tried, explosive, interrupted = _collect(*job)
            lacks_forms = 0 < len(kept) < draws and most < limit and not interrupted
            if not (lacks_forms and supply.grow(draws / len(kept))):
                break
    if not kept:
        raise NoDrawsError(
            f"The identified set is empty in all {tried:,} reduced-form draws tried ({explosive:,} "
            "more were explosive and left out). The data reject these restrictions: sv.identify "
            "reports which of them reject the most."
        )
    if len(kept) < draws:
        remedy = "Raise max_tries, or sample the model for longer."
        warn(
            f"Only {len(kept):,} of the {draws:,} draws asked for were found, among {tried:,} "
            f"reduced forms. {'The search was interrupted.' if interrupted else remedy}"
        )
    if explosive and not stable:
        warn(
            f"{explosive / (tried + explosive):.1%} of the draws are explosive, have no long run "
            "and were left out. Pass stable=True to accept that."
        )
    posterior = _posterior(result, kept).assign_coords({SHOCK: shock})
    posterior.attrs |= plan.attributes() | {
        "variable": variable,
        "cumulative": int(cumulative),
        "method": "exact" if bounder.exact else "optimised",
        "nonempty_share": len(kept) / tried,
        "random_seed": str(seed),
    }
    groups = {"posterior": posterior, **data_groups(result.design)}
    return assemble(groups | {"estimates": robust_summary(assemble(groups))})


def _collect(
    task: _Task, draws: int, limit: int, impatient: bool, execution: Execution
) -> tuple[list[dict[str, np.ndarray]], int, int, bool]:
    kept, tried, explosive = [], 0, 0
    try:
        with (
            progress("Bounding", draws, execution.progressbar) as show,
            in_order(task, range(limit), execution, f"bounds {task.seed}") as found,
        ):
            for outcome in found:
                explosive += not outcome
                tried += bool(outcome)
                if "maxima" in outcome:
                    kept.append(outcome)
                show(len(kept), f"sets, {tried:,} tried")
                if len(kept) == draws or (impatient and not kept and tried >= _FRUITLESS):
                    break
    except KeyboardInterrupt:
        if not kept:
            raise
        return kept, tried, explosive, True
    return kept, tried, explosive, False


def _posterior(result: Result, kept: Sequence[dict[str, np.ndarray]]) -> xr.Dataset:
    kept = sorted(kept, key=lambda each: int(each["form"]))  # so that autocorrelation shows
    names = ["B", "Sigma", *result.design.latent, "maxima"]
    values = {name: np.concatenate([each[name] for each in kept]) for name in names}
    maxima = values.pop("maxima")
    chains = math.gcd(len(kept), _CHAINS) if len(kept) >= _FEWEST_DRAWS else 1
    lower, upper = np.split(maxima.reshape(chains, -1, maxima.shape[1]), 2, axis=-1)
    dims = (CHAIN, DRAW, HORIZON)
    bounds = {"lower": (dims, np.minimum(0.0 - lower, upper)), "upper": (dims, upper)}
    posterior = posterior_group(result.design, chains, values).assign(bounds)
    if STEADY_STATE in result.posterior and "conjugate" not in result.groups:
        means = result.flat(STEADY_STATE)[[int(each["form"]) for each in kept]]
        own = result.posterior[STEADY_STATE].transpose(CHAIN, DRAW, ...)
        posterior[STEADY_STATE] = own.dims, means.reshape(chains, -1, *own.shape[2:])
    return with_variable(posterior.assign_coords({HORIZON: np.arange(lower.shape[-1])}))
