"""Inference that does not depend on the prior for the rotation."""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.identification.batches import Options
from pmsvar.identification.checkpoint import resuming
from pmsvar.identification.execution import Effort, in_order, progress
from pmsvar.identification.identified_set import IdentifiedSet
from pmsvar.identification.preparation import prepare
from pmsvar.identification.sources import reduced_form_source, require_reduced_form
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.dynamics import is_stable, responses
from pmsvar.kernels.resampling import shortest_cover
from pmsvar.restrictions.plan import Restrictions, make_plan
from pmsvar.restrictions.structure import Structure
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.faults import NoDrawsError, warn
from pmsvar.results.labels import CHAIN, DRAW, HORIZON, SERIES, SERIES_BIS, SHOCK, with_variable
from pmsvar.results.reading import Result, read
from pmsvar.tables.arguments import (
    RandomSeed,
    flag,
    number,
    position,
    stream,
    whole_number,
)

_FRUITLESS = 500
_ROUND_OFF, _SOLVER_ERROR = 1e-10, 1e-7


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
        error = _ROUND_OFF if self.bounder.exact else _SOLVER_ERROR
        maxima[np.abs(maxima) < error * np.linalg.norm(objectives, axis=1)] = 0
        return found | {"B": form.B, **form.latent, "maxima": maxima[None]}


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
    from optimisation, and are never narrower than the rotations sampled on the way. Reduced forms
    with an empty identified set are skipped and counted. No importance weight applies.

    Parameters
    ----------
    fit, restrictions, random_seed, stable, cores, executor, checkpoint, progressbar
        As in `identify`. Only an executor with processes brings more than one core to bear.
    shock, variable : str
        The response to bound, to a shock of one standard deviation.
    horizon : int
        The last horizon.
    draws : int, default 1000
        The number of reduced forms with a set that is not empty.
    cumulative : bool, default False
        Bound the sum of the responses up to each horizon.
    starts : int, default 3
        Starting points for each optimisation.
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
    draws, horizon = whole_number(draws, "draws"), whole_number(horizon, "horizon", 0)
    limit = (
        max(100 * draws, _FRUITLESS) if max_tries is None else whole_number(max_tries, "max_tries")
    )
    plan = make_plan(restrictions, result.design)
    column = position(shock, plan.shocks, "shock")
    row = position(variable, result.design.variables, "variable")
    settings = plan.restrictions, shock, variable, horizon, cumulative, stable, starts
    with resuming(checkpoint, result, random_seed, settings) as (journal, seed):
        effort = Effort(None, cores, executor, progressbar, journal)
        options = Options(stable=flag(stable, "stable"))
        plan, source = prepare(result, plan, options, seed, effort), reduced_form_source(result)
        if isinstance(source, Structure):
            limit = min(limit, len(source))
        task = _Task(
            IdentifiedSet(plan, column, whole_number(starts, "starts")),
            source,
            stream(seed, "order").permutation(result.size),
            seed,
            row,
            horizon,
            flag(cumulative, "cumulative"),
            stable or plan.long_run,
        )
        kept, tried, explosive = _collect(task, draws, limit, max_tries is None, effort)
    if not kept:
        raise NoDrawsError(
            f"The identified set is empty in all {tried:,} reduced-form draws tried ({explosive:,} "
            "more were explosive and left out). The data reject these restrictions: sv.identify "
            "reports which of them reject the most."
        )
    if len(kept) < draws:
        warn(
            f"Only {len(kept):,} of the {draws:,} draws asked for were found, among {tried:,} "
            "reduced forms. Raise max_tries, or sample the model for longer."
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
        "method": "exact" if task.bounder.exact else "optimised",
        "nonempty_share": len(kept) / tried,
        "random_seed": str(seed),
    }
    groups = {"posterior": posterior, **data_groups(result.design)}
    return assemble(groups | {"estimates": robust_summary(assemble(groups))})


