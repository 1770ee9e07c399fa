import itertools
import multiprocessing
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import (
    AGREE,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    heavy_weights,
    identify,
    replace,
    simulate,
    worth,
)

NARRATIVE = [
    *MARKET,
    sv.ShockSign("demand", ["2003-04", "2003-05"], "+"),
    sv.Contribution("demand", "output", "2003-04", "negligible", end="2003-05"),
]


@pytest.mark.parametrize("stored", [False, True])
def test_the_seed_alone_fixes_the_draws(fit, stored):
    source = replace(fit, conjugate=None) if stored else fit
    first = identify(source, NARRATIVE, 300, cores=1)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        for options in ({"cores": 2}, {"cores": 5}, {"executor": processes}):
            other = identify(source, NARRATIVE, 300, **options)
            for name in ("posterior", "identification"):
                xr.testing.assert_identical(group(first, name), group(other, name))
    assert not np.array_equal(
        flat(first["posterior"]["B"])[0],
        flat(identify(source, NARRATIVE, 300, 2)["posterior"]["B"])[0],
    )


def test_the_fit_is_untouched(fit):
    before = {name: each.copy(deep=True) for name, each in groups_of(fit).items()}
    sv.irf(identify(fit, NARRATIVE, 50), 3)
    assert list(groups_of(fit)) == list(before)
    for name, each in before.items():
        xr.testing.assert_identical(each, group(fit, name))


def test_the_order_of_restrictions_and_shocks_changes_only_the_labels(fit):
    first, second = (
        identify(fit, NARRATIVE, 200),
        identify(fit, MARKET[::-1] + NARRATIVE[:2:-1], 200),
    )
    assert list(second["posterior"]["shock"].values) == ["supply", "demand", "unidentified_1"]
    assert distance(*(named_impact(post, ["demand", "supply"]) for post in (first, second))) < AGREE


def named_impact(post, shocks):
    impact = post["posterior"]["impact"].sel(shock=shocks).sortby("series")
    return estimate(flat(impact), worth(post))


def test_the_order_of_variables_and_the_names_of_shocks_do_not_matter(data, fit):
    shuffled = sv.sample(sv.var_model(data[["rate", "prices", "output"]], 2), random_seed=2)
    rename = {"demand": "z", "supply": "a"}
    renamed = [type(r)(**vars(r) | {"shock": rename[r.shock]}) for r in NARRATIVE]
    first = named_impact(identify(fit, NARRATIVE, 4000), list(rename))
    assert distance(first, named_impact(identify(shuffled, renamed, 4000, 2), ["z", "a"])) < AGREE


@pytest.mark.parametrize("columns", [["output", "prices"], ["prices", "output"]])
@pytest.mark.parametrize("restrictions", [MARKET, MARKET[::-1]])
def test_two_variables_give_a_uniform_angle_in_either_order(columns, restrictions):
    fit = sv.sample(sv.var_model(simulate(n=2)[columns], 1), 1, chains=1, random_seed=1)
    with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
        post = identify(replace(fit, conjugate=None), restrictions, 4000)
    impact = flat(post["posterior"]["impact"].sel(series=["output", "prices"], shock="demand"))
    chol = np.linalg.cholesky(flat(fit["posterior"]["Sigma"].sortby(["series", "series_bis"]))[0])
    x, y = np.linalg.solve(chol, impact.T)
    tilt = np.arctan2(chol[1, 0], chol[1, 1])
    lower, upper = max(-tilt, 0), min(np.pi / 2, np.pi / 2 - tilt)
    assert stats.kstest(np.arctan2(y, x), stats.uniform(lower, upper - lower).cdf).pvalue > 1e-3


def test_impact_factors_sigma_and_rotations_have_both_determinants(fit):
    posterior = identify(fit, MARKET, 2000)["posterior"]
    impact = flat(posterior["impact"])
    np.testing.assert_allclose(impact @ impact.mT, flat(posterior["Sigma"]), atol=1e-12)
    assert abs(np.mean(np.linalg.det(impact) > 0) - 0.5) < 4 * 0.5 / np.sqrt(2000)
    assert len(np.unique(impact[:, 0, 0])) == len(impact) == 2000


def test_a_model_too_large_to_unroll():
    rng = np.random.default_rng(0)
    fit = sv.sample(sv.var_model(pd.DataFrame(rng.standard_normal((60, 9))), 1), random_seed=1)
    signs = [sv.Sign("a", ["0", "8"], "+", [0, 1]), sv.ShockSign("b", 30, "-")]
    post = identify(fit, signs, 2000)
    assert sv.audit(post, signs).probability["all"] == 1
    free = flat(identify(fit, sv.Sign("a", "0", "+"), 4000)["posterior"]["Sigma"])[:, 0]
    assert distance(estimate(free), estimate(flat(fit["posterior"]["Sigma"])[:, 0])) < AGREE


