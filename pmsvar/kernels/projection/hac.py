"""Long-run variances with Bartlett's kernel, and confidence sets by inverting a test."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq, minimize_scalar

Pieces = list[tuple[float, float]]

_GRID = 20  # points around the circle; the statistic is close to a sine wave, so few are needed
_RIDGE = 1e-14  # of the variances, so that perfectly correlated parts still span the circle
# In radians. A peak only has to be seen to cross a critical value, but a crossing is reported.
_PEAK_TOLERANCE, _CROSSING_TOLERANCE = 1e-4, 1e-9


def long_run_sum(scores: np.ndarray, lags: int, dates: np.ndarray | None = None) -> np.ndarray:
    """Estimate the covariance of the sum of the rows, as Newey and West do.

    ``dates`` numbers the rows, if some periods between them are missing.
    """
    dates = np.arange(len(scores)) if dates is None else dates - dates[0]
    padded = np.zeros((dates[-1] + 2 * lags + 2, scores.shape[1]))
    padded[dates + lags + 1] = scores - scores.mean(axis=0)
    total = np.cumsum(padded, axis=0)
    windows = total[lags + 1 :] - total[: -lags - 1]
    return windows.T @ windows / (lags + 1)


def invert(
    statistic: Callable[[np.ndarray], float],
    critical: np.ndarray,
    theta: float,
    spread: np.ndarray,
    probes: Sequence[float] = (),
) -> list[Pieces]:
    """Find all effects at which a statistic is at most each critical value.

    The statistic takes the weights (1, -effect) of the outcome and the treatment, and must not
    depend on their scale. So the line closes into a circle through infinity, and no end of a grid
    cuts a set. The circle starts at the estimate ``theta``. It is stretched by ``spread``, the 2 ×
    2 covariance of the main moment's two parts, which makes the statistic close to a sine wave.
    ``probes`` are further effects to try, for a statistic that is not.
    """
    first = np.array([1.0, -theta]) if np.isfinite(theta) else np.array([0.0, 1.0])
    spread = spread + _RIDGE * np.diag(np.diag(spread))
    second = (spread @ first)[::-1] * [1, -1]
    first, second = (each / np.sqrt(each @ spread @ each) for each in (first, second))
    seen: dict[float, float] = {}

    def weights(angle: float) -> np.ndarray:
        return np.cos(angle) * first + np.sin(angle) * second

    def value(angle: float) -> float:
        if (angle := angle % np.pi) not in seen:
            seen[angle] = statistic(weights(angle))
        return seen[angle]

    step = np.pi / _GRID
    grid = np.array([value(k * step) for k in range(_GRID)])
    # A peak or a trough may cross a critical value between two points of the grid.
    for k, (left, here, right) in enumerate(
        zip(np.roll(grid, 1), grid, np.roll(grid, -1), strict=True)
    ):
        sign = 1 if here <= min(left, right) else -1
        reach = 2 * max(abs(left - here), abs(right - here))
        if sign * here <= min(sign * left, sign * right) and any(
            0 < sign * (here - c) < reach for c in critical
        ):
            limits = (k - 1) * step, (k + 1) * step
            minimize_scalar(
                lambda a, sign=sign: sign * value(a),
                bounds=limits,
                options={"xatol": _PEAK_TOLERANCE},
            )

    for effect in probes:
        value(float(np.arctan2(*(np.array([second, first]) @ spread @ [1, -effect]))))

    # Infinity is a point of the search, so that its verdict fits the crossings on both sides.
    infinite = value(float(np.arctan2(-first[0], second[0])))
    angles, sets = [*sorted(seen), np.pi], []
    for level in critical:
        crossings = [
            weights(brentq(lambda a, c=level: value(a) - c, low, high, xtol=_CROSSING_TOLERANCE))
            for low, high in itertools.pairwise(angles)
            if (value(low) <= level) != (value(high) <= level)
        ]
        ends = sorted(float(-each[1] / each[0]) for each in crossings)
        ends = [-np.inf, *ends, np.inf] if infinite <= level else ends
        sets.append(list(zip(ends[::2], ends[1::2], strict=True)))
    return sets


def anderson_rubin(
    instruments: np.ndarray,
    pair: np.ndarray,
    lags: int,
    critical: np.ndarray,
    theta: float,
    dates: np.ndarray | None,
) -> list[Pieces]:
    """Invert the Anderson-Rubin test for a purged outcome and treatment in ``pair``."""
    if np.isinf(critical).all():
        return [[(-np.inf, np.inf)]] * len(critical)
    k = instruments.shape[1]
    scores = (pair[:, :, None] * instruments[:, None]).reshape(len(pair), -1)
    sums, spread = (
        scores.sum(axis=0).reshape(2, k),
        long_run_sum(scores, lags, dates).reshape(2, k, 2, k),
    )

    def statistic(weights: np.ndarray) -> float:
        moment = weights @ sums
        return float(
            moment @ np.linalg.solve(np.einsum("a,aibj,b->ij", weights, spread, weights), moment)
        )

    return invert(statistic, critical, theta, np.einsum("aibi->ab", spread))
