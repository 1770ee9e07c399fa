"""One horizon's regression, with confidence sets that allow for a short sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmsvar.checks.faults import warn
from pmsvar.instruments import sample
from pmsvar.kernels.projection.hac import anderson_rubin, long_run_sum
from pmsvar.kernels.projection.small_samples import VarianceReliability, reliability

# Whether to correct is judged at one level, so that a set does not depend on the others asked for.
_JUDGED_AT = np.array([0.95])
# A 95% interval that should be a tenth wider covers 92.5%. Up to there the usual one is kept,
# which other programs reproduce.
_TOLERATED_WIDENING = 1.1
# Beyond this the sets are mostly correction, which is exact only for normal, independent errors.
_DOUBTFUL_WIDENING = 1.5
# A kernel that catches less of the long-run variance than this leaves a 95% set below 90%.
_LEAST_CAUGHT = 0.7
# An autocorrelation counts from this many standard errors on, since many horizons are checked.
_SIGNIFICANT = 4
# With errors that are worth fewer independent dates, corrected 95% sets cover about 90%.
_FEW_EPISODES = 20

# A *doubt* is a reason to distrust one horizon's sets. Each kind ends in one warning for all.
_DOUBTS = {
    "short": (
        "The sample is too short for the horizons {}: too few dates are left for the controls and "
        "the kernel's lags. The sets there are widened by more than half, and are a rough guide. "
        "Use shorter horizons, fewer lags or a longer sample."
    ),
    "uncorrected": (
        "The sample is short for the horizons {}, so with small_sample=False the sets there cover "
        "less often than they claim. Leave that argument out to have them corrected."
    ),
    "episodes": (
        "At the horizons {} the errors are so persistent that the sample holds few independent "
        "episodes. A 95% set then covers nearer 90%. Read these sets as somewhat too narrow."
    ),
    "overfitted": (
        "At the horizons {} few observed dates decide how the innovations predict the instrument. "
        "The plug-in sets leave out that uncertainty, and should be more than a tenth wider. Use "
        "fewer innovations, or compare with statistic='null_variance'."
    ),
    "persistent": (
        "At the horizons {} the errors stay correlated for longer than the kernel reaches, so the "
        "sets are too narrow. Use more lags as controls, or raise hac_lags."
    ),
}


@dataclass(frozen=True, eq=False)
class InferenceSettings:
    """How one horizon's sets are made. ``controls`` is an orthonormal basis at the ``dates``."""

    levels: Sequence[float]
    hac_lags: int
    small_sample: bool | None
    controls: np.ndarray
    dates: np.ndarray

    def judge(self, basis: np.ndarray) -> VarianceReliability:
        """Find how reliable the variance is for orthonormal instruments, net of the controls."""
        return reliability(basis, self.controls, self.hac_lags, self.dates)

    def corrects(self, widening: float) -> bool:
        """Tell whether sets that should be so many times wider are widened."""
        return widening > _TOLERATED_WIDENING if self.small_sample is None else self.small_sample

    def doubts(self, widening: float) -> set[str]:
        """Name what is left to warn of."""
        if self.corrects(widening):
            return {"short"} if widening > _DOUBTFUL_WIDENING else set()
        return {"uncorrected"} if widening > _TOLERATED_WIDENING else set()

    def critical(
        self, own: VarianceReliability, under_null: bool = True
    ) -> tuple[np.ndarray, set[str]]:
        """Give a statistic's critical values, by where its variance is taken, and their doubts."""
        corrected = own.under_null if under_null else own.wald
        widening = _widening(corrected(_JUDGED_AT), own)
        levels = np.array(self.levels)
        usual = stats.chi2.ppf(levels, own.count)
        return corrected(levels) if self.corrects(widening) else usual, self.doubts(widening)


def _widening(critical: np.ndarray, own: VarianceReliability) -> float:
    return np.sqrt(critical / stats.chi2.ppf(_JUDGED_AT, own.count)).item()


