"""Priors read the data as the likelihood does, and say when they mislead or do nothing."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.tsa.api import AutoReg

import pmsvar as sv
from pmsvar.core.intake import build_design
from pmsvar.likelihoods.missing import missing_prior
from pmsvar.modeling.priors.scales import residual_scales
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import AGREE, simulate
from tests.modeling.helpers import at_random_point
from tests.reference import lag_matrices

CLEAN = simulate(160, n=2) + 20
DUMMIES = sv.Minnesota(sum_of_coefficients=1, initial_observation=1)


def part(data, lags=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return only_blueprint(sv.var_model(data, lags, **options))


def scales(blueprint):
    return residual_scales(blueprint.rough)


def spiked(row, size=40):
    data = CLEAN.copy()
    data.iloc[row, 0] += size
    return data


def pulses(rows):
    return pd.DataFrame({f"d{k}": 1.0 * (np.arange(160) == k) for k in rows}, CLEAN.index)


def test_scales_are_those_of_autoregressions_with_exog():
    exog = pulses([50, 51]).assign(trend=np.arange(160.0))
    fits = [AutoReg(CLEAN[name].values, 2, exog=exog.values).fit() for name in CLEAN]
    expected = [np.sqrt(fit.sigma2 * 158 / 152) for fit in fits]
    for constant in (True, False):
        found = part(CLEAN, prior=sv.Minnesota(), exog=exog, constant=constant)
        np.testing.assert_allclose(scales(found), expected)


@pytest.mark.parametrize("prior", [DUMMIES, sv.Minnesota(cross=0.5), sv.NormalInverseWishart()])
@pytest.mark.parametrize("row", [0, 1, 2, 5, 140])
def test_an_outlier_that_the_model_removes_does_not_reach_the_prior(prior, row):
    touched = range(max(row, 2), row + 3)
    for options in (
        {"exog": pulses(touched)},
        {"volatility": {CLEAN.index[k]: 1e7 for k in touched}},
    ):
        clean, dirty = (part(data, prior=prior, **options) for data in (CLEAN, spiked(row)))
        np.testing.assert_allclose(dirty.start.triangle, clean.start.triangle, 1e-7, 1e-9)
        np.testing.assert_allclose(dirty.guide.mean[:4], clean.guide.mean[:4], atol=1e-3)


def test_an_outlier_under_dummies_does_not_choose_the_lags():
    exog = pulses(range(100, 104))
    for prior in (DUMMIES, sv.Minnesota(scales={"prices": 1})):
        clean, dirty = (sv.select_lags(d, 3, prior=prior, exog=exog) for d in (CLEAN, spiked(100)))
        np.testing.assert_allclose(dirty.probability, clean.probability, atol=1e-3)


def test_seasons_that_exog_explains_do_not_pull_on_the_dummy_observation():
    seasons = pd.get_dummies(np.arange(160) % 4, drop_first=True, dtype=float).set_axis(CLEAN.index)
    seasonal = CLEAN + seasons.values @ [[5, -4], [-6, 3], [2, 8]]
    prior = sv.Minnesota(own_lag_mean=0, initial_observation=0.2)
    plain, found = (part(data, 1, prior=prior, exog=seasons).guide for data in (CLEAN, seasonal))
    np.testing.assert_allclose(found.mean[:2], plain.mean[:2], atol=1e-4)
    np.testing.assert_allclose(found.scale, plain.scale, rtol=1e-3)


def test_the_unit_of_volatility_changes_only_sigma():
    pattern = np.random.default_rng(0).uniform(0.5, 2, 158)
    models = [sv.var_model(CLEAN, 2, prior=DUMMIES, volatility=c * pattern) for c in (1, 50)]
    one, other = (only_blueprint(model).guide for model in models)
    np.testing.assert_allclose(other.mean, one.mean, rtol=1e-6)
    np.testing.assert_allclose(other.scale * 50**2, one.scale, rtol=1e-6)
    assert np.ptp([*map(sv.log_marginal_likelihood, models)]) < 1e-6


@pytest.mark.parametrize("form", ["mapping", "tensor"])
def test_dates_of_estimated_volatility_are_left_out(form):
    expected = part(CLEAN, prior=DUMMIES, volatility={CLEAN.index[k]: 1e9 for k in (100, 101, 102)})
    with pm.Model():
        s = pm.Pareto("s", 1, 1, shape=3)
        volatility = {CLEAN.index[100 + k]: s[k] for k in range(3)}
        if form == "tensor":
            volatility = pt.ones(158)[98:101].set(s)
        found = part(spiked(100), prior=DUMMIES, volatility=volatility)
    np.testing.assert_allclose(scales(found), scales(expected), rtol=0.01)  # 3 in 153 residuals


@pytest.mark.parametrize("kind", ["known tails", "estimated tails", "volatility"])
def test_a_model_that_expects_outliers_has_scales_that_resist_them(kind):
    def found(size):
        with pm.Model():
            options = {"errors": sv.StudentT(4 if kind == "known tails" else None)}
            if kind == "volatility":
                options = {"volatility": pm.LogNormal("s", shape=158)}
            return scales(part(spiked(159, size), prior=sv.Minnesota(), **options))[0]

    assert found(4000) == pytest.approx(found(40), rel=0.15)
    assert scales(part(spiked(159), prior=sv.Minnesota()))[0] > 2 * found(40)


def test_student_t_scales_estimate_the_standard_deviation():
    draws = stats.t(5).rvs((4000, 2), np.random.default_rng(0))
    found = scales(part(pd.DataFrame(draws), 1, prior=sv.Minnesota(), errors=sv.StudentT(5)))
    error = np.sqrt((5 + 3) / (2 * 5 * 4000))
    np.testing.assert_allclose(found, np.sqrt(5 / 3), rtol=AGREE * error)


@pytest.mark.parametrize("root", [0.5, 0.95, 1])
@pytest.mark.parametrize("seen", ["every third", "two in five"])
def test_the_scale_of_a_series_with_many_holes_is_that_of_its_shocks(root, seen):
    rng, y = np.random.default_rng(1), np.zeros((900, 2))
    for t in range(1, 900):
        y[t] = 0.5 + root * y[t - 1] + rng.standard_normal(2)
    y[np.arange(900) % 3 > 0 if seen == "every third" else rng.random(900) > 0.4, 0] = np.nan
    found = residual_scales(build_design(pd.DataFrame(y), 6, missing="impute"))
    spare = 300 if seen == "every third" else 30
    assert abs(np.log(found[0])) < AGREE / np.sqrt(2 * spare)


def test_the_prior_of_a_missing_first_value_ignores_outliers_and_follows_a_trend():
    priors = []
    for data in (CLEAN.copy(), spiked(3)):
        data.iloc[:3, 0] = np.nan
        priors.append(missing_prior(build_design(data, 2, True, pulses([3, 4, 5]), "impute")))
    np.testing.assert_allclose(*priors)

    trending = CLEAN + np.arange(160)[:, None]
    late = trending.assign(output=trending.output[130:])
    centre, precision = missing_prior(build_design(late, 2, missing="impute"))
    assert abs(centre[0] - trending.output.iloc[0]) * np.sqrt(precision[0]) < 2


@pytest.mark.parametrize(("prior", "lost"), [(sv.Flat(), 0), (sv.Jeffreys(), 5)])
@pytest.mark.parametrize("form", ["covariance", "A0"])
def test_what_an_improper_prior_leaves_of_the_sample_to_the_user_s_sigma(prior, lost, form):
    """Integrating B out must leave det(Sigma) ** (-(T - lost) / 2) exp(-tr(S / Sigma) / 2)."""
    with pm.Model() as model:
        root = pt.diag(pm.LogNormal("root", shape=2))[1, 0].set(pm.Normal("slope"))
        if form == "A0":
            sv.svar_model(CLEAN, 2, [], prior=prior, A0=root, shocks=["a"])
        else:
            sv.var_model(CLEAN, 2, prior=prior, covariance=root @ root.T)
    X, Y = lag_matrices(CLEAN, 2, True)
    mean, gaps = np.linalg.lstsq(X, Y)[0], []
    S = (Y - X @ mean).T @ (Y - X @ mean)
    for spread in (0.1, 2):
        logp, B, Sigma = at_random_point(model, ["B", "Sigma"], ["B", "y"], spread)
        marginal = logp - stats.matrix_normal(mean, np.linalg.inv(X.T @ X), Sigma).logpdf(B)
        exponent = np.trace(np.linalg.solve(Sigma, S))
        gaps.append(marginal + ((158 - lost) * np.linalg.slogdet(Sigma)[1] + exponent) / 2)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_a_short_sample_under_flat_warns_with_the_bias_that_it_has():
    rng = np.random.default_rng(0)
    sizes, covered = [], []
    for _ in range(60):
        data = pd.DataFrame(rng.standard_normal((60, 4)))
        with pytest.warns(UserWarning, match=r"about 25%.*about 19%.*sv\.Jeffreys\(\)"):
            exact = only_blueprint(sv.var_model(data, 6)).guide
        lower, median, upper = np.quantile(exact.draw(rng, 200)[1][:, 0, 0], [0.05, 0.5, 0.95])
        sizes.append(median)
        covered.append(lower < 1 < upper)
    assert abs(np.mean(sizes) - 0.75) < AGREE * stats.sem(sizes)
    assert stats.binomtest(sum(covered), 60, 0.19).pvalue > 1e-3
    part(data, 6, prior=sv.Jeffreys())
    part(data, 6, covariance=np.eye(4))


def test_the_short_sample_counts_observed_values_and_spares_the_published_models():
    with pytest.warns(UserWarning, match="9 regressors and 40 observations"):
        sv.var_model(CLEAN.assign(output=CLEAN.output[120:]), 4, missing="impute")
    part(sv.datasets.load("us_monetary"), 12)
    part(pd.DataFrame(np.random.default_rng(0).standard_normal((540, 3))), 24)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": sv.Minnesota(0.1), "coefficients": np.zeros((5, 2))}, "B, .*'tightness'"),
        ({"prior": sv.NormalInverseWishart(df=9), "covariance": np.eye(2)}, "Sigma, .*'df'"),
        (
            {"prior": sv.Jeffreys(), "coefficients": np.zeros((5, 2)), "covariance": np.eye(2)},
            "applies to nothing",
        ),
        ({"prior": sv.Minnesota(own_lag_mean=0, sum_of_coefficients=1)}, "every own_lag_mean"),
        ({"prior": sv.Minnesota(exog_scale=1), "constant": False}, "exog_scale has no effect"),
    ],
)
def test_an_argument_that_does_nothing_is_named(options, message):
    with pytest.warns(UserWarning, match=message):
        sv.var_model(CLEAN, 2, **options)


def test_arguments_that_act_are_not_named():
    part(CLEAN, prior=sv.Minnesota(df=9, scales=[1, 2]), coefficients=np.zeros((5, 2)))
    part(CLEAN, prior=sv.Minnesota(0.1, scales=[1, 2]), covariance=np.eye(2))
