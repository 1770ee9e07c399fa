"""Finding where the free variables lie, and how widely, before any draw is made."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

LogDensity = Callable[[np.ndarray], np.ndarray]

# Each coordinate's unit is the longest of these steps that bends the log density by under one.
# A steady state is in the units of the data, which may be anything from yen to a daily rate.
_UNITS = 10.0 ** np.arange(-18, 18.5, 0.5)
# In those units: the differences for slopes and for curvatures, and the slope that counts as none.
_FOR_SLOPE, _FOR_CURVATURE, _FLAT = 1e-3, 0.5, 0.02
_ITERATIONS = 60  # the warm-up mends whatever is left
_WIDEST = 5  # units; a direction without curvature gets this spread
_OUTSIDE = 1e12  # stands for an infinite loss, which the optimiser could not step back from


class Mode(NamedTuple):
    """A local maximum, the covariance of its normal approximation, and that one's log mass."""

    centre: np.ndarray
    covariance: np.ndarray
    log_mass: float


def _units(log_density: LogDensity, point: np.ndarray) -> np.ndarray:
    units, here = np.full(len(point), _UNITS[0]), log_density(point[None])[0]
    # Bisection on the list of units, for all coordinates in one batch.
    low, high = np.zeros(len(point), int), np.full(len(point), len(_UNITS))
    while (high - low > 1).any():
        middle = (low + high) // 2
        steps = np.diag(_UNITS[middle])
        with np.errstate(invalid="ignore"):
            sides = log_density(point + np.vstack([steps, -steps])).reshape(2, -1)
            gentle = np.abs(sides.sum(axis=0) - 2 * here) < 1
        low, high = np.where(gentle, middle, low), np.where(gentle, high, middle)
        units = _UNITS[low]
    return units


def find_mode(log_density: LogDensity, start: np.ndarray) -> Mode:
    """Climb from a point of positive density, with differences in place of gradients."""
    d, units = len(start), _units(log_density, start)
    probes = _FOR_SLOPE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_density(start + units * (z + probes))
        if not np.isfinite(logs).all():
            return _OUTSIDE, np.zeros(d)
        return -logs[0], (logs[d + 1 :] - logs[1 : d + 1]) / (2 * _FOR_SLOPE)

    options = {"gtol": _FLAT, "maxiter": _ITERATIONS}
    centre = start + units * minimize(loss, np.zeros(d), jac=True, method="BFGS", options=options).x
    units = _units(log_density, centre)
    rows, columns = np.triu_indices(d, 1)
    steps = _FOR_CURVATURE * np.vstack([np.eye(d), np.eye(d)[rows] + np.eye(d)[columns]])
    logs = log_density(centre + units * np.vstack([np.zeros(d), steps, -steps]))
    with np.errstate(invalid="ignore"):
        bends = (2 * logs[0] - logs[1:].reshape(2, -1).sum(axis=0)) / _FOR_CURVATURE**2
        curvature = np.diag(bends[:d])
        curvature[rows, columns] = (bends[d:] - bends[rows] - bends[columns]) / 2
    if not np.isfinite(curvature).all():
        curvature = np.eye(d)
    values, vectors = np.linalg.eigh(curvature, "U")
    values = np.maximum(values, _WIDEST**-2)
    covariance = (vectors / values) @ vectors.T * np.outer(units, units)
    return Mode(centre, covariance, logs[0] + np.log(units).sum() - np.log(values).sum() / 2)
