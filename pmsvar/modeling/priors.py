"""Priors for the reduced form. Each reduces to a member of the conjugate family."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.kernels.conjugate import Conjugate
from pmsvar.tables.arguments import number, position, quoted
from pmsvar.tables.design import CONSTANT, Design, require_full_rank


@dataclass(frozen=True, repr=False, eq=False)
class Prior:
    """The base of all priors, for type annotations."""

    def __repr__(self) -> str:
        parts = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if np.ndim(value):
                parts.append(f"{field.name}=<array of shape {np.shape(value)}>")
            elif value != field.default or field.name == "tightness":
                parts.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _conjugate(self, design: Design) -> Conjugate:
        raise NotImplementedError


def _improper(design: Design, df: float) -> Conjugate:
    require_full_rank(design)
    n, m = design.n, len(design.regressors)
    return Conjugate(np.zeros((m, n)), np.zeros((0, m)), np.zeros((n, n)), df)


@dataclass(frozen=True, repr=False, eq=False)
class Flat(Prior):
    """The improper prior of Uhlig (2005).

    The posterior of Sigma is IW(S, T), with S the least-squares residual cross product and T the
    number of observations. Given Sigma, B is normal about its least-squares estimate.
    """

    def _conjugate(self, design: Design) -> Conjugate:
        return _improper(design, 0)


@dataclass(frozen=True, repr=False, eq=False)
class Jeffreys(Prior):
    """The improper prior proportional to det(Sigma) ** (-(n + 1) / 2).

    It differs from `Flat` in its T - m posterior degrees of freedom, with m regressors.
    """

    def _conjugate(self, design: Design) -> Conjugate:
        return _improper(design, -len(design.regressors))


@dataclass(frozen=True, repr=False, eq=False)
class NormalInverseWishart(Prior):
    """Sigma ~ IW(scale, df) and vec(B) ~ N(vec(mean), Sigma ⊗ covariance).

    Arrays follow the order of the regressors and variables; pandas objects are matched by label.

    Parameters
    ----------
    mean : float or array (regressors, variables), default 0
        The prior mean of B.
    covariance : float, vector or matrix, default 1e6
        The covariance among the rows of B. A number or a vector gives its diagonal.
    scale : float, vector or matrix, optional
        The inverse-Wishart scale; by default diagonal, with the residual variances of univariate
        autoregressions.
    df : float, optional
        The degrees of freedom, above n - 1; by default n + 2, which makes ``scale`` the prior mean.
    """

    mean: Any = 0.0
    covariance: Any = 1e6
    scale: Any = None
    df: float | None = None

    def _conjugate(self, design: Design) -> Conjugate:
        mean = _labelled(self.mean, "mean", design.regressors, design.variables)
        covariance = _positive_definite(self.covariance, "covariance", design.regressors)
        scale = _residual_scales(design) ** 2 if self.scale is None else self.scale
        return Conjugate(
            mean,
            np.linalg.inv(np.linalg.cholesky(covariance)),
            _positive_definite(scale, "scale", design.variables),
            _degrees_of_freedom(self.df, design),
        )


@dataclass(frozen=True, repr=False, eq=False)
class Minnesota(Prior):
    """The conjugate Minnesota prior, in the notation of Giannone, Lenza and Primiceri (2015).

    The coefficient on lag l of variable j in equation i has the standard deviation
    ``tightness / l**decay * sqrt(Sigma[i, i]) / scales[j]``, and Sigma ~ IW(diag(scales**2), df).

    Parameters
    ----------
    tightness : float, default 0.2
        The overall standard deviation; smaller shrinks more.
    decay : float, default 1
        How fast the standard deviation falls with the lag.
    own_lag_mean : float, list or mapping, default 1
        The mean of each variable's first own lag: 1 for levels, 0 for growth rates. Variables that
        a mapping leaves out get 1.
    sum_of_coefficients : float, optional
        Adds dummy observations that say each variable stays at its presample mean whatever the
        others do. Smaller is tighter; 1 is usual. Each dummy is scaled by the variable's
        ``own_lag_mean``, so growth rates get none.
    initial_observation : float, optional
        Adds the dummy observation that says all variables stay at their presample means together.
        Smaller is tighter; 1 is usual.
    exog_scale : float, default 1000
        The standard deviation of the constant, in residual standard deviations; likewise of the
        effect of an exogenous regressor at its root mean square.
    scales : list or mapping, optional
        The scale of each variable's residual; by default from univariate autoregressions.
    df : float, optional
        The degrees of freedom, above n - 1; by default n + 2.
    """

    tightness: Any = 0.2
    decay: Any = 1.0
    own_lag_mean: Any = 1.0
    sum_of_coefficients: Any = None
    initial_observation: Any = None
    exog_scale: Any = 1000.0
    scales: Any = None
    df: Any = None

    def __post_init__(self) -> None:
        for name in ("tightness", "exog_scale"):
            number(getattr(self, name), name, 0)
        for name in ("sum_of_coefficients", "initial_observation"):
            if getattr(self, name) is not None:
                number(getattr(self, name), name, 0)
        if number(self.decay, "decay") < 0:
            raise ValueError(f"decay must be zero or more, got {self.decay}.")

    def _conjugate(self, design: Design) -> Conjugate:
        n, width = design.n, design.n * design.lags
        own = _by_variable(self.own_lag_mean, "own_lag_mean", design, np.ones(n))
        scales = _residual_scales(design)
        if self.scales is not None:
            scales = _by_variable(self.scales, "scales", design, scales)
            if (scales <= 0).any():
                raise ValueError(f"scales must be positive, got {self.scales!r}.")
        lags = np.arange(1.0, design.lags + 1)
        outside = np.sqrt(np.mean(design.X[:, width:] ** 2, axis=0))
        root = np.r_[np.outer(lags**self.decay, scales).ravel() / self.tightness, outside]
        root[width:] /= self.exog_scale
        mean = np.eye(len(root), n) * own
        df = _degrees_of_freedom(self.df, design)
        prior = Conjugate(mean, np.diag(root), np.diag(scales**2), df)

        level = design.presample.mean(axis=0)
        if self.sum_of_coefficients is not None:
            Y = np.diag(own * level)[own != 0] / self.sum_of_coefficients
            X = np.hstack([np.tile(Y, design.lags), np.zeros((len(Y), len(outside)))])
            prior = prior.update(X, Y)
        if self.initial_observation is not None:
            x = np.r_[np.tile(level, design.lags), design.X[0, width:]]
            prior = prior.update(*(row[None] / self.initial_observation for row in (x, level)))
        return prior


def _residual_scales(design: Design) -> np.ndarray:
    """Estimate each variable's residual standard deviation from its own lags and a constant."""
    rows = len(design.Y)
    lags = min(design.lags, rows // 3)
    scales = np.empty(design.n)
    for i, y in enumerate(design.Y.T):
        own = np.column_stack([np.ones(rows), design.X[:, i : lags * design.n : design.n]])
        norms = np.linalg.norm(own, axis=0)
        own /= np.where(norms > 0, norms, 1.0)
        residuals = y - own @ np.linalg.lstsq(own, y)[0]
        scales[i] = np.sqrt(residuals @ residuals / (rows - lags - 1))
        if scales[i] < 1e-10 * y.std():
            raise ValueError(
                f"The column {design.variables[i]!r} is collinear with its own lags and "
                f"{CONSTANT!r}, so it has no shocks. A trend or a dummy belongs in exog."
            )
    return scales


def _degrees_of_freedom(df: Any, design: Design) -> float:
    return design.n + 2.0 if df is None else number(df, "df", design.n - 1)


def _by_variable(value: Any, name: str, design: Design, default: np.ndarray) -> np.ndarray:
    if isinstance(value, Mapping | pd.Series):
        filled = default.copy()
        for key, entry in value.items():
            filled[position(str(key), design.variables, "variable")] = number(entry, name)
        return filled
    return _labelled(value, name, design.variables)


def _labelled(value: Any, name: str, *axes: tuple[str, ...]) -> np.ndarray:
    """Read a number, or an array with the given labels."""
    shape = tuple(map(len, axes))
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim == len(axes):
        for axis, labels in enumerate(axes):
            if sorted(map(str, value.axes[axis])) != sorted(labels):
                raise ValueError(f"The prior's {name} must have the labels {quoted(labels)}.")
            value = value.set_axis(value.axes[axis].map(str), axis=axis).reindex(labels, axis=axis)
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"The prior's {name} must hold numbers, got {value!r}.") from None
    if array.shape not in ((), shape):
        raise ValueError(
            f"The prior's {name} has the shape {array.shape}. Give one number or the shape {shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"The prior's {name} has NaN or infinite entries. Give finite numbers.")
    return np.array(np.broadcast_to(array, shape))


def _positive_definite(value: Any, name: str, labels: tuple[str, ...]) -> np.ndarray:
    if np.ndim(value) < 2:
        matrix = np.diag(_labelled(value, name, labels))
    else:
        matrix = _labelled(value, name, labels, labels)
    if (np.diag(matrix) > 0).all():
        unit = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0:
            return matrix
    raise ValueError(f"The prior's {name} must be symmetric and positive definite.")
