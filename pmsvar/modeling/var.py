"""The reduced-form VAR as a PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import pymc as pm

from pmsvar.core.intake import build_design
from pmsvar.core.labels import REGRESSOR, SERIES, SERIES_BIS, TIME
from pmsvar.likelihoods.fat_tails import StudentT
from pmsvar.modeling.calls import recorded
from pmsvar.modeling.drafting import draft
from pmsvar.modeling.graphs.assembly import add_var, require_free_names
from pmsvar.modeling.priors.families import Flat, Prior
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.building import coordinates

Exog: TypeAlias = pd.DataFrame | pd.Series | None


@recorded
def var_model(
    data: pd.DataFrame,
    lags: int,
    *,
    prior: Prior = Flat(),  # noqa: B008  (frozen)
    constant: bool = True,
    exog: Exog = None,
    coefficients: Any = None,
    covariance: Any = None,
    errors: StudentT | None = None,
    volatility: Any = None,
    missing: str = "raise",
    aggregated: Mapping[str, str | tuple[str, int]] | None = None,
    exogenous_block: str | Sequence[str] | None = None,
    steady_state: Any = None,
    name: str | None = None,
) -> pm.Model:
    """Build the reduced-form VAR y = X B + u, where u has the covariance Sigma.

    Inside ``with pm.Model():`` the VAR is added to that model, and may use its variables.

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
    coefficients : PyMC variable or expression, optional
        Your own B, of the shape (regressors, variables); see `var_coords`. Sigma then has the
        inverse-Wishart part of ``prior``, or Jeffreys's density if that is improper. The variables
        behind B are given transforms that speed up NUTS and leave their priors as they are.
    covariance : PyMC variable or expression, optional
        Your own Sigma. Unless you also give ``coefficients``, B given Sigma follows ``prior``.
    errors : StudentT, optional
        Fat-tailed errors; by default they are normal.
    volatility : CommonVolatility, ShockVolatility, Regimes or scales, optional
        Multiplies the errors' standard deviations. Your own scales are a mapping or Series such as
        ``{"2020-04": 10}``, with 1 elsewhere; or a value for each date after the first lags; or,
        with the shape (dates, shocks), one for each structural shock. PyMC variables are estimated.
    missing : {"raise", "impute"}, default "raise"
        Refuse NaN in ``data``, or draw the missing values along with the parameters.
    aggregated : dict, optional
        Series of a lower frequency, each as ``"mean"``, ``"sum"`` or ``"growth"`` of unobserved
        values at the data's frequency. Their figures stand in the last row of each quarter or year,
        as from `join_frequencies`; for other spans give their rows, as in ``("mean", 6)``. Any
        series may then end early. `imputed`, `aggregated` and `nowcast` read the result.
    exogenous_block : str or list of str, optional
        Foreign variables, in whose equations the other variables' lags are zero. The block gets the
        prior that its own VAR would. `Domestic` and `Foreign` assign shocks to the blocks.
    steady_state : dict or PyMC vector, optional
        Long-run means by variable, as numbers or PyMC variables, in place of the prior on the
        constant. They are the means where any ``exog`` is zero. A variable that is left out gets
        a normal prior with about the mean and the standard deviation of its data, moved and
        widened by what ``exog`` adds on average.
    name : str, optional
        Prefixes the VAR's variables and dimensions with ``name::``, so that one model can hold
        several. `select_var` takes each out of the result.

    Returns
    -------
    pymc.Model
        With ``B``, ``Sigma`` and the observed ``y``, and ``impact`` if scales or tails differ by
        shock.

    References
    ----------
    Mariano and Murasawa (2003); Chan, Poon and Zhu (2023); Zha (1999); Villani (2009).
    """
    model = pm.Model.get_context(error_if_none=False) or pm.Model()
    if name is not None and (not isinstance(name, str) or not name or "/" in name):
        raise ValueError(f"name must be text without a slash, such as 'us'; got {name!r}.")
    scope = model if name is None else pm.Model(name, model=model)
    own = {k: v for k, v in {"B": coefficients, "Sigma": covariance}.items() if v is not None}
    with serial_blas():
        design = build_design(data, lags, constant, exog, missing, aggregated)
        blueprint = draft(
            scope,
            design,
            prior,
            own,
            errors=errors,
            volatility=volatility,
            exogenous_block=exogenous_block,
            steady_state=steady_state,
        )
        require_free_names(scope, blueprint)
        add_var(scope, blueprint)
    return model


def var_coords(
    data: pd.DataFrame, lags: int, *, constant: bool = True, exog: Exog = None
) -> dict[str, Any]:
    """List the labels of a VAR, for writing your own priors.

    Parameters
    ----------
    data, lags, constant, exog
        As in `var_model`.

    Returns
    -------
    dict
        ``regressor``, ``series``, ``series_bis`` and ``time``, for ``pm.Model(coords=...)``.
    """
    coords = coordinates(build_design(data, lags, constant, exog, "impute"))
    return {dim: coords[dim] for dim in (REGRESSOR, SERIES, SERIES_BIS, TIME)}
