"""The series of a projection on one calendar, and their leads, lags and residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import listed, position, whole_number
from pmsvar.core.intake import as_frame, finite_values
from pmsvar.core.outside import Outside
from pmsvar.dates.calendar import Calendar

_RANK_TOLERANCE = 1e-10  # for columns of unit length; a smaller singular value is round-off
_NOTHING_LEFT = 1e-9  # of a series' length; a smaller residual is round-off
_EXACT_FIT = 1e-10  # of the outcome's length; smaller errors are round-off, and cannot be tested


@dataclass(frozen=True, eq=False)
class Table:
    """A user's data, in which NaN is missing."""

    frame: pd.DataFrame
    calendar: Calendar

    @classmethod
    def read(cls, data: Any) -> "Table":
        """Check the calendar. Columns are checked when they are used."""
        frame = as_frame(data, "data")
        return cls(frame, Calendar.from_index(frame.index))

    def series(self, source: Any, role: str) -> tuple[str, np.ndarray]:
        """Take a column by its name, or match a Series or a DataArray to the calendar."""
        if isinstance(source, str | int):
            position(str(source), list(self.frame.columns), f"column for the {role}")
            own = self.frame[[str(source)]]
            return str(source), finite_values(own, self.calendar, "data", allow_missing=True)[:, 0]
        if getattr(source, "size", 0) and np.all(pd.isna(np.asarray(source))):
            raise ValueError(f"The {role} is missing at every date. Check how it was built.")
        outside, values = Outside.read(source, single=True), np.full(len(self.calendar), np.nan)
        rows, found = outside.matched(self.calendar)
        values[rows] = found[:, 0]
        return outside.names[0], values


def several(sources: Any) -> tuple[Any, ...]:
    """List one series or many."""
    return tuple(sources) if isinstance(sources, list | tuple | pd.Index) else (sources,)


def horizon_steps(horizons: Any) -> list[int]:
    """Check one horizon or several."""
    steps = sorted({whole_number(h, "A horizon", 0) for h in listed(horizons)})
    if not steps:
        raise ValueError("The list of horizons is empty. Give, say, horizons=range(49).")
    return steps


def shifted(values: np.ndarray, lead: int) -> np.ndarray:
    """Date each value ``lead`` periods earlier, along the last axis; a negative lead is a lag."""
    out, size = np.full(values.shape, np.nan), values.shape[-1]
    if abs(lead) < size:
        out[..., max(-lead, 0) : size - max(lead, 0)] = values[
            ..., max(lead, 0) : size + min(lead, 0)
        ]
    return out


def usable(horizon: int, controls: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Mark the dates at which everything is observed, and refuse too few."""
    rows = ~np.isnan(np.column_stack([controls, *columns])).any(axis=1)
    if rows.sum() < controls.shape[1] + len(columns) + 2:
        raise ValueError(
            f"The horizon {horizon} is too long for the sample: of {len(rows)} dates it leaves "
            f"{rows.sum()} with everything observed, for {controls.shape[1] + 1} coefficients. Use "
            "shorter horizons or fewer lags, or check where the series are missing."
        )
    return rows


def basis_of(columns: np.ndarray) -> np.ndarray:
    """Find an orthonormal basis of what the columns span."""
    norms = np.linalg.norm(columns, axis=0)
    U, S, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), full_matrices=False)
    return U[:, S > _RANK_TOLERANCE]


def fits_exactly(errors: np.ndarray, outcome: np.ndarray) -> bool:
    """Tell whether a regression leaves only round-off, as for the treatment's own impact."""
    return bool(np.linalg.norm(errors) <= _EXACT_FIT * np.linalg.norm(outcome))


def purge(values: np.ndarray, basis: np.ndarray, names: Sequence[str] = ()) -> np.ndarray:
    """Project the basis off the columns, and refuse a named one of which nothing remains."""
    rest = values - basis @ (basis.T @ values)
    for name, before, after in zip(names, values.T, rest.T, strict=False):
        if name and np.linalg.norm(after) <= _NOTHING_LEFT * np.linalg.norm(before):
            raise ValueError(
                f"{name} is constant in the sample, or the controls explain it wholly. Give one "
                "that varies, or drop the controls that repeat it."
            )
    return rest