def regress(
    pair: np.ndarray, instruments: np.ndarray, settings: InferenceSettings
) -> dict[str, Any]:
    """Estimate the effect of ``pair``'s second column on its first, all controls removed."""
    (y, p), instrumented = pair.T, instruments.shape[1] > 0
    basis = sample.basis_of(instruments if instrumented else pair[:, 1:])
    fitted = basis @ (basis.T @ p)
    theta = float(fitted @ y / (fitted @ p))
    scores = fitted * (errors := y - theta * p)
    exact = sample.fits_exactly(errors, y)

    own = settings.judge(fitted[:, None] / np.linalg.norm(fitted))
    widening = _widening(own.wald(_JUDGED_AT), own)
    bias, freedom = (own.bias, own.freedom) if settings.corrects(widening) else (1.0, np.inf)
    variance = long_run_sum(scores[:, None], settings.hac_lags, settings.dates).item()
    error = np.sqrt(variance / bias) / (fitted @ p)
    quantiles = stats.t.ppf((1 + np.array(settings.levels)) / 2, freedom)
    found = {
        "theta": theta,
        "standard_error": error,
        "sets": [[(theta - reach, theta + reach)] for reach in error * quantiles],
        "degrees_of_freedom": freedom,
        "critical_value": quantiles**2,
    }
    doubts = settings.doubts(widening)
    if instrumented:
        joint = own if basis.shape[1] == 1 else settings.judge(basis)
        critical, doubts = settings.critical(joint)
        found["critical_value"] = critical
        if not exact:
            found["sets"] = anderson_rubin(
                basis, pair, settings.hac_lags, critical, theta, settings.dates
            )
        noise = np.trace(
            long_run_sum(basis * (p - fitted)[:, None], settings.hac_lags, settings.dates)
        )
        noise /= joint.bias if settings.corrects(widening) else 1
        found |= {
            "wald_lower": theta - error * quantiles,
            "wald_upper": theta + error * quantiles,
            "effective_F": fitted @ p / noise if noise else np.inf,
        }
    if exact:
        return found | {"doubts": set()}
    # The variance of a mean of the errors tells how many independent ones they are worth.
    worth = (
        len(y)
        * (errors @ errors)
        / long_run_sum(errors[:, None], settings.hac_lags, settings.dates).item()
    )
    if not doubts and worth < min(_FEW_EPISODES, len(y) / 2):
        doubts = {"episodes"}
    return found | {"doubts": doubts | persistence_doubts(scores, settings.hac_lags)}


def persistence_doubts(scores: np.ndarray, hac_lags: int) -> set[str]:
    """Doubt a kernel that would miss much of the variance of an AR(1) fitted to the scores."""
    rho = scores[1:] @ scores[:-1] / (scores @ scores)
    # The standard error allows for the heavy tails of products.
    if scores[1:] @ scores[:-1] <= _SIGNIFICANT * np.linalg.norm(scores[1:] * scores[:-1]):
        return set()
    caught = 1 - 2 * rho * (1 - rho ** (hac_lags + 1)) / ((hac_lags + 1) * (1 - rho**2))
    return {"persistent"} if caught < _LEAST_CAUGHT else set()


def overfitting_doubts(scores: np.ndarray, fuller: np.ndarray, hac_lags: int) -> set[str]:
    """Doubt a variance that is well below that of ``fuller`` scores, which allow for a fit."""
    used, needed = np.diag(long_run_sum(np.column_stack([scores, fuller]), hac_lags))
    return {"overfitted"} if needed > _TOLERATED_WIDENING**2 * used else set()


def warn_of_doubts(horizons: Sequence[int], rows: Sequence[Mapping[str, Any]]) -> None:
    """Warn once of each kind of doubt, and name its horizons."""
    for kind, message in _DOUBTS.items():
        own = [h for h, row in zip(horizons, rows, strict=True) if kind in row["doubts"]]
        if own:
            warn(message.format(spell_horizons(own)), UserWarning)


def spell_horizons(horizons: Sequence[int]) -> str:
    """Write ascending horizons as runs, such as 0, 12 to 24."""
    runs = np.split(np.array(horizons), np.flatnonzero(np.diff(horizons) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
