"""A scenario's draws as a result, and its warnings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.identification.walkers import Arrays
from pmsvar.kernels.plausibility import calibrate, mode
from pmsvar.results.bridge import InferenceData, groups_of, largest_r_hat
from pmsvar.results.faults import warn
from pmsvar.results.labels import CHAIN, DRAW, HORIZON, SERIES, SHOCK, TIME, with_variable
from pmsvar.scenarios.feedback import ABSURD, absurd
from pmsvar.scenarios.system import System

Statistic = Callable[[xr.DataArray], xr.DataArray] | xr.DataArray

CONDITION = "condition"
_DIMS = {"y": (HORIZON, SERIES), "shocks": (HORIZON, SHOCK), "kl": (), "miss": (CONDITION,)}


def _step_coords(system: System) -> dict[str, Any]:
    outlook = system.outlook
    return {
        HORIZON: np.arange(1, outlook.horizon + 1),
        TIME: (HORIZON, outlook.calendar.stamps.values),
        SERIES: list(outlook.design.variables),
    }


def predictions_group(
    system: System, drawn: Arrays, posterior: xr.Dataset, shocks: Sequence[str]
) -> xr.Dataset:
    """Label the futures, one for each draw of ``posterior``."""
    shape = posterior.sizes[CHAIN], posterior.sizes[DRAW]
    variables = {
        name: ((CHAIN, DRAW, *_DIMS[kind]), values.reshape(*shape, *values.shape[1:]))
        for name, values in drawn.items()
        if (kind := name.removesuffix("_mean")) in _DIMS and values.size
    }
    q = calibrate(drawn["kl"], system.driving.size)
    variables["plausibility"] = ((CHAIN, DRAW), q.reshape(shape))
    coords = {dim: posterior[dim].values for dim in (CHAIN, DRAW)} | {SHOCK: list(shocks)}
    if system.targets:
        coords[CONDITION] = [row.label for row in system.targets]
    dataset = with_variable(xr.Dataset(variables, coords | _step_coords(system)))
    return dataset.assign_attrs(plausibility_mode=mode(q))


def scenario_group(system: System, unconditional: np.ndarray) -> xr.Dataset:
    """Record what a figure shows beside the fan: paths, ranges and the unconditional median."""
    marks = {name: np.full(unconditional.shape[1:], np.nan) for name in ("path", "lower", "upper")}
    for row in system.rows:
        if (cell := row.cell(system.outlook.design.n)) is not None:
            limits = (
                {"path": row.lower} if row.equality else {"lower": row.lower, "upper": row.upper}
            )
            for name, value in limits.items():
                marks[name][cell] = value if np.isfinite(value) else np.nan
    marks["unconditional_median"] = np.median(unconditional, axis=0)
    variables = {name: ((HORIZON, SERIES), values) for name, values in marks.items()}
    return with_variable(xr.Dataset(variables, _step_coords(system)))


def read_predictions(idata: InferenceData) -> xr.Dataset:
    """Open the futures of a forecast."""
    predictions = groups_of(idata).get("predictions", xr.Dataset())
    if "y" not in predictions or HORIZON not in predictions.dims:
        raise ValueError("This result holds no forecast. Make one with sv.forecast(post, horizon).")
    return predictions


def evaluate(statistic: Statistic, predictions: xr.Dataset, name: str) -> np.ndarray:
    """Compute a user's statistic for each draw, flat."""
    values = statistic(predictions["y"]) if callable(statistic) else statistic
    sizes = {dim: predictions.sizes[dim] for dim in (CHAIN, DRAW)}
    if not isinstance(values, xr.DataArray) or dict(values.sizes) != sizes:
        raise ValueError(
            f"{name!r} must give one value for each chain and draw, as does "
            "lambda y: y.sel(variable='gdp', horizon=[1, 2]).mean('horizon'); it gave "
            f"{getattr(values, 'dims', type(values).__name__)}."
        )
    if any(dim in values.indexes and not values[dim].equals(predictions[dim]) for dim in sizes):
        try:
            values = values.sel({dim: predictions[dim] for dim in sizes if dim in values.indexes})
        except KeyError:
            raise ValueError(
                f"{name!r} belongs to other draws than the forecast. Give a function of y."
            ) from None
    flat = values.transpose(CHAIN, DRAW).values.ravel().astype(float)
    if not np.isfinite(flat).all():
        raise ValueError(f"{name!r} gives NaN or infinite values. Check its horizons and formula.")
    return flat


def warn_of_faults(system: System, predictions: xr.Dataset) -> None:
    """Warn of conditions that are missed, of absurd shocks and of chains that disagree."""
    if "miss" in predictions:
        misses = np.abs(predictions["miss"].values).reshape(-1, len(system.targets))
        if (missed := misses.any(axis=1)).any():
            typical = np.median(misses[missed], axis=0)
            warn(
                f"The scenario is over-determined in {_share(missed)} of the draws: the driving "
                "shocks cannot meet all the conditions, so this is the least-squares compromise, "
                "in which the other shocks also move. The largest median miss there is "
                f"{typical.max():.3g}, of {system.targets[int(typical.argmax())].label}; "
                "predictions.miss has them all. Drop conditions, add driving shocks or set "
                "weights.",
                UserWarning,
            )
    if not predictions.attrs["feedback"]:
        return
    if (wild := absurd(system, predictions["shocks"].values)).mean() > 0.05:
        warn(
            f"In {_share(wild)} of the draws the scenario needs a shock of over {ABSURD} standard "
            "deviations. They are in the forecast, but did not update the parameters. Restrict the "
            "driving shocks to move the conditioned variables, or shorten the path."
        )
    last = predictions["y"].isel({HORIZON: -1}).values
    last = last / system.outlook.units[: last.shape[2]]
    if last.shape[1] >= 100:
        ranks = last.reshape(-1, last.shape[2]).round(7).argsort(0).argsort(0).reshape(last.shape)
        free = xr.Dataset(
            {"y": ((CHAIN, DRAW, SERIES), ranks[..., last.std(axis=(0, 1)) > 1e-6] * 1.0)}
        )
        if free.sizes[SERIES] and (r_hat := largest_r_hat(free)) > 1.1:
            warn(
                f"The Gibbs chains disagree (R-hat {r_hat:.2f}). Raise tune and draws, or use "
                "feedback=False."
            )


def _share(flags: np.ndarray) -> str:
    return "all" if flags.all() else f"{100 * flags.mean():.3g}%"
