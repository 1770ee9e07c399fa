"""Laws of local projections, innovation powering and projections on a shock's draws."""

import dataclasses
import itertools
import signal
import threading
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import pmsvar as sv
from tests.helpers import group, identify
from tests.laws.economies import Economy, seeds
from tests.powered_reference import Literal

# Short random samples earn warnings, which tests/instruments checks one by one.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def instrumented(e, noise=0.7, share=0.5):
    """Add two noisy measures of the first shock, and one that is partly missing."""
    z, w = e.shocks[:, 0] + noise * e.rng("noise").standard_normal((2, e.rows))
    seen = e.rng("seen").uniform(size=e.rows) < share
    return e.data.assign(z=z, w=w, sparse=np.where(seen, z, np.nan))


def roles(e):
    """Give the outcome, the treatment, which the first shock moves most, and the controls."""
    treatment, outcome, *others = np.array(e.names)[np.argsort(-abs(e.impact[:, 0] / e.scale))]
    return str(outcome), str(treatment), list(map(str, others))


def holds(estimates, effect):
    return ((estimates["piece_lower"] <= effect) & (effect <= estimates["piece_upper"])).any(
        "piece"
    )


METHODS = {
    "least squares": (sv.local_projection, [None]),
    "instruments": (sv.local_projection, [["z", "w"], ["w", "z"]]),
    "powered": (sv.innovation_powered, ["sparse"]),
    "null variance": (partial(sv.innovation_powered, statistic="null_variance"), ["sparse"]),
    "estimate variance": (
        partial(sv.innovation_powered, statistic="estimate_variance"),
        ["sparse"],
    ),
}


@pytest.mark.parametrize("method", METHODS)
@seeds(1, 8)
def test_units_orders_and_the_calendar_change_only_labels(economy, seed, method):
    function, instruments = METHODS[method]
    (outcome, treatment, controls), first = roles(economy), instrumented(economy)
    other = economy.rewritten(units=True, order=True, shift=True)
    second = instrumented(other)
    second[["z", "sparse"]] *= -1e3
    second[economy.names] += 7 * other.scale
    options = {"lags": ["aic", 1][seed % 2], "max_lags": 3}
    found = [
        function(
            data, outcome, treatment, z, horizons=horizons, controls=own, levels=levels, **options
        )
        for data, z, horizons, own, levels in [
            (first, instruments[0], [1, 9], [*controls, "w"], [0.67, 0.95]),
            (second, instruments[-1], [9, 1, 9], ["w", *controls[::-1]], [0.95, 0.67]),
        ]
    ]
    scale = dict(zip(other.names, other.scale, strict=True))
    first, second = (group(each, "estimates") for each in found)
    for name in ("theta", "piece_lower", "piece_upper"):
        np.testing.assert_allclose(
            second[name] * scale[treatment] / scale[outcome], first[name], rtol=1e-5, atol=1e-7
        )


