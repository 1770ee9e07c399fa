"""Ranges: a scenario's normal distribution, truncated given the non-driving shocks."""

import numpy as np

from pmsvar.kernels.conditioning import truncated
from pmsvar.kernels.conditioning.least_shocks import apply
from pmsvar.parallel.executors import check_interrupt

_NO_EFFECT = 1e-9  # round-off, against the effect of all shocks together


class RangeTruncation:
    """The limits ``lower < effects @ shocks < upper`` for a batch of draws.

    The shocks are a linear function of independent standard normals. ``sensitivity`` (draw, range,
    normal) is the effect on the limited values of those normals that may be truncated, and is zero
    for the others. ``directions`` is an orthonormal basis of its rows, and ``position`` is where
    ``normals``, which gave ``shocks``, lie along it.
    """

    def __init__(
        self,
        effects: np.ndarray,
        limits: tuple[np.ndarray, np.ndarray],
        sensitivity: np.ndarray,
        normals: np.ndarray,
        shocks: np.ndarray,
    ) -> None:
        norms = np.linalg.norm(effects, axis=2)
        U, S, Vt = np.linalg.svd(sensitivity / norms[..., None], full_matrices=False)
        self._A = U * np.where(S > _NO_EFFECT, S, 0)[:, None]
        self._A[np.linalg.norm(self._A, axis=2) < _NO_EFFECT] = 0
        self.directions = Vt * (S > _NO_EFFECT)[..., None]
        self.position = apply(self.directions, normals)
        rest = apply(effects, shocks) / norms - apply(self._A, self.position)
        self._lower, self._upper = (limit / norms - rest for limit in limits)

    def draw(self, rng: np.random.Generator, normals: np.ndarray | None = None) -> np.ndarray:
        """Draw a position within the limits: the present one, or these ``normals``, if it is so."""
        within, starts = [], self.position if normals is None else normals
        for each in zip(self._A, self._lower, self._upper, starts, strict=True):
            check_interrupt()
            if (position := truncated.draw_within(rng, *each)) is None:
                raise ValueError(
                    "In some draws no driving shocks keep the forecast within its ranges: the "
                    "other conditions already decide these values, or there are more ranges than "
                    "shocks to meet them. Drop a range or a path, or add driving shocks."
                )
            within.append(position)
        return np.array(within)

    def simulate(self, rng: np.random.Generator) -> truncated.Moments:
        """Estimate the probability of the limits, and how they change the position's moments."""
        settled = ~self._A.any(axis=2)
        lower, upper = (
            np.where(settled, -np.inf, self._lower),
            np.where(settled, np.inf, self._upper),
        )
        return truncated.simulate(rng, self._A, lower, upper)


def added_divergence(
    moments: truncated.Moments, centre: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Find what truncation adds to the KL divergence of the shocks ``centre + position @ moves``.

    The truncated density is the scenario's over the probability of the limits. So the divergence
    gains minus the log of that probability. It also gains the change in the mean of the log ratio
    of the scenario's density to the standard normal, which is (|shocks|² - |position|²) / 2 up to
    a constant.
    """
    stretch = moves @ moves.mT - np.eye(moves.shape[1]) * moves.any(axis=2, keepdims=True)
    change = (apply(moves, centre) * moments.shift).sum(axis=1)
    change += (stretch * moments.second_shift).sum(axis=(1, 2)) / 2
    return np.where(moments.reliable, change - moments.log_probability, np.nan)
