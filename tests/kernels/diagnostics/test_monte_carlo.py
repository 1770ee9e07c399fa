import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from pmsvar.kernels.diagnostics import monte_carlo
from pmsvar.kernels.diagnostics.resampling import clustered_sizes, shortest_interval


def autoregression(rho, draws=1000, count=400):
    noise = np.random.default_rng(0).standard_normal((4, draws + 100, count))
    return lfilter([1], [1, -rho], noise, axis=1)[:, 100:]


def test_sizes_equal_the_closed_form_and_arviz():
    values = autoregression(0.8, count=40)
    sizes = monte_carlo.effective_sizes(values)
    assert abs(sizes.mean() - 4000 * 0.2 / 1.8) < 4 * sizes.std() / np.sqrt(40)
    theirs = az.ess(xr.Dataset({"x": (("chain", "draw", "k"), values)}), method="mean")["x"]
    # ArviZ also counts the first half of the pair of lags at which the sum is cut.
    np.testing.assert_allclose(sizes, theirs, rtol=0.02)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_errors_of_means_and_quantiles_equal_the_spread(rho):
    values = np.exp(0.3 * autoregression(rho))
    found = [values.mean(axis=(0, 1)), *np.quantile(values, [0.05, 0.5], axis=(0, 1))]
    errors = [monte_carlo.mean_errors(values), *monte_carlo.quantile_errors(values, [0.05, 0.5])]
    ratios = np.var(found, axis=1) / np.square(errors).mean(axis=1)
    assert np.abs(ratios - 1).max() < 3.5 * np.sqrt(2 / 400)


def test_errors_of_the_shortest_interval_equal_the_spread():
    values = autoregression(0.3)

    def interval(draws, _):
        return shortest_interval(draws, 0.68)

    found = interval(values.reshape(4000, -1), None)
    errors = monte_carlo.shortest_errors(interval, values, values)
    assert np.abs(np.var(found, axis=1) / (errors**2).mean(axis=1) - 1).max() < 3.5 * np.sqrt(
        2 / 400
    )


def test_constants_have_no_error_and_too_few_draws_an_unknown_one():
    assert not monte_carlo.mean_errors(np.ones((2, 10, 1))).any()
    assert not monte_carlo.quantile_errors(np.ones((2, 10, 1)), [0.5]).any()
    assert np.isnan(monte_carlo.quantile_errors(autoregression(0, 3, 2), [0.5])).all()
    assert np.isnan(monte_carlo.quantile_errors(np.full((2, 10, 1), np.nan), [0.5])).all()


def test_copies_are_worth_one_draw():
    values = np.random.default_rng(0).standard_normal((50, 2)) * [1, 0]
    clusters = np.arange(50).repeat(3)
    np.testing.assert_allclose(clustered_sizes(values[clusters], clusters, 0), [50, np.inf])


def test_split_r_hats_equal_those_of_arviz():
    values = np.random.default_rng(0).standard_normal((4, 101, 3)).cumsum(axis=1)
    expected = [az.rhat(values[..., k], method="split") for k in range(3)]
    np.testing.assert_allclose(monte_carlo.split_r_hats(values), np.ravel(expected))
