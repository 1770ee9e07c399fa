import numpy as np
import pytest
from statsmodels.tsa.vector_ar.var_model import ma_rep

import pmsvar as sv
from tests.helpers import flat, identify
from tests.heteroskedastic import regimes_fit

UNSTORED = {"extend_inferencedata": False}


def test_the_formula_of_pesaran_and_shin(post):
    found = sv.generalized_irf(post, 6)
    assert list(found.shock.values) == ["output", "prices", "rate"]
    B, Sigma = (flat(post["posterior"][name])[7] for name in ("B", "Sigma"))
    Phi = ma_rep(B[:6].reshape(2, 3, 3).mT, 6)
    np.testing.assert_allclose(flat(found)[7], Phi @ Sigma / np.sqrt(np.diag(Sigma)), atol=1e-12)


@pytest.mark.parametrize("first", range(3))
@pytest.mark.parametrize("options", [{}, {"cumulative": "prices", "variable": ["rate", "prices"]}])
def test_it_is_the_first_recursive_shock(data, first, options):
    order = list(np.roll(data.columns, -first))
    fit = sv.sample(sv.var_model(data[order], 2), 10, random_seed=1)
    post = identify(fit, sv.Recursive(), 10)
    expected = sv.irf(post, 6, **options).isel(shock=[0])
    np.testing.assert_allclose(sv.generalized_irf(post, 6, shock=order[0], **options), expected)


def test_it_is_so_under_an_order_that_is_not_the_datas(fit):
    post = identify(fit, sv.Recursive(["rate", "output", "prices"]), 10)
    expected = sv.irf(post, 6, shock="rate", scale_to=("rate", 0.25))
    found = sv.generalized_irf(post, 6, shock="rate", scale_to=("rate", 0.25))
    np.testing.assert_allclose(found, expected)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_date_brings_its_own_covariance():
    fit = regimes_fit()
    root = flat(fit["posterior"]["impact"]) * flat(fit["posterior"]["shock_scale"])[:, None, -1]
    Sigma, options = root @ root.mT, {"date": "2019-12", "shock": "prices"} | UNSTORED
    found = flat(sv.generalized_irf(fit, 0, **options))[:, 0, :, 0]
    np.testing.assert_allclose(found, Sigma[:, 1] / np.sqrt(Sigma[:, 1, 1:2]))
    found = flat(sv.generalized_irf(fit, 0, scale_to=("prices", 1), **options))[:, 0, :, 0]
    np.testing.assert_allclose(found, Sigma[:, 1] / Sigma[:, 1, 1:2])


def test_a_common_scale_multiplies_the_responses(data):
    fit = sv.sample(sv.var_model(data, 1, volatility={"2003-01": 5}), 5, random_seed=1)
    found = sv.generalized_irf(fit, 3, date="2003-01")
    np.testing.assert_allclose(found, 5 * sv.generalized_irf(fit, 3))
    with pytest.warns(UserWarning, match="date has no effect: scale_to"):
        sv.generalized_irf(fit, 3, date="2003-01", shock="rate", scale_to=("rate", 1))


def test_figure(fit):
    figure = sv.plot_irf(fit, 4, generalized=True, shock="rate", variable="prices")
    expected = sv.bands(sv.generalized_irf(fit, 4, **UNSTORED).sel(shock="rate", variable="prices"))
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), expected["median"])
    assert figure.get_suptitle() == "rate shock (generalized)"


def test_bad_input(post):
    with pytest.raises(ValueError, match="Unknown variable in shock 'demand'"):
        sv.generalized_irf(post, 3, shock="demand")
    with pytest.raises(ValueError, match="horizon must be at least 0"):
        sv.generalized_irf(post, -1)
    with pytest.warns(UserWarning, match="date has no effect in a model without"):
        sv.generalized_irf(post, 3, date="2003-01")
