"""On data simulated from a model, its intervals cover as they claim."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import flat
from tests.laws.economies import Economy

ROWS, LEVEL = 30, 1e-3


def simulate(rng, B, chol, exog, scale):
    y = np.ones((ROWS, 2))
    for t in range(1, ROWS):
        y[t] = np.r_[y[t - 1], 1, exog[t]] @ B + scale[t] * chol @ rng.standard_normal(2)
    return pd.DataFrame(y, columns=["a", "b"])


@pytest.mark.parametrize(
    ("features", "replications"),
    [
        (("exog", "volatility"), 20),
        pytest.param((), 150, marks=pytest.mark.slow),
        pytest.param(("exog", "volatility"), 150, marks=pytest.mark.slow),
        pytest.param(("exog", "volatility", "holes"), 100, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_truth_has_a_uniform_rank_when_it_comes_from_the_prior(features, replications):
    """The parameters are drawn from the Minnesota prior as its documentation states it."""
    rng, scales = np.random.default_rng(len(features)), np.array([0.5, 3.0])
    exog = rng.normal(3, 2, (ROWS, int("exog" in features)))
    # The median is 1, at which the constant's and exog's priors are stated.
    scale = np.where(np.arange(ROWS) % 4 == 0, 5.0 if "volatility" in features else 1.0, 1.0)
    spread = np.r_[0.2 / scales, 2, 2 / np.sqrt((exog[1:] ** 2).mean(axis=0))]
    prior = sv.Minnesota(own_lag_mean=0.4, exog_scale=2, scales=scales, df=6)
    options = {"prior": prior, "volatility": scale[1:], "missing": "impute"}
    options |= {"exog": pd.DataFrame(exog)} if exog.size else {}
    ranks = []
    for replication in range(replications):
        Sigma = stats.invwishart(6, np.diag(scales**2)).rvs(random_state=rng)
        chol, mean = np.linalg.cholesky(Sigma), 0.4 * np.eye(len(spread), 2)
        B = mean + spread[:, None] * rng.standard_normal(mean.shape) @ chol.T
        data, truth = simulate(rng, B, chol, exog, scale), {"B": B, "Sigma": Sigma}
        if "holes" in features:
            holes = np.isin(np.arange(2 * ROWS).reshape(ROWS, 2), [7, 16, 17, 18, 59])
            data, truth["y_missing"] = data.mask(holes), data.values[holes]
        model = sv.var_model(data, 1, **options)
        fit = sv.sample(model, 200, chains=1, tune=20, random_seed=replication, progressbar=False)
        below = [(flat(fit["posterior"][name]) < true).mean(axis=0) for name, true in truth.items()]
        ranks.append(np.concatenate([each.ravel() for each in below]))
    pvalues = stats.kstest(ranks, "uniform").pvalue
    assert pvalues.min() > LEVEL / len(pvalues)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["jeffreys", "flat", "minnesota", "dummies"])
def test_bands_cover_fixed_parameters_despite_an_outlier_under_dummies(prior):
    covered = []
    for seed in range(150):
        economy = Economy(seed, n=2, lags=1, rows=300)
        options, first = economy.arguments(prior), 1 + seed % 2 * 200
        options["data"].iloc[first, 0] += 60
        dummies = {k: 1.0 * (np.arange(300) == k) for k in (first, first + 1)}
        model = sv.var_model(**options, exog=pd.DataFrame(dummies, economy.dates))
        posterior = sv.sample(model, 100, random_seed=seed)["posterior"]
        draws = [flat(posterior["B"])[:, 0, 0], flat(posterior["Sigma"])[:, 0, 0]]
        truth = [economy.lag_matrices[0, 0, 0], economy.impact[0] @ economy.impact[0]]
        lower, upper = np.quantile(draws, [0.1, 0.9], axis=1)
        covered.append((lower < truth) & (truth < upper))
    for count in np.sum(covered, axis=0):
        assert stats.binomtest(int(count), 150, 0.8).pvalue > LEVEL
