"""The controls of a projection, and the choice of their lags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsvar.checks.arguments import position, quoted, whole_number
from pmsvar.checks.faults import warn
from pmsvar.instruments.sample import shifted

MAX_LAGS = 12  # a year of monthly data
_ROUND_OFF = 1e-10  # of a column's length; if the earlier columns leave less, they explain it


def make_controls(
    own: Sequence[np.ndarray], others: Sequence[tuple[str, np.ndarray]], lags: Any, max_lags: int
) -> tuple[np.ndarray, int]:
    """Stack a constant and lags of the outcome, the treatment and the user's named controls.

    Those are never dropped, even where there are no lags. The number of lags is returned too.
    """
    own = _distinct(own)
    series = _distinct([*own, *(values for _, values in others)])
    further = series[len(own) :]
    if isinstance(lags, str):
        position(lags, ["aic"], "rule for lags")
        scores = _aic(series, whole_number(max_lags, "max_lags"))
        least = int(bool(further))
        if least and not np.argmin(scores):
            warn(
                "The AIC prefers no lags, which would drop the controls. The best number from 1 on "
                "is used instead. Give lags as a number to choose another.",
                UserWarning,
            )
        lags = least + int(np.argmin(scores[least:]))
    elif whole_number(lags, "lags", 0) * len(series) >= len(series[0]):
        raise ValueError(f"{lags} lags are too many for {len(series[0])} dates. Use fewer.")
    elif max_lags != MAX_LAGS:
        warn(f"max_lags has no effect with lags={lags}. It limits lags='aic'.", UserWarning)
    if lags or not others:
        return lag_controls(series, lags), int(lags)
    kept = [name for name, values in others if any(_same(values, each) for each in further)]
    fate = (
        f"{quoted(kept)} enter at the treatment's own date instead, which assumes that the "
        "treatment does not move them within the period"
        if kept
        else "they have no effect, since they repeat the outcome or the treatment"
    )
    warn(
        f"With lags=0 the controls have no lags: {fate}. Use lags=1 or more to control for their "
        "past.",
        UserWarning,
    )
    return np.column_stack([np.ones(len(series[0])), *further]), 0


def lag_controls(columns: Sequence[np.ndarray], lags: int) -> np.ndarray:
    """Stack a constant and lags of the columns."""
    lagged = [shifted(column, -lag) for lag in range(1, lags + 1) for column in columns]
    return np.column_stack([np.ones(len(columns[0])), *lagged])


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _distinct(columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [a for k, a in enumerate(columns) if not any(_same(a, b) for b in columns[:k])]


def _aic(columns: Sequence[np.ndarray], most: int) -> np.ndarray:
    """Score the columns' VAR with 0 to ``most`` lags, on a common sample."""
    both = np.column_stack([lag_controls(columns, min(most, len(columns[0]))), *columns])
    both, n = both[~np.isnan(both).any(axis=1)], len(columns)
    if len(both) <= both.shape[1] + n:
        raise ValueError(f"The sample is too short to compare up to {most} lags. Lower max_lags.")
    triangle = np.asarray(np.linalg.qr(both, mode="r"))
    # A trend, or a sum of other series, has no error of its own: round-off would decide the scores.
    idle = np.flatnonzero(np.abs(np.diag(triangle)) <= _ROUND_OFF * np.linalg.norm(both, axis=0))
    if len(idle) and n > 1:
        return _aic([each for k, each in enumerate(columns) if k != (idle[0] - 1) % n], most)
    rests = [triangle[1 + n * p :, -n:] for p in range(most + 1)]
    return np.array(
        [np.linalg.slogdet(r.T @ r)[1] + 2 * n * n * p / len(both) for p, r in enumerate(rests)]
    )
