import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR, AutoReg

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, flat, group
from tests.reference import lag_matrices


def closed_form(data, lags, **options):
    exact = group(sv.sample(sv.var_model(data, lags, **options), 1), "conjugate")
    root = exact["precision_root"].values
    return exact["mean"].values, root.T @ root, exact["scale"].values, float(exact["df"])


def textbook(X, Y, mean, precision, scale, df):
    updated = precision + X.T @ X
    centre = np.linalg.solve(updated, precision @ mean + X.T @ Y)
    spread = scale + Y.T @ Y + mean.T @ precision @ mean - centre.T @ updated @ centre
    return centre, updated, spread, df + len(Y)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(("prior", "df"), [(sv.Flat(), 78), (sv.Jeffreys(), 70)])
def test_improper_priors_centre_on_statsmodels(data, prior, df):
    exog = pd.Series(np.sin(np.arange(80)), data.index, name="wave")
    ols = VAR(data, exog=exog).fit(2)
    mean, _, scale, found = closed_form(data, 2, prior=prior, exog=exog)
    assert_same([mean, scale, found], [np.roll(ols.params, -2, axis=0), ols.sigma_u_mle * 78, df])


def test_least_squares_stays_accurate_on_ill_conditioned_data():
    data = sv.datasets.load("us_monetary")
    expected = VAR(data).fit(12, trend="n").params
    np.testing.assert_allclose(closed_form(data, 12, constant=False)[0], expected, atol=1e-8)


def test_draws_follow_the_closed_form(data):
    short, rng = data[:16], np.random.default_rng(0)
    mean, precision, scale, df = closed_form(short, 1)
    posterior = sv.sample(sv.var_model(short, 1), 5000, random_seed=1)["posterior"]
    B, Sigma = flat(posterior["B"]), flat(posterior["Sigma"])
    assert distance(estimate(Sigma), estimate(stats.invwishart(df, scale).rvs(20_000, rng))) < AGREE
    whitening = np.linalg.inv(np.linalg.cholesky(Sigma)).mT
    z = (np.linalg.cholesky(precision).T @ (B - mean) @ whitening).reshape(len(B), -1)
    assert np.abs(z.T @ z / len(z) - np.eye(12)).max() < AGREE * np.sqrt(2 / len(z))


def test_normal_inverse_wishart(data):
    rng = np.random.default_rng(0)
    mean, covariance = rng.normal(size=(4, 3)), stats.wishart(6, np.eye(4)).rvs(random_state=rng)
    scale = pd.Series({"rate": 3.0, "output": 1.0, "prices": 2.0})
    prior = sv.NormalInverseWishart(mean, covariance, scale, 4.5)
    expected = (mean, np.linalg.inv(covariance), np.diag([1.0, 2, 3]), 4.5)
    assert_same(
        closed_form(data, 1, prior=prior), textbook(*lag_matrices(data, 1, True), *expected)
    )


@pytest.mark.parametrize("dummies", [False, True])
def test_minnesota(data, dummies):
    X, Y = lag_matrices(data, 2, True)
    variances = np.array([AutoReg(data[name].values, 2).fit().sigma2 * 78 / 75 for name in data])
    precision = np.diag([*(variances / 0.3**2), *(variances * 2**3 / 0.3**2), 1e-6])
    mean = np.vstack([np.diag([1, 0, 1]), np.zeros((4, 3))])
    options = {"tightness": 0.3, "decay": 1.5, "own_lag_mean": {"prices": 0}}
    if dummies:
        options |= {"sum_of_coefficients": 0.5, "initial_observation": 2}
        level = data[:2].mean().to_numpy()
        own = np.diag(level)[[0, 2]] / 0.5
        X = np.vstack([X, np.hstack([own, own, np.zeros((2, 1))]), np.r_[level, level, 1] / 2])
        Y = np.vstack([Y, own, level / 2])
    expected = textbook(X, Y, mean, precision, np.diag(variances), 5)
    assert_same(closed_form(data, 2, prior=sv.Minnesota(**options)), expected)


def test_tight_dummies_impose_unit_roots(data):
    mean = closed_form(data + 10, 2, prior=sv.Minnesota(sum_of_coefficients=1e-5))[0]
    np.testing.assert_allclose(mean[:3] + mean[3:6], np.eye(3), atol=1e-6)


def test_minnesota_does_not_depend_on_units(data):
    prior, units = (
        sv.Minnesota(sum_of_coefficients=1, initial_observation=1),
        np.array([1e6, 1, 1e-5]),
    )
    scale = closed_form(data * units, 2, prior=prior)[2] / np.outer(units, units)
    np.testing.assert_allclose(scale, closed_form(data, 2, prior=prior)[2], rtol=1e-9)


def test_a_proper_prior_needs_no_more_rows_than_regressors(data):
    fit = sv.sample(sv.var_model(data[:12], 4, prior=sv.Minnesota()), 10)
    assert np.isfinite(fit["posterior"]["B"]).all()


def test_exact_draws_compile_nothing(data, monkeypatch):
    monkeypatch.setattr("pytensor.link.basic.LocalLinker.make_thunk", None)
    fit = sv.sample(sv.var_model(data, 2, prior=sv.Minnesota()), 7, chains=3, tune=10)
    assert fit["posterior"]["B"].shape == (3, 7, 7, 3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: sv.Minnesota, "parentheses"),
        (lambda: sv.Minnesota(tightness=0), "tightness"),
        (lambda: sv.Minnesota(own_lag_mean=[1, 0]), r"shape \(3,\)"),
        (lambda: sv.Minnesota(own_lag_mean={"rat": 0}), "Did you mean 'rate'"),
        (lambda: sv.NormalInverseWishart(mean=np.zeros((3, 4))), r"shape \(4, 3\)"),
        (lambda: sv.NormalInverseWishart(scale=np.ones((3, 3)) - 2 * np.eye(3)), "positive"),
        (lambda: sv.NormalInverseWishart(df=2), "df"),
    ],
)
def test_bad_priors(data, prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sv.var_model(data, 1, prior=prior())


def test_a_misspelt_argument_is_not_ignored(data):
    with pytest.raises(ValueError, match="Did you mean 'random_seed'"):
        sv.sample(sv.var_model(data, 1), seed=1)
