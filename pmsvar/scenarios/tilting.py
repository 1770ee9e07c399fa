"""Entropic tilting: reweighing a sample of forecasts to meet conditions on its moments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.special import logsumexp

from pmsvar.checks.arguments import number
from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW, HORIZON, SHOCK, is_reserved
from pmsvar.kernels.conditioning.plausibility import calibrate
from pmsvar.kernels.diagnostics.resampling import kish_size, systematic
from pmsvar.likelihoods.future import FutureScale
from pmsvar.parallel.seeds import RandomSeed, entropy, stream
from pmsvar.results.bridge import InferenceData, assemble, groups_of, pareto_k
from pmsvar.results.reading import read
from pmsvar.scenarios.conditions import Condition, rows_of
from pmsvar.scenarios.output import CONDITION, Statistic, evaluate, read_predictions
from pmsvar.scenarios.window import ForecastWindow

Moment = Condition | tuple[Statistic, float]
# A tilt warns if it is worth fewer draws than this, and also less than this share of the forecast.
# The second keeps a small forecast from being blamed on the tilt.
_FEW_DRAWS, _FEW_LEFT = 100, 0.25
# A moment that is met to round-off in every draw needs no tilt. The round-off is relative to the
# wanted mean, or absolute if that is zero. A condition's is relative to its unit, and larger, since
# the forecast's solver met it only to its own accuracy.
_MEAN_ROUND_OFF, _ZERO_ROUND_OFF, _CONDITION_ROUND_OFF = 1e-10, 1e-12, 1e-8
_DEPENDENT = 1e-9  # a singular value of the scaled moments that means one follows from the others
# The dual is convex and Newton's method converges fast, so these end it only at a solution or where
# there is none. A moment that then misses by more, in its root mean square, cannot be met.
_GRADIENT_TOLERANCE, _MOST_ITERATIONS, _MISSED = 1e-10, 200, 1e-6


def tilt(
    forecast: InferenceData, moments: Moment | Sequence[Moment], *, random_seed: RandomSeed = None
) -> InferenceData:
    """Reweigh forecasts as little as possible, in relative entropy, to give them chosen means.

    Parameters
    ----------
    forecast : InferenceData
        The result of `forecast`; it is left untouched.
    moments : list
        Each entry is a condition such as `Path` or `Average`, whose values become means; or a pair
        of a statistic and its mean. A statistic is a function of ``predictions.y`` that gives a
        number or a bool for each draw, so it can set variances and probabilities too.
    random_seed : int or numpy.random.Generator, optional
        Fixes the resampling.

    Returns
    -------
    InferenceData
        The forecasts and their parameters, resampled to equal weights, which meets the moments up
        to the noise of resampling. The group ``tilting`` has the exact ``weight`` of each original
        draw, the ``multiplier`` of each moment, ``effective_size`` and ``pareto_k``, and the ``kl``
        and ``plausibility`` of the tilt itself. Those of ``predictions`` are the same, or NaN if
        the forecast had conditions before.

    References
    ----------
    Robertson, Tallman and Whiteman (2005).
    """
    predictions = read_predictions(forecast)
    if "tilted" in predictions.attrs:
        raise ValueError(
            "This forecast is already tilted, and a second tilt would undo the first. Tilt the "
            "original, with all the moments in one list."
        )
    single = isinstance(moments, Condition) or (
        isinstance(moments, tuple) and len(moments) == 2 and np.isscalar(moments[1])
    )
    entries: Any = [moments] if single else moments
    gaps = [
        gap for k, entry in enumerate(entries) for gap in _gaps(entry, k, forecast, predictions)
    ]
    if not gaps:
        raise ValueError("The list of moments is empty. Give at least one.")
    labels = [label for label, _ in gaps]
    log_weight, multipliers = _solve(np.column_stack([values for _, values in gaps]), labels)

    weights, sample = np.exp(log_weight), {dim: predictions[dim].values for dim in (CHAIN, DRAW)}
    shape, size = tuple(map(len, sample.values())), kish_size(weights)
    kl = max(float(weights @ log_weight + np.log(len(weights))), 0.0)
    if size < min(_FEW_DRAWS, _FEW_LEFT * len(weights)):
        warn(
            f"The tilted forecast is worth only {size:.0f} of {len(weights):,} draws. Forecast "
            "with more draws, or impose the means with sv.forecast(..., uncertainty='mean_only')."
        )
    picks = systematic(weights, len(weights), stream(entropy(random_seed), "tilt").uniform())
    groups = groups_of(forecast)
    for name in ("predictions", "posterior"):
        groups[name] = _resample(groups[name], picks)
    # These describe a draw's own distribution, which tilting does not keep.
    stale = ["y_mean", "shocks_mean", "miss", CONDITION]
    tilted = groups["predictions"].drop_vars(stale, errors="ignore")
    # The divergences of a scenario and of a tilt on top of it do not add up to that of both.
    total = np.nan if predictions.attrs["conditions"] or predictions["kl"].any() else kl
    q = float(calibrate(np.array(total), predictions["y"][0, 0].size))
    for name, value in {"kl": total, "plausibility": q}.items():
        tilted[name] = xr.full_like(tilted[name], value)
    tilted.attrs = predictions.attrs | {"tilted": "\n".join(labels), "plausibility_mode": q}
    groups["predictions"] = tilted
    groups["tilting"] = xr.Dataset(coords=sample | {"moment": labels}).assign(
        weight=((CHAIN, DRAW), weights.reshape(shape)),
        multiplier=("moment", multipliers),
        effective_size=size,
        pareto_k=pareto_k(log_weight),
        kl=kl,
        plausibility=calibrate(np.array(kl), predictions["y"][0, 0].size),
    )
    return assemble(groups)


def _gaps(
    entry: Any, k: int, forecast: InferenceData, predictions: xr.Dataset
) -> list[tuple[str, np.ndarray]]:
    """Give each draw's statistics less their wanted means."""
    if not isinstance(entry, Condition):
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise TypeError(
                f"A moment is a condition such as sv.Path, or a pair of a function of y and its "
                f"mean; got {entry!r}."
            )
        label, mean = f"moment {k + 1}", number(entry[1], "A mean")
        gaps = evaluate(entry[0], predictions, label) - mean
        return [(label, _unless_met(gaps, _MEAN_ROUND_OFF * abs(mean) or _ZERO_ROUND_OFF))]
    result, horizon = read(forecast), predictions.sizes[HORIZON]
    design = result.design
    origin = design.row(predictions.attrs["origin"])
    dates = design.calendar.periods(origin + 1, horizon)
    window = ForecastWindow(design, origin, dates, np.empty(0), FutureScale.ordinary(horizon))
    named = [name for name in predictions[SHOCK].values.tolist() if not is_reserved(name)]
    values = np.concatenate([predictions[name].values for name in ("y", "shocks")], axis=-1)
    values, rows = values.reshape(-1, *values.shape[2:]), rows_of(entry, window, named)
    if not all(row.equality for row in rows):
        raise ValueError(
            f"{entry!r} is a range, not a mean. Give its probability, as in "
            "(lambda y: y.sel(variable='rate', horizon=4) > 0, 0.9)."
        )
    found = []
    for row in rows:
        gaps = np.sum([w * values[:, t, i] for t, i, w in row.terms], axis=0) - row.lower
        gaps += row.of_past(result.flat(MISSING) if row.past else None)
        found.append((row.label, _unless_met(gaps, _CONDITION_ROUND_OFF * row.unit(window))))
    return found


