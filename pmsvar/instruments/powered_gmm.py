"""The innovation-powered estimate and its confidence sets at one horizon, controls removed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from pmsvar.checks.arguments import position
from pmsvar.instruments import selection as logit
from pmsvar.instruments.inference import (
    InferenceSettings,
    overfitting_doubts,
    persistence_doubts,
    regress,
)
from pmsvar.instruments.nuisance_search import NuisanceSearch
from pmsvar.instruments.sample import basis_of, fits_exactly, purge
from pmsvar.kernels.projection.hac import anderson_rubin, long_run_sum

STATISTICS = ("plug_in", "null_variance", "estimate_variance")
# A local search needs a first stage that is significant at 5%, even if only lower levels are asked.
_SIGNIFICANT = stats.chi2.ppf(0.95, 1)


@dataclass(frozen=True)
class StatisticChoice:
    """Which version of the paper's equation (20) is inverted, and how its minimum is sought.

    ``search`` is "none" for the plug-in statistic, which minimises over nothing.
    """

    statistic: str
    search: str

    @classmethod
    def read(cls, statistic: Any, search: Any) -> "StatisticChoice":
        """Check the two arguments, and fill in the one that is left out."""
        if search is not None:
            position(search, ("local", "wide"), "search")
        if statistic is None:
            statistic = "plug_in" if search is None else "null_variance"
        position(statistic, STATISTICS, "statistic")
        if statistic != "plug_in":
            return cls(statistic, search or "local")
        if search is not None:
            raise ValueError(
                f"search={search!r} cannot be used with statistic='plug_in', which minimises over "
                "nothing. Leave search out, or choose 'null_variance' or 'estimate_variance'."
            )
        return cls(statistic, "none")

    @property
    def under_null(self) -> bool:
        """Tell whether the variance is taken at the effect that is tested."""
        return self.statistic != "estimate_variance"


def estimate(
    pair: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    selection: str,
    choice: StatisticChoice,
    settings: InferenceSettings,
    horizon: int,
) -> dict[str, Any]:
    """Solve the moments, which are as many as the parameters, and invert the test.

    ``pair`` holds the outcome and the treatment, ``z`` the instrument, which is zero where ``seen``
    is zero, and ``v`` the innovations. ``selection`` names the model of where ``z`` is observed.
    """
    levels, hac_lags = settings.levels, settings.hac_lags
    (y, p), sound = pair.T, np.zeros(len(levels), np.int64)
    if seen.all():  # the other moments then drop out of the statistic exactly
        plain = regress(pair, instrument := purge(z[:, None], settings.controls), settings)
        if not choice.under_null:  # what is left is Wald's test
            ends = zip(plain["wald_lower"], plain["wald_upper"], strict=True)
            plain["sets"] = [[each] for each in ends]
            plain["critical_value"], doubts = settings.critical(
                settings.judge(basis_of(instrument)), False
            )
            plain["doubts"] |= doubts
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
    reliability = settings.judge(basis_of(purge(powered, settings.controls)))
    critical, doubts = settings.critical(reliability, choice.under_null)
    found |= {"fragile": sound, "critical_value": critical}
    if fits_exactly(y - theta * p, y):
        return found | {"sets": [[(theta, theta)]] * len(levels), "doubts": set()}
    scores = powered[:, 0] * (errors := y - theta * p)
    found["doubts"] = doubts | persistence_doubts(scores, hac_lags)
    if choice.statistic == "plug_in":
        # The first moment keeps its own variance. To first order gamma_v does not move it, and a
        # fitted logit only steadies it. Its variance conditional on the other moments would be too
        # small wherever an innovation is endogenous, however long the sample.
        fuller = _scores_with_fit(errors, v, weight, gap, fitted)
        found["doubts"] |= overfitting_doubts(scores, fuller, hac_lags)
        return found | {"sets": anderson_rubin(powered, pair, hac_lags, critical, theta, None)}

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
    local = choice.search == "local" and strength > max(critical[-1], _SIGNIFICANT)
    own = NuisanceSearch(
        pair, theta, starts, covariance, critical, fixed, None if choice.under_null else theta
    )
    spread = long_run_sum(pair * powered, hac_lags)
    sets, fragile = own.local_sets(spread) if local else own.wide_sets(spread)
    return found | {"sets": sets, "fragile": fragile.astype(np.int64)}


def _scores_with_fit(
    errors: np.ndarray, v: np.ndarray, weight: np.ndarray, gap: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """Give each date's part in the first moment, with its pull on the innovations' coefficients.

    As in a jackknife, a date's gap is measured from the fit to the other dates.
    """
    pull = np.linalg.solve((v.T * weight) @ v, v.T).T
    left_out = gap / np.maximum(1 - weight * (pull * v).sum(axis=1), np.finfo(float).eps)
    return (fitted + left_out) * errors + left_out * (pull @ (v.T @ ((1 - weight) * errors)))
