"""Fat tails, where an outlier is also a regressor or the prior pulls the other way."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, distance, simulate
from tests.modeling.helpers import QUIET

DF = 5


def spiked(size, persistence):
    rng, y = np.random.default_rng(2), np.zeros(100)
    for t in range(1, len(y)):
        y[t] = persistence * y[t - 1] + rng.standard_normal()
    y[50] += size
    return y


def by_quadrature(y, cross):
    """Moments of an AR(1)'s coefficient under Minnesota(1, own_lag_mean=0, scales=1)."""
    fine = y[51] / y[50] + np.linspace(-30, 30, 601) / y[50]
    b = np.unique(np.r_[np.linspace(-0.6, 1.3, 600), fine])[:, None]
    sigma = np.geomspace(0.5, 4, 60)
    scales = sigma[:, None] * np.sqrt((DF - 2) / DF)
    log = stats.t.logpdf(y[1:], DF, b[..., None] * y[:-1], scales).sum(axis=-1)
    log += stats.norm.logpdf(b, 0, 1 if cross else sigma)
    log += stats.invgamma.logpdf(sigma**2, 1.5, scale=0.5) + 2 * np.log(sigma)
    weights = np.exp(log - log.max()).sum(axis=1) * np.gradient(b[:, 0])
    return np.average([b[:, 0], b[:, 0] ** 2], 1, weights), 0


@pytest.mark.parametrize(
    ("size", "persistence", "cross"),
    [
        (1000, 0.97, None),
        (1000, 0.97, 0.5),
        (300, 0.85, None),  # both explanations have about equal mass
        pytest.param(300, 0.8, 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_spike_traps_no_chain(size, persistence, cross):
    """Either the date after the spike is an outlier too, or it pins the coefficient near zero."""
    y = spiked(size, persistence)
    prior = sv.Minnesota(1, own_lag_mean=0, scales=1, cross=cross)
    model = sv.var_model(
        pd.DataFrame({"y": y}), 1, constant=False, prior=prior, errors=sv.StudentT(DF)
    )
    B = sv.sample(model, 250, chains=16, **QUIET)["posterior"]["B"].values
    assert distance(chain_moments(B[..., 0]), by_quadrature(y, cross)) < AGREE


def test_flat_warns_of_its_larger_bias_under_fat_tails_and_refuses_an_improper_posterior():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((140, 6)) * np.sqrt((DF - 2) / rng.chisquare(DF, (140, 1)))
    data, sizes = pd.DataFrame(errors, columns=list("abcdef")), []
    with pytest.warns(UserWarning, match="by about 19% at 5 degrees"):
        models = [
            sv.var_model(data, 4, prior=p, errors=sv.StudentT(DF))
            for p in (sv.Flat(), sv.Jeffreys())
        ]
    for model in models:
        Sigma = sv.sample(model, 100, **QUIET)["posterior"]["Sigma"].values
        sizes.append(np.sqrt(np.diagonal(Sigma, 0, 2, 3)).mean())
    assert 1 - sizes[0] / sizes[1] == pytest.approx(0.19, abs=0.06)  # the formula is of first order
    with pytest.raises(ValueError, match="no proper posterior"):
        sv.var_model(simulate(20), 4, errors=sv.StudentT(DF))
