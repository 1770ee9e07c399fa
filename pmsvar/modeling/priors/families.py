"""Priors for the reduced form. Given its hyperparameters, each is of the conjugate family."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design
from pmsvar.core.intake import require_full_rank
from pmsvar.kernels.regression.blocks import Blocks
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.priors.inputs import by_variable, labelled, positive_definite
from pmsvar.modeling.priors.scales import opening_levels, residual_scales, typical_root


@dataclass(frozen=True, repr=False, eq=False)
class Prior:
    """The base of all priors, for type annotations."""

    def __repr__(self) -> str:
        parts = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if is_symbolic(value):
                parts.append(f"{field.name}=<{value.name or 'PyMC expression'}>")
            elif np.ndim(value):
                parts.append(f"{field.name}=<array of shape {np.shape(value)}>")
            elif value != field.default or field.name == "tightness":
                parts.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

    _proper: ClassVar[bool] = True

    @property
    def _reads_data(self) -> bool:
        """Whether other data would give another prior."""
        return False

    def _scaled_by(self, design: Design) -> Self:
        """Fix whatever scales the prior would estimate at those of this design."""
        return self

    def _rows(self, design: Design, xp: ModuleType) -> tuple[Any, Any]:
        """Write a proper prior as dummy observations [X, Y] and degrees of freedom."""
        raise NotImplementedError

    def _conjugate(self, design: Design) -> Conjugate:
        rows, df = self._rows(design, np)
        return Conjugate.from_rows(rows, len(design.regressors), df)

    def _gap(self, design: Design) -> float:
        """Count how many fewer degrees of freedom the foreign block gets.

        A proper prior leaves it those of its corner of Sigma in the full model, dummy observations
        included, so that a Bayes factor judges only the zeros.
        """
        return float(np.count_nonzero(~design.foreign))


def _stack(root: Any, target: Any, scale_root: Any, design: Design, xp: ModuleType) -> list[Any]:
    zeros = np.zeros((design.n, len(design.regressors)))
    return [
        xp.concatenate([root, target], axis=1),
        xp.concatenate([zeros, scale_root], axis=1),
    ]


def _centred_root(design: Design, df: Any) -> Any:
    """Give the root of Sigma's default scale where a stochastic volatility has a free level.

    The data then fix the shape of Sigma and not its size. Given that shape, an inverse Wishart puts
    the size near that of its scale over df, and firmly so. The usual scale would thus make Sigma
    df times too small, and the path would have to make up for it.
    """
    return typical_root(design) * df**0.5


def _improper(design: Design, df: float) -> Conjugate:
    require_full_rank(design)
    n, m = design.n, len(design.regressors)
    return Conjugate(np.zeros((m, n)), np.zeros((0, m)), np.zeros((n, n)), df)


@dataclass(frozen=True, repr=False, eq=False)
class Flat(Prior):
    """The improper prior of Uhlig (2005).

    The posterior of Sigma is IW(S, T), with S the least-squares residual cross product and T the
    number of observations. Given Sigma, B is normal about its least-squares estimate.

    The posterior makes no allowance for the m regressors, so the shocks come out too small by a
    factor of about sqrt(1 - m / T). A model warns if that bias passes 10%; see `Jeffreys`.

    That bias would have no bound where the volatility can offset a change in Sigma. So a model with
    regimes, or with estimated scales or tails by shock, uses `Jeffreys`. Under stochastic
    volatility B stays flat, and Sigma has the prior that `Minnesota` gives it.
    """

    _proper = False

    def _conjugate(self, design: Design) -> Conjugate:
        return _improper(design, 0)

    def _gap(self, design: Design) -> float:
        return 0.0


@dataclass(frozen=True, repr=False, eq=False)
class Jeffreys(Prior):
    """The improper prior proportional to det(Sigma) ** (-(n + 1) / 2).

    It differs from `Flat` in its T - m posterior degrees of freedom, with m regressors.
    """

    _proper = False

    def _conjugate(self, design: Design) -> Conjugate:
        return _improper(design, -len(design.regressors))

    def _gap(self, design: Design) -> float:
        return -design.lags * super()._gap(design)


@dataclass(frozen=True, repr=False, eq=False)
class FlatCoefficients(Prior):
    """What `Flat` stands for under stochastic volatility.

    As a persistence nears 1, only Sigma's prior holds the level of the path. Under an improper one,
    some draws of Sigma would be off by many powers of ten.
    """

    _proper = False

    def __repr__(self) -> str:
        return "Flat() for B, and the prior of Minnesota() for Sigma"

    @property
    def _reads_data(self) -> bool:
        return True

    def _conjugate(self, design: Design) -> Conjugate:
        root = _centred_root(design, df := _degrees_of_freedom(None, design))
        flat = _improper(design, df - len(design.regressors))
        return dataclasses.replace(flat, scale=root.T @ root)

    def _gap(self, design: Design) -> float:
        return (1 - design.lags) * super()._gap(design)


@dataclass(frozen=True, repr=False, eq=False)
class NormalInverseWishart(Prior):
    """Sigma ~ IW(scale, df) and vec(B) ~ N(vec(mean), Sigma ⊗ covariance).

    Arrays follow the order of the regressors and variables; pandas objects are matched by label.
    Any argument may be a PyMC variable.

    Parameters
    ----------
    mean : float or array (regressors, variables), default 0
        The prior mean of B.
    covariance : float, vector or matrix, default 1e6
        The covariance among the rows of B. A number or a vector gives its diagonal.
    scale : float, vector or matrix, optional
        The inverse-Wishart scale; by default diagonal, with the residual variances of univariate
        autoregressions. Under stochastic volatility it is that of `Minnesota`.
    df : float, optional
        The degrees of freedom, above n - 1; by default n + 2, which makes ``scale`` the prior mean.
    """

    mean: Any = 0.0
    covariance: Any = 1e6
    scale: Any = None
    df: Any = None

    @property
    def _reads_data(self) -> bool:
        return self.scale is None

    def _scaled_by(self, design: Design) -> Self:
        if self.scale is not None:
            return self
        return dataclasses.replace(self, scale=residual_scales(design) ** 2)

    def _rows(self, design: Design, xp: ModuleType) -> tuple[Any, Any]:
        mean = labelled(self.mean, "mean", design.regressors, design.variables) * ~design.excluded
        covariance = positive_definite(self.covariance, "covariance", design.regressors)
        scale = self._scaled_by(design).scale
        scale_root = xp.linalg.cholesky(positive_definite(scale, "scale", design.variables)).T
        if self.scale is None and design.stochastic:
            scale_root = _centred_root(design, _degrees_of_freedom(self.df, design))
        root = xp.linalg.inv(xp.linalg.cholesky(covariance))
        rows = xp.concatenate(_stack(root, root @ mean, scale_root, design, xp))
        return rows, _degrees_of_freedom(self.df, design)


@dataclass(frozen=True, repr=False, eq=False)
class Minnesota(Prior):
    """The conjugate Minnesota prior, in the notation of Giannone, Lenza and Primiceri (2015).

    The coefficient on lag l of variable j in equation i has the standard deviation
    ``tightness / l**decay * sqrt(Sigma[i, i]) / scales[j]``, and Sigma ~ IW(diag(scales**2), df).
    Any argument may be a PyMC variable, which makes the prior hierarchical.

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
        The scale of each variable's residual; by default from univariate autoregressions, which
        allow for the model's ``exog``, volatility, fat tails and missing values. Under
        stochastic volatility, Sigma's default scale is df times a typical residual covariance.
    df : float, optional
        The degrees of freedom, above n - 1; by default n + 2.
    cross : float, optional
        Shrinks the lags of other variables by this further factor, as Litterman did. The
        coefficients are then independent normals with ``scales[i]`` in place of
        ``sqrt(Sigma[i, i])``. That is not conjugate, and takes no dummy observations.
    """

    tightness: Any = 0.2
    decay: Any = 1.0
    own_lag_mean: Any = 1.0
    sum_of_coefficients: Any = None
    initial_observation: Any = None
    exog_scale: Any = 1000.0
    scales: Any = None
    df: Any = None
    cross: Any = None

    def __post_init__(self) -> None:
        dummies = ("sum_of_coefficients", "initial_observation")
        for name in ("tightness", "exog_scale", *dummies, "cross"):
            value = getattr(self, name)
            if not is_symbolic(value) and (
                value is not None or name in ("tightness", "exog_scale")
            ):
                number(value, name, 0)
        if not is_symbolic(self.decay) and number(self.decay, "decay") < 0:
            raise ValueError(f"decay must be zero or more, got {self.decay}.")
        if self.cross is not None and any(getattr(self, name) is not None for name in dummies):
            raise ValueError(
                "Dummy observations need the conjugate Minnesota prior. Drop cross, or drop "
                "sum_of_coefficients and initial_observation."
            )

    @property
    def _reads_data(self) -> bool:
        dummies = self.sum_of_coefficients is not None or self.initial_observation is not None
        return dummies or self.scales is None or isinstance(self.scales, Mapping | pd.Series)

    def _scaled_by(self, design: Design) -> Self:
        return dataclasses.replace(self, scales=self._scales(design))

    def _scales(self, design: Design) -> Any:
        if self.scales is None:
            return residual_scales(design)
        scales = by_variable(self.scales, "scales", design, np.full(design.n, np.nan))
        if is_symbolic(scales):
            return scales
        if (scales <= 0).any():
            raise ValueError(f"scales must be positive, got {self.scales!r}.")
        unknown = np.isnan(scales)
        return np.where(unknown, residual_scales(design), scales) if unknown.any() else scales

    def _scale_root(self, design: Design, xp: ModuleType) -> Any:
        if self.scales is None and design.stochastic:
            return _centred_root(design, _degrees_of_freedom(self.df, design))
        return xp.diag(self._scales(design))

    def _own_lag_means(self, design: Design) -> Any:
        return by_variable(self.own_lag_mean, "own_lag_mean", design, np.ones(design.n))

    def _moments(self, design: Design, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
        """Give the own-lag means, the scales, B's mean and the root precision of each row."""
        own, scales = self._own_lag_means(design), self._scales(design)
        lags = np.arange(1.0, design.lags + 1)[:, None]
        outside = np.sqrt(np.mean(design.X[:, design.n * design.lags :] ** 2, axis=0))
        lagged = (lags**self.decay * scales).ravel() / self.tightness
        root = xp.concatenate([lagged, outside / design.typical_scale / self.exog_scale])
        return own, scales, np.eye(len(design.regressors), design.n) * own, root

    def _independent(self, design: Design, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
        _, scales, mean, root = self._moments(design, xp)
        other = np.zeros((len(design.regressors), design.n))
        other[: design.n * design.lags] = np.tile(1 - np.eye(design.n), (design.lags, 1))
        deviation = scales / root[:, None] * (1 + other * (self.cross - 1))
        return mean, deviation, self._scale_root(design, xp), _degrees_of_freedom(self.df, design)

    def _rows(self, design: Design, xp: ModuleType) -> tuple[Any, Any]:
        own, _, mean, root = self._moments(design, xp)
        blocks = _stack(
            xp.diag(root), root[:, None] * mean, self._scale_root(design, xp), design, xp
        )
        df = _degrees_of_freedom(self.df, design)
        # Dummy observations have the errors of a typical date, as the data beside them do.
        level, outside = (each / design.typical_scale for each in opening_levels(design))
        if self.sum_of_coefficients is not None:
            each = np.diag(level)
            rows = np.hstack([np.tile(each, design.lags), np.zeros((design.n, len(outside))), each])
            wanted = np.arange(design.n) if is_symbolic(own) else np.flatnonzero(own)
            blocks.append(rows[wanted] * own[wanted, None] / self.sum_of_coefficients)
            df = df + len(wanted)
        if self.initial_observation is not None:
            row = np.r_[np.tile(level, design.lags), outside, level]
            blocks.append(row[None] / self.initial_observation)
            df = df + 1
        return xp.concatenate(blocks), df


def _degrees_of_freedom(df: Any, design: Design) -> Any:
    if df is None:
        return design.n + 2.0
    return df if is_symbolic(df) else number(df, "df", design.n - 1)


# What other modules may ask of a prior. Its methods stay private, since the classes are public.


def is_proper(prior: Prior) -> bool:
    """Tell whether a prior integrates to one."""
    return prior._proper


def reads_data(prior: Prior) -> bool:
    """Tell whether other data would give another prior."""
    return prior._reads_data


def hyperparameters_of(prior: Prior) -> dict[str, Any]:
    """Give the fields that hold PyMC variables."""
    return {name: value for name, value in vars(prior).items() if is_symbolic(value)}


def at_values(prior: Prior, values: Mapping[str, np.ndarray]) -> Prior:
    """Put numbers in place of the PyMC variables."""
    numbers = {name: np.asarray(values[name])[()] for name in hyperparameters_of(prior)}
    return dataclasses.replace(prior, **numbers)


def scaled_by(prior: Prior, design: Design) -> Prior:
    """Fix whatever scales a prior would estimate at those of this design."""
    return prior._scaled_by(design)


def dummy_rows(prior: Prior, design: Design, xp: ModuleType) -> tuple[Any, Any]:
    """Write a proper prior as dummy observations [X, Y] and degrees of freedom."""
    return prior._rows(design, xp)


def conjugate_form(prior: Prior, design: Design) -> Conjugate:
    """Give a prior with numbers as its hyperparameters in closed form."""
    return prior._conjugate(design)


def blocks_of(prior: Prior, design: Design) -> Blocks | None:
    """Split a design that has an exogenous block, which gets the prior of its own VAR."""
    return Blocks(design.excluded, prior._gap(design)) if design.foreign.any() else None


def own_lag_means(prior: Minnesota, design: Design) -> Any:
    """Give the prior mean of each variable's first own lag."""
    return prior._own_lag_means(design)


def independent_moments(prior: Prior, design: Design, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
    """Give B's means and deviations under ``cross``, the root of Sigma's scale, and its df."""
    assert isinstance(prior, Minnesota)
    return prior._independent(design, xp)
