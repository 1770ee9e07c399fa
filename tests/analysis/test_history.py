import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from tests.helpers import MARKET, flat, identify
from tests.reference import lag_matrices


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
