"""Effective sizes and resampling of weighted, clustered draws."""

import numpy as np


def kish_size(weights: np.ndarray) -> float:
    """Count the independent, equally weighted draws that these weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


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
