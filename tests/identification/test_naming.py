"""Naming shocks that the data identify, against trying every order and sign."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.core.structure import Structure
from pmsvar.identification import namings
from pmsvar.identification.weights.omega import log_omega
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read, structure_of
from tests.helpers import AGREE, IMPACT, distance, estimate, flat, group, identify, replace, worth
from tests.heteroskedastic import quiet_sample, regimes_fit, simulate

DEMAND = sv.Sign("demand", ["output", "prices", "rate"], "+")
SUPPLY = [sv.Sign("supply", "output", "+"), sv.Sign("supply", "prices", "-")]
unclear = pytest.mark.filterwarnings("ignore:The restrictions do not single")
short = pytest.mark.filterwarnings("ignore:The effective size is")


@pytest.fixture(scope="module")
def fit():
    return regimes_fit()


@pytest.fixture(scope="module")
def vague():
    """A fit that cannot grow, whose shocks the data hardly tell apart."""
    model = sv.var_model(simulate("constant")[0], 1, volatility=sv.Regimes(["2006-01", "2013-01"]))
    return replace(quiet_sample(model, 250), gibbs=None)


def every_naming(post):
    """Yield the impact, the scales and the impulses under each order and sign of two shocks."""
    data, B = group(post, "constant_data")["X"].values, flat(post["posterior"]["B"])
    impact, scale = (flat(post["posterior"][name]) for name in ("impact", "shock_scale"))
    impulses = (group(post, "observed_data")["y"].values - data @ B) @ np.linalg.inv(impact).mT
    for order in itertools.permutations(range(3)):
        for signs in itertools.product([1, -1], [1, -1], [1]):
            yield impact[..., order] * signs, scale[..., order], impulses[..., order] * signs


def test_names_fall_on_the_true_shocks(fit):
    post = identify(fit, [DEMAND, *SUPPLY], 100)
    for name, column in {"demand": 0, "supply": 1}.items():
        draws = flat(post["posterior"]["impact"].sel(shock=name))
        assert (np.abs(draws.mean(axis=0) - IMPACT[:, column]) < AGREE * draws.std(axis=0)).all()
    late = post["posterior"]["shock_scale"].isel(time=-1)
    np.testing.assert_allclose(late.median(("chain", "draw")), [4, 1, 1 / 3], rtol=0.3)
    np.testing.assert_array_equal(late, post["posterior"]["regime_scale"].isel(later_regime=0))
    assert group(post, "identification")["naming"].sel(shock="demand", fit_shock="shock_1") == 1
    _, shocks, _ = simulate("regimes")
    assert np.corrcoef(flat(sv.shocks(post))[..., 0].mean(axis=0), shocks[:, 0])[0, 1] > 0.98


@unclear
@short
@pytest.mark.parametrize("rotations", ["joint", "conditionally_uniform"])
def test_the_posterior_and_its_probability_are_those_of_all_namings(vague, rotations):
    restrictions = [
        sv.Sign("a", ["output", "rate"], "+"),
        sv.Bound("a", "prices", 0.3, 5),
        sv.ShockSign("b", "2015-03", "+"),
        sv.Contribution("b", "output", "2015-03", "most_important"),
        sv.Ranking("a", "b", "prices", "output"),
    ]
    row, rng, kept, weights, owners = 181, np.random.default_rng(0), [], [], []
    for impact, scale, impulses in every_naming(vague):
        parts, ratios = np.abs(impact[:, 0] * impulses[:, row]), impact[:, 1] / impact[:, 0]
        holds = (impact[:, [0, 2], 0] > 0).all(axis=1) & (impact[:, 1, 0] > 0.3)
        holds &= (
            (impulses[:, row, 1] > 0) & (parts.argmax(axis=1) == 1) & (ratios[:, 0] > ratios[:, 1])
        )
        fresh = np.abs((impact[:, 0] * scale[:, row])[holds, None] * rng.standard_normal((4000, 3)))
        kept += [np.hstack([impact[holds, :, 0], impact[holds, :, 1], scale[holds, row, :2]])]
        weights += [1 / (fresh.argmax(axis=2) == 1).mean(axis=1)]
        owners += [np.flatnonzero(holds)]
    kept, weights, owners = map(np.concatenate, (kept, weights, owners))
    weights /= np.bincount(owners)[owners] if rotations != "joint" else 1
    post = identify(vague, restrictions, 1000, rotations=rotations)
    found, named = group(post, "identification"), post["posterior"].sel(shock=["a", "b"])
    assert found["acceptance_probability"] == len(set(owners)) / 1000
    ours = np.hstack(
        [*flat(named["impact"]).transpose(2, 0, 1), flat(named["shock_scale"])[:, row]]
    )
    assert distance(estimate(ours, worth(post)), estimate(kept, weights=weights)) < AGREE


@unclear
@short
def test_a_random_choice_among_many_namings_keeps_the_posterior(vague, monkeypatch):
    restrictions = [sv.Sign("a", "output", "+"), sv.Bound("b", "rate", 0.5, 5)]
    whole = identify(vague, restrictions, 1000)
    monkeypatch.setattr(namings, "_MOST", 2)
    thinned = identify(vague, restrictions, 1000, 2)
    moments = (
        estimate(flat(each["posterior"]["impact"])[..., :2], worth(each))
        for each in (whole, thinned)
    )
    assert distance(*moments) < AGREE


@pytest.mark.parametrize("tails", [None, "error_df", "shock_df"])
@pytest.mark.parametrize(
    ("role", "end"),
    [("overwhelming", None), ("most_important", None), ("most_important", "2010-01")],
)
def test_omega_allows_for_each_shocks_scale_and_tails(fit, tails, role, end):
    result, rng, size = read(fit), np.random.default_rng(0), 100_000
    one, df = structure_of(result)[:1], {"error_df": [3.0], "shock_df": [[2.5, 4, 30]]}.get(tails)
    latent = one.latent | ({tails: np.array(df)} if tails else {})
    design = dataclasses.replace(result.design, latent=tuple(latent))
    dates = ["2009-12"] if end else ["2009-12", "2010-01"]
    variables = ["prices", "output"][: 1 + (role == "overwhelming")]
    plan = make_plan(
        [sv.Contribution("shock_1", variables, dates, role, end=end and [end])],
        design,
        result.shocks,
    )
    found = log_omega(plan.date_blocks, Structure(design, one.B, one.impact, latent), rng, 0.01)
    z = rng.standard_normal((size, 2, 3))
    if tails:
        z *= np.sqrt((np.ravel(df) - 2) / rng.chisquare(np.ravel(df), (size, 2, np.size(df))))
    z *= one.latent["shock_scale"][0, 118:120]
    rows = [1, 0][: len(variables)]
    parts = z[:, :, None] * one.impact[0, rows]
    if end:
        parts = parts[:, 1:] + z[:, :1, None] * (one.B[0, :3].T @ one.impact[0])[rows]
    others = np.abs(parts[..., 1:])
    beaten = others.sum(axis=-1) if role == "overwhelming" else others.max(axis=-1)
    chances = (np.abs(parts[..., 0]) > beaten).all(axis=2).mean(axis=0)
    error = np.sqrt(0.01**2 + (1 / (size * chances)).sum())
    assert abs(found[0] - np.log(chances).sum()) < AGREE * error


def test_the_data_can_reject_a_claim(fit):
    with pytest.raises(sv.NoDrawsError, match=r"reject these .* 600 draws .*Bound\('demand'"):
        identify(fit, [DEMAND, sv.Bound("demand", "output", 3, 4)])
    with pytest.raises(sv.NoDrawsError, match="a different shock for each name"):
        identify(fit, [sv.Bound(name, "output", 0.85, 4) for name in "abc"])
    rare = np.quantile(np.abs(flat(fit["posterior"]["impact"])[:, 0]).max(axis=1), 0.97)
    with pytest.warns(UserWarning, match="probability of only 3.00%"):
        post = identify(fit, sv.Bound("demand", "output", rare, 4), 3)
    assert sv.summary(post).facts["Probability"].startswith("3.0%")


def test_restrictions_that_fit_two_shocks_warn(fit):
    with pytest.warns(UserWarning, match="do not single out one shock as 'demand'"):
        identify(fit, sv.Bound("demand", "output", 0.45, 4), 20)


def test_the_chains_grow_until_the_draws_are_worth_enough(fit):
    post = identify(fit, DEMAND, 700)
    found = group(post, "identification")
    assert worth(post) >= 700 and found["tries"] > 600 and found.attrs["reduced_forms"] == "fresh"
    assert found["naming"].sel(fit_shock="shock_1") == 1
    np.testing.assert_array_equal(
        post["posterior"]["shock_scale"].isel(time=-1), post["posterior"]["regime_scale"][:, :, 0]
    )
    with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
        assert group(identify(fit, DEMAND, 700, max_tries=600), "identification")["tries"] == 600


def test_an_outside_series_names_a_shock(fit):
    data, shocks, _ = simulate("regimes")
    series = pd.Series(-shocks[:, 2] + np.random.default_rng(0).normal(size=239), data.index[1:])
    post = identify(fit, sv.Correlated("policy", series, quantile=5 / 6), 50)
    impact = flat(post["posterior"]["impact"].sel(shock="policy"))
    np.testing.assert_allclose(
        impact.mean(axis=0), -IMPACT[:, 2], atol=AGREE * impact.std(axis=0).max()
    )
    assert group(post, "identification")["acceptance_probability"] > 0.99


def test_what_needs_rotations_is_refused_or_reported(fit, tmp_path):
    for exact in (sv.Recursive(), [sv.Zero("supply", "rate"), *SUPPLY]):
        with pytest.raises(ValueError, match=r"none is left to rotate.*sv.Bound"):
            identify(fit, exact)
    with pytest.raises(ValueError, match="leave none free"):
        sv.robust_bounds(fit, DEMAND, shock="demand", variable="output", horizon=2)
    with pytest.warns(UserWarning, match="no use of 'method', 'checkpoint', 'zero_weights'"):
        options = {"method": "mcmc", "checkpoint": tmp_path / "run", "zero_weights": "unit_free"}
        post = identify(fit, DEMAND, 10, **options)
    with pytest.raises(ValueError, match="already identified"):
        identify(post, DEMAND)


@pytest.mark.slow
@unclear
@pytest.mark.parametrize("known", [False, True])
def test_pymc_finds_the_same_likelihood_after_naming(known):
    data, _, scales = simulate("regimes")
    with pm.Model() as model:
        late = pm.math.exp(pm.Normal("own", [0, 1, -1], 1) * (scales[:, :1] > 1))
        sv.var_model(data, 1, volatility=scales if known else late)
        pm.Deterministic("first", model["impact"][:, 0])
    post = identify(quiet_sample(model), [*SUPPLY, DEMAND], 20)
    assert "first" not in post["posterior"]
    pm.compute_log_likelihood(post, model=model, progressbar=False)
    draws = structure_of(read(post))
    volume = np.linalg.slogdet(draws.impact)[1][:, None] + np.log(draws.scale(slice(None))).sum(
        axis=2
    )
    expected = -(draws.shocks() ** 2 + np.log(2 * np.pi)).sum(axis=2) / 2 - volume
    np.testing.assert_allclose(flat(post["log_likelihood"]["y"]), expected)


def test_a_search_that_was_not_exhaustive_claims_no_rejection(fit, monkeypatch):
    monkeypatch.setattr(namings, "_MOST", 2)

    def rule(limit):
        return sv.Custom(lambda c: c.impact.sel(shock="a", variable="output") > limit, shocks="a")

    with pytest.raises(sv.NoDrawsError, match="no evidence against them"):
        identify(fit, rule(5), 10)
    with pytest.warns(UserWarning, match="too many namings to try them all"):
        post = identify(fit, rule(0.85), 10)
    assert sv.summary(post).facts["Probability"].startswith("at least")


def test_variables_from_another_sampler_may_keep_a_wrong_sign(fit):
    posterior = group(fit, "posterior").drop_attrs()
    posterior["own"] = posterior["impact"].isel(series=0, drop=True)
    with pytest.warns(UserWarning, match="'own' will follow the order of the shocks, but not"):
        identify(replace(fit, posterior=posterior), DEMAND, 10)


@pytest.mark.slow
def test_pymc_predicts_with_the_posteriors_scales_after_naming():
    data = simulate("regimes")[0]
    model = sv.var_model(data, 1, volatility=sv.Regimes("2010-01"))
    post = identify(quiet_sample(model), [*SUPPLY, DEMAND], 100)
    y = pm.sample_posterior_predictive(post, model, random_seed=1, progressbar=False)
    spread = flat(y["posterior_predictive"]["y"])[:, 120:].std(axis=0).mean(axis=0)
    np.testing.assert_allclose(spread, np.linalg.norm(IMPACT * [4, 1, 1 / 3], axis=1), rtol=0.2)
