"""Checks on a user's data, on their way into a `Design`."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import flag, position, quoted, whole_number
from pmsvar.checks.limits import require_model_size
from pmsvar.core.aggregation import read_aggregations
from pmsvar.core.design import CONSTANT, MISSING, Design, lag_labels, lagged
from pmsvar.dates.calendar import Calendar

# Relative to its size, these are round-off: a column's range, and what the others leave of it.
_CONSTANT, _COLLINEAR = 1e-14, 1e-10
_INVOLVED = 1e-6  # of the largest weight, for a column to be named as part of a collinearity
_FOR_HOLES = (
    ', or give var_model missing="impute" to draw them, or aggregated= for a series of a lower '
    "frequency"
)


def build_design(
    data: Any,
    lags: int,
    constant: bool = True,
    exog: Any = None,
    missing: str = "raise",
    aggregated: Any = None,
) -> Design:
    """Check a user's data and stack its lags."""
    impute = position(missing, ("raise", "impute"), "choice of missing") == 1
    lags = whole_number(lags, "lags")
    frame = as_frame(data, "data")
    if len(frame) < lags + 2:
        raise ValueError(
            f"Too few rows: data has {len(frame)}, and {lags} lags leave "
            f"{max(len(frame) - lags, 0)} to estimate on. Use fewer lags or a longer sample."
        )
    require_model_size(len(frame), frame.shape[1], frame.shape[1] * lags)
    calendar = Calendar.from_index(frame.index)
    values, variables = finite_values(frame, calendar, "data", True), tuple(frame.columns)
    aggregations = read_aggregations(aggregated, variables, values, calendar)
    coarse = [each.column for each in aggregations]
    if not impute:
        expected = np.zeros(values.shape, bool)
        if coarse:  # a ragged end goes with mixed frequencies
            expected = np.logical_and.accumulate(np.isnan(values)[::-1])[::-1]
            expected[:, coarse] = True
        finite_values(frame.mask(expected, 0), calendar, "data")
    for name, column in zip(variables, values.T, strict=True):
        seen = column[lags:][~np.isnan(column[lags:])]
        if len(seen) < 2:
            raise ValueError(f"The column {name!r} of data is almost wholly missing. Drop it.")
        if np.ptp(seen) <= _CONSTANT * np.abs(seen).max():
            raise ValueError(f"The column {name!r} of data is constant. Drop it.")
    require_independent(np.column_stack([np.ones(len(values)), values]), (CONSTANT, *variables))
    values[:, coarse] = np.nan

    rows = len(values) - lags
    extra, names = np.ones((rows, 0)), []
    if flag(constant, "constant"):
        extra, names = np.ones((rows, 1)), [CONSTANT]
    if exog is not None:
        outside = _align_exog(exog, frame.index, calendar, lags)
        extra = np.column_stack([extra, finite_values(outside, calendar[lags:], "exog")])
        names += list(outside.columns)
        fine = np.delete(np.arange(len(variables)), coarse)
        both = np.column_stack([extra, values[lags:, fine]])
        require_independent(both, (*names, *(variables[i] for i in fine)))
    regressors = (*lag_labels(variables, lags), *names)
    _require_unique(regressors, "the regressors")
    X, latent = np.hstack([lagged(values, lags), extra]), (MISSING,) * int(np.isnan(values).any())
    labels = variables, regressors, calendar[lags:]
    return Design(values[lags:], X, lags, *labels, latent=latent, aggregations=aggregations)


def require_full_rank(design: Design) -> None:
    """Raise unless the data alone determine B and Sigma, as an improper prior needs."""
    rows, m = design.X.shape
    if rows < m + design.n:
        raise ValueError(
            f"Too few rows for a flat prior: {design.n} variables with {m} regressors each need "
            f"{m + design.n + design.lags}, and data has {rows + design.lags}. Use fewer lags, a "
            "longer sample or prior=sv.Minnesota()."
        )
    for each in design.aggregations:
        if len(each.rows) < m + design.n:
            raise ValueError(
                f"Too few rows for a flat prior: it needs {m + design.n} figures of "
                f"{design.variables[each.column]!r}, and data has {len(each.rows)}. Use "
                "prior=sv.Minnesota()."
            )
    both, names = np.hstack(design.weighted()), design.regressors + design.variables
    fine = ~np.isnan(both).all(axis=0) | (not design.aggregations)
    both, names = both[:, fine], tuple(itertools.compress(names, fine))
    complete = np.count_nonzero(np.abs(both).sum(axis=1) > 0)
    if complete < m + design.n:
        raise ValueError(
            f"Too few rows for a flat prior: it needs {m + design.n} dates that are observed with "
            f"all their lags, and data has {complete}. Use prior=sv.Minnesota()."
        )
    require_independent(both, names)


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """Check a table's type, and give it text for names."""
    if isinstance(table, pd.Series):
        table = table.to_frame(what if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame):
        is_path = isinstance(table, str | os.PathLike)
        remedy = " Read a file with sv.read_table(path)." if is_path else ""
        raise TypeError(
            f"{what} must be a pandas DataFrame with a column for each variable and dates as its "
            f"index, got {type(table).__name__}.{remedy}"
        )
    if table.shape[1] == 0:
        raise ValueError(f"{what} has no columns. Give it one for each variable.")
    names = [str(name) for name in table.columns]
    _require_unique(names, what)
    return table.set_axis(names, axis=1)


def _align_exog(exog: Any, index: pd.Index, calendar: Calendar, lags: int) -> pd.DataFrame:
    frame = as_frame(exog, "exog")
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


def finite_values(
    frame: pd.DataFrame, calendar: Calendar, what: str, allow_missing: bool = False
) -> np.ndarray:
    """Take a table's numbers, and point to the first that is none."""
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype) or pd.api.types.is_complex_dtype(dtype):
            raise TypeError(
                f"The column {name!r} of {what} holds {dtype} values, not real numbers. Convert it "
                "with pd.to_numeric, or use set_index if it holds the dates."
            )
    values = np.array(frame.to_numpy(float, na_value=np.nan), order="C")
    option = _FOR_HOLES if what == "data" else ""
    for bad, fault, remedy in [
        (np.isinf(values), "infinite", "Look for a log of zero or a division by zero."),
        (np.isnan(values) & (not allow_missing), "missing (NaN)", f"Shorten the sample{option}."),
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


def require_independent(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Name the first column that the ones before it determine, if the rows suffice to tell."""
    whole, matrix = matrix, matrix[~np.isnan(matrix).any(axis=1)]
    if len(matrix) < matrix.shape[1]:
        return
    norms = np.linalg.norm(matrix, axis=0)
    if (hidden := (norms == 0) & np.nan_to_num(whole).any(axis=0)).any():
        raise ValueError(
            f"The column {names[int(hidden.argmax())]!r} differs from zero only at dates with "
            "missing values, so the data cannot tell its effect from them. Drop it."
        )
    if not norms.all():
        raise ValueError(
            f"The column {names[int(np.argmin(norms))]!r} is constant at zero over the estimation "
            "sample. Drop it."
        )
    triangle = np.asarray(np.linalg.qr(matrix / norms, mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(dependent):
        k = int(dependent[0])
        weights = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        partners = [names[i] for i in range(k) if weights[i] > _INVOLVED * weights.max()]
        raise ValueError(
            f"The column {names[k]!r} is collinear with {quoted(partners)}: an exact linear "
            "combination. Drop one of them; a trend or a dummy belongs in exog."
        )