def _collect(
    task: _Task, draws: int, limit: int, impatient: bool, effort: Effort
) -> tuple[list[dict[str, np.ndarray]], int, int]:
    kept, tried, explosive = [], 0, 0
    if effort.executor is None:  # the solvers hold the interpreter lock, so threads would not help
        effort = dataclasses.replace(effort, cores=1)
    try:
        with (
            progress("Bounding", draws, effort.progressbar) as show,
            in_order(task, range(limit), effort, "bounds") as found,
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
    return kept, tried, explosive


def _posterior(result: Result, kept: Sequence[dict[str, np.ndarray]]) -> xr.Dataset:
    names = ["B", "Sigma", *result.design.latent, "maxima"]
    values = {name: np.concatenate([each[name] for each in kept]) for name in names}
    maxima = values.pop("maxima")
    chains = math.gcd(len(kept), 4) if len(kept) >= 16 else 1
    lower, upper = np.split(maxima.reshape(chains, -1, maxima.shape[1]), 2, axis=-1)
    dims = (CHAIN, DRAW, HORIZON)
    bounds = {"lower": (dims, np.minimum(0.0 - lower, upper)), "upper": (dims, upper)}
    posterior = posterior_group(result.design, chains, values).assign(bounds)
    return with_variable(posterior.assign_coords({HORIZON: np.arange(lower.shape[-1])}))


def robust_summary(
    bounds: InferenceData, prob: float = 0.68, *, threshold: float = 0.0
) -> xr.Dataset:
    """Summarise robust bounds by horizon.

    Parameters
    ----------
    bounds : InferenceData
        The result of `robust_bounds`.
    prob : float, default 0.68
        The probability of the two regions.
    threshold : float, default 0
        The value that the probabilities refer to.

    Returns
    -------
    xarray.Dataset
        Each variable has a ``side``, ``"lower"`` or ``"upper"``. ``means`` is the set of posterior
        means. ``equal_tailed`` is Fusari's region, a lower quantile of the lower bound and an upper
        one of the upper. ``credible`` is the shortest interval that holds the whole identified set
        with probability ``prob``. ``below`` and ``above`` are the least and greatest posterior
        probabilities that the response is below, or above, the threshold. ``nonempty_share`` is the
        posterior probability that the set is not empty; all the rest is conditional on that.
    """
    posterior = groups_of(bounds).get("posterior", xr.Dataset())
    if "nonempty_share" not in posterior.attrs:
        raise ValueError("Expected the result of sv.robust_bounds.")
    prob, threshold = number(prob, "prob", 0, 1), number(threshold, "threshold")
    lower, upper = (
        posterior[name].transpose(..., HORIZON).values.reshape(-1, posterior.sizes[HORIZON])
        for name in ("lower", "upper")
    )
    # Each draw and horizon has its own scale, or explosive ones would drown out the rest.
    own = dict.fromkeys((SERIES, SERIES_BIS), posterior.attrs["variable"])
    deviation = np.sqrt(posterior["Sigma"].sel(own).values)
    size = np.maximum.accumulate(np.maximum(np.abs(lower), np.abs(upper)), axis=1)
    noise, tail = _SOLVER_ERROR * np.maximum(size, deviation.reshape(-1, 1)), (1 - prob) / 2
    below, above = threshold - noise, threshold + noise
    # The set is open, so a bound that only touches the threshold leaves the response on one side.
    sides = {
        "means": [lower.mean(axis=0), upper.mean(axis=0)],
        "equal_tailed": [np.quantile(lower, tail, axis=0), np.quantile(upper, 1 - tail, axis=0)],
        "credible": list(shortest_cover(lower, upper, prob)),
        "below": [((upper < above) & (lower < below)).mean(axis=0), (lower < below).mean(axis=0)],
        "above": [((lower > below) & (upper > above)).mean(axis=0), (upper > above).mean(axis=0)],
    }
    return xr.Dataset(
        {name: ((HORIZON, "side"), np.transpose(pair)) for name, pair in sides.items()},
        {HORIZON: posterior[HORIZON].values, "side": ["lower", "upper"]},
        {"prob": prob, "threshold": threshold},
    ).assign(nonempty_share=posterior.attrs["nonempty_share"])
