"""Laws of residuals, roots, generalized and exog responses, and the checks of the residuals."""

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from tests.helpers import flat, group, replace
from tests.heteroskedastic import quiet_sample
from tests.laws.economies import Economy, seeds
from tests.laws.features import OF_THE_DATA, OF_THE_ERRORS, OF_THE_VOLATILITY, build
from tests.laws.identified import cases

pytestmark = pytest.mark.filterwarnings("ignore:The data do not clearly tell")


def _aggregated(e):
    data = e.data
    data["a"] = data["a"].rolling(3).mean().where(data.index.month % 3 == 0)
    return {"data": data, "aggregated": {"a": "mean"}}


FOR_FORECASTERS = {
    "aggregated": _aggregated,
    "block": lambda e: {"exogenous_block": "b"},
    "steady_state": lambda e: {"steady_state": {"a": 0.0}},
}


def _rewrite(fit, other):
    """Give the fit of ``other`` the very draws of this one, in its own units and order."""
    theirs = other.fit("flat", ["exog", "volatility"], fit["posterior"].sizes["draw"])
    posterior, ours = group(theirs, "posterior").copy(deep=True), group(fit, "posterior")
    units = pd.Series(other.scale, other.names)
    own = units[other.columns].to_numpy()
    per = [units.get(name.partition(".")[2], 1.0) for name in posterior.regressor.values]
    B = ours["B"].sel(regressor=posterior.regressor.values, series=other.columns)
    Sigma = ours["Sigma"].sel(series=other.columns, series_bis=other.columns)
    posterior["B"].values[:] = B.values * own / np.array(per)[:, None]
    posterior["Sigma"].values[:] = Sigma.values * np.outer(own, own)
    return replace(theirs, posterior=posterior)


@seeds(2, 12)
def test_units_order_and_calendar_change_only_labels(economy):
    other = economy.rewritten(units=True, order=True, shift=True)
    fit, found = economy.fit("flat", ["exog", "volatility"], 10), []
    for e, idata in [(economy, fit), (other, _rewrite(fit, other))]:
        in_units = [
            sv.residuals(idata),
            sv.generalized_irf(idata, 4, date=str(e.dates[30])).sel(shock=e.names),
            sv.irf(idata, 4, shock="x"),
            sv.historical_decomposition(idata, str(e.dates[30]), exog="x"),
            sv.counterfactual(idata, "x", str(e.dates[30])),
        ]
        free = [
            sv.roots(idata),
            sv.residuals(idata, standardized=True).sel(series=e.names),
            sv.residual_checks(idata).loc[e.names],
        ]
        found.append([*map(e.plain, in_units), *free])
    for first, second in zip(*found, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-7, atol=1e-9)


@seeds(1, 6)
def test_residuals_are_the_shocks_put_back_together(economy):
    fit = economy.fit("minnesota", ["volatility", "holes"], 20, tune=10, cores=1)
    post = sv.identify(fit, sv.Recursive(), draws=10, random_seed=1, progressbar=False)
    scale = post["constant_data"]["error_scale"].values[:, None]
    expected = flat(sv.shocks(post)) * scale @ flat(post["posterior"]["impact"]).mT
    np.testing.assert_allclose(flat(sv.residuals(post)), expected, atol=1e-10)


KINDS = [*OF_THE_DATA, *OF_THE_ERRORS, *OF_THE_VOLATILITY, *FOR_FORECASTERS]


@cases(
    list(dict.fromkeys(KINDS)), quick=["late_start", "common_paths", "shock_tails", "aggregated"]
)
def test_each_likelihood_works(seed, kinds):
    economy = Economy(seed, lags=2, rows=90)
    if kinds in FOR_FORECASTERS:
        options = economy.arguments("minnesota", "exog") | FOR_FORECASTERS[kinds](economy)
        model = sv.var_model(**options)
    else:
        model = build(economy, "minnesota", "exog", kinds)
    fit = quiet_sample(model, 25, chains=2, tune=25)
    regressors = fit["posterior"]["regressor"].values
    x, B = regressors[-1], flat(fit["posterior"]["B"])

    # The regression, written out on the completed data.
    y, X = flat(sv.imputed(fit)), fit["constant_data"]["X"].values
    fitted = np.concatenate([y[:, 1:-1], y[:, :-2]], axis=-1) @ B[:, :6] + X[2:, 6:] @ B[:, 6:]
    np.testing.assert_allclose(flat(sv.residuals(fit))[:, 2:], y[:, 2:] - fitted, atol=1e-9)
    assert np.isfinite(sv.residuals(fit, standardized=True)).all()
    # The roots multiply to the determinant of the last lag.
    np.testing.assert_allclose(flat(sv.roots(fit)).prod(axis=1), abs(np.linalg.det(B[:, 3:6])))
    Sigma, impact = flat(fit["posterior"]["Sigma"]), flat(sv.generalized_irf(fit, 0))[:, 0]
    np.testing.assert_allclose(impact * np.diagonal(impact, axis1=1, axis2=2)[:, None], Sigma)
    np.testing.assert_array_equal(flat(sv.irf(fit, 0, shock=x))[:, 0, :, 0], B[:, -1])
    parts = sv.historical_decomposition(fit, exog=x)
    np.testing.assert_allclose(flat(parts.sum("shock", skipna=False)), y, atol=1e-8)
    np.testing.assert_allclose(
        flat(sv.counterfactual(fit, x)), y - flat(parts.sel(shock=x)), atol=1e-8
    )
    table = sv.residual_checks(fit)
    assert ((table > 0) & (table <= 1)).all(axis=None)
    assert {"Explosive", "Checks"} <= set(sv.summary(fit).facts)
