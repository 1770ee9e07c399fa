"""The regression behind a VAR: checked data, lag matrix and labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.tables.arguments import flag, quoted, whole_number
from pmsvar.tables.calendar import Calendar

CONSTANT = "const"


@dataclass(frozen=True, eq=False)
class Design:
    """Y = X B + U over the estimation sample, which starts after the first lags."""

    Y: np.ndarray
    X: np.ndarray
    lags: int
    variables: tuple[str, ...]
    regressors: tuple[str, ...]
    calendar: Calendar

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def presample(self) -> np.ndarray:
        """The first ``lags`` observations, oldest first."""
        return self.X[0, : self.n * self.lags].reshape(self.lags, self.n)[::-1]

    def row(self, date: Any) -> int:
        """Find a date at which the model has a residual."""
        row = self.calendar.row(date)
        if -self.lags <= row < 0:
            raise ValueError(
                f"The date {date} lies within the first {self.lags} periods, which serve only as "
                f"lags and have no shocks. Choose a date from {self.calendar.span()}."
            )
        if not 0 <= row < len(self.Y):
            raise ValueError(
                f"The date {date} is outside the sample. Choose a date from {self.calendar.span()}."
            )
        return row

    def window(self, start: Any, end: Any) -> slice:
        """Find the rows from ``start`` to ``end``, both included; None is the sample's edge."""
        first = 0 if start is None else self.row(start)
        last = len(self.Y) - 1 if end is None else self.row(end)
        if last < first:
            raise ValueError(f"The window ends ({end}) before it starts ({start}). Swap the dates.")
        return slice(first, last + 1)


def lag_labels(variables: Sequence[str], lags: int) -> list[str]:
    """Name the lagged regressors."""
    return [f"L{lag}.{name}" for lag in range(1, lags + 1) for name in variables]


def build_design(data: Any, lags: int, constant: bool = True, exog: Any = None) -> Design:
    """Check a user's data and stack its lags."""
    lags = whole_number(lags, "lags")
    frame = _as_frame(data, "data")
    if len(frame) < lags + 2:
        raise ValueError(
            f"Too few rows: data has {len(frame)}, and {lags} lags leave "
            f"{max(len(frame) - lags, 0)} to estimate on. Use fewer lags or a longer sample."
        )
    calendar = Calendar.from_index(frame.index)
    values = _finite_values(frame, calendar, "data")
    variables = tuple(frame.columns)
    for name, column in zip(variables, values.T, strict=True):
        if np.ptp(column[lags:]) <= 1e-14 * np.abs(column).max():
            raise ValueError(f"The column {name!r} of data is constant. Drop it.")
    _require_independent(np.column_stack([np.ones(len(values)), values]), (CONSTANT, *variables))

    rows = len(values) - lags
    blocks = [values[lags - lag : lags - lag + rows] for lag in range(1, lags + 1)]
    extra, names = np.ones((rows, 0)), []
    if flag(constant, "constant"):
        extra, names = np.ones((rows, 1)), [CONSTANT]
    if exog is not None:
        outside = _align_exog(exog, frame.index, calendar, lags)
        extra = np.column_stack([extra, _finite_values(outside, calendar[lags:], "exog")])
        names += list(outside.columns)
        _require_independent(np.column_stack([extra, values[lags:]]), (*names, *variables))
    regressors = (*lag_labels(variables, lags), *names)
    _require_unique(regressors, "the regressors")
    X = np.hstack([*blocks, extra])
    return Design(values[lags:], X, lags, variables, regressors, calendar[lags:])


def require_full_rank(design: Design) -> None:
    """Raise unless the data alone determine B and Sigma, as an improper prior needs."""
    rows, m = design.X.shape
    if rows < m + design.n:
        raise ValueError(
            f"Too few rows for a flat prior: {design.n} variables with {m} regressors each need "
            f"{m + design.n + design.lags}, and data has {rows + design.lags}. Use fewer lags, a "
            "longer sample or prior=sv.Minnesota()."
        )
    _require_independent(np.hstack([design.X, design.Y]), design.regressors + design.variables)


def _as_frame(table: Any, what: str) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        table = table.to_frame(what if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{what} must be a pandas DataFrame with a column for each variable and dates as its "
            f"index, got {type(table).__name__}."
        )
    if table.shape[1] == 0:
        raise ValueError(f"{what} has no columns. Give it one for each variable.")
    names = [str(name) for name in table.columns]
    _require_unique(names, what)
    return table.set_axis(names, axis=1)


def _align_exog(exog: Any, index: pd.Index, calendar: Calendar, lags: int) -> pd.DataFrame:
    frame = _as_frame(exog, "exog")
    own = calendar if frame.index.equals(index) else Calendar.from_index(frame.index, "exog")
    if own.frequency != calendar.frequency:
        raise ValueError(
            f"exog has the frequency {own.frequency!r} and data has {calendar.frequency!r}. "
            "Give both the same kind of index."
        )
    sample = calendar[lags:]
    start = int(sample.ordinals[0] - own.ordinals[0]) if len(own) else -1
    if start < 0 or start + len(sample) > len(own):
        raise ValueError(
            f"exog does not cover the estimation sample, {sample.span()}. Extend it, or shorten "
            "data."
        )
    return frame.iloc[start : start + len(sample)]


def _finite_values(frame: pd.DataFrame, calendar: Calendar, what: str) -> np.ndarray:
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_complex_dtype(dtype):
            raise TypeError(
                f"The column {name!r} of {what} holds {dtype} values, not real numbers. Convert it "
                "with pd.to_numeric, or use set_index if it holds the dates."
            )
    values = np.array(frame.to_numpy(float, na_value=np.nan), order="C")
    for bad, fault, remedy in [
        (np.isinf(values), "infinite", "Look for a log of zero or a division by zero."),
        (np.isnan(values), "missing (NaN)", "Shorten the sample or drop the column."),
    ]:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"{what} has {bad.sum()} {fault} value(s), the first in the column "
                f"{frame.columns[column]!r} at {calendar.label(row)}. {remedy}"
            )
    return values


def _require_unique(names: Sequence[str], what: str) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        raise ValueError(f"Duplicate name {index[index.duplicated()][0]!r} in {what}. Rename one.")


def _require_independent(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Name the first column that the ones before it determine, if the rows suffice to tell."""
    if len(matrix) < matrix.shape[1]:
        return
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.all():
        raise ValueError(
            f"The column {names[int(np.argmin(norms))]!r} is constant at zero over the estimation "
            "sample. Drop it."
        )
    triangle = np.asarray(np.linalg.qr(matrix / norms, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-10)
    if len(dependent):
        k = int(dependent[0])
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        partners = [names[i] for i in range(k) if weights[i] > 1e-6 * weights.max()]
        raise ValueError(
            f"The column {names[k]!r} is collinear with {quoted(partners)}: an exact linear "
            "combination. Drop one of them; a trend or a dummy belongs in exog."
        )
