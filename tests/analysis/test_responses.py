import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import group, identify, replace


def test_responses_and_shares_agree_with_statsmodels(data):
    ols = VAR(data).fit(3)
    fit = sv.sample(sv.var_model(data, 3), 1, chains=1)
    fit["posterior"]["B"].values[:] = np.roll(ols.params, -1, axis=0)
    fit["posterior"]["Sigma"].values[:] = ols.sigma_u
    post = identify(fit, sv.Recursive(), 1)
    theirs = ols.irf(12)
    np.testing.assert_allclose(sv.irf(post, 12)[0, 0], theirs.orth_irfs, atol=1e-12)
    summed = sv.irf(post, 12, cumulative="prices")[0, 0]
    np.testing.assert_allclose(summed[:, 1], theirs.orth_cum_effects[:, 1], atol=1e-12)
    np.testing.assert_allclose(summed[:, 2], theirs.orth_irfs[:, 2], atol=1e-12)
    shares = ols.fevd(13).decomp.transpose(1, 0, 2)
    np.testing.assert_allclose(sv.fevd(post, 12)[0, 0], shares, atol=1e-12)


def test_labels_and_storage(post):
    for name, array, dims in [
        ("irf", sv.irf(post, 5), ("horizon", "series", "shock")),
        ("fevd", sv.fevd(post, 5), ("horizon", "series", "shock")),
        ("shocks", sv.shocks(post), ("time", "shock")),
    ]:
        assert array.dims == ("chain", "draw", *dims)
        assert list(array.shock.values) == ["demand", "supply"]
        xr.testing.assert_equal(post[name][name], array)
    assert sv.irf(post, 9).sel(horizon=9, variable="rate", shock="supply").dims == ("chain", "draw")
    assert post["irf"].sizes["horizon"] == 10
    sv.historical_decomposition(post, extend_inferencedata=False)
    assert "historical_decomposition" not in groups_of(post)


@pytest.mark.parametrize("function", [sv.irf, sv.fevd])
def test_selection(post, function):
    some = function(post, 4, variable=["rate", "output"], shock="supply")
    everything = function(post, 4).sel(variable=["rate", "output"], shock=["supply"])
    np.testing.assert_allclose(some, everything)


def test_shares_are_of_the_total_variance(post):
    posterior = post["posterior"]
    expected = posterior["impact"].values[..., 2, :2] ** 2 / posterior["Sigma"].values[..., 2, 2:]
    np.testing.assert_allclose(sv.fevd(post, 0).sel(horizon=0, variable="rate"), expected)


def test_rescaling(fit, post):
    plain, at = sv.irf(post, 6), {"horizon": 0, "variable": "output"}
    each = sv.irf(post, 6, scale_to=("output", -0.25))
    np.testing.assert_allclose(each, -0.25 * plain.values / plain.values[:, :, :1, :1])
    common = sv.irf(post, 6, scale_to=("output", 2), scale_by="median").sel(at)
    np.testing.assert_allclose(common.median(("chain", "draw")), 2)
    assert common.std() > 0.1
    with pytest.warns(UserWarning, match="both signs"):
        sv.irf(post, 6, scale_to=("rate", 1))
    with pytest.raises(ValueError, match="'prices' does not move 'output'"):
        sv.irf(identify(fit, sv.Recursive(), 8), 6, scale_to=("output", 1))


def test_selected_draws_work_and_selected_variables_are_refused(fit, post):
    posterior = group(post, "posterior")
    some = replace(post, posterior=posterior.isel(chain=1, draw=slice(3, 9)))
    np.testing.assert_allclose(sv.irf(some, 3)[0], sv.irf(post, 3)[1, 3:9])
    for selection in ({"series": [2, 1, 0]}, {"shock": [0]}, {"shock": [2, 1, 0]}, {"series": 0}):
        with pytest.raises(ValueError, match="only along chain and draw"):
            sv.irf(replace(post, posterior=posterior.isel(selection)), 3)
    with pytest.raises(ValueError, match="Identify them first"):
        sv.irf(fit, 3)
