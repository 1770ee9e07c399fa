"""Effective sizes, resampling and intervals of draws."""

import numpy as np


def kish_size(weights: np.ndarray) -> float:
    """Count the independent, equally weighted draws that these weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def clustered_sizes(values: np.ndarray, clusters: np.ndarray, caution: float) -> np.ndarray:
    """Count the independent draws that the mean of each column is worth.

    Rows with one label in ``clusters`` lie side by side and may depend on each other in any way.
    The factor by which that inflates the variance is raised by ``caution`` of its own standard
    errors. A column that does not vary is worth infinitely many draws.
    """
    deviations = values - values.mean(axis=0)
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    squares = np.add.reduceat(deviations**2, starts)
    totals, plain = np.add.reduceat(deviations, starts) ** 2, squares.sum(axis=0)
    plain = np.where(plain > 0, plain, np.inf)
    inflation = totals.sum(axis=0) / plain
    inflation += caution * np.linalg.norm(totals - inflation * squares, axis=0) / plain
    return np.divide(len(values), inflation, np.full(len(plain), np.inf), where=inflation > 0)


def systematic(weights: np.ndarray, size: int, offset: float) -> np.ndarray:
    """Pick ``size`` indices in proportion to ``weights``, in order, with the least added noise."""
    edges = np.cumsum(weights)
    points = (np.arange(size) + offset) * (edges[-1] / size)
    return np.minimum(np.searchsorted(edges, points, side="right"), len(weights) - 1)


def shortest_interval(values: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the shortest interval that holds a share ``prob`` of the values along axis 0."""
    ordered = np.sort(values, axis=0)
    span = max(int(np.ceil(prob * len(ordered))) - 1, 0)
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0, keepdims=True)
    return np.take_along_axis(ordered, start, 0)[0], np.take_along_axis(ordered, start + span, 0)[0]


def shortest_cover(
    lower: np.ndarray, upper: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find, by column, the shortest interval that holds a share ``prob`` of the intervals whole."""
    needed, order = max(int(np.ceil(prob * len(lower))), 1), np.argsort(lower, axis=0)
    starts = np.take_along_axis(lower, order, 0)[: len(lower) - needed + 1]
    upper = np.take_along_axis(upper, order, 0)
    ends = np.array(
        [np.partition(upper[k:], needed - 1, 0)[needed - 1] for k in range(len(starts))]
    )
    best = np.argmin(ends - starts, axis=0, keepdims=True)
    return np.take_along_axis(starts, best, 0)[0], np.take_along_axis(ends, best, 0)[0]