@pytest.mark.parametrize("stored", [False, True])
def test_the_effective_size_is_honest(fit, stored):
    means = []
    for seed in range(60):
        source = fit
        if stored:
            source = replace(
                sv.sample(sv.var_model(simulate(), 2), 100, random_seed=seed), conjugate=None
            )
        post = identify(source, NARRATIVE, 100, seed, omega_error=0.2)
        assert post["posterior"]["B"][..., 0, 0].size >= worth(post) >= 100
        means.append(flat(post["posterior"]["B"]).mean(axis=0))
    variance = flat(identify(fit, NARRATIVE, 2000)["posterior"]["B"]).var(axis=0)
    # The 21 variance ratios have 59 degrees of freedom each, and are worth about seven free ones.
    assert np.mean(100 * np.var(means, axis=0, ddof=1) / variance) < 1 + 3 * np.sqrt(2 / 59 / 7)


def test_arviz_sees_the_copies(fit):
    post = identify(fit, [*MARKET, sv.Contribution("demand", "output", "2003-05", "overwhelming")])
    values = flat(post["posterior"]["B"]).reshape(-1, 21)
    distinct, copies = np.unique(values, axis=0, return_counts=True)
    variance = ((copies[:, None] * (distinct - values.mean(axis=0)) / len(values)) ** 2).sum(axis=0)
    seen = az.ess(post, var_names=["B"], method="mean")["B"].values.ravel()
    ratios = seen / (values.var(axis=0) / variance)
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / np.sqrt(7)
    assert seen.mean() < len(values)


def test_autocorrelated_reduced_forms_count_for_less(fit):
    sticky = group(fit, "posterior").isel(draw=np.repeat(np.arange(50), 20))
    source = replace(fit, posterior=sticky.assign_coords(draw=range(1000)), conjugate=None)
    with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
        assert worth(identify(source, MARKET, 1000)) < 220


def test_draws_that_the_user_selected_or_edited_are_the_ones_used(fit):
    edited = group(fit, "posterior").assign(
        B=lambda d: 0 * d.B,
        extra=lambda d: d.Sigma[..., 0, 0].drop_vars(["series", "series_bis", "variable"]),
    )
    posterior = identify(replace(fit, posterior=edited), MARKET, 100)["posterior"]
    assert not posterior["B"].values.any()
    np.testing.assert_array_equal(posterior["extra"], posterior["Sigma"][..., 0, 0])


def test_stable_draws_only():
    walk = simulate(40).cumsum()
    fit = sv.sample(sv.var_model(walk, 2), random_seed=1)

    def radius(post):
        B = flat(post["posterior"]["B"])
        companion = np.tile(np.eye(6, k=-3), (len(B), 1, 1))
        companion[:, :3] = B[:, :6].mT
        return np.abs(np.linalg.eigvals(companion)).max(axis=1)

    everything = radius(identify(fit, MARKET, 4000))
    stable = radius(identify(fit, MARKET, 1000, stable=True))
    assert stable.max() < 1 < np.quantile(everything, 0.9)
    assert distance(estimate(stable), estimate(everything[everything < 1])) < AGREE


def test_long_run_signs(fit):
    post = identify(fit, sv.Sign("a", "rate", "-", "long_run"), 100, stable=True)
    B, impact = flat(post["posterior"]["B"]), flat(post["posterior"]["impact"])
    assert (np.linalg.solve(np.eye(3) - (B[:, :3] + B[:, 3:6]).mT, impact)[:, 2, 0] < 0).all()


@pytest.mark.parametrize("stored", [False, True])
def test_recursive_is_the_cholesky_factor_in_the_given_order(fit, stored):
    order = ["rate", "output", "prices"]
    post = identify(replace(fit, conjugate=None) if stored else fit, sv.Recursive(order), 200)
    posterior = group(post, "posterior").sel(series=order, series_bis=order)
    assert list(posterior.shock.values) == order
    np.testing.assert_allclose(flat(posterior.impact), np.linalg.cholesky(flat(posterior.Sigma)))
    assert list(sv.audit(post, [sv.Recursive(order), sv.Recursive()]).probability) == [1, 0, 0]


def test_recursive_takes_further_restrictions(fit):
    more = [
        sv.Sign("rate", "prices", "+", 1),
        sv.Contribution("rate", "rate", "2003-05", "negligible"),
    ]
    assert sv.audit(identify(fit, [sv.Recursive(), *more], 100), more).probability["all"] == 1


def test_nothing_passes(fit):
    impossible = sv.Bound("demand", "rate", lower=50)
    with pytest.raises(sv.NoDrawsError, match=r"before them:\n +100.000%  Bound\('demand', 'rate'"):
        identify(fit, [*MARKET, impossible], max_tries=1e5)


@pytest.mark.parametrize("rotations", ["joint", "conditionally_uniform"])
def test_the_default_budget_ends(fit, rotations):
    never = sv.Custom(lambda c: np.zeros(len(c), bool), description="never")
    with pytest.raises(sv.NoDrawsError, match="never"):
        identify(fit, [*MARKET, never], rotations=rotations, max_rotations=1000)


