"""Under exact conditions, feedback is the posterior reweighted by the conditions' density."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.results.bridge import smallest_ess
from tests.helpers import AGREE, distance, estimate, flat, identify, worth
from tests.laws.economies import PRIORS, seeds
from tests.laws.scenarios import Story, run

KINDS = ["bound", "shock_sign", "zero", "elasticity", "contribution", "signs"]


def parameters(result):
    posterior = result["posterior"]
    parts = posterior["B"], posterior["Sigma"], posterior["impact"][..., 0]
    return np.concatenate([each.values.reshape(*each.shape[:2], -1) for each in parts], axis=2)


def log_weights(post, story, level, shocks, floor):
    """The density of a two-step path in a VAR(1), given the shocks, and the chance of a floor.

    The floor is on another variable's first step.
    """
    B, impact = (flat(post["posterior"][name]) for name in ("B", "impact"))
    n, names = impact.shape[1], story.economy.names
    A, last = B[:, :n].mT, story.economy.data.to_numpy()[-1]
    first = A @ last + B[:, n]
    b = np.hstack([first, (A @ first[..., None])[..., 0] + B[:, n]])
    Mt = np.block([[impact, 0 * impact], [A @ impact, impact]])
    if shocks:
        b, Mt = b + Mt[..., [0, n]] @ shocks, np.delete(Mt, [0, n], axis=2)
    held, other = names.index(story.held) + np.array([0, n]), names.index(story.other)
    gaps, D, row = (level - b[:, held])[..., None], Mt[:, held], Mt[:, [other]]
    precision = np.linalg.inv(D @ D.mT)
    total = (np.linalg.slogdet(precision)[1] - (gaps.mT @ precision @ gaps)[:, 0, 0]) / 2
    slope = row @ D.mT @ precision
    mean, variance = b[:, other] + (slope @ gaps)[:, 0, 0], (row - slope @ D) @ row.mT
    return total + stats.norm.logsf(floor, mean, np.sqrt(variance[:, 0, 0]))


# In samples this short the weights can be uneven. The two must still agree, within their errors.
@pytest.mark.filterwarnings("default:Given the imposed shocks:pmsvar.SamplingWarning")
@seeds(1, 10)
def test_feedback_agrees_with_reweighting(economy):
    seed, economy = economy.seed, dataclasses.replace(economy, n=3, lags=1, rows=30)
    story, restrictions = Story(economy), economy.restrictions(KINDS[seed % len(KINDS)])
    post = identify(economy.fit(list(PRIORS)[seed % 5], draws=5), restrictions, 12_000, cores=1)
    held, other = economy.data[story.held], economy.data[story.other]
    level, floor = held.mean() + 1.5 * held.std(), other.mean()
    conditions = [sv.Path(story.held, [level] * 2)]
    shocks, floor = [2.0, 1.5] * (seed % 3 != 2), floor if seed % 2 else -np.inf
    conditions += [sv.ShockPath("first", shocks)] if shocks else []
    conditions += [sv.Range(story.other, lower=floor, end=1)] if seed % 2 else []

    plain = parameters(post).reshape(len(flat(post["posterior"]["B"])), -1)
    logs = log_weights(post, story, level, shocks, floor)
    reference = estimate(plain, worth(post), np.exp(logs - logs.max()))
    options = {"draws": 500, "chains": 2, "tune": 8, "method": "mcmc" if seed % 4 == 3 else "auto"}
    values = parameters(run(post, 2, conditions=conditions, feedback=None, **options))
    size = smallest_ess(xr.Dataset({"x": (("chain", "draw", "k"), values)}))
    found = estimate(values.reshape(1000, -1), size)
    assert distance(found, reference) < AGREE
    assert distance(reference, estimate(plain, worth(post))) > 2 * AGREE  # the weights matter
