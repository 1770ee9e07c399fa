"""The innovation-powered estimate and its confidence sets at one horizon, controls removed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from pmsvar.instruments import selection as logit
from pmsvar.instruments.projection import regress
from pmsvar.kernels.hac import Pieces, invert, long_run_sum
from pmsvar.kernels.powering import minimise


def estimate(
    pair: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    choices: tuple[str, str],
    hac_lags: int,
    levels: Sequence[float],
    horizon: int,
) -> dict[str, Any]:
    """Solve the moments, which are as many as the parameters, and invert the test."""
    (y, p), (selection, search), sound = pair.T, choices, np.zeros(len(levels), np.int64)
    if seen.all():  # the other moments then drop out of the statistic exactly
        plain = regress(pair, z[:, None], hac_lags, levels)
        return {
            "theta": plain["theta"],
            "theta_simple": plain["theta"],
            "least_probability": 1.0,
            "sets": plain["sets"],
            "fragile": sound,
        }
    d = logit.regressors(selection, np.hstack([pair, v]))
    if seen.sum() <= v.shape[1]:
        raise ValueError(
            "The instrument is observed at no more dates than there are innovations. Use fewer."
        )
    z, gamma_d = z / np.sqrt(z @ z / seen.sum()), logit.fit_logit(d, seen, horizon)
    chance = expit(d @ gamma_d)
    weight = seen / np.where(seen > 0, chance, 1)
    gamma_v = np.linalg.solve((v.T * weight) @ v, v.T @ (weight * z))
    fitted = v @ gamma_v
    gap = weight * (z - fitted)

    def ratio(instrument: np.ndarray) -> float:
        return float(instrument @ y / (instrument @ p))

    theta = ratio(gap + fitted)
    found = {
        "theta": theta,
        "theta_simple": ratio(fitted) + ratio(weight * z) - ratio(weight * fitted),
        "least_probability": chance[seen > 0].min(),
    }
    if np.linalg.norm(y - theta * p) <= 1e-10 * np.linalg.norm(y):
        return found | {"sets": [[(theta, theta)]] * len(levels), "fragile": sound}
    slopes = np.block(
        [
            [(v.T * weight) @ v, (v.T * gap * (1 - chance)) @ d],
            [np.zeros((d.shape[1], v.shape[1])), (d.T * chance * (1 - chance)) @ d],
        ]
    )
    influence = np.linalg.solve(slopes, np.vstack([v.T * gap, d.T * (seen - chance)])).T
    fixed = z, seen, np.ascontiguousarray(v.T), np.ascontiguousarray(d.T), hac_lags
    covariance, critical = long_run_sum(influence, hac_lags), stats.chi2.ppf(levels, 1)
    # With few events the objective often has a second minimum, near useless innovations and
    # selection at random.
    starts = np.r_[gamma_v, gamma_d], np.r_[0 * gamma_v, logit.at_random(d, seen)]

    # Far out, the minimum always lies there. A weak instrument makes that point plausible, so then
    # it decides whether the set is bounded.
    k, first_stage = len(gamma_v), (z * p)[:, None]
    strength = min(
        gamma_v @ np.linalg.solve(covariance[:k, :k], gamma_v) / k,
        first_stage.sum() ** 2 / long_run_sum(first_stage, hac_lags).item(),
    )
    local = search == "local" and strength > max(critical[-1], stats.chi2.ppf(0.95, 1))

    def statistic(weights: np.ndarray) -> float:
        least = minimise(starts[0], covariance, critical[-1], _errors(pair, weights), *fixed)
        if local or least < critical[0]:
            return least
        return min(
            least, minimise(starts[1], covariance, critical[-1], _errors(pair, weights), *fixed)
        )

    sets = invert(
        statistic, critical, theta, long_run_sum(pair * (gap + fitted)[:, None], hac_lags)
    )
    fragile = [
        local
        and any(
            minimise(starts[1], covariance, critical[-1], error, *fixed) < 0.99 * level
            for error in _excluded(pair, pieces)
        )
        for level, pieces in zip(critical, sets, strict=True)
    ]
    return found | {"sets": sets, "fragile": np.array(fragile, np.int64)}


def _errors(pair: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weigh the outcome and the treatment, a hair short of an infinite effect.

    There the moments are singular if the treatment is an innovation.
    """
    least = 1e-3 * abs(weights[1]) * np.linalg.norm(pair[:, 1]) / np.linalg.norm(pair[:, 0])
    # One side stands for both, or a set could seem to end at infinity itself.
    return pair @ (weights if abs(weights[0]) >= least else [least, -abs(weights[1])])


def _excluded(pair: np.ndarray, pieces: Pieces) -> list[np.ndarray]:
    """Give the errors at a set's finite ends, and at infinity if it is bounded."""
    ends = np.ravel(pieces)
    errors = [pair @ [1, -end] for end in ends[np.isfinite(ends)]]
    return errors + [_errors(pair, np.array([0.0, 1.0]))] * bool(np.isfinite(ends).all())
