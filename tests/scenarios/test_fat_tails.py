"""Conditional forecasts under Student-t errors, against simulation from the model itself."""

import numpy as np
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, flat, identify
from tests.scenarios.helpers import dense, fat_tailed, forecast, repeated, rows

H = 4


@pytest.fixture(scope="module")
def ordered(fit):
    return identify(fit, sv.Recursive(), 4)


def bounded(shocks):
    """Statistics that have a variance however fat the tails, and tell where the outlier is."""
    return np.hstack([np.tanh(shocks / 2), np.abs(shocks) > 4])


def weighted_simulation(D, gaps, df, size=60_000, seed=0):
    """Draw each step's variance, weigh by the density of the conditions, and draw the shocks.

    Now and then a variance comes from a very wide distribution, which reaches extreme conditions.
    """
    rng, prior = np.random.default_rng(seed), stats.invgamma(df / 2, scale=(df - 2) / 2)
    wide = stats.loguniform(0.3, 1e5)
    shape = size, D.shape[1] // 3
    variances = np.where(
        rng.uniform(size=shape) < 0.3,
        wide.rvs(shape, random_state=rng),
        prior.rvs(shape, random_state=rng),
    )
    own = prior.pdf(variances)
    logs = np.log(own / (0.7 * own + 0.3 * wide.pdf(variances))).sum(axis=1)
    variances = np.repeat(variances, 3, axis=1)
    covariance = D * variances[:, None] @ D.T
    precision = np.linalg.inv(covariance)
    logs -= (gaps @ precision @ gaps + np.linalg.slogdet(covariance)[1]) / 2
    shocks = np.sqrt(variances) * rng.standard_normal(variances.shape)
    shocks += variances * (np.einsum("dij,dj->di", precision, gaps - shocks @ D.T) @ D)
    return shocks, np.exp(logs - logs.max())


def test_an_extreme_value_widens_the_other_variables_as_the_conditional_t_does(ordered, data):
    b, Mt = dense(ordered, data, 1)
    df, size = 5, 8
    path = sv.Path("output", [b[0] + size * Mt[0, 0]])
    found = forecast(fat_tailed(repeated(ordered, 2000), df), 1, path)["predictions"]
    spread = np.sqrt((df - 2 + size**2) / (df + 1))
    assert spread > 3
    others = flat(found["shocks"])[:, 0, 1]
    assert stats.kstest(others, stats.t(df + 1, scale=spread).cdf).pvalue > 1e-3
    np.testing.assert_allclose(rows(found["y_mean"])[0], b + size * Mt[:, 0])


@pytest.mark.parametrize(
    ("df", "steps", "sizes"),
    [
        (4, [3], [12]),  # one outlier, at any of four steps
        (20, [3], [7]),  # one outlier, or large shocks at all steps
        pytest.param(6, [1, 3], [8, -6], marks=pytest.mark.slow),
        pytest.param(3, [2], [40], marks=pytest.mark.slow),
        pytest.param(8, [0, 1, 2, 3], [1, 0, 5, 5], marks=pytest.mark.slow),
    ],
)
def test_conditions_update_the_future_scales(ordered, data, df, steps, sizes):
    b, Mt = dense(ordered, data, H)
    cells = 3 * np.array(steps) + 2
    gaps = sizes * np.linalg.norm(Mt[cells], axis=1)
    path = sv.Path("rate", dict(zip(np.add(steps, 1), b[cells] + gaps, strict=True)))
    found = forecast(fat_tailed(repeated(ordered, 2500), df), H, path)["predictions"]
    shocks, weights = weighted_simulation(Mt[cells], gaps, df)
    reference = estimate(bounded(shocks), weights=weights)
    drawn = estimate(bounded(rows(found["shocks"])))
    seen = reference[0] ** 2 > 1e-4  # an event that rare has no normal error in these draws
    assert distance(*(np.array(each)[:, seen] for each in (drawn, reference))) < AGREE
    np.testing.assert_allclose(rows(found["shocks"]) @ Mt[cells].T - gaps, 0, atol=1e-8)
    means = estimate(rows(found["shocks_mean"])), estimate(shocks, weights=weights)
    assert distance(*(np.array(each)[:, : 3 * H] for each in means)) < AGREE


def test_the_same_as_keeping_the_simulations_that_come_close(ordered, data):
    rng, (b, Mt), df = np.random.default_rng(1), dense(ordered, data, 2), 4
    scales = np.sqrt((df - 2) / rng.chisquare(df, (1_000_000, 2, 1)))
    shocks = (scales * rng.standard_normal((1_000_000, 2, 3))).reshape(-1, 6)
    gap = 3 * np.linalg.norm(Mt[5])
    close = shocks[np.abs(shocks @ Mt[5] / gap - 1) < 0.04]
    path = sv.Path("rate", {2: b[5] + gap})
    found = forecast(fat_tailed(repeated(ordered, 2000), df), 2, path)["predictions"]
    assert distance(*(estimate(np.tanh(x / 2)) for x in (close, rows(found["shocks"])))) < AGREE


def test_non_driving_shocks_keep_their_distribution_and_inform_the_driving_ones(ordered):
    path, df = sv.ShockPath("output", [6.0]), 5
    post = fat_tailed(repeated(ordered, 2000), df)
    shocks = rows(forecast(post, 1, path, driving="prices")["predictions"]["shocks"])
    assert stats.kstest(shocks[:, 2], stats.t(df, scale=np.sqrt(3 / 5)).cdf).pvalue > 1e-3
    spread = np.sqrt((df - 2 + 36 + shocks[:, 2] ** 2) / (df + 2))
    assert stats.kstest(shocks[:, 1] / spread, stats.t(df + 2).cdf).pvalue > 1e-3


def test_targets_with_their_own_distribution_give_back_the_unconditional_forecast(ordered, data):
    post, b = fat_tailed(repeated(ordered, 2500), 4), dense(ordered, data, 2)[0]
    both = (
        forecast(post, 2, sv.Path("rate", b[2::3]), uncertainty="unconditional"),
        forecast(post, 2, random_seed=2),
    )
    found = (estimate(np.tanh(rows(each["predictions"]["shocks"]) / 2)) for each in both)
    assert distance(*found) < AGREE


def test_explosive_shocks_still_hold_the_path(fit):
    weak = [sv.Bound("a", "rate", 0.01, 0.02), sv.Bound("a", "rate", 0.1, horizons=1)]
    post, path = identify(fit, weak, 8), sv.Path("rate", [1.0] * 24)
    fat, normal = (
        flat(forecast(each, 24, path, driving="a", background="zero")["predictions"]["shocks"])
        for each in (fat_tailed(post, 4), post)
    )
    np.testing.assert_allclose(fat, normal, rtol=1e-6)


def test_the_mean_under_uncertain_targets_is_that_of_the_draws(ordered, data):
    post, b = fat_tailed(repeated(ordered, 1500), 4), dense(ordered, data, 3)[0]
    path, covariance = sv.Path("rate", {1: b[2] + 1, 3: b[8] + 4}), np.array([[1, 1], [1, 25.0]])
    found = forecast(post, 3, path, uncertainty=covariance)["predictions"]
    gaps = rows(found["y"] - found["y_mean"])
    assert (np.abs(gaps.mean(axis=0)) < AGREE * gaps.std(axis=0) / np.sqrt(len(gaps))).all()
    np.testing.assert_allclose(rows(found["y_mean"])[:, 8], b[8] + 4)
