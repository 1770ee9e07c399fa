"""The distribution of the errors: fat tails, and a scale by date."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number
from pmsvar.core.design import Design
from pmsvar.modeling.priors.inputs import is_symbolic


@dataclass(frozen=True, eq=False)
class StudentT:
    """Multivariate Student-t errors, scaled so that Sigma stays their covariance.

    The structural shocks keep unit variance and are uncorrelated, but share each date's outliers.

    Parameters
    ----------
    df : float or PyMC variable, optional
        The degrees of freedom, above 2. By default they are estimated, as 2 plus a gamma variable
        of shape 2 and rate 0.1.
    """

    df: Any = None

    def __post_init__(self) -> None:
        if self.df is not None and not is_symbolic(self.df):
            number(self.df, "df", 2)


def read_volatility(volatility: Any, design: Design) -> Any:
    """Turn a user's volatility into a scale for each date of the sample, numeric or symbolic."""
    size = len(design.Y)
    if isinstance(volatility, pd.Series):
        rows = [design.calendar.row(date) for date in volatility.index]
        inside = [0 <= row < size for row in rows]
        if not any(inside):
            raise ValueError(f"No date of volatility lies in the sample, {design.calendar.span()}.")
        entries = list(volatility[inside].items())
    elif isinstance(volatility, Mapping):
        entries = list(volatility.items())
    else:
        return volatility if is_symbolic(volatility) else np.asarray(volatility, float)

    by_row = {design.row(date): value for date, value in entries}
    if len(by_row) < len(entries):
        raise ValueError("volatility names the same period twice. Give one scale for each.")
    estimated = {row: value for row, value in by_row.items() if is_symbolic(value)}
    scale = np.ones(size)
    for row, value in by_row.items():
        name = f"The volatility at {design.calendar.label(row)}"
        scale[row] = 1 if row in estimated else number(value, name, 0)
    if not estimated:
        return scale
    import pytensor.tensor as pt

    if any(value.ndim for value in estimated.values()):
        raise ValueError("Each date of volatility takes one scalar. Index a vector, as in s[0].")
    return pt.as_tensor(scale)[list(estimated)].set(pt.stack(list(estimated.values())))


def require_scale(scale: np.ndarray, design: Design) -> None:
    """Check a scale by date, or its starting value."""
    if scale.shape != (len(design.Y),):
        raise ValueError(
            f"volatility has the shape {scale.shape}. Give one scale for each of the "
            f"{len(design.Y)} dates from {design.calendar.span()}, or a mapping from dates."
        )
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError("volatility must be positive and finite at every date; 1 is normal times.")
