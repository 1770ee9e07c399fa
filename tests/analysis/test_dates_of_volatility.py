"""Responses and shares for shocks of their size at a date, and the figure of volatility."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import flat, identify, simulate
from tests.heteroskedastic import regimes_fit

KEEP = {"extend_inferencedata": False}


@pytest.fixture(scope="module")
def dated():
    fit = sv.sample(sv.var_model(simulate(), 1, volatility={"2003-01": 4}), 10, random_seed=1)
    return identify(fit, sv.Recursive(), 20)


def test_each_shock_has_its_own_size_at_a_date():
    fit = regimes_fit()
    scale = flat(fit["posterior"]["shock_scale"].sel(time="2015-06-01"))[:, None, None]
    plain, late = (sv.irf(fit, 3, date=date, **KEEP) for date in (None, "2015-06"))
    np.testing.assert_allclose(flat(late), flat(plain) * scale)
    assert late.attrs["shock_size"] == "one standard deviation in 2015-06"
    variances = (flat(late) ** 2).cumsum(axis=1)
    shares = sv.fevd(fit, 3, date="2015-06", **KEEP)
    np.testing.assert_allclose(flat(shares), variances / variances.sum(axis=3, keepdims=True))
    np.testing.assert_allclose(sv.fevd(fit, 3, date="2005-06", **KEEP), sv.fevd(fit, 3, **KEEP))


def test_a_common_scale_changes_responses_and_not_shares(dated):
    np.testing.assert_allclose(sv.irf(dated, 2, date="2003-01"), 4 * sv.irf(dated, 2))
    np.testing.assert_allclose(sv.fevd(dated, 2, date="2003-01"), sv.fevd(dated, 2))


def test_a_date_without_effect_or_outside_the_sample_is_reported(dated):
    with pytest.warns(UserWarning, match="scale_to sets the size"):
        sv.irf(dated, 2, date="2003-01", shock="rate", scale_to=("rate", 1))
    with pytest.raises(ValueError, match="outside the sample"):
        sv.fevd(dated, 2, date="2030-01")
    post = identify(sv.sample(sv.var_model(simulate(), 1), 5), sv.Recursive(), 5)
    with pytest.warns(UserWarning, match="no effect in a model without volatility"):
        sv.irf(post, 2, date="2003-01")
    with pytest.raises(ValueError, match="constant variances"):
        sv.plot_volatility(post)


def test_the_figure_shows_each_shocks_median_scale_beside_a_common_one(dated):
    fit = regimes_fit()
    figure = sv.plot_volatility(
        {"own": fit, "common": dated}, "2002-01", "2004-12", shock="shock_2"
    )
    own, common = (line.get_ydata() for line in figure.axes[0].lines[:2])
    assert (own == 1).all() and len(own) == 36 and common.tolist() == [1] * 12 + [4] + [1] * 23
    lines = [ax.lines[0].get_ydata()[-1] for ax in sv.plot_volatility(fit).axes]
    np.testing.assert_allclose(lines, np.median(flat(fit["posterior"]["regime_scale"]), 0)[0])
    with pytest.raises(ValueError, match="share one scale"):
        sv.plot_volatility(dated, shock="rate")
    plt.close("all")
