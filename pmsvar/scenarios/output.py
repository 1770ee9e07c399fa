"""A scenario's draws as a result, and its warnings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW, HORIZON, SERIES, SHOCK, TIME, with_variable
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.kernels.conditioning.plausibility import calibrate, mode
from pmsvar.results.bridge import InferenceData, groups_of, largest_r_hat
from pmsvar.scenarios.system import NONE, System, dense_weights
from pmsvar.scenarios.volatility import ABSURD, FUTURE_SCALE, absurd

Statistic = Callable[[xr.DataArray], xr.DataArray] | xr.DataArray

CONDITION = "condition"
# A shift of this many standard deviations is plain to see in a fan chart.
_VISIBLE_SHIFT = 0.25
# One of this many takes a median most of the way to the edge of the 68% band.
_LARGE_SHIFT = 0.5
_STANDARD_ERRORS = 3  # allowed on top of either, so that Monte Carlo error does not warn
_FEW_DRAWS = 100  # below this, a band's width or an R-hat is too noisy to warn by
_RARE = 0.05  # a share of draws with absurd shocks that lies outside even a 90% band
_LARGEST_R_HAT = 1.1  # Gelman and Rubin's limit; a stricter one would warn of noise in short runs
_NO_SPREAD = 1e-6  # in a variable's own units, a spread that is only rounding error
_DIGITS = 7  # to which values are rounded before ranking, so that rounding errors tie
# The attributes that tell two scenarios apart. az.concat marks those in which its results differ.
_DEFINING = ("conditions", "driving", "uncertainty", "background", "origin", "feedback")
_DIMS = {"y": (HORIZON, SERIES), "shocks": (HORIZON, SHOCK), "kl": (), "miss": (CONDITION,)}


def _step_coords(system: System) -> dict[str, Any]:
    window = system.window
    return {
        HORIZON: np.arange(1, window.horizon + 1),
        TIME: (HORIZON, window.calendar.stamps.values),
        SERIES: list(window.design.variables),
    }


def first_draws(posterior: xr.Dataset, size: int) -> xr.Dataset:
    """Keep the first draws, counted through the chains, as one chain."""
    chain, draw = np.divmod(np.arange(size), posterior.sizes[DRAW])
    picks = {CHAIN: xr.DataArray(chain, dims="kept"), DRAW: xr.DataArray(draw, dims="kept")}
    kept = posterior.drop_vars([CHAIN, DRAW], errors="ignore").isel(picks).rename(kept=DRAW)
    return kept.assign_coords({DRAW: np.arange(size)}).expand_dims({CHAIN: [0]})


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
    if name := system.window.design.stochastic:
        scale = drawn[FUTURE_SCALE].reshape(*shape, *drawn[FUTURE_SCALE].shape[1:])
        variables[name] = (CHAIN, DRAW, HORIZON, SHOCK)[: scale.ndim], scale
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
        if (cell := row.cell(system.window.design.n)) is not None:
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
    if any(f"combined_{key}" in predictions.attrs for key in _DEFINING):
        raise ValueError("This result joins different scenarios. Compare them in a dict instead.")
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


def warn_of_faults(system: System, predictions: xr.Dataset, missing: Any) -> None:
    """Warn of conditions that are missed, of absurd shocks and of chains that disagree.

    ``missing`` holds the flat draws of any missing values.
    """
    if "miss" in predictions:
        misses = np.abs(predictions["miss"].values).reshape(-1, len(system.targets))
        if (missed := misses.any(axis=1)).any():
            typical = np.median(misses[missed], axis=0)
            warn(
                f"The scenario is over-determined in {_share(missed)} of the draws: the driving "
                "shocks cannot meet all the conditions, so this is the least-squares compromise, "
                "in which the other shocks also move. The largest median miss there is "
                f"{typical.max():.3g}, of {system.targets[int(typical.argmax())].label}; "
                "predictions.miss has them all. It depends on the variables' units. Drop "
                "conditions, add driving shocks or set weights.",
                UserWarning,
            )
    if system.ranges and system.targets and system.uncertainty != NONE:
        _warn_of_truncated_targets(system, predictions, missing)
    if not predictions.attrs["feedback"]:
        return
    if (wild := absurd(system, predictions["shocks"].values)).mean() > _RARE:
        warn(
            f"In {_share(wild)} of the draws the scenario needs a shock of over {ABSURD} standard "
            "deviations. They are in the forecast, but did not update the parameters. Restrict the "
            "driving shocks to move the conditioned variables, or shorten the path."
        )
    last = predictions["y"].isel({HORIZON: -1}).values
    last = last / system.window.units[: last.shape[2]]
    if last.shape[1] >= _FEW_DRAWS:
        ranks = stats.rankdata(last.reshape(-1, last.shape[2]).round(_DIGITS), axis=0)
        ranks = ranks.reshape(last.shape)
        free = xr.Dataset(
            {"y": ((CHAIN, DRAW, SERIES), ranks[..., last.std(axis=(0, 1)) > _NO_SPREAD])}
        )
        if free.sizes[SERIES] and (r_hat := largest_r_hat(free)) > _LARGEST_R_HAT:
            warn(
                f"The Gibbs chains disagree (R-hat {r_hat:.2f}). Raise tune and draws, or use "
                "feedback=False."
            )


def _warn_of_truncated_targets(system: System, predictions: xr.Dataset, missing: Any) -> None:
    both = np.concatenate([predictions[name].values for name in ("y", "shocks")], axis=-1)
    values = np.tensordot(both, dense_weights(system.targets, system.window), ([2, 3], [1, 2]))
    values = (values - predictions["miss"].values).reshape(-1, len(system.targets))
    for k, row in enumerate(system.targets):
        values[:, k] += row.of_past(missing)
    asked, units = np.array([(row.lower, row.unit(system.window)) for row in system.targets]).T
    shifts = np.abs(values.mean(axis=0) - asked) / np.maximum(
        values.std(axis=0), _NO_SPREAD * units
    )
    usual = stats.t.isf(stats.norm.sf(_STANDARD_ERRORS), len(values) - 1) / np.sqrt(len(values))
    if shifts.max() > _VISIBLE_SHIFT + usual:
        worst = int(shifts.argmax())
        warn(
            f"The ranges cut off part of the uncertain targets' distribution, which moves their "
            f"means: {system.targets[worst].label} averages {values[:, worst].mean():.3g}, not "
            f"{asked[worst]:g}. Move the target, or give it a smaller covariance in uncertainty.",
            UserWarning,
        )


def warn_of_drift(system: System, y: np.ndarray, without_feedback: np.ndarray) -> None:
    """Warn where a structural or uncertain scenario owes much to its effect on the parameters."""
    if min(len(y), len(without_feedback)) < _FEW_DRAWS:
        return
    low, before, high = np.quantile(without_feedback, [0.16, 0.5, 0.84], axis=0)
    after, units = np.median(y, axis=0), system.window.units[: y.shape[2]]
    shifts = np.abs(after - before) / np.maximum((high - low) / 2, _NO_SPREAD * units)
    error = np.sqrt(np.pi / 2 * (1 / len(y) + 1 / len(without_feedback)))  # of a normal's median
    if shifts.max() > _LARGE_SHIFT + _STANDARD_ERRORS * error:
        cell = step, column = np.unravel_index(shifts.argmax(), shifts.shape)
        warn(
            f"Feedback moves the median of {system.window.design.variables[column]} at "
            f"{system.window.calendar.label(int(step))} from {before[cell]:.3g} to "
            f"{after[cell]:.3g}. The parameters were estimated anew as if the scenario's large "
            "driving shocks had been observed. For a what-if question, use feedback=False.",
            UserWarning,
        )


def _share(flags: np.ndarray) -> str:
    return "all" if flags.all() else f"{100 * flags.mean():.3g}%"
