"""Whether a VAR in some variables can recover the shocks of an economic model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmsvar.checks.arguments import listed
from pmsvar.checks.faults import warn
from pmsvar.core.labels import SHOCK
from pmsvar.parallel.threads import serial_blas

_ROUND_OFF = 1e-9  # of a singular value, once each variable has unit size
_SETTLED = 1e-13  # the change in a share from one period of the filter to the next
# Only a root close to the unit circle needs more periods. The filter's error then falls with their
# inverse, and is extrapolated away to within the second number.
_PERIODS, _BORDERLINE = 20_000, 1e-4
_MISSED = 1e-6  # of a shock's variance, where its share counts as one
_UNIT_ROOT = 1e-6  # how far round-off can move a repeated root of one


@serial_blas()
def invertibility(
    A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, *, shocks: Sequence[str] | None = None
) -> xr.Dataset:
    """Check whether a model's shocks can be recovered from present and past observables.

    If they cannot, no identification of a VAR in those observables finds them. The model is::

        states[t]      = A @ states[t - 1] + B @ shocks[t]
        observables[t] = C @ states[t - 1] + D @ shocks[t]

    Parameters
    ----------
    A, B, C, D : 2-D array
        The matrices of the solved model. Its shocks are uncorrelated and have unit variance.
    shocks : list of str, optional
        The shocks' names; by default their positions.

    Returns
    -------
    xarray.Dataset
        ``recoverable`` is the share of each shock's variance that the observables explain, and
        ``invertible`` says whether all are one. ``largest_root`` is the largest modulus among the
        eigenvalues of ``A - B @ inv(D) @ C``, or NaN if ``D`` has no inverse. A value below one is
        the "poor man's invertibility condition", which is sufficient.

    Warns
    -----
    UserWarning
        If a root lies on the unit circle, so that only an endless past reveals the shocks.

    References
    ----------
    Fernández-Villaverde, Rubio-Ramírez, Sargent and Watson (2007).

    Examples
    --------
    News that moves a variable by 1 today and by 2 tomorrow:

    >>> float(invertibility([[0]], [[1]], [[2]], [[1]])["recoverable"][0].round(6))
    0.25
    """
    A, B, C, D = _matrices(A=A, B=B, C=C, D=D)
    names = list(range(B.shape[1]) if shocks is None else listed(shocks))
    if len(names) != B.shape[1] or len(set(names)) != len(names):
        raise ValueError(f"Give {B.shape[1]} different names, one for each column of B.")
    if _largest_root(A) > 1 + _UNIT_ROOT:
        raise ValueError(
            f"A has a root of modulus {_largest_root(A):.4g}, so the model is explosive. Pass its "
            "stable solution."
        )
    # Start from an uncertainty about every state that shocks can reach.
    spread = B
    for _ in range(len(A)):
        spread = _compressed(np.hstack([A @ spread, B]))
    sizes = np.linalg.norm(np.hstack([C @ spread, D]), axis=1, keepdims=True)
    C, D = (each / np.where(sizes > 0, sizes, 1) for each in (C, D))
    root = np.nan
    if D.shape[0] == D.shape[1] == np.linalg.matrix_rank(D, _ROUND_OFF):
        root = _largest_root(A - B @ np.linalg.solve(D, C))
    shares, settled = np.ones(len(names)), True
    if not root < 1 - _BORDERLINE:
        shares, settled = _filtered_shares(A, B, C, D, spread)
    if not settled:
        warn(
            "The observables' moving average has a root on or next to the unit circle, so the "
            f"shares hold to about {_BORDERLINE:g} and only for a very long past. A VAR with few "
            "lags will not come close. The usual cause is the difference of a stationary variable: "
            "use its level.",
            UserWarning,
        )
    missed = _MISSED if settled else _BORDERLINE
    found = {"recoverable": (SHOCK, shares), "invertible": shares.min() > 1 - missed}
    return xr.Dataset(found | {"largest_root": root}, {SHOCK: names})


def _matrices(**given: ArrayLike) -> list[np.ndarray]:
    found = {name: np.asarray(values, float) for name, values in given.items()}
    for name, values in found.items():
        if values.ndim != 2 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"{name} must be a matrix of finite numbers, such as [[0.9]].")
    (states, count), observables = found["B"].shape, len(found["D"])
    wanted = {"A": (states, states), "C": (observables, states), "D": (observables, count)}
    for name, shape in wanted.items():
        if found[name].shape != shape:
            raise ValueError(
                f"With {states} states and {count} shocks, as in B, and {observables} observables, "
                f"as in D, {name} must have the shape {shape}, not {found[name].shape}."
            )
    return list(found.values())


def _largest_root(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _compressed(loadings: np.ndarray) -> np.ndarray:
    """Give the same covariance with no more columns than rows."""
    return np.asarray(np.linalg.qr(loadings.T, mode="r")).T


def _filtered_shares(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Run a square-root Kalman filter whose error loads on ``spread``, and tell if it settled."""
    shares, calm = np.zeros(B.shape[1]), 0
    for period in range(1, _PERIODS + 1):
        _, sizes, seen = np.linalg.svd(np.hstack([D, C @ spread]), full_matrices=False)
        seen, states = seen[sizes > _ROUND_OFF], np.hstack([B, A @ spread])
        spread = _compressed(states - states @ seen.T @ seen)
        before, shares = shares, (seen[:, : len(shares)] ** 2).sum(axis=0)
        calm = calm + 1 if np.abs(shares - before).max() < _SETTLED else 0
        if calm > len(A):  # news can take a period for each state to show
            return np.minimum(shares, 1), True
        if period == _PERIODS // 2:
            halfway = shares
    return np.clip(2 * shares - halfway, 0, 1), False
