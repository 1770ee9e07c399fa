"""The public way to forecasts and scenarios."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from pmsvar.checks.arguments import flag, position, whole_number
from pmsvar.checks.faults import warn
from pmsvar.checks.limits import require_room
from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW, ORIGIN, shock_labels
from pmsvar.identification.choice import METHODS
from pmsvar.likelihoods.base import FREE
from pmsvar.parallel.checkpoint import resuming
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import RandomSeed, stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.plan import Restrictions
from pmsvar.results.alignment import marked
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.reading import Result, read, structure_of
from pmsvar.results.recipes import read_continuation
from pmsvar.scenarios import output
from pmsvar.scenarios.conditions import Condition, condition_list
from pmsvar.scenarios.drawing import (
    draw_each,
    draw_with_feedback,
    is_restricted,
    obstacle_to_feedback,
    yardstick,
)
from pmsvar.scenarios.feedback import identification_of, restrictions_on_the_data
from pmsvar.scenarios.system import NONE, System, make_system
from pmsvar.scenarios.unused import warn_of_unused
from pmsvar.scenarios.volatility import draw_future
from pmsvar.scenarios.window import make_window

_TRIAL = 16  # draws, on which a faulty scenario fails before the Gibbs sampler starts


@serial_blas()
def forecast(
    post: InferenceData,
    horizon: int,
    *,
    conditions: Condition | Sequence[Condition] = (),
    driving: str | Sequence[str] | None = None,
    non_driving: str | Sequence[str] | None = None,
    uncertainty: Any = "none",
    background: str = "standard_normal",
    weights: Sequence[float] | None = None,
    feedback: bool | None = None,
    exog: Any = None,
    volatility: Any = None,
    origin: Any = None,
    draws: int | None = None,
    chains: int | None = None,
    tune: int | None = None,
    method: str = "auto",
    restrictions: Restrictions | None = None,
    solver: str = "direct",
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> InferenceData:
    """Forecast, unconditionally or under a scenario.

    Parameters
    ----------
    post : InferenceData
        A fit, or an identified result if shocks are named; it is left untouched.
    horizon : int
        The number of steps.
    conditions : Condition or list of Condition, optional
        `Path`, `ShockPath`, `Average`, `Sum`, `Combination`, `Range` and `Aggregate`.
    driving, non_driving : str or list of str, optional
        The shocks that bring the conditions about, or those that do not; by default all do.
        ``"unidentified"`` stands for all shocks without a name.
    uncertainty : {"none", "unconditional", "mean_only"} or matrix, default "none"
        The targets hold exactly; or they vary as in the unconditional forecast, independently of
        the non-driving shocks; or only the shocks' means move; or this is their covariance. With
        exact targets the KL divergence is infinite and the plausibility is 1. An array has its rows
        in the order in which the values are given, and a DataFrame is matched by its labels.
    background : {"standard_normal", "zero"}, default "standard_normal"
        The non-driving shocks. Setting them to zero understates the uncertainty.
    weights : list of float, optional
        For each condition, the weight of its squared misses if not all can hold. A non-driving
        shock's squared move has the weight 1.
    feedback : bool, optional
        True lets the scenario update the parameters, by a Gibbs sampler. False draws one future
        for each draw of ``post``, in their order. By default it is True where there are conditions
        on variables and the prior allows it; ``predictions.attrs["feedback"]`` says which was used.
        Conditions on shocks alone never change the parameters.
    exog : pandas.DataFrame or dict, optional
        Future values of the exogenous regressors, by date or by step.
    volatility : float, list, dict or "last", optional
        The scale of all errors by step or date; ``"last"`` holds each draw's scale at the origin.
        Steps inside the sample have its own scale by default. After it, stochastic volatility is
        simulated and the last of some `Regimes` goes on. Any other scale is 1 if it is so in most
        of the sample, and else stays at its last value; both warn unless the sample ends at 1.
    origin : date, optional
        The last observation to use as history; by default the sample's last.
    draws, chains : int, optional
        With feedback, the draws in each chain and the number of chains; by default as in ``post``.
    tune : int, optional
        With feedback, the iterations to discard: by default 25, or as few as 6 where step 1 is
        slow MCMC.
    method : {"auto", "accept_reject", "mcmc"}, default "auto"
        With feedback, how the structural parameters are drawn.
    restrictions : list of Restriction, optional
        Those of ``post``. Feedback needs them if they include a `Custom` rule.
    solver : {"direct", "kalman"}, default "direct"
        The Kalman smoother gives the same draws more slowly, and serves as a check.
    random_seed, cores, executor, checkpoint, progressbar
        As in `identify`. A checkpoint keeps the finished chains of the Gibbs sampler, or else the
        finished futures.

    Returns
    -------
    InferenceData
        ``predictions`` has ``y``, ``shocks``, ``kl`` and ``plausibility``, and by how much each
        target's mean is missed in ``miss``. Without ranges, ``y_mean`` and ``shocks_mean`` are the
        means given each draw of the parameters, which are in ``posterior``. Stochastic volatility
        adds the future's ``error_scale`` or ``shock_scale``, which conditions on variables update.
        With that or with fat tails, the means are simulated: average them over the draws.

    Warns
    -----
    UserWarning
        If the scenario is over-determined, an argument has no effect, the future volatility is
        assumed, ranges move the means of uncertain targets, or feedback drives the forecast.
    SamplingWarning
        If the Gibbs sampler is unreliable, or after Ctrl-C, which returns the finished draws.

    References
    ----------
    Antolín-Díaz, Petrella and Rubio-Ramírez (2021).
    """
    result, listed = read(post), condition_list(conditions)
    design, sizes = result.design, result.posterior.sizes
    shape = (
        sizes[CHAIN] if chains is None else whole_number(chains, "chains"),
        sizes[DRAW] if draws is None else whole_number(draws, "draws"),
    )
    horizon = whole_number(horizon, "horizon")
    require_room("The forecast", (max(result.size, shape[0] * shape[1]), horizon, design.n, 8))
    tune = None if tune is None else whole_number(tune, "tune", 0)
    position(method, METHODS, "method")
    window = make_window(result, horizon, origin, exog, volatility)
    system = make_system(
        window,
        result.named if result.identified else (),
        listed,
        driving=driving,
        non_driving=non_driving,
        uncertainty=uncertainty,
        background=background,
        weights=weights,
        solver=solver,
    )
    if system.ranges and structure_of(result).tails is not None:
        raise ValueError(
            "Ranges need normal errors. Forecast without them, and keep the draws that lie within."
        )
    changed = {
        "driving": driving is not None,
        "non_driving": non_driving is not None,
        "uncertainty": system.uncertainty != NONE,
        "background": system.silent,
        "solver": system.kalman,
        "tune": tune is not None,
        "method": method != "auto",
        "restrictions": restrictions is not None,
    }
    given, resized = [name for name in changed if changed[name]], (draws, chains) != (None, None)
    obstacle = _why_no_gibbs(result, system, feedback, given, resized)
    warn_of_unused(system, given, is_restricted(result), obstacle)
    identification = None
    if is_restricted(result) and not obstacle:
        identification = identification_of(post, result, restrictions)
    if system.revises and is_restricted(result):
        kept = restrictions_on_the_data(post, result, identification[0] if identification else None)
        system = dataclasses.replace(system, restrictions=kept)

    attrs = {
        "conditions": "\n".join(map(repr, listed)),
        "driving": ", ".join(system.drivers) or ("all" if system.driving.all() else "none"),
        "uncertainty": system.uncertainty,
        "background": background,
        "origin": design.calendar.label(window.origin),
        "feedback": int(not obstacle),
    }
    settings = attrs, shape, tune, method, system, restrictions
    structure, wanted = structure_of(result), shape[0] * shape[1]
    shocks = result.shocks if result.identified else shock_labels((), design.n)
    with resuming(checkpoint, result.content, random_seed, settings) as (journal, seed):
        execution = Execution(None, cores, executor, flag(progressbar, "progressbar"), journal)
        if obstacle:
            drawn = draw_each(structure, system, seed, execution)
            attrs["sampler"] = f"one future for each draw: {obstacle}"
        else:
            draw_future(system, structure[:_TRIAL], stream(seed, "trial"))
            drawn, attrs["sampler"] = draw_with_feedback(
                result, system, identification, shape, tune, method, seed, execution
            )
    y, posterior = drawn["y"], result.posterior
    if interrupted := len(y) < wanted:
        attrs["sampler"] = f"{attrs['sampler']}; interrupted"
        warn(
            f"The forecast was interrupted after {len(y):,} of {wanted:,} draws, which it holds as "
            "one chain. Run it again for all of them; with checkpoint=, a run goes on where it "
            "stopped."
        )
    if not obstacle:
        parameters = {name: drawn[name] for name in ("B", *design.latent, ORIGIN) if name in drawn}
        parameters["Sigma"] = drawn["impact"] @ drawn["impact"].mT
        parameters |= {"impact": drawn["impact"]} if result.identified else {}
        posterior = posterior_group(design, 1 if interrupted else shape[0], parameters, shocks)
        posterior.attrs = result.posterior.attrs | posterior.attrs
        posterior = marked(posterior) if design.by_shock else posterior
        if (continuation := read_continuation(result, edited=True)) is not None:
            posterior = continuation.completed(posterior, drawn.get(FREE), result.posterior)
    else:
        posterior = output.first_draws(posterior, len(y)) if interrupted else posterior
        if system.revises:
            old = posterior[MISSING].transpose(CHAIN, DRAW, ...)
            posterior = posterior.assign(
                {MISSING: old.copy(data=drawn[MISSING].reshape(old.shape))}
            )
    predictions = output.predictions_group(system, drawn, posterior, shocks)
    predictions.attrs |= attrs | {"random_seed": str(seed)}
    missing = Result({}, posterior, design).latent().get(MISSING)
    output.warn_of_faults(system, predictions, missing)
    if system.informative and not (obstacle or interrupted or system.plain_conditioning):
        output.warn_of_drift(system, y, yardstick(structure, system, seed, execution, False))
    if not system.unconditional:
        y = yardstick(structure, system.without_conditions(), seed, execution, interrupted)
    groups = {"predictions": predictions, "scenario": output.scenario_group(system, y)}
    return assemble(groups | {"posterior": posterior, **data_groups(design)})


def _why_no_gibbs(
    result: Result, system: System, feedback: bool | None, given: Sequence[str], resized: bool
) -> str:
    """Say why each draw of the result simply gets one future, or nothing if that is not so."""
    obstacle = obstacle_to_feedback(result, system, "restrictions" in given, feedback is not None)
    asks_for_gibbs = resized or bool({"tune", "method", "restrictions"} & set(given))
    if feedback is not None and not flag(feedback, "feedback"):
        obstacle = "feedback=False"
    elif system.unconditional and feedback is None:
        obstacle = "there are no conditions"
    elif not (system.unconditional or system.informative or asks_for_gibbs):
        obstacle = "conditions on shocks alone say nothing of the parameters"
    elif obstacle and feedback:
        raise ValueError(
            f"The scenario cannot update the parameters: {obstacle}. Use feedback=False."
        )
    if obstacle and resized:
        raise ValueError(
            f"draws and chains belong to the Gibbs sampler, which is not used here ({obstacle}). "
            "Leave them out, and select draws of post to get fewer forecasts."
        )
    return obstacle
