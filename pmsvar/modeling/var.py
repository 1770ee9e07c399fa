"""The reduced-form VAR as a PyMC model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.threads import serial_blas
from pmsvar.modeling import distributions
from pmsvar.modeling.priors import Flat, Prior
from pmsvar.modeling.transforms import WhitenedCoefficients, WhitenedCovariance
from pmsvar.results.building import coordinates
from pmsvar.results.labels import FREQUENCY, PARAMETER_DIMS, REGRESSOR, SERIES, TIME
from pmsvar.tables.design import Design, build_design

_NAMES = ("B", "Sigma", "X", "y", "lags")


@dataclass(frozen=True, eq=False)
class Blueprint:
    """What `sample` needs to know of a VAR, kept on its model."""

    design: Design
    prior: Prior
    posterior: Conjugate


def blueprint_of(model: pm.Model) -> Blueprint | None:
    """Find what `var_model` left on a model."""
    return getattr(model, "_pmsvar", None)


def var_model(
    data: pd.DataFrame,
    lags: int,
    *,
    prior: Prior = Flat(),  # noqa: B008  (frozen)
    constant: bool = True,
    exog: pd.DataFrame | pd.Series | None = None,
) -> pm.Model:
    """Build the reduced-form VAR y = X B + u, with u ~ N(0, Sigma).

    Inside ``with pm.Model():`` the VAR is added to that model.

    Parameters
    ----------
    data : pandas.DataFrame
        A column for each variable, on a PeriodIndex, DatetimeIndex or integer index without gaps.
    lags : int
        The number of lags. The likelihood conditions on the first ``lags`` rows.
    prior : Prior, default Flat()
        `Flat`, `Jeffreys`, `Minnesota` or `NormalInverseWishart`.
    constant : bool, default True
        Include an intercept.
    exog : pandas.DataFrame or pandas.Series, optional
        Further regressors, matched to ``data`` by date. They enter without lags.

    Returns
    -------
    pymc.Model
        With the free variables ``B`` and ``Sigma`` and the observed ``y``.
    """
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a prior such as sv.Flat() or sv.Minnesota(), with the parentheses; got "
            f"{prior!r}."
        )
    with serial_blas():
        design = build_design(data, lags, constant, exog)
        conjugate = prior._conjugate(design)
        posterior = conjugate.update(design.X, design.Y)

    model = pm.Model.get_context(error_if_none=False) or pm.Model()
    if taken := [name for name in _NAMES if name in model.named_vars]:
        raise ValueError(
            f"The model already has a variable {taken[0]!r}, a name that the VAR needs. Rename it, "
            "or start a new pm.Model."
        )
    with model:
        model.add_coords(coordinates(design))
        pm.Data("lags", np.array([design.lags]), dims=FREQUENCY)
        X = pm.Data("X", design.X.copy(), dims=(TIME, REGRESSOR))
        B, Sigma = _add_prior(conjugate, posterior)
        chol = pt.linalg.cholesky(Sigma)
        pm.MvNormal("y", mu=X @ B, chol=chol, observed=design.Y, dims=(TIME, SERIES))
    model._pmsvar = Blueprint(design, prior, posterior)
    return model


def _add_prior(prior: Conjugate, guide: Conjugate) -> tuple[Any, Any]:
    m, n = prior.mean.shape
    for_Sigma: dict[str, Any] = {
        "start": guide.scale / guide.df,
        "default_transform": WhitenedCovariance(guide),
        "dims": PARAMETER_DIMS["Sigma"],
    }
    for_B: dict[str, Any] = {
        "start": guide.mean,
        "default_transform": WhitenedCoefficients(guide),
        "dims": PARAMETER_DIMS["B"],
    }
    if not prior.proper:
        Sigma = distributions.determinant_power("Sigma", -(prior.df + m + n + 1) / 2, **for_Sigma)
        return distributions.flat_matrix("B", **for_B), Sigma
    scale_chol = np.linalg.cholesky(prior.scale)
    Sigma = distributions.inverse_wishart("Sigma", prior.df, scale_chol, **for_Sigma)
    return distributions.matrix_normal("B", prior.mean, prior.root, Sigma, **for_B), Sigma