def test_a_spent_budget_warns_and_returns_what_there_is(fit):
    with pytest.warns(sv.SamplingWarning, match="budget") as caught:
        post = identify(fit, NARRATIVE, 100_000, max_tries=1000, omega_error=0.3)
    assert caught[0].filename.endswith("helpers.py")
    assert 0 < worth(post) < 100_000
    assert "stopped short: budget" in str(sv.summary(post))


@pytest.mark.parametrize("shape", [0.1, 1.5])
def test_heavy_weights_warn(fit, shape, monkeypatch):
    def pareto(inequalities, structure, rng, error):
        return -shape * rng.standard_exponential(len(structure))

    monkeypatch.setattr("pmsvar.identification.weights.importance.log_omega", pareto)
    with warnings.catch_warnings(record=True, action="always") as caught:
        identify(fit, MARKET, 5000, max_tries=10**5, method="accept_reject")
    assert any("weights are heavy" in str(each.message) for each in caught) == (shape > 0.7)


def test_an_interrupt_returns_the_draws_so_far(fit):
    calls = []

    def interrupt(candidates):
        calls.append(len(candidates))
        if len(calls) == 10:
            signal.raise_signal(signal.SIGINT)
        return np.ones(len(candidates), bool)

    with pytest.warns(sv.SamplingWarning, match="interrupted"):
        post = identify(fit, [*MARKET, sv.Custom(interrupt)], 10**7, cores=1)
    assert 0 < worth(post) < 10**7
    assert sv.audit(post, MARKET).probability["all"] == 1


def test_a_shock_without_a_sign_warns(fit):
    with pytest.warns(sv.SamplingWarning, match="fixes the sign of the shock 'demnad'"):
        identify(fit, [*MARKET, sv.Contribution("demnad", "rate", "2003-05", "negligible")], 20)


def test_the_progress_bar(fit, capsys):
    identify(fit, MARKET, 100, progressbar=True)
    assert "100/100" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": 2.5}, "whole number"),
        ({"cores": 0}, "cores"),
        ({"rotations": "conditional"}, "Did you mean 'conditionally_uniform'"),
        ({"random_seed": "one"}, "random_seed"),
        ({"executor": 2}, "executor"),
        ({"omega_error": 0}, "omega_error"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        identify(fit, MARKET, **options)


def test_wrong_kinds_of_fit(data, post):
    with pytest.raises(ValueError, match="already identified"):
        identify(post, MARKET)
    with pytest.raises(TypeError, match="Pass the whole result"):
        identify(post["posterior"]["B"], MARKET)
    with pytest.raises(TypeError, match=r"sv\.load"):
        identify("fit.nc", MARKET)
    with pytest.raises(TypeError, match=r"sv\.read_table"):
        sv.var_model("data.xlsx", 1)
    with pytest.raises(TypeError, match="sampled first"):
        identify(sv.var_model(data, 1), MARKET)


@heavy_weights
def test_the_effective_size_holds_for_a_response_that_is_extreme_where_weights_are_large(fit):
    narrative = sv.Contribution("demand", "output", "2003-05", "overwhelming")
    post = identify(fit, [MARKET[0], narrative], 200)
    forms = np.repeat(*(post["identification"][k].values for k in ("reduced_form", "copies")))
    values = pd.DataFrame(flat(post["posterior"]["impact"])[:, :, 0])
    totals = (values - values.mean()).groupby(np.sort(forms)).sum()
    sizes = len(values) ** 2 * values.var(ddof=0) / (totals**2).sum()
    kish = len(forms) ** 2 / (np.unique(forms, return_counts=True)[1] ** 2).sum()
    assert 200 <= worth(post) <= sizes.min() < 0.9 * kish


def test_a_weight_that_cannot_be_diluted_is_capped_with_a_warning(fit, monkeypatch):
    calls = itertools.count()

    def one_giant(inequalities, structure, rng, error):
        logs = -0.5 * rng.standard_normal(len(structure))
        logs[0] -= 6 * (next(calls) == 0)
        return logs

    monkeypatch.setattr("pmsvar.identification.weights.importance.log_omega", one_giant)
    monkeypatch.setattr("pmsvar.identification.rejection.stopping._HEAVY_COST", 0)
    monkeypatch.setattr("pmsvar.identification.rejection.stopping._HEAVY_FACTOR", 1)
    with pytest.warns(sv.SamplingWarning, match="weights are heavy.*Capping the largest"):
        group = identify(fit, MARKET, 200, method="accept_reject", cores=1)["identification"]
    weights = np.exp(group["log_weight"].values)
    capped = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    assert group.attrs["ending"] == "heavy weights" and capped.max() < weights.max() / 2
    expected = int(group["copies"].sum()) * capped / capped.sum()
    assert np.abs(group["copies"].values - expected).max() < 1
