import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import MARKET, flat, group, identify, replace
from tests.reference import lag_matrices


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


def test_shocks_rebuild_the_residuals(data, fit):
    post = identify(fit, [*MARKET, sv.Sign("policy", "rate", "+")], 20)
    X, Y = lag_matrices(data, 2, True)
    B, impact = flat(post["posterior"]["B"]), flat(post["posterior"]["impact"])
    shocks = sv.shocks(post)
    np.testing.assert_allclose(flat(shocks) @ impact.mT, Y - X @ B, atol=1e-10)
    assert shocks.indexes["time"].equals(data.index[2:].to_timestamp())


@pytest.mark.parametrize("window", [(None, None), ("2003-02", "2004-01"), ("2006-08", None)])
@pytest.mark.parametrize("restrictions", [MARKET[:1], MARKET, [sv.Recursive()]])
def test_decompositions_sum_to_the_data(data, restrictions, window):
    exog = pd.Series(np.arange(80.0), data.index, name="trend")
    post = identify(sv.sample(sv.var_model(data, 3, exog=exog), 1), restrictions, 20)
    parts = sv.historical_decomposition(post, *window)
    assert list(parts.shock.values[-2:]) == ["unidentified", "baseline"]
    total = flat(parts.sum("shock"))
    expected = data[3:].loc[window[0] : window[1]]
    np.testing.assert_allclose(total, np.broadcast_to(expected, total.shape), atol=1e-8)


def test_contributions_are_responses_times_shocks(post):
    parts = sv.historical_decomposition(post, "2003-01", "2003-06")
    paths, shocks = flat(sv.irf(post, 5)), flat(sv.shocks(post, start="2003-01", end="2003-06"))
    expected = np.einsum("dhij,dhj->dij", paths, shocks[:, ::-1])
    np.testing.assert_allclose(flat(parts)[:, -1, :, :2], expected, atol=1e-12)


def test_a_counterfactual_is_the_model_run_without_the_shock(data, post):
    B, impact = flat(post["posterior"]["B"])[0], flat(post["posterior"]["impact"])[0]
    X, Y = lag_matrices(data, 2, True)
    shocks = np.linalg.solve(impact, (Y - X @ B).T).T * [1, 0, 0]
    y = data.to_numpy().copy()
    for t in range(36, 80):
        y[t] = np.r_[y[t - 1], y[t - 2], 1] @ B + impact @ shocks[t - 2]
    found = sv.counterfactual(post, ["supply", "unidentified"], "2003-01")
    np.testing.assert_allclose(found[0, 0], y[36:], atol=1e-10)


def test_audit(post):
    signs = sv.ShockSign("supply", ["2002-01", "2002-02"], "+")
    table = sv.audit(post, [signs, sv.Sign("demand", ["rate", "output"], "+", 2)])
    positive = flat(sv.shocks(post, start="2002-01", end="2002-02"))[..., 1] > 0
    rising = (flat(sv.irf(post, 2))[:, 2, [0, 2], 0] > 0).all(axis=1)
    expected = [*positive.mean(axis=0), rising.mean(), (positive.all(axis=1) & rising).mean()]
    assert list(table.probability) == expected
    assert list(table.date) == ["2002-01", "2002-02", "", ""]
    with pytest.raises(ValueError, match="Did you mean 'supply'"):
        sv.audit(post, sv.Sign("suply", "rate", "+"))


def test_bands():
    values = xr.DataArray(np.arange(101.0) ** 2, dims="draw")
    assert [float(x) for x in sv.bands(values, 0.8).values()] == pytest.approx([100, 2500, 8100])
    assert [float(x) for x in sv.bands(values, 0.8, band="hdi").values()] == [0, 2500, 6400]
    with pytest.raises(ValueError, match="below 1"):
        sv.bands(values, 68)


def test_summary(fit, post):
    report = sv.summary(post)
    for phrase in ["VAR(2)", "2000-03 to 2006-08", "Flat()", repr(MARKET[0]), "Pareto k"]:
        assert phrase in str(report)
    median = post["posterior"]["impact"].sel(variable="rate", shock="supply").median()
    assert report.table.loc[("supply", "rate"), "median"] == pytest.approx(float(median))
    deviation = np.sqrt(flat(fit["posterior"]["Sigma"])[:, 1, 1])
    assert sv.summary(fit).table.loc["prices", "median"] == pytest.approx(np.median(deviation))


def test_selected_draws_work_and_selected_variables_are_refused(fit, post):
    posterior = group(post, "posterior")
    some = replace(post, posterior=posterior.isel(chain=1, draw=slice(3, 9)))
    np.testing.assert_allclose(sv.irf(some, 3)[0], sv.irf(post, 3)[1, 3:9])
    for selection in ({"series": [2, 1, 0]}, {"shock": [0]}, {"shock": [2, 1, 0]}, {"series": 0}):
        with pytest.raises(ValueError, match="only along chain and draw"):
            sv.irf(replace(post, posterior=posterior.isel(selection)), 3)
    with pytest.raises(ValueError, match="Identify them first"):
        sv.irf(fit, 3)
