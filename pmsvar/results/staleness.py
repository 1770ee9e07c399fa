"""Telling that data were changed after a model was built from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsvar.core.design import BLOCK, DF, SCALE, lagged

CHECKSUM = "data_checksum"
CHECKED = ("y", "X", "lags", SCALE, DF, "missing_cell", "figure_value", BLOCK)
NEW_DATA = "Build a new model from the new data, as sv.with_data(model, data) does."

# Sums are taken modulo a prime below 2**24, which even single precision holds exactly.
_MODULUS = 16_777_213


def checksums(arrays: Mapping[str, Any]) -> np.ndarray:
    """Reduce each date's data, as a model holds them, to one number."""
    size = len(arrays["y"])
    columns = [
        np.reshape(arrays[name], (size, -1))
        if name in ("y", "X", SCALE)
        else np.full((size, 1), np.sum(arrays[name]))
        for name in CHECKED
        if name in arrays
    ]
    with np.errstate(over="ignore"):
        bits = (np.hstack(columns).astype(np.float32) + np.float32(0)).view(np.uint32)
    weights = np.arange(1, bits.shape[1] + 1, dtype=np.uint64) ** 2
    return np.asarray((bits * weights % _MODULUS).sum(axis=1) % _MODULUS, float)


def require_current(arrays: Mapping[str, Any], what: str) -> None:
    """Refuse data that pm.set_data, pm.observe or pm.do have left at odds with the rest of a VAR.

    A model carries checksums where it holds more of the data than ``X`` and ``y``: in a prior's
    scales, in restrictions or around missing values.
    """
    y, X, lags = np.asarray(arrays["y"]), np.asarray(arrays["X"]), int(np.sum(arrays["lags"]))
    width = y.shape[1] * lags
    fault = "X does not hold the lags of y"
    if len(X) == len(y) and 0 < width <= X.shape[1]:
        presample = X[0, :width].reshape(lags, -1)[::-1]
        if np.array_equal(lagged(np.vstack([presample, y]), lags), X[:, :width], equal_nan=True):
            if CHECKSUM not in arrays or np.array_equal(checksums(arrays), arrays[CHECKSUM]):
                return
            fault = "the prior, restrictions or missing values were set up for other data"
    raise ValueError(
        f"In {what}, {fault}. The data (y, X, exog or the volatility) were changed after the model "
        f"was built, as by pm.set_data, pm.observe or pm.do. {NEW_DATA}"
    )
