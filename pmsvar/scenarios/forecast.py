"""The public way to forecasts and scenarios."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsvar.identification.checkpoint import resuming
from pmsvar.identification.choice import METHODS
from pmsvar.identification.execution import Effort
from pmsvar.kernels.threads import serial_blas
from pmsvar.restrictions.plan import Restrictions
from pmsvar.restrictions.structure import structure_of
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.labels import CHAIN, DRAW, shock_labels
from pmsvar.results.reading import read
from pmsvar.scenarios import output
from pmsvar.scenarios.conditions import Condition, condition_list
from pmsvar.scenarios.drawing import draw_each, draw_with_feedback, obstacle_to_feedback
from pmsvar.scenarios.feedback import identification_of
from pmsvar.scenarios.outlook import make_outlook
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import make_system
from pmsvar.tables.arguments import RandomSeed, flag, position, stream, whole_number
from pmsvar.tables.limits import require_room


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
        `Path`, `ShockPath`, `Average`, `Sum`, `Combination` and `Range`.
    driving, non_driving : str or list of str, optional
        The shocks that bring the conditions about, or those that do not; by default all do.
        ``"unidentified"`` stands for all shocks without a name.
    uncertainty : {"none", "unconditional", "mean_only"} or matrix, default "none"
        The targets hold exactly; or they vary as in the unconditional forecast, independently of
        the non-driving shocks; or only the shocks' means move; or this is their covariance. With
        exact targets the KL divergence is infinite and the plausibility is 1.
    background : {"standard_normal", "zero"}, default "standard_normal"
        The non-driving shocks. Setting them to zero understates the uncertainty.
    weights : list of float, optional
        For each condition, the weight of its squared misses if not all can hold. A non-driving
        shock's squared move has the weight 1.
    feedback : bool, optional
        True lets the scenario update the parameters, by a Gibbs sampler. False draws one future
        for each draw of ``post``, in their order. By default it is True where there are conditions
        and the prior allows it; ``predictions.attrs["feedback"]`` says which was used.
    exog : pandas.DataFrame or dict, optional
        Future values of the exogenous regressors, by date or by step.
    volatility : float, list, dict or "last", optional
        The errors' scale by step or date; ``"last"`` holds each draw's scale at the origin. Steps
        inside the sample have its own scale by default. Later ones have 1 if most of the sample
        does, and else the sample's last scale; both warn unless the sample ends at 1.
    origin : date, optional
        The last observation to use as history; by default the sample's last.
    draws, chains : int, optional
        With feedback, the draws in each chain and the number of chains; by default as in ``post``.
    tune : int, optional
        With feedback, the iterations to discard: by default 25, or 6 where step 1 is MCMC.
    method : {"auto", "accept_reject", "mcmc"}, default "auto"
        With feedback, how the structural parameters are drawn.
    restrictions : list of Restriction, optional
        Those of ``post``. Feedback needs them if they include a `Custom` rule.
    solver : {"direct", "kalman"}, default "direct"
        The Kalman smoother gives the same draws more slowly, and serves as a check.
    random_seed, cores, executor, checkpoint, progressbar
        As in `identify`. A checkpoint keeps the finished chains of the Gibbs sampler.

    Returns
    -------
    InferenceData
        ``predictions`` has ``y``, ``shocks``, ``kl`` and ``plausibility``, and by how much each
        target's mean is missed in ``miss``. Without ranges, ``y_mean`` and ``shocks_mean`` are the
        means given each draw of the parameters, which are in ``posterior``.

    Warns
    -----
    UserWarning
        If the scenario is over-determined.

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
    outlook = make_outlook(result, horizon, origin, exog, volatility)
    system = make_system(
        outlook,
        result.named if result.identified else (),
        listed,
        driving=driving,
        non_driving=non_driving,
        uncertainty=uncertainty,
        background=background,
        weights=weights,
        solver=solver,
    )
    if system.ranges and np.isfinite(structure_of(result).df).all():
        raise ValueError(
            "Ranges need normal errors. Forecast without them, and keep the draws that lie within."
        )
    obstacle = obstacle_to_feedback(result, system, restrictions is not None, feedback is not None)
    if feedback is None:
        obstacle = "there are no conditions" if system.unconditional else obstacle
    elif not flag(feedback, "feedback"):
        obstacle = "feedback=False"
    elif obstacle:
        raise ValueError(
            f"The scenario cannot update the parameters: {obstacle}. Use feedback=False."
        )
    if obstacle and (draws, chains) != (None, None):
        raise ValueError(
            f"draws and chains belong to the Gibbs sampler, which is not used here ({obstacle}). "
            "Leave them out, and select draws of post to get fewer forecasts."
        )

    attrs = {
        "conditions": "\n".join(map(repr, listed)),
        "driving": ", ".join(system.drivers) or ("all" if system.driving.all() else "none"),
        "uncertainty": system.uncertainty,
        "background": background,
        "origin": design.calendar.label(outlook.origin),
        "feedback": int(not obstacle),
    }
    given = (
        outlook.held,
        outlook.held_throughout,
        system.root,
        system.weights,
        outlook.regressors,
        outlook.volatility,
    )
    settings = attrs, horizon, shape, tune, method, solver, [np.asarray(a).tolist() for a in given]
    with resuming(checkpoint, result, random_seed, settings) as (journal, seed):
        effort = Effort(None, cores, executor, flag(progressbar, "progressbar"), journal)
        shocks = result.shocks if result.identified else shock_labels((), design.n)
        if obstacle:
            drawn, posterior = draw_each(result, system, seed, effort), result.posterior
            attrs["sampler"] = f"one future for each draw: {obstacle}"
        else:
            Solver(system, structure_of(result)[:16]).draw(stream(seed, "trial"))  # fail early
            identification = (
                identification_of(post, result, restrictions) if result.identified else None
            )
            drawn, used = draw_with_feedback(
                result, system, identification, shape, tune, method, seed, effort
            )
            parameters = {name: drawn[name] for name in ("B", *design.latent)}
            parameters["Sigma"] = drawn["impact"] @ drawn["impact"].mT
            parameters |= {"impact": drawn["impact"]} if result.identified else {}
            posterior = posterior_group(design, shape[0], parameters, shocks)
            posterior.attrs = result.posterior.attrs | posterior.attrs
            attrs["sampler"] = f"Gibbs, with {used} draws of the parameters"
        plain = (
            drawn
            if system.unconditional
            else draw_each(result, system.without_conditions(), seed, effort)
        )
    predictions = output.predictions_group(system, drawn, posterior, shocks)
    predictions.attrs |= attrs | {"random_seed": str(seed)}
    output.warn_of_faults(system, predictions)
    groups = {"predictions": predictions, "scenario": output.scenario_group(system, plain["y"])}
    return assemble(groups | {"posterior": posterior, **data_groups(design)})
