"""Intervals cover as they claim, and the spread over seeds matches the stated errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import flat, replace, worth
from tests.laws.identified import cases, identify, responses, sized, some_fit

RUNS = 40
ROUTES = [
    ("accept_reject", "contribution", "window"),
    ("accept_reject", "long_run_zero", "elasticity"),
    ("accept_reject", "proxy", "signs"),
    ("stored", "contribution", "bound"),
    ("stored mcmc", "bound", "signs"),
    ("mcmc", "contribution", "share"),
    ("mcmc", "elasticity", "ranking"),
    ("mcmc", "zero", "coefficient"),
    ("quantile", "signs"),
]


def too_large(count):
    """The variance ratio that the largest of ``count`` honest ones passes once in 1,000 times."""
    return stats.chi2.isf(1e-3 / count, RUNS - 1) / (RUNS - 1)


@cases(ROUTES, quick=ROUTES[:1])
def test_the_spread_over_seeds_matches_the_stated_errors(seed, kinds):
    (route, *kinds), economy = kinds, sized(seed + 1, ())
    fit, restrictions = some_fit(economy), economy.restrictions(*kinds)
    if route == "quantile":
        news = economy.restrictions("correlated")[-1].series
        restrictions.append(sv.Correlated("first", news, quantile=0.9))
    draws, sizes, tables = [], [], []
    for run in range(RUNS):
        if "stored" in route:
            fit = replace(economy.fit(draws=100, random_seed=run), conjugate=None)
        method = "mcmc" if "mcmc" in route else "accept_reject"
        post = identify(fit, restrictions, 100 if "stored" in route else 200, run, method=method)
        draws.append(responses(economy, post, 5))
        sizes.append(worth(post))
        tables.append(sv.tidy(sv.irf(post, 1)))
    variance = np.concatenate(draws).var(axis=0)
    means = np.array([each.mean(axis=0) for each in draws])[:, variance > 0]
    ratios = means.var(axis=0, ddof=1) / (variance[variance > 0] * np.mean(1 / np.array(sizes)))
    assert ratios.max() < too_large(len(ratios))

    by_row = pd.concat(tables).query("upper - lower > 1e-9").groupby(level=0)
    ratios = np.concatenate(
        [
            by_row[name].var() / by_row[f"mcse_{name}"].agg(lambda errors: (errors**2).mean())
            for name in ("lower", "median", "upper")
        ]
    )
    assert ratios.max() < too_large(len(ratios))
    # The ratios are correlated. Count them as four free ones, and allow three standard errors.
    assert abs(ratios.mean() - 1) < 3 * np.sqrt(2 / (RUNS - 1) / 4)


PRIOR = sv.NormalInverseWishart(0, 0.03 * np.eye(3), 6 * np.eye(3), 10)
SIGNS = [sv.Sign("s", ["a", "b"], "+")]


def simulate_from_the_prior(rng, zero, narrative, rows=12):
    """Draw parameters and data, by plain rejection, as the model says that they arise."""
    while True:
        chol = np.linalg.cholesky(stats.invwishart.rvs(10, 6 * np.eye(3), random_state=rng))
        B = np.sqrt(0.03) * rng.standard_normal((3, 3)) @ chol.T
        impact = chol @ np.linalg.qr(rng.standard_normal((3, 3)))[0] * rng.choice([-1, 1], 3)
        share = abs(impact[2, 0]) / np.linalg.norm(impact[2])
        if (impact[:2, 0] > 0).all() and (not zero or share < 0.02):
            break
    shocks = rng.standard_normal((rows, 3))
    while narrative and np.abs(impact[0] * shocks[5]).argmax() != 0:
        shocks[5] = rng.standard_normal(3)
    y = np.zeros((rows, 3))
    for t in range(1, rows):
        y[t] = y[t - 1] @ B + impact @ shocks[t]
    return pd.DataFrame(y, columns=list("abc")), np.r_[impact[:2, 0], impact[:, 0] @ B]


@pytest.mark.parametrize(
    ("zero", "narrative", "method", "runs"),
    [
        (True, False, "accept_reject", 30),
        pytest.param(True, False, "mcmc", 200, marks=pytest.mark.slow),
        pytest.param(False, True, "accept_reject", 600, marks=pytest.mark.slow),
        pytest.param(True, True, "accept_reject", 300, marks=pytest.mark.slow),
    ],
)
def test_bands_cover_the_truth_of_data_from_the_prior(zero, narrative, method, runs):
    rng, covered = np.random.default_rng(0), []
    restrictions = SIGNS + [sv.Zero("s", "c")] * zero
    restrictions += [sv.Contribution("s", "a", 5, "most_important")] * narrative
    for run in range(runs):
        data, truth = simulate_from_the_prior(rng, zero, narrative)
        fit = sv.sample(sv.var_model(data, 1, constant=False, prior=PRIOR), 1, random_seed=run)
        post = identify(fit, restrictions, 100, run, method=method, stable=False)
        paths = np.delete(flat(sv.irf(post, 1)).reshape(-1, 6), 2, axis=1)
        lower, median, upper = np.quantile(paths, [0.16, 0.5, 0.84], axis=0)
        covered.append([(lower < truth) & (truth < upper), truth < median])
    claimed = np.array([[0.68], [0.5]])
    errors = (np.mean(covered, axis=0) - claimed) / np.sqrt(claimed * (1 - claimed) / runs)
    assert np.abs(errors).max() < 3.5  # which the largest of ten passes once in 200 times
