"""Ranges beside uncertain targets, against the draws that fall within them by chance."""

import warnings

import numpy as np
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import AGREE, MARKET, distance, estimate, flat, identify
from tests.scenario_reference import scenario
from tests.scenarios.helpers import dense, forecast, normal_gap, repeated, rows

PATH, H = sv.Path("rate", [1.0, 1.0]), 3
OWN = np.array([[0.5, 0.2], [0.2, 3.0]])
KINDS = pytest.mark.parametrize(
    "uncertainty", ["mean_only", "unconditional", OWN], ids=["mean", "same", "own"]
)


@pytest.fixture(scope="module")
def market(fit):
    return identify(fit, [*MARKET, sv.Bound("demand", "rate", lower=0.4)], 4)


@KINDS
def test_an_uncertain_path_with_a_floor_is_the_truncated_forecast(market, data, uncertainty):
    b, Mt = dense(market, data, H)
    mean, covariance, *_ = scenario(
        b, Mt, np.eye(9)[[2, 5]], [1, 1], np.zeros(9, bool), uncertainty
    )
    free = stats.multivariate_normal(mean, covariance, seed=0)
    shocks = free.rvs(100_000)
    y = b + shocks @ Mt.T
    ceiling = np.median(y[:, 3])
    inside = (y[:, 2::3] > 0.5).all(axis=1) & (y[:, 3] < ceiling)
    ranges = sv.Range("rate", lower=0.5), sv.Range("output", upper=ceiling, start=2, end=2)
    with pytest.warns(UserWarning, match="moves their means: rate at 2006-.* not 1"):
        found = forecast(repeated(market, 1000), H, PATH, *ranges, uncertainty=uncertainty)
    found = found["predictions"]
    assert found["y"].sel(variable="rate").min() >= 0.5
    assert distance(estimate(rows(found["y"])), estimate(y[inside])) < AGREE

    share, kept = inside.mean(), shocks[inside]
    terms = free.logpdf(kept) - np.log(share) - stats.norm.logpdf(kept).sum(axis=1)
    errors = stats.sem(terms), stats.sem(flat(found["kl"])), np.sqrt((1 - share) / len(kept))
    assert abs(found["kl"].mean() - terms.mean()) < 4 * np.linalg.norm(errors)


@KINDS
def test_the_non_driving_shocks_stay_standard_normal(market, uncertainty):
    options = {"driving": "demand", "uncertainty": uncertainty}
    with pytest.warns(UserWarning, match="moves their means"):
        found = forecast(repeated(market, 400), H, PATH, sv.Range("rate", lower=1), **options)
    assert found["predictions"]["y"].sel(variable="rate").min() >= 1
    assert normal_gap(rows(found["predictions"]["shocks"][..., 1:]), np.zeros(6), np.eye(6)) < AGREE


def test_an_uncertain_target_may_lie_below_the_floor(market):
    conditions = sv.Path("rate", [-1.0]), sv.Range("rate", lower=0)
    with pytest.warns(UserWarning, match="averages 0.5.*, not -1"):
        found = forecast(repeated(market, 400), 1, *conditions, uncertainty=[[1.0]])
    rate = flat(found["predictions"]["y"])[:, 0, 2]
    assert stats.kstest(rate, stats.truncnorm(1, np.inf, loc=-1).cdf).pvalue > 1e-3


def test_a_range_that_leaves_the_targets_in_place_does_not_warn(market):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        floor = sv.Range("rate", lower=0.9, end=2)
        forecast(repeated(market, 200), H, PATH, floor, uncertainty=np.diag([0.0, 1e-3]))
