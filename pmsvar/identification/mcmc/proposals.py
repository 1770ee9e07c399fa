"""Moves of independent normal and chi-square variables that leave their distribution as it is.

Most turn a block part of the way towards a fresh draw, along the ellipse of elliptical slice
sampling. They are written for one walker, and recorded for a tape.
"""

from typing import Any

import numpy as np

from pmsvar.kernels.tape import interpreter
from pmsvar.kernels.tape.traced_algebra import unit_remainder
from pmsvar.kernels.tape.tracing import Adjustable, Traced

_TINY = 1e-150  # stands in for zero in a denominator
# The standard deviation of a log step size. Random sizes serve wide and narrow places alike.
_JITTER = 0.5

Angle = tuple[Any, Any]
"""A cosine and a sine."""


def normal(like: Traced, shape: tuple[int, ...] | None = None) -> Traced:
    """Draw standard normals, by default as many as ``like`` has entries."""
    return Traced.new(like.recording, like.shape if shape is None else shape, interpreter.NORMAL)


def index_below(like: Traced, count: int) -> Traced:
    """Draw a whole number from 0 to ``count - 1``."""
    return np.minimum(
        np.floor(Traced.new(like.recording, (), interpreter.UNIFORM) * count), count - 1
    )


def _sign(like: Traced) -> Any:
    return 2 * index_below(like, 2) - 1


def varied(length: Any, normals: Any) -> Any:
    """Vary a step size at random."""
    return length * np.exp(_JITTER * normals)


def angle(length: Any) -> Angle:
    """Turn a length into an angle up to a right one, without trigonometry."""
    tangent = np.minimum(length / 2, 1)
    factor = 2 / (1 + tangent * tangent)
    return factor - 1, factor * tangent


def turn(values: Traced, by: Angle) -> Traced:
    """Turn normals towards fresh ones."""
    return by[0] * values + by[1] * normal(values)


def turn_along_axes(values: Traced, by: Angle, axes: Adjustable, back: Adjustable) -> Traced:
    """Turn a vector by another angle along each of some orthonormal axes."""
    return back @ turn(axes @ values, by)


def turn_bartlett(factor: Traced, df: float, by: Angle) -> Traced:
    """Turn the Bartlett factor of a Wishart matrix. Its diagonal holds normal vectors' lengths."""
    turned, diagonal = np.tril(turn(factor, by)), np.arange(len(factor))
    across = factor.apply(interpreter.CHISQUARE, df - len(factor) + diagonal)
    turned[diagonal, diagonal] = np.sqrt(turned[diagonal, diagonal] ** 2 + by[1] ** 2 * across)
    return turned


def bounce(point: Traced, walls: Traced, barred: Traced, reach: Traced, bounces: int) -> Any:
    """Send a unit vector along a great circle, and reflect it wherever it meets a wall.

    The vector stays orthogonal to the orthonormal rows of ``barred``, and on its side of each row
    of ``walls``. The path is reversible and keeps the uniform distribution (Pakman and Paninski
    2014), yet it crosses a narrow cone in one move where a random walk needs hundreds. ``reach`` is
    the tangent of its length. It gives NaN, which is refused, if it needs more ``bounces``.
    """
    side = np.where(walls @ point > 0, 1, -1)
    height = side * (walls @ point)
    beside: Any = np.vstack([barred, point])
    heading = unit_remainder(normal(point), beside, 1)
    for _ in range(bounces):
        rise = side * (walls @ heading)
        nearness = -rise / np.maximum(height, _TINY)  # the cotangent of the way to each wall
        nearest = np.maximum(nearness.max(axis=0), _TINY)
        hit = np.where(reach * nearest > 1, 1, 0)
        step = np.where(hit, 1 / nearest, reach)
        reach, cosine = (reach - step) / (1 + reach * step), 1 / np.sqrt(1 + step * step)
        turning = np.stack([cosine, cosine * step, -cosine * step, cosine]).reshape(2, 2)
        point, heading = turning @ np.stack([point, heading])
        height = turning[0] @ np.stack([height, rise])
        wall = np.where(nearest > nearness, 0, 1) @ walls
        wall = wall - (barred @ wall) @ barred
        heading = heading - 2 * hit * (wall @ heading) / (wall @ wall + _TINY) * wall
    return np.where(hit, np.nan, point)


def flip(values: Traced) -> Traced:
    """Give a vector a random sign."""
    return values * _sign(values)


def mirror(values: Traced, chol: Traced) -> Traced:
    """Reflect a column so that a random variable's impact changes sign, then `flip` it.

    Shares, contributions and ratios do not see the sign of a response, so they split the set into
    mirror images.
    """
    distance = abs(index_below(values, len(chol)) - np.arange(len(chol)))
    axis = np.where(distance > 0, 0, 1) @ chol
    return flip(values - 2 * (axis @ values) / (axis @ axis) * axis)


def rotate_plane(normals: Traced, plane: Traced, by: Angle) -> Traced:
    """Rotate two shocks into each other, and leave all others as they are."""
    cosine, sine = by[0] - 1, by[1] * _sign(normals)
    change = np.stack([cosine, sine, -sine, cosine]).reshape(2, 2)
    return normals + normals @ plane.T @ (change @ plane)
