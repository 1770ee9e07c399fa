"""Posteriors with aggregated series: they are right, and keep the figures on every route."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.likelihoods.missing import missing_prior
from pmsvar.modeling.registry import only_blueprint
from tests import mixed_reference as reference
from tests.helpers import AGREE, distance, estimate, flat, identify, worth
from tests.laws.economies import Economy
from tests.mixed_reference import assert_figures_hold, fine_draws, published
from tests.modeling.helpers import chain_estimate, nuts, slow
from tests.results.test_arviz import join

SERIES = {"a": ("growth", 3), "c": ("mean", 12)}
ECONOMY = Economy(1, lags=1, rows=74)
DATA = published(ECONOMY.data, **SERIES)
DATA.iloc[-1, 1] = np.nan
PRIOR = sv.Minnesota(0.3, own_lag_mean=0)
OPTIONS = {"lags": 2, "prior": PRIOR, "aggregated": {"a": "growth", "c": "mean"}}


def sample(model, draws=6, **options):
    defaults = {"chains": 2, "tune": 4, "random_seed": 1, "progressbar": False, "cores": 1}
    return sv.sample(model, draws, **defaults | options)


@pytest.fixture(scope="module")
def model():
    return sv.var_model(DATA, **OPTIONS)


@pytest.fixture(scope="module")
def fit(model):
    return sample(model)


def holds(idata, data=DATA):
    assert_figures_hold(idata, data, SERIES)


def test_figures_hold_after_saving_and_joining(model, fit, tmp_path):
    sv.save(fit, tmp_path / "fit.nc")
    loaded = sv.load(tmp_path / "fit.nc")
    assert sv.aggregated(loaded).identical(sv.aggregated(fit))
    assert "a: growth over 3 periods; 23 figures, from 1990Q2 until 1995Q4" in str(sv.summary(fit))
    holds(loaded)
    holds(identify(loaded, sv.Recursive(), 4))
    joined = join(fit, sample(model, random_seed=2))
    holds(joined)
    holds(sv.forecast(joined, 2, random_seed=1))


def test_figures_hold_in_a_named_var_and_on_new_data(model):
    with pm.Model() as both:
        sv.var_model(DATA, name="mixed", **OPTIONS)
        sv.var_model(ECONOMY.data, 1, name="plain")
    holds(sv.select_var(sample(both), "mixed"))
    holds(sample(sv.with_data(model, DATA[7:-3])), DATA[7:-3])


def test_results_of_other_figures_are_not_joined(model, fit):
    other = DATA.copy()
    other.iloc[[29, 32], 0] = other.iloc[[32, 29], 0].to_numpy()
    with pytest.raises(ValueError, match="different data"):
        sv.aggregated(join(fit, sample(sv.with_data(model, other))))


def test_figures_cannot_be_swapped_under_a_model():
    model = sv.var_model(DATA, **OPTIONS)
    pm.set_data({"figure_value": model["figure_value"].get_value()[::-1]}, model=model)
    with pytest.raises(ValueError, match="with_data"):
        sample(model)


@pytest.mark.parametrize("method", ["accept_reject", slow("mcmc")])
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_figures_hold_under_restrictions(fit, method):
    restrictions = ECONOMY.restrictions("shock_sign")
    post = identify(fit, restrictions, 8, method=method)
    holds(post)
    assert sv.audit(post, restrictions).probability["all"] == 1
    parts = sv.historical_decomposition(post).sum("shock", skipna=False)
    np.testing.assert_allclose(parts, sv.imputed(post), atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_figures_hold_in_bounds_and_structural_models(fit):
    restrictions = ECONOMY.restrictions("shock_sign")
    options = {"shock": "first", "variable": "a", "horizon": 1, "draws": 4, "random_seed": 1}
    holds(sv.robust_bounds(fit, restrictions, progressbar=False, **options))
    post = sample(sv.svar_model(DATA, restrictions=restrictions, **OPTIONS))
    holds(post)
    assert sv.audit(post, restrictions).probability["all"] == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_figures_hold_under_pymcs_own_sampler(model):
    settings = {"chains": 1, "tune": 30, "random_seed": 1, "compute_convergence_checks": False}
    fit = pm.sample(10, model=model, progressbar=False, **settings)
    assert fine_draws(fit, "a").std(axis=0).min() > 0
    holds(fit)
    holds(sv.forecast(fit, 2, conditions=sv.Aggregate("a", "1996Q1", 1), random_seed=1))


@pytest.mark.parametrize("kind", ["mean", slow("growth")])
def test_the_posterior_is_the_prior_weighed_by_the_density_of_the_figures(kind):
    """In one series without a constant, quadrature over the root and the variance is exact."""
    series = {"a": (kind, 3)}
    data = published(Economy(2, n=2, lags=1, rows=47).data[["a"]], **series)
    prior = sv.NormalInverseWishart([[0.3]], [[0.1]], [[6.0]], 8)
    model = sv.var_model(data, 1, prior=prior, constant=False, aggregated={"a": kind})
    design, (rows, figures) = only_blueprint(model).design, reference.observations(data, series)
    start = reference.presample(design, *missing_prior(design))
    values, logs = [], []
    for root in np.linspace(-1, 1.3, 47):
        mean, unit = reference.simulated(np.array([[root], [0]]), 1, np.ones((46, 1)), *start)
        for variance in np.geomspace(0.1, 10, 30):
            loadings = unit * np.r_[1, [np.sqrt(variance)] * 46]
            covariance, gaps = rows @ loadings @ (rows @ loadings).T, figures - rows @ mean
            pull = np.linalg.solve(covariance, np.c_[gaps, rows @ loadings @ loadings[-1]])
            last = mean[-1] + gaps @ pull[:, 1]
            spread = loadings[-1] @ loadings[-1] - rows @ loadings @ loadings[-1] @ pull[:, 1]
            values.append([root, variance, last, root**2, variance**2, last**2 + spread])
            log = -(np.linalg.slogdet(covariance)[1] + gaps @ pull[:, 0]) / 2
            logs.append(log - 4.5 * np.log(variance) - (3 + (root - 0.3) ** 2 / 0.2) / variance)
    exact = np.average(values, axis=0, weights=np.exp(np.array(logs) - max(logs)))
    fit = sample(model, 60, chains=40, tune=40)
    posterior = fit["posterior"]
    found = np.c_[
        flat(posterior["B"])[:, 0], flat(posterior["Sigma"])[:, 0], fine_draws(fit, "a")[:, -1]
    ]
    by_chain = np.hstack([found, found**2]).reshape(40, 60, -1).mean(axis=1)
    assert distance((by_chain.mean(0), by_chain.std(0, ddof=1) / np.sqrt(40)), (exact, 0)) < AGREE


@pytest.mark.slow
@pytest.mark.parametrize("errors", [None, sv.StudentT(5)], ids=["normal", "student"])
def test_the_gibbs_sampler_and_nuts_agree(errors):
    series = {"a": ("mean" if errors else "growth", 3)}
    data = published(Economy(0, n=2, lags=1, rows=47).data, **series)
    data.iloc[-1, 1] = np.nan
    model = sv.var_model(data, 2, prior=PRIOR, errors=errors, aggregated={"a": series["a"][0]})
    ours, theirs = (nuts(model, 1500, method=method, cores=1) for method in ("auto", "nuts"))
    assert_figures_hold(theirs, data, series)
    for rv in model.free_RVs:
        assert distance(chain_estimate(ours, rv.name), chain_estimate(theirs, rv.name)) < AGREE


@pytest.mark.slow
def test_mcmc_and_accept_reject_agree_on_the_imputed_values():
    data = published(Economy(0, n=2, lags=1, rows=47).data, a=("growth", 3))
    model = sv.var_model(data, 1, prior=PRIOR, aggregated={"a": "growth"})
    fit, found = sample(model, 1000, tune=100), []
    signs = [sv.Sign("first", ["a", "b"], "+"), sv.ShockSign("first", "1993-11", "-")]
    for method in ("accept_reject", "mcmc"):
        post = identify(fit, signs, 800, method=method, cores=1)
        impact = flat(post["posterior"]["impact"].sel(shock="first"))
        found.append(estimate(np.c_[impact, fine_draws(post, "a")[:, -8:]], worth(post)))
    assert distance(*found) < AGREE


def test_imputed_values_are_no_evidence_that_scales_tell_shocks_apart():
    model = sv.var_model(DATA, volatility=sv.Regimes(["1993-01"]), **OPTIONS)
    with pytest.warns(UserWarning, match="no test of whether the data tell"):
        fit = sample(model)
    table = sv.shock_separation(fit)
    assert table["p_value"].isna().all()
    assert not table["told_apart"].any()
    with pytest.warns(UserWarning, match="no test"):
        assert "no test" in str(sv.summary(fit))


def scales(kind, rng, rows):
    """Give the model's options, and scales of the shocks (row, shock or one) that follow them."""
    if kind in ("common", "paths"):
        logs = rng.normal(0, 0.3, (rows, 1 if kind == "common" else 2))
        logs[0] /= np.sqrt(1 - 0.9**2)
        for t in range(1, rows):
            logs[t] += 0.9 * logs[t - 1]
        process = sv.CommonVolatility if kind == "common" else sv.ShockVolatility
        return {"volatility": process(0.9, 0.3)}, np.exp(logs / 2)
    if kind == "student":
        return {"errors": sv.StudentT(5)}, np.sqrt(3 / rng.chisquare(5, (rows, 1)))
    return {}, np.ones((rows, 1))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:With aggregated series there is no test", "ignore:The typical scale"
)
@pytest.mark.parametrize("kind", ["growth", "levels", "student", "common", "paths"])
def test_imputed_paths_cover_the_truth_as_they_claim(kind):
    """The truth comes from the prior, so its rank among the draws is uniform."""
    rows, lags, root = 72, 2, 1.0 if kind == "levels" else 0.4
    how = "growth" if kind == "growth" else "mean"
    mean, spread = np.eye(5, 2) * root, np.r_[0.1, 0.1, 0.05, 0.05, 0.3] * (0.1 if root == 1 else 1)
    mean[-1] = 0.3
    scale = 5 * np.array([[1, 0.5], [0.5, 1]])
    prior, shares = sv.NormalInverseWishart(mean, np.diag(spread**2), scale, 8), []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        chol = np.linalg.cholesky(stats.invwishart(8, scale).rvs(random_state=rng))
        B = mean + spread[:, None] * rng.standard_normal(mean.shape) @ chol.T
        options, sizes = scales(kind, rng, rows)
        impact = chol @ stats.ortho_group(2).rvs(random_state=rng)
        y = rng.standard_normal((rows, 2)) + 30 * (kind == "levels")
        for t in range(lags, rows):
            y[t] = np.r_[y[t - 1], y[t - 2], 1] @ B + impact @ (sizes[t] * rng.standard_normal(2))
        fine = pd.DataFrame(y, ECONOMY.dates[:rows], ["a", "b"])
        data = published(fine, a=(how, 3))[:-1]
        model = sv.var_model(data, lags, prior=prior, aggregated={"a": how}, **options)
        draws = flat(sv.imputed(sample(model, 20, chains=4, tune=40)).sel(series="a"))
        ranks = (draws < y[lags:-1, 0]).sum(axis=0)
        # Of the 81 ranks, 73 are in the 90% band and 41 in the 50% band.
        shares.append([(np.abs(ranks - 40) <= half).mean() for half in (36, 20)])
    found, error = np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / np.sqrt(len(shares))
    assert (np.abs(found - np.array([73, 41]) / 81) < 3.5 * error).all()