def _unless_met(gaps: np.ndarray, round_off: float) -> np.ndarray:
    """Give zeros for a moment that holds in every draw."""
    return gaps if np.abs(gaps).max() > round_off else np.zeros_like(gaps)


def _solve(gaps: np.ndarray, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the dual, log mean exp(gaps @ multipliers), in whitened coordinates."""
    for label, column in zip(labels, gaps.T, strict=True):
        if column.any() and not column.min() < 0 < column.max():
            raise ValueError(
                f"All draws lie on one side of the target for {label}, so no weights can meet it. "
                "Move the target, forecast with more draws, or impose it with sv.forecast."
            )
    scale = np.where(gaps.any(axis=0), np.sqrt((gaps**2).mean(axis=0)), np.inf)
    _, S, Vt = np.linalg.svd(gaps / scale / np.sqrt(len(gaps)), full_matrices=False)
    whiten = (Vt[S > _DEPENDENT] / S[S > _DEPENDENT, None] / scale).T
    z = gaps @ whiten

    def log_weights(x: np.ndarray) -> np.ndarray:
        return z @ x - logsumexp(z @ x)

    def gradient(x: np.ndarray) -> np.ndarray:
        return np.exp(log_weights(x)) @ z

    def hessian(x: np.ndarray) -> np.ndarray:
        return (z.T * np.exp(log_weights(x))) @ z - np.outer(gradient(x), gradient(x))

    x = np.zeros(z.shape[1])
    if len(x):
        options = {"gtol": _GRADIENT_TOLERANCE, "maxiter": _MOST_ITERATIONS}
        x = minimize(
            lambda x: logsumexp(z @ x),
            x,
            method="trust-exact",
            jac=gradient,
            hess=hessian,
            options=options,
        ).x
    if np.abs(gradient(x)).max(initial=0) > _MISSED:
        raise ValueError(
            "No weights on these draws meet all the moments at once. Drop some, forecast with more "
            "draws, or impose the means with sv.forecast(..., uncertainty='mean_only')."
        )
    return log_weights(x), whiten @ x


def _resample(group: xr.Dataset, picks: np.ndarray) -> xr.Dataset:
    chosen = {}
    for name, array in group.data_vars.items():
        own = array.transpose(CHAIN, DRAW, ...)
        chosen[name] = own.dims, own.values.reshape(len(picks), -1)[picks].reshape(own.shape)
    return group.assign(chosen)
