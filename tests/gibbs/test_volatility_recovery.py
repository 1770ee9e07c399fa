"""Volatility on simulated samples: what is recovered, what must not matter, and hard cases."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes, split_r_hats
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, IMPACT, distance, flat, group
from tests.volatility_reference import log_variances

pytestmark = pytest.mark.filterwarnings("ignore:The data do not clearly tell")
slow = pytest.mark.slow

PRIOR, BY_SHOCK = sv.Minnesota(own_lag_mean=0), sv.StudentT(by_shock=True)
COMMON, SHOCK = sv.CommonVolatility(), sv.ShockVolatility()


def paths(dates=200, step=0.4, seed=0):
    laws = np.full((1, 3), 0.95), np.full((1, 3), step)
    return np.exp(log_variances(np.random.default_rng(seed), *laws, dates)[0] / 2)


def simulated(scale, shocks=None):
    """The first row is the presample."""
    shocks = np.random.default_rng(1).standard_normal(scale.shape) if shocks is None else shocks
    y = np.vstack([np.zeros(3), (scale * shocks) @ IMPACT.T])
    for t in range(1, len(y)):
        y[t] += 0.5 * y[t - 1]
    return pd.DataFrame(y, pd.period_range("1970Q1", periods=len(y), freq="Q"), list("abc"))


def posterior(data, draws=250, sampling=None, **options):
    model = sv.var_model(data, 1, **{"prior": PRIOR} | options)
    sampling = {"random_seed": 1, "progressbar": False, "cores": 1} | (sampling or {})
    return group(sv.sample(model, draws, **sampling), "posterior")


def assert_mixes(draws):
    """With 100 effective draws in four chains, R-hat passes 1.1 less than once in a thousand."""
    for name, array in draws.data_vars.items():
        values = flat(array).reshape(array.sizes["chain"] * array.sizes["draw"], -1)
        values = values[:, np.ptp(values, axis=0) > 0]
        if values.size:
            ranks = stats.rankdata(values, axis=0).reshape(*array.shape[:2], -1)
            assert effective_sizes(ranks).min() > 100, name
            assert split_r_hats(ranks).max() < 1.1, name


@pytest.mark.parametrize(
    "kind", ["regimes", *(pytest.param(each, marks=slow) for each in ("shock", "common", "t"))]
)
def test_impact_and_paths_are_recovered(kind):
    scale, shocks, options = paths(600), None, {"volatility": SHOCK}
    if kind == "common":
        scale, options = np.tile(scale[:, :1], 3), {"volatility": COMMON}
    if kind == "regimes":
        scale = np.repeat([[1, 1, 1], [3, 1, 0.3]], 300, axis=0)
        options = {"volatility": sv.Regimes("2045Q2")}
    if kind == "t":
        scale, options = np.ones((600, 3)), {"errors": BY_SHOCK}
        shocks = np.random.default_rng(1).standard_t(4, scale.shape) / np.sqrt(2)
    draws = posterior(simulated(scale, shocks), **options)
    logs = np.log(
        flat(draws.get("shock_scale", draws.get("error_scale", draws["B"][..., :1, :1] ** 0)))
    )
    logs = logs.reshape(len(logs), logs.shape[1], -1) * np.ones(scale.shape)
    # The data fix the impact at a shock's typical scale, and the path about that.
    truth, levels = IMPACT * np.exp(np.log(scale).mean(axis=0)), logs.mean(axis=1, keepdims=True)
    if kind == "common":
        found, truth = flat(draws["Sigma"]) * np.exp(2 * levels), truth @ truth.T
    else:
        found = flat(draws["impact"]) * np.exp(levels)
        loadings = np.linalg.solve(truth, found.mean(axis=0))
        order = np.abs(loadings).argmax(axis=1)
        found = found[..., order] * np.sign(loadings[np.arange(3), order])
        logs, levels = logs[..., order], levels[..., order]
    assert (np.abs(found.mean(axis=0) - truth) < AGREE * found.std(axis=0)).all()
    assert found.std(axis=0).max() < 0.15 * np.abs(truth).max()
    if kind != "t":
        true_path = np.log(scale) - np.log(scale).mean(axis=0)
        errors = (logs - levels).mean(axis=0) - true_path
        assert (np.abs(errors) < AGREE * (logs - levels).std(axis=0)).all()
        assert errors.std() < 0.6 * true_path.std()


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"volatility": COMMON, "errors": sv.StudentT()},
        {"volatility": SHOCK},
        {"volatility": SHOCK, "prior": sv.Minnesota(own_lag_mean=0, cross=0.5)},
        {"volatility": sv.Regimes("1995Q1"), "prior": sv.Jeffreys()},
        {"errors": BY_SHOCK},
    ],
)
def test_order_and_units_change_only_labels(options):
    data, units, found = simulated(paths()), pd.Series([1e4, -1, 1e-3], list("abc")), []
    for frame in data, (data * units)[list("cab")]:
        draws = posterior(frame, 500, {"chains": 8}, **options)
        order, sizes = frame.columns.get_indexer(data.columns), (frame / data).iloc[-1][list("abc")]
        lags = draws["B"].values[:, :, order][..., order] * np.outer(sizes, 1 / sizes)
        Sigma = draws["Sigma"].values[:, :, order][..., order] / np.outer(sizes, sizes)
        arrays = [lags, np.arcsinh(Sigma)]
        if "impact" in draws:
            impact = draws["impact"].values[:, :, order] / sizes.to_numpy()[:, None]
            arrays.append(np.sort(np.abs(np.arcsinh(impact))))
        for name in {"shock_scale", "error_scale"} & set(draws):
            arrays.append(np.sort(np.log(np.atleast_3d(flat(draws[name])[:, 120::40]))))
        found.append(chain_moments(np.concatenate([x.reshape(8, 500, -1) for x in arrays], 2)))
    assert distance(*found) < AGREE


@pytest.mark.parametrize(
    "volatility",
    [
        np.exp(np.linspace(-1, 1, 400)[:, None] * [1, 1, -1]) * [1, 3, 1],
        pytest.param(SHOCK, marks=slow),
    ],
    ids=["proportional", "constant"],
)
def test_chains_turn_two_shocks_that_the_data_cannot_tell_apart(volatility):
    """Under a prior that is free of scale, twice their angle is uniform if the scales are known."""
    scale = np.c_[np.ones((400, 2)), paths(400)[:, 0]] if volatility is SHOCK else volatility
    draws = posterior(simulated(scale), volatility=volatility, prior=sv.Jeffreys())
    typical = np.exp(np.log(flat(draws["shock_scale"])).mean(axis=1, keepdims=True))
    truth = IMPACT * np.exp(np.log(scale).mean(axis=0))
    columns = np.linalg.solve(truth, flat(draws["impact"]) * typical)
    columns = np.take_along_axis(columns, np.abs(columns[:, 2:]).argmin(axis=2)[..., None], 2)
    fourfold = 4 * np.arctan2(columns[:, 0, 0], columns[:, 1, 0]).reshape(4, -1)
    turns = np.stack([np.cos(fourfold), np.sin(fourfold)], axis=2)
    assert effective_sizes(turns).min() > 100
    assert turns.std(axis=1).min() > 0.5  # 0.71 if uniform


@slow
@pytest.mark.parametrize("volatility", [COMMON, SHOCK], ids=["common", "by shock"])
def test_a_prior_free_of_scale_leaves_the_levels_their_own_prior(volatility):
    draws = posterior(simulated(paths(60)), 1000, volatility=volatility, prior=sv.Jeffreys())
    whose = "shock" if volatility is SHOCK else "error"
    h = 2 * np.log(np.atleast_3d(flat(draws[f"{whose}_scale"])))
    laws = (
        flat(draws[f"{whose}_{name}"]).reshape(len(h), 1, -1) for name in ("persistence", "step")
    )
    persistence, step = laws

    def innovations(x):
        return (
            np.hstack([x[:, :1] * np.sqrt(1 - persistence**2), x[:, 1:] - persistence * x[:, :-1]])
            / step
        )

    level = innovations(np.ones_like(h))
    scores = (level * innovations(h)).sum(axis=1) / np.linalg.norm(level, axis=1)
    expected = np.repeat([0, 1], h.shape[2]), 0
    assert distance(chain_moments(scores.reshape(4, 1000, -1)), expected) < AGREE


def pandemic():
    shocks = np.random.default_rng(1).standard_normal((200, 3))
    shocks[180:183] = [[50, -20, 5], [-30, 25, -20], [8, -5, 3]]
    return simulated(paths(step=0.1), shocks)


def floored(noise):
    """The last series rests at zero for seven years."""
    data = simulated(paths())
    data.iloc[140:168, 2] = np.random.default_rng(0).normal(0, noise, 28).round(2)
    return data


HARD = {
    "pandemic, common": (pandemic(), {"volatility": COMMON}),
    "pandemic, common and t": (pandemic(), {"volatility": COMMON, "errors": sv.StudentT()}),
    "pandemic, by shock": (pandemic(), {"volatility": SHOCK}),
    "pandemic, diffuse": (pandemic(), {"volatility": SHOCK, "prior": sv.Jeffreys()}),
    "pandemic, by shock and t": (pandemic(), {"volatility": SHOCK, "errors": BY_SHOCK}),
    "pandemic, t": (pandemic(), {"errors": BY_SHOCK}),
    "no tuning, common": (pandemic(), {"volatility": COMMON, "sampling": {"tune": 0}}),
    "no tuning, by shock": (pandemic(), {"volatility": SHOCK, "sampling": {"tune": 0}}),
    "at zero, common": (floored(0), {"volatility": COMMON}),
    "at zero, known law": (floored(0), {"volatility": sv.ShockVolatility(0.95, 0.3)}),
    "near zero": (floored(0.01), {"volatility": SHOCK}),
    "one variable, common": (simulated(paths())[["a"]], {"volatility": COMMON}),
    "one variable, by shock": (simulated(paths())[["a"]], {"volatility": SHOCK}),
    "tiny step, common": (simulated(paths()), {"volatility": sv.CommonVolatility(step=1e-4)}),
    "tiny step, by shock": (simulated(paths()), {"volatility": sv.ShockVolatility(step=1e-4)}),
    "lasting, common": (simulated(paths()), {"volatility": sv.CommonVolatility(0.999)}),
    "lasting, by shock": (simulated(paths()), {"volatility": sv.ShockVolatility(0.999)}),
}


@slow
@pytest.mark.parametrize("case", HARD)
def test_no_chain_is_stuck(case):
    data, options = HARD[case]
    assert_mixes(posterior(data, 1000, **options))


@slow
def test_shocks_exchange_laws_that_differ():
    volatility = sv.ShockVolatility([0.9, 0.95, 0.8])
    assert_mixes(posterior(simulated(paths()), 500, volatility=volatility))


@slow
@pytest.mark.parametrize("volatility", [SHOCK, sv.Regimes(["2005Q2", "2012Q1"])])
def test_an_equation_that_fits_exactly_for_years_is_refused(volatility):
    """Its scale can go to zero there, and the likelihood grows faster than the prior falls."""
    with pytest.raises(ValueError, match="improper"):
        posterior(floored(0), volatility=volatility)
