"""The innovation-powered estimate and its confidence sets at one horizon, controls removed."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from pmsvar.instruments import selection as logit
from pmsvar.instruments.inference import Inference, outlasting, regress
from pmsvar.instruments.sample import basis_of, purge
from pmsvar.instruments.search import Search
from pmsvar.kernels.hac import long_run_sum


def estimate(
    pair: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    choices: tuple[str, str],
    how: Inference,
    horizon: int,
) -> dict[str, Any]:
    """Solve the moments, which are as many as the parameters, and invert the test."""
    levels, hac_lags = how.levels, how.hac_lags
    (y, p), (selection, search), sound = pair.T, choices, np.zeros(len(levels), np.int64)
    if seen.all():  # the other moments then drop out of the statistic exactly
        plain = regress(pair, purge(z[:, None], how.controls), how)
        return {
            "theta": plain["theta"],
            "theta_simple": plain["theta"],
            "least_probability": 1.0,
            "sets": plain["sets"],
            "fragile": sound,
            "critical_value": plain["critical_value"],
            "doubts": plain["doubts"],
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
    powered = (gap + fitted)[:, None]
    critical, doubts = how.critical_under_null(how.judge(basis_of(purge(powered, how.controls))))
    if np.linalg.norm(y - theta * p) <= 1e-10 * np.linalg.norm(y):
        sets = [[(theta, theta)]] * len(levels)
        return found | {"sets": sets, "fragile": sound, "critical_value": critical, "doubts": set()}
    slopes = np.block(
        [
            [(v.T * weight) @ v, (v.T * gap * (1 - chance)) @ d],
            [np.zeros((d.shape[1], v.shape[1])), (d.T * chance * (1 - chance)) @ d],
        ]
    )
    influence = np.linalg.solve(slopes, np.vstack([v.T * gap, d.T * (seen - chance)])).T
    fixed = z, seen, np.ascontiguousarray(v.T), np.ascontiguousarray(d.T), hac_lags
    covariance = long_run_sum(influence, hac_lags)
    # With few events the objective often has a second minimum, near useless innovations and
    # selection at random.
    starts = np.array([np.r_[gamma_v, gamma_d], np.r_[0 * gamma_v, logit.at_random(d, seen)]])

    # Far out, the minimum always lies there. A weak instrument makes that point plausible, so then
    # it decides whether the set is bounded.
    k, first_stage = len(gamma_v), (z * p)[:, None]
    strength = min(
        gamma_v @ np.linalg.solve(covariance[:k, :k], gamma_v) / k,
        first_stage.sum() ** 2 / long_run_sum(first_stage, hac_lags).item(),
    )
    local = search == "local" and strength > max(critical[-1], stats.chi2.ppf(0.95, 1))
    own = Search(pair, theta, starts, covariance, critical, fixed)
    spread = long_run_sum(pair * powered, hac_lags)
    sets, fragile = own.local_sets(spread) if local else own.wide_sets(spread)
    return found | {
        "sets": sets,
        "fragile": fragile.astype(np.int64),
        "critical_value": critical,
        "doubts": doubts | outlasting(powered[:, 0] * (y - theta * p), hac_lags),
    }
