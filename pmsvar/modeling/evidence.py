"""The marginal likelihood of a conjugate VAR, and the choice of lags."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmsvar.core.design import Design
from pmsvar.core.intake import build_design
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.cautions import warn_of_idle_arguments
from pmsvar.modeling.priors.families import (
    Minnesota,
    Prior,
    conjugate_form,
    hyperparameters_of,
    is_proper,
    scaled_by,
)
from pmsvar.modeling.registry import only_blueprint
from pmsvar.modeling.samplers.routes import with_data_as_numbers
from pmsvar.modeling.var import Exog
from pmsvar.parallel.threads import serial_blas


def _log_evidence(design: Design, posterior: Any, prior: Any) -> float:
    jacobian = design.n * np.log(design.scale).sum()
    return posterior.log_volume - prior.log_volume - design.Y.size / 2 * np.log(np.pi) - jacobian


def _require_closed_form(prior: Prior) -> None:
    if not isinstance(prior, Prior) or not is_proper(prior):
        raise ValueError(
            f"The marginal likelihood needs a proper prior, and {prior!r} is not one. Use "
            "sv.Minnesota() or sv.NormalInverseWishart()."
        )
    if hyperparameters_of(prior) or getattr(prior, "cross", None) is not None:
        raise ValueError(
            "The marginal likelihood has a closed form only for a conjugate prior with numbers as "
            "its hyperparameters. Compare other models with az.loo."
        )


def log_marginal_likelihood(model: pm.Model) -> float:
    """Compute the log density of the data, given the first lags, with B and Sigma integrated out.

    Parameters
    ----------
    model : pymc.Model
        From `var_model`, with a proper conjugate prior, normal errors and complete data.

    Returns
    -------
    float
        Comparable between models of the same variables and dates, as with and without an
        ``exogenous_block``; for lags see `select_lags`.
    """
    part = only_blueprint(model)
    part = with_data_as_numbers(model.root, part)
    _require_closed_form(part.prior)
    if not part.exact or len({*model.basic_RVs}) != 3 or model.potentials:
        raise ValueError(
            "The marginal likelihood has a closed form only for the conjugate VAR alone, with "
            "normal errors, complete data, no restrictions and no estimated steady state. Compare "
            "other models with az.loo or sv.backtest."
        )
    return float(_log_evidence(part.design, *part.closed_forms()))


def select_lags(
    data: pd.DataFrame,
    max_lags: int,
    *,
    prior: Prior = Minnesota(),  # noqa: B008  (frozen)
    constant: bool = True,
    exog: Exog = None,
) -> pd.DataFrame:
    """Compare lag lengths on a common sample, which starts after the first ``max_lags`` rows.

    Parameters
    ----------
    data, constant, exog
        As in `var_model`.
    max_lags : int
        The longest to try.
    prior : Prior, default Minnesota()
        A proper conjugate prior. Its default scales come from the longest model.

    Returns
    -------
    pandas.DataFrame
        By ``lags``: ``log_marginal_likelihood``; the posterior ``probability`` when all lengths are
        equally likely a priori; and the least-squares criteria ``aic``, ``bic`` and ``hqic``, where
        smaller is better and NaN means too few rows.
    """
    _require_closed_form(prior)
    longest = build_design(data, max_lags, constant, exog)
    warn_of_idle_arguments(prior, longest, ())
    prior = scaled_by(prior, longest)
    rows = {}
    with serial_blas():
        for lags in range(1, max_lags + 1):
            design = build_design(data.iloc[max_lags - lags :], lags, constant, exog)
            (T, m), n, fit = design.X.shape, design.n, np.nan
            if m + n <= T:
                least_squares = Conjugate.from_rows(np.hstack([design.X, design.Y]), m, T)
                fit = np.linalg.slogdet(least_squares.scale / T)[1]
            penalties = np.array([2, np.log(T), 2 * np.log(np.log(T))]) * m * n / T
            start = conjugate_form(prior, design)
            evidence = _log_evidence(design, start.update(*design.weighted()), start)
            rows[lags] = [evidence, *(fit + penalties)]
    columns = ["log_marginal_likelihood", "aic", "bic", "hqic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("lags")
    odds = np.exp(table[columns[0]] - table[columns[0]].max())
    table.insert(1, "probability", odds / odds.sum())
    return table
