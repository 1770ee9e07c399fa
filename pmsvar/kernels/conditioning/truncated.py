"""Standard normal vectors z, given that ``lower < A @ z < upper``."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp, softmax

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.rotation.cones import least_distance

_TRAJECTORIES = 30  # several times what the sampler needs to forget where it started
_BOUNCES = 20_000  # in a trajectory; one that is caught in a corner is given up
# Far out in a tail a trajectory bounces often, so its time is at most this over its distance.
_TAIL_TIME = 500
_SHORTEST_SHARE = 0.7  # the time varies from this share up, so that trajectories cannot cycle
_ROUND_OFF = 1e-8  # by which a value that nothing can move may lie outside its limits
_CLEARANCE = 1e-9  # the start lies this far inside, so that round-off cannot put it outside
# The GHK simulator runs for every draw, so it is kept short. Its errors average out over the draws.
_SIMULATIONS = 256
# This much noise of its own gives a row a pivot even if it follows from the others. A pivot below
# the second number is therefore mostly that noise.
_JITTER, _DEPENDENT = 1e-7, 1e-6
_FEWEST_INSIDE = 4  # effective simulations; with dependent rows, fewer are unreliable


@kernel()
def _travel(
    walls: np.ndarray, floors: np.ndarray, z: np.ndarray, velocity: np.ndarray, time: float
) -> np.ndarray:
    """Swing on the Gaussian's ellipses and bounce off the walls; stay put if that goes wrong."""
    here = z
    for _ in range(_BOUNCES):
        heights, speeds = walls @ here, walls @ velocity
        wait, wall = time, -1
        for k in range(len(floors)):
            reach = np.hypot(heights[k], speeds[k])
            if reach > abs(floors[k]):
                hit = np.arctan2(speeds[k], heights[k]) + np.arccos(floors[k] / reach)
                if hit < wait:
                    wait, wall = max(hit, 0.0), k
        cosine, sine = np.cos(wait), np.sin(wait)
        here, velocity = cosine * here + sine * velocity, cosine * velocity - sine * here
        if wall < 0:
            return here if (walls @ here >= floors).all() else z
        velocity = velocity - 2 * (walls[wall] @ velocity) * walls[wall]
        time -= wait
    return z


def draw_within(
    rng: np.random.Generator, A: np.ndarray, lower: np.ndarray, upper: np.ndarray, z: np.ndarray
) -> np.ndarray | None:
    """Keep the standard normal ``z`` if it lies within, or else replace it; None if nothing does.

    The replacement comes from the exact Hamiltonian sampler of Pakman and Paninski (2014), which
    forgets its start in a few trajectories however improbable the region is.
    """
    walls, floors = np.vstack([A, -A]), np.concatenate([lower, -upper])
    lengths = np.linalg.norm(walls, axis=1)
    if (floors[lengths == 0] > _ROUND_OFF).any():
        return None
    real = np.isfinite(floors) & (lengths > 0)
    walls, floors = walls[real] / lengths[real, None], floors[real] / lengths[real]
    if (walls @ z >= floors).all():
        return z
    if (nearest := least_distance(walls, floors + _CLEARANCE * (1 + np.abs(floors)))) is None:
        return None
    z = nearest[0]
    time = min(np.pi / 2, _TAIL_TIME / (1 + float(np.linalg.norm(z))))
    for _ in range(_TRAJECTORIES):
        z = _travel(
            walls, floors, z, rng.standard_normal(len(z)), time * rng.uniform(_SHORTEST_SHARE, 1)
        )
    return z


class Moments(NamedTuple):
    """Estimates for a batch of regions, and what truncation adds to the means of z and of z z'.

    They are not ``reliable`` where dependent rows leave too few simulations inside.
    """

    log_probability: np.ndarray
    shift: np.ndarray
    second_shift: np.ndarray
    reliable: np.ndarray


def simulate(
    rng: np.random.Generator, A: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Moments:
    """Measure a batch of such regions by the GHK simulator; one row's probability is exact.

    The moments are compared with those of the same random numbers without limits, so that a limit
    which never binds adds no noise.
    """
    size, k = lower.shape
    padded = np.concatenate([A, np.broadcast_to(_JITTER * np.eye(k), (size, k, k))], axis=2)
    basis, triangle = np.linalg.qr(padded.mT)
    signs = np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
    basis, chol = basis[:, : A.shape[2]] * signs, triangle.mT * signs
    plain = np.empty((size, k, _SIMULATIONS))
    z, total = np.zeros((size, k, _SIMULATIONS)), np.zeros((size, _SIMULATIONS))
    for i in range(k):
        centre, scale = (chol[:, None, i] @ z)[:, 0], chol[:, i, i, None]
        low, high = (lower[:, i, None] - centre) / scale, (upper[:, i, None] - centre) / scale
        sign = np.where(low > -high, -1.0, 1.0)  # the left tail keeps its digits
        below, above = np.sort(log_ndtr(sign * np.stack([low, high])), axis=0)
        mass = above + np.log1p(-np.exp(below - above))
        uniform = rng.uniform(size=mass.shape)
        z[:, i] = sign * ndtri_exp(np.logaddexp(below, mass + np.log(uniform)))
        plain[:, i] = sign * ndtri(uniform)
        total += mass
    dependent = np.diagonal(chol, axis1=1, axis2=2).min(axis=1) < _DEPENDENT
    few = 2 * logsumexp(total, axis=1) - logsumexp(2 * total, axis=1) < np.log(_FEWEST_INSIDE)
    weights, z, plain = softmax(total, axis=1)[:, None], basis @ z, basis @ plain
    return Moments(
        logsumexp(total, axis=1) - np.log(_SIMULATIONS),
        (weights * z).sum(axis=2) - plain.mean(axis=2),
        (weights * z) @ z.mT - plain @ plain.mT / _SIMULATIONS,
        ~(dependent & few),
    )