@seeds(1, 4)
def test_so_it_is_with_projections_on_draws(economy):
    other = economy.rewritten(units=True, order=True, shift=True)
    # One posterior under two calendars, since the draws of two fits would differ.
    shifted = dataclasses.replace(economy, shift=other.shift)
    first, second = (
        sv.shock_projection(identify(e.fit(), e.restrictions(), 20), data, horizons=horizons)
        for e, data, horizons in [(economy, economy.data, [0, 3]), (shifted, other.data, [3, 0])]
    )
    for name in ("theta", "standard_error"):
        np.testing.assert_allclose(
            other.plain(second["posterior"][name]), first["posterior"][name], rtol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "rows", "horizons", "runs"),
    [
        ("least squares", 55, [0, 24, 42], 400),
        ("least squares", 200, [0, 8, 40], 400),
        ("instruments", 55, [0, 12], 400),
        ("instruments", 200, [0, 8, 40], 400),
        ("powered", 100, [4], 200),
        ("null variance", 100, [4], 200),
        ("estimate variance", 100, [4], 200),
    ],
)
def test_sets_cover_as_they_claim(method, rows, horizons, runs):
    (function, instruments), covered = METHODS[method], []
    for seed in range(runs):
        e = Economy(seed, lags=1, rows=rows)
        outcome, treatment, controls = roles(e)
        i, j = e.names.index(outcome), e.names.index(treatment)
        # Least squares estimates the response to the treatment's own innovation.
        impulse = e.impact @ e.impact[j] if method == "least squares" else e.impact[:, 0]
        paths = [np.linalg.matrix_power(e.lag_matrices[0], h) @ impulse for h in horizons]
        truth = xr.DataArray(np.array(paths)[:, i] / impulse[j], dims="horizon")
        arguments = instrumented(e), outcome, treatment, instruments[0]
        found = function(*arguments, horizons=horizons, lags=1, controls=controls)
        covered.append(holds(group(found, "estimates"), truth).transpose("horizon", "level"))
    levels = np.array([0.67, 0.95])
    # By design a set is left alone until it should be a tenth wider.
    least = 2 * stats.norm.cdf(stats.norm.ppf((1 + levels) / 2) / 1.1) - 1
    coverage, error = np.mean(covered, axis=0), 3.5 * np.sqrt(least * (1 - least) / runs)
    assert ((least - error < coverage) & (coverage < levels + error)).all()


def test_bands_widen_as_the_sample_runs_out():
    lengths = [
        sv.local_projection(Economy(seed, rows=55).data, "a", "b", horizons=[4, 24, 44], lags=1)[
            "estimates"
        ]["length"]
        for seed in range(20)
    ]
    assert (np.diff(np.median(lengths, axis=0), axis=0) > 0).all()


