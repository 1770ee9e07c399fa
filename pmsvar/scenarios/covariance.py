"""A user's covariance of the targets: matching its rows to them, and taking its square root."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import warn
from pmsvar.kernels.conditioning.least_shocks import covariance_root
from pmsvar.scenarios.rows import Row
from pmsvar.scenarios.window import ForecastWindow

_ROUND_OFF = 1e-10  # the asymmetry or negative eigenvalue that a computed correlation may have


def user_root(
    covariance: Any, targets: Sequence[Row], window: ForecastWindow, shocks: Sequence[str]
) -> np.ndarray:
    """Check a covariance, and give its root with a row for each target in their order."""
    k = len(targets)
    if isinstance(covariance, xr.DataArray) and covariance.ndim == 2:
        covariance = covariance.to_pandas()
    try:
        matrix = np.asarray(covariance, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (k, k) or not k or not np.isfinite(matrix).all():
        raise ValueError(
            f"uncertainty is 'none', 'unconditional', 'mean_only' or a {k} × {k} covariance "
            "matrix, with a row for each conditioned value in the order given."
        )
    if isinstance(covariance, pd.DataFrame):
        matrix = matrix[np.ix_(*_by_label(covariance, targets, window, shocks))]
    # Round-off is judged on each target's own scale, or small units would pass for it.
    scales = np.maximum(np.sqrt(np.abs(np.diag(matrix))), [row.unit(window) for row in targets])
    standard = matrix / np.outer(scales, scales)
    asymmetry = np.abs(standard - standard.T).max()
    if asymmetry > _ROUND_OFF or np.linalg.eigvalsh(standard)[0] < -_ROUND_OFF:
        raise ValueError(
            "The covariance in uncertainty must be symmetric and positive semi-definite."
        )
    return scales[:, None] * covariance_root(standard)


def _by_label(
    frame: pd.DataFrame, targets: Sequence[Row], window: ForecastWindow, shocks: Sequence[str]
) -> list[np.ndarray]:
    """Find each target's row and column. An axis that counts from zero follows the other one."""
    in_order, names = np.arange(len(targets)), [*window.design.variables, *shocks]
    wanted, orders = quoted(row.label for row in targets), []
    for axis in frame.axes:
        if list(axis) == in_order.tolist():
            continue
        fits = np.array([[_names(at, row, window, names) for at in axis] for row in targets])
        if (fits.sum(axis=0) == 1).all() and (fits.sum(axis=1) == 1).all():
            orders.append(fits.argmax(axis=1))
        elif fits.diagonal().all():  # such as one variable's name for each step of its path
            orders.append(in_order)
        elif fits.any() or any(at in names or _step(at, window) is not None for at in axis):
            raise ValueError(
                f"The labels of the covariance ({quoted(axis)}) do not name each target once. "
                f"Label its rows and columns {wanted}, or pass an array in that order."
            )
        else:
            warn(
                f"The labels of the covariance ({quoted(axis)}) name no target, so it is read in "
                f"the order of the conditions: {wanted}. Use those labels, or pass an array.",
                UserWarning,
            )
    return [orders[0], orders[-1]] if orders else [in_order, in_order]


def _names(label: Any, row: Row, window: ForecastWindow, names: Sequence[str]) -> bool:
    """Tell whether a label is a target's own, or its variable, its date, or a pair of those."""
    if isinstance(label, tuple):
        return all(_names(part, row, window, names) for part in label)
    if label == row.label or {label} == {names[column] for _, column, _ in row.terms}:
        return True
    return {_step(label, window)} == {step for step, _, _ in row.terms}


def _step(label: Any, window: ForecastWindow) -> int | None:
    """Read a date or a step; None for any other label."""
    try:
        return window.offset(label)
    except (TypeError, ValueError):
        return None
