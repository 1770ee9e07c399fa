import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import flat, group
from tests.heteroskedastic import regimes_fit

FUNCTIONS = {
    "residuals": sv.residuals,
    "roots": sv.roots,
    "generalized_irf": lambda idata, **options: sv.generalized_irf(idata, 2, **options),
}


def test_they_agree_with_statsmodels(data):
    exog = pd.Series(np.sin(np.arange(len(data))), data.index, name="oil")
    ols = VAR(data, exog).fit(3)
    fit = sv.sample(sv.var_model(data, 3, exog=exog), 1, chains=1)
    fit["posterior"]["B"].values[:] = np.roll(ols.params, -2, axis=0)
    fit["posterior"]["Sigma"].values[:] = ols.sigma_u
    found = sv.residuals(fit)[0, 0]
    np.testing.assert_allclose(found, ols.resid, atol=1e-12)
    assert found.indexes["time"].equals(ols.resid.index.to_timestamp())
    scaled = ols.resid / np.sqrt(np.diag(ols.sigma_u))
    np.testing.assert_allclose(sv.residuals(fit, standardized=True)[0, 0], scaled, atol=1e-12)
    np.testing.assert_allclose(sv.roots(fit)[0, 0], np.sort(1 / np.abs(ols.roots))[::-1])
    values = sv.roots(fit, modulus=False)[0, 0].values
    assert np.abs(values[:, None] - 1 / ols.roots).min(axis=0).max() < 1e-12
    np.testing.assert_allclose(np.abs(values), fit["roots"]["roots"][0, 0])


def test_standardized_residuals_follow_the_volatility(data):
    fit = sv.sample(sv.var_model(data, 1, volatility={"2003-01": 5}), 5, random_seed=1)
    ratio = sv.residuals(fit) / sv.residuals(fit, standardized=True)
    np.testing.assert_allclose(ratio.sel(time="2003-01-01"), 5 * ratio.sel(time="2003-02-01"))
    fit = regimes_fit()
    impact, scale = (flat(fit["posterior"][name]) for name in ("impact", "shock_scale"))
    expected = flat(sv.residuals(fit, extend_inferencedata=False))
    expected /= np.linalg.norm(impact[:, None] * scale[:, :, None], axis=-1)
    found = sv.residuals(fit, standardized=True, extend_inferencedata=False)
    np.testing.assert_allclose(flat(found), expected)


def test_selection(post):
    some = sv.residuals(post, start="2001-01", end="2001-06", variable=["rate", "output"])
    whole = sv.residuals(post).sel(time=slice("2001-01", "2001-06"), variable=["rate", "output"])
    np.testing.assert_allclose(some, whole)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_they_are_stored_saved_and_summarised(data, post, name, tmp_path):
    fit = sv.sample(sv.var_model(data[:16], 1, prior=sv.Minnesota()), 20, random_seed=1)
    FUNCTIONS[name](post, extend_inferencedata=False)
    assert name not in groups_of(post)
    for idata in (post, fit):
        array = FUNCTIONS[name](idata)
        assert array.dims[:2] == ("chain", "draw")
        loaded = sv.load(sv.save(idata, tmp_path / "result.nc"))
        xr.testing.assert_identical(group(loaded, name)[name], array)
        xr.testing.assert_identical(FUNCTIONS[name](loaded), array)
        medians = sv.bands(array)["median"].values.ravel()
        np.testing.assert_allclose(sv.tidy(array)["median"], medians)
    assert len(az.summary(loaded, group=name)) == len(medians)


def test_bad_input(post):
    for function in FUNCTIONS.values():
        with pytest.raises(TypeError, match="Pass the whole result"):
            function(group(post, "posterior"))
    with pytest.raises(TypeError, match="standardized must be True or False"):
        sv.residuals(post, standardized="yes")
    with pytest.raises(TypeError, match="modulus must be True or False"):
        sv.roots(post, modulus=None)
    with pytest.raises(ValueError, match="serve only as lags"):
        sv.residuals(post, start="2000-01")