@seeds(2, 12)
def test_anderson_rubin_sets_invert_an_independent_statistic(seed):
    e, names, h = Economy(seed, rows=[50, 150][seed % 2]), ["z", "w"][: 1 + seed % 3 // 2], seed % 7
    data = instrumented(e, noise=[0.5, 3, 10][seed % 3])
    data.iloc[20:23, data.columns.get_loc("z")] = np.nan
    found = group(sv.local_projection(data, "b", "a", names, horizons=h, lags=1), "estimates")
    parts = [data["b"].shift(-h), data[["a", *names]], data[["a", "b"]].shift().assign(one=1)]
    table = pd.concat(parts, axis=1).reset_index(drop=True).dropna()
    own, X, rows = table.to_numpy()[:, :-3], table.to_numpy()[:, -3:], table.index.to_numpy()
    own = own - X @ np.linalg.lstsq(X, own)[0]
    kernel = np.maximum(1 - abs(rows[:, None] - rows) / (h + 2), 0)
    for effect in np.tan(np.linspace(-1.57, 1.57, 41)):
        scores = (own[:, :1] - effect * own[:, 1:2]) * own[:, 2:]
        total, centred = scores.sum(axis=0), scores - scores.mean(axis=0)
        value = total @ np.linalg.solve(centred.T @ kernel @ centred, total)
        np.testing.assert_array_equal(holds(found, effect), value <= found["critical_value"])


@seeds(2, 12)
def test_plug_in_sets_invert_an_independent_statistic(seed):
    e = Economy(seed, rows=160)
    (outcome, treatment, _), data = roles(e), instrumented(e, [0.5, 10, 3][seed % 3], share=0.3)
    found = sv.innovation_powered(data, outcome, treatment, "sparse", horizons=seed % 7, lags=2)
    found, literal = (
        group(found, "estimates"),
        Literal(data, outcome, treatment, "sparse", seed % 7, 2),
    )
    for effect in np.tan(np.linspace(-1.57, 1.57, 41)):
        accepted = literal.statistic(effect, reading="plug_in") <= found["critical_value"]
        np.testing.assert_array_equal(holds(found, effect), accepted)


@pytest.mark.parametrize(
    "statistic", ["null_variance", pytest.param("estimate_variance", marks=pytest.mark.slow)]
)
@seeds(1, 10)
def test_powered_sets_hold_what_an_independent_search_accepts(seed, statistic):
    e = Economy(seed + 2, rows=160)
    (outcome, treatment, _), data = roles(e), instrumented(e, noise=0.4, share=0.2)
    local, wide = (
        sv.innovation_powered(
            data, outcome, treatment, "sparse", horizons=6, lags=2, statistic=statistic, search=each
        )["estimates"].sel(horizon=6)
        for each in ("local", "wide")
    )
    literal, rng = Literal(data, outcome, treatment, "sparse", 6, 2), e.rng("starts")
    critical = wide["critical_value"].values
    assert not wide["fragile"].any()
    for effect in float(wide["theta"]) + np.array([-30, -2, -0.7, 0.7, 2, 30]):
        starts = literal.start + rng.normal(0, 0.3, (4, len(literal.start)))
        starts[2:, 0] = np.array([0.3, -0.3]) / max(abs(effect), 1)
        value = min(
            optimize.minimize(literal.objective, x, (effect, statistic)).fun for x in starts
        )
        accepted = value < 0.99 * critical
        assert holds(wide, effect).values[accepted].all()
        assert (holds(local, effect) | (local["fragile"] == 1)).values[accepted].all()
        assert (holds(wide, effect) >= holds(local, effect)).all()
    for level, ends in zip(critical, np.c_[wide["lower"], wide["upper"]], strict=True):
        assert all(
            literal.statistic(end, 1, statistic) > 0.999 * level for end in ends[np.isfinite(ends)]
        )


SHARED = {
    "lags": [0, "aic"],
    "controls": ["c"],
    "hac_lags": [0, 500],
    "small_sample": [True, False],
    "levels": [0.999],
}
OPTIONS = {
    sv.local_projection: SHARED
    | {
        "response": ["long_difference", "cumulative", "multiplier"],
        "instrument": [None, ["z", "w"]],
    },
    sv.innovation_powered: SHARED
    | {
        "innovations": [["a", sv.Innovation("b", lead=2, given="c")]],
        "selection": ["constant", "quadratic"],
        "projection": ["observed", "none"],
        "statistic": ["plug_in", "null_variance", "estimate_variance"],
        "search": ["wide"],
    },
}


@pytest.mark.parametrize(
    "function", [sv.local_projection, pytest.param(sv.innovation_powered, marks=pytest.mark.slow)]
)
def test_each_pair_of_options_works(function):
    data = instrumented(Economy(1))
    usual = {"instrument": "sparse", "horizons": 3, "lags": 1}
    singles = [(name, value) for name, values in OPTIONS[function].items() for value in values]
    for pair in itertools.combinations(singles, 2):
        if pair == (("statistic", "plug_in"), ("search", "wide")):
            with pytest.raises(ValueError, match=r"search='wide' .* statistic='plug_in'"):
                function(data, "b", "a", **usual | dict(pair))
            continue
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            found = group(function(data, "b", "a", **usual | dict(pair)), "estimates")
        assert np.isfinite(found["theta"]).all(), pair
        # Two instruments that disagree can reject the estimate, or everything.
        assert holds(found, found["theta"]).all() or "w" in found.attrs["instrument"], pair


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "on draws"])
def test_ctrl_c_is_answered_soon(method):
    e = Economy(0, rows=3000)
    data, post = instrumented(e), identify(e.fit(), e.restrictions(), 2000)

    def run(horizons):
        if method == "on draws":
            return sv.shock_projection(post, e.data, horizons=horizons)
        function, instruments = METHODS[method]
        return function(data, "b", "a", instruments[0], horizons=horizons, lags=4)

    run(0)
    timer = threading.Timer(
        1.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    )
    start = time.monotonic()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run(range(1000))
    finally:
        timer.cancel()
    assert time.monotonic() - start < 1.5 + 2
