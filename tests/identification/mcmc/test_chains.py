"""MCMC against accept-reject, which is itself tested against the literal algorithm."""

from types import MappingProxyType, SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmsvar as sv
from benchmarks.cases import large_model, narrative_model
from pmsvar.identification.mcmc.annealing import settle
from pmsvar.identification.mcmc.populations import Populations
from pmsvar.identification.mcmc.walkers import Walkers
from pmsvar.identification.options import Options
from pmsvar.identification.sources import chain_sources
from pmsvar.identification.weights import approximate
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.kernels.rotation.roles import role_probability
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read
from tests.helpers import (
    AGREE,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    identify,
    replace,
    simulate,
    worth,
)

DATA = simulate()
NEWS = (
    DATA["rate"] - 0.7 * DATA["rate"].shift() + np.random.default_rng(0).standard_normal(80)
).rename("news")
NARRATIVE = [
    sv.ShockSign("demand", ["2003-04", "2003-05"], "+"),
    sv.Contribution("demand", "output", "2003-05", "overwhelming"),
]
LISTS = {
    "signs": [*MARKET, sv.Sign("demand", "rate", "+", [1, 2])],
    "all shocks": [
        *MARKET,
        sv.Sign("policy", "rate", "+"),
        sv.Elasticity("demand", "prices", "output", upper=0.3),
    ],
    "narrative": MARKET + NARRATIVE,
    "simulated weights": [
        *MARKET,
        *NARRATIVE[:1],
        sv.Contribution("demand", "output", "2003-04", "negligible", end="2003-05"),
    ],
    "one zero": [*MARKET, sv.Zero("supply", "rate", 1), NARRATIVE[0]],
    "the same zero twice": [*MARKET[:2], sv.Zero("demand", "rate"), sv.Zero("supply", "rate")],
    "long run": [*MARKET, sv.Zero("demand", "rate", "long_run")],
    "external": [
        MARKET[0],
        sv.Correlated("demand", NEWS, above=0.4),
        sv.VarianceShare("demand", "rate", upper=0.6, horizons=8),
    ],
    "proxy": [
        sv.Proxy("policy", NEWS),
        sv.Sign("supply", "output", "+"),
        sv.Bound("policy", "rate", lower=0.9),
    ],
    "recursive": [
        sv.Recursive(),
        sv.Sign("rate", "prices", "+", 1),
        sv.Contribution("rate", "rate", "2003-05", "negligible"),
    ],
    "custom": [*MARKET, sv.Custom(lambda c: c.impact.sel(variable="rate", shock="demand") > 0.6)],
}


def summary(post):
    posterior = group(post, "posterior")
    named = [name for name in posterior["shock"].values if "unidentified" not in name]
    parts = [
        posterior["impact"].sel(shock=named),
        posterior["Sigma"][..., 0],
        posterior["B"][:, :, [0, 2, -1]],
    ]
    parts += [posterior["y_missing"]] if "y_missing" in posterior else []
    return estimate(
        np.hstack([flat(each).reshape(len(flat(each)), -1) for each in parts]), worth(post)
    )


def assert_same_posterior(fit, restrictions, draws=1000, reference=None, **options):
    chains = identify(fit, restrictions, draws, method="mcmc", **options)
    plain = identify(
        reference or fit, restrictions, 2 * draws, 2, method="accept_reject", **options
    )
    assert sv.audit(chains, restrictions).probability["all"] == 1
    assert chains["identification"].attrs["method"] == "mcmc"
    assert worth(chains) >= draws and chains["identification"]["r_hat"] < 1.05
    assert distance(summary(chains), summary(plain)) < AGREE
    return chains, plain


@pytest.mark.filterwarnings("ignore:The importance weights are heavy")
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k == "recursive")) for k in LISTS]
)
def test_both_samplers_draw_from_one_posterior(fit, name):
    assert_same_posterior(fit, LISTS[name], stable=name == "long run")


def test_the_weights_matter_in_that_comparison(fit):
    weighted = identify(fit, LISTS["narrative"], method="mcmc")
    unweighted = assert_same_posterior(fit, LISTS["narrative"], weighted=False)[0]
    assert distance(summary(weighted), summary(unweighted)) > 2 * AGREE


WIDE = {
    "signs": [],
    "alike zeros": [sv.Zero("s0", "y4", 1), sv.Zero("s1", "y4", 1)],
    "one zero": [sv.Zero("s1", "y4", "long_run")],
}


@pytest.mark.parametrize("name", WIDE)
def test_columns_with_room_to_bounce_keep_the_posterior(name):
    fit, listed = narrative_model(5, 2, 4, rows=80, lags=2)
    signs = [*listed[:5], listed[7]]  # with one date's sign and role
    chains, plain = (
        identify(
            fit, signs + WIDE[name], 1500, method=method, stable=True, zero_weights="unit_free"
        )
        for method in ("mcmc", "accept_reject")
    )
    assert sv.audit(chains, signs + WIDE[name]).probability["all"] == 1
    assert distance(summary(chains), summary(plain)) < AGREE


def test_a_wrong_rough_weight_leaves_the_posterior_as_it_is(fit, monkeypatch):
    def wrong(plan, options, structure):
        return 2 * structure.impact[:, 0, 0]

    monkeypatch.setattr("pmsvar.identification.mcmc.moves.rough_log_weight", wrong)
    assert_same_posterior(fit, LISTS["narrative"])


@pytest.mark.parametrize("role", range(4))
@pytest.mark.parametrize("n", [2, 6, 15])
def test_the_rough_weight_follows_the_exact_one(role, n):
    deviations = np.abs(np.random.default_rng(n).standard_normal((500, n)))
    rough = approximate._log_probability(deviations[:, 1:] / deviations[:, :1], role)
    assert np.std(np.log(role_probability(deviations, 0, role)) - rough) < 0.25


def test_missing_values_move_with_the_chains():
    holed = DATA.copy()
    holed.loc["2003-04":"2003-05", "prices"] = np.nan
    fit = sv.sample(
        sv.var_model(holed, 2, missing="impute"), 2000, random_seed=1, progressbar=False
    )
    chains = assert_same_posterior(fit, MARKET + NARRATIVE[:1], 500)[0]
    assert chains["identification"].attrs["reduced_forms"] == "fresh"


def test_shifts_of_a_late_series_keep_the_posterior():
    late = DATA.assign(rate=DATA["rate"].where(np.arange(80) >= 55))
    model = sv.var_model(late, 1, prior=sv.Minnesota(), missing="impute")
    result = read(sv.sample(model, 500, tune=100, random_seed=1, progressbar=False))
    plan = make_plan(sv.Sign("a", "output", "+"), result.design)
    sampler = Populations.sized(plan, Options(), chain_sources(result), 1, 100, None)
    walkers, slow = sampler.start(np.random.default_rng(0), 2000)[0], sampler.moves.slow_directions

    def watched(B, missing):
        return np.hstack([B.reshape(len(B), -1), missing @ slow.T])

    rates = [walkers._shift(1.5) for _ in range(12)]
    assert len(slow) and 0.1 < np.mean(rates) < 0.9
    before = watched(result.flat("B"), result.flat("y_missing"))
    after = watched(walkers["B"], walkers["y_missing"])
    both = [(each - before.mean(axis=0)) / before.std(axis=0) for each in (before, after)]
    # The fit's 2,000 draws are worth at least 200 in the slow directions.
    assert distance(estimate(both[0], 200), estimate(both[1], 2000)) < AGREE


def test_the_density_of_missing_values_is_the_marginal_likelihood():
    holed = DATA.copy()
    holed.iloc[[10, 11, 40], 1] = np.nan
    prior = sv.Minnesota(scales=[1, 1, 1])
    result = read(sv.sample(sv.var_model(holed, 2, prior=prior, missing="impute"), 2, tune=0))
    sampler, values = chain_sources(result)[0], result.flat("y_missing")[:3]
    found = sampler.closed_form({"y_missing": values, "free": values[:, :0]})[1]
    expected = []
    for each in values:
        holed.iloc[[10, 11, 40], 1] = each
        expected.append(sv.log_marginal_likelihood(sv.var_model(holed, 2, prior=prior)))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-8)


def test_stored_reduced_forms_are_reused_and_limit_the_size(fit):
    stored = replace(fit, conjugate=None)
    chains = assert_same_posterior(stored, LISTS["signs"], 500, reference=fit)[0]
    assert np.isin(
        flat(chains["posterior"]["B"])[:, 0, 0], flat(fit["posterior"]["B"])[:, 0, 0]
    ).all()
    with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
        assert worth(identify(stored.sel(draw=slice(0, 9)), MARKET, 200, method="mcmc")) <= 40


def test_separate_regions_get_their_true_shares(fit):
    # The rate's impact is far above or far below zero, and no short move leads across.
    apart = [
        sv.Sign("a", "output", "+"),
        sv.Bound("a", "prices", 0.1, 0.2),
        sv.VarianceShare("a", "rate", lower=0.9),
    ]
    chains, plain = assert_same_posterior(fit, apart, 400)
    shares = [(flat(each["posterior"]["impact"])[:, 2, 0] > 0).mean() for each in (chains, plain)]
    assert 0.03 < min(shares[1], 1 - shares[1]) < 0.4
    assert abs(shares[0] - shares[1]) < 4 * np.sqrt(
        shares[1] * (1 - shares[1]) * (1 / worth(chains) + 1 / worth(plain))
    )


def test_regions_that_walkers_seldom_cross_between():
    """The column lies in one of two opposite caps, and a sign cuts more from one of them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((300, 10)))
    data[1] += 0.1 * data[0]
    fit = sv.sample(sv.var_model(data, 1), random_seed=1)
    caps = [sv.VarianceShare("a", "0", lower=0.9), sv.Sign("a", "1", "+")]
    post = identify(fit, caps, 200, method="mcmc")
    chol, rest = np.linalg.cholesky(flat(fit["posterior"]["Sigma"])), stats.beta(4.5, 0.5)
    off_axis, across = (
        rest.ppf(rest.cdf(0.1) * rng.uniform(size=4000)),
        rng.standard_normal((4000, 9)),
    )
    second = np.sqrt(off_axis) * across[:, 0] / np.linalg.norm(across, axis=1)
    share = np.mean(chol[:, 1, 0] * np.sqrt(1 - off_axis) + chol[:, 1, 1] * second > 0)
    found = np.mean(flat(post["posterior"]["impact"])[:, 0, 0] > 0)
    assert 0.65 < share < 0.9
    assert abs(found - share) < 4 * np.sqrt(share * (1 - share) * (1 / worth(post) + 1 / 4000))


@pytest.mark.slow
def test_separate_regions_are_reported():
    """Two responses are large with either sign, and two others block each mirror image."""
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((300, 8)), columns=[*"stuvwxyz"])
    apart = [sv.VarianceShare("a", ["s", "t"], lower=0.4), sv.Elasticity("a", "s", "t", lower=0)]
    apart.append(sv.Bound("a", ["u", "v"], lower=0.2))
    post = identify(sv.sample(sv.var_model(frame, 1), 1), apart, 20, method="mcmc")
    positive = np.mean(flat(post["posterior"]["impact"])[:, 0, 0] > 0)
    assert abs(positive - 0.5) < 4 * 0.5 / np.sqrt(worth(post))
    assert not post["identification"]["mixed"].any()
    assert "separate regions" in str(sv.summary(post))


@pytest.mark.parametrize("runs", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_a_small_region_gets_its_share_on_average(runs):
    """The column lies in one of two opposite caps, and a sign leaves 2% in the second."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((300, 3)))
    data[1] += 0.32 * data[0]
    fit = sv.sample(sv.var_model(data, 1), 25_000, random_seed=1)
    chol = np.linalg.cholesky(flat(fit["posterior"]["Sigma"]))
    # On a sphere in three dimensions the height is uniform.
    height, angle = rng.uniform(0.9**0.5, 1, 10**5), rng.uniform(0, np.pi, 10**5)
    second = np.sqrt(1 - height**2) * np.cos(angle)
    right = chol[:, 1, 0] * height + chol[:, 1, 1] * second < 0
    caps = [sv.VarianceShare("a", "0", lower=0.9), sv.Sign("a", "1", "+")]
    posts = [identify(fit, caps, 300, seed, method="mcmc") for seed in range(runs)]
    found = [(flat(post["posterior"]["impact"])[:, 0, 0] < 0).mean() for post in posts]
    assert 0.01 < right.mean() < 0.04
    assert abs(np.mean(found) - right.mean()) < 3.5 * np.hypot(stats.sem(found), stats.sem(right))


def test_kept_walkers_do_not_tune_the_moves(fit, monkeypatch):
    tuning, sweep = {}, Walkers.sweep

    def spy(self, tune):
        tuning[self] = tuning.get(self, False) or tune
        sweep(self, tune)

    monkeypatch.setattr(Walkers, "sweep", spy)
    post = identify(fit, LISTS["narrative"], 50, method="mcmc", cores=1)
    assert list(tuning.values()) == [True] + [False] * post["identification"].sizes["population"]


@pytest.mark.parametrize("gap", [0, 10])
def test_walkers_that_keep_to_their_regions_are_reported(gap):
    rng = np.random.default_rng(0)
    centres = gap * rng.integers(2, size=(256, 1, 1))

    class StandIn(dict):
        state = MappingProxyType({"log_weight": np.zeros(256)})
        plan = SimpleNamespace(shocks=["a"], design=SimpleNamespace(n=1))
        moves = SimpleNamespace(latent=(), tracked=0)
        size, tries, moving_price, judging_price = 256, 0, 1, 0

        def sweep(self, tune):
            self["impact"] = rng.normal(centres)

    walkers = StandIn(chol=np.ones((256, 1, 1)), B=np.ones((256, 0, 1)))
    walkers.sweep(True)
    assert settle(walkers, np.inf) == ((64, False) if gap else (1, True))


def test_a_region_that_no_candidate_hits_equals_its_closed_form():
    """One column in a cap of the sphere in eight dimensions, which 1 in 10^9 rotations hits."""
    fit = sv.sample(
        sv.var_model(pd.DataFrame(np.random.default_rng(0).standard_normal((80, 8))), 1),
        random_seed=1,
    )
    post = identify(fit, [sv.Sign("a", "0", "+"), sv.VarianceShare("a", "0", lower=0.997)], 300)
    report, rest = post["identification"], stats.beta(3.5, 0.5)
    assert report.attrs["method"] == "mcmc" and report.attrs["choice"]
    errors = 1 - flat(sv.fevd(post, 0))[:, 0, 0, 0]
    uniform = np.linspace(0, 1, 10_001)
    assert (
        distance(estimate(rest.cdf(errors) / rest.cdf(0.003), worth(post)), estimate(uniform))
        < AGREE
    )
    # Each of 30 halvings adds a variance of about 2/128, and four populations are averaged.
    assert abs(np.log(report["acceptance_probability"] / (rest.cdf(0.003) / 2))) < 4 * np.sqrt(
        2 * 30 / 128 / 4
    )
    assert az.rhat(post, var_names=["impact"])["impact"].max() < 1.05


def test_auto_keeps_accept_reject_where_that_is_fast(fit):
    auto, plain = (identify(fit, MARKET, method=method) for method in ("auto", "accept_reject"))
    xr.testing.assert_identical(group(auto, "posterior"), group(plain, "posterior"))
    assert auto["identification"].attrs["method"] == "accept_reject"


def test_the_effective_size_is_honest(fit):
    runs = [identify(fit, LISTS["narrative"], 100, seed, method="mcmc") for seed in range(12)]
    draws = [flat(post["posterior"]["impact"])[..., :2] for post in runs]
    variance = np.concatenate(draws).var(axis=0)
    scaled = [
        (own.mean(axis=0) - np.concatenate(draws).mean(axis=0)) * np.sqrt(worth(post))
        for own, post in zip(draws, runs, strict=True)
    ]
    # Six ratios with 11 degrees of freedom each, worth about three free ones.
    assert np.mean(np.sum(np.square(scaled), axis=0) / 11 / variance) < 1 + 3 * np.sqrt(2 / 11 / 3)


def test_impossible_restrictions_are_named(fit):
    impossible = [sv.VarianceShare(shock, "rate", lower=0.6) for shock in ("demand", "supply")]
    with pytest.raises(sv.NoDrawsError, match=r"stopped getting closer(.|\n)*VarianceShare"):
        identify(fit, MARKET + impossible, method="mcmc")
    never = sv.Custom(lambda c: c.impact.sel(variable="rate", shock="demand") > 99)
    with pytest.raises(sv.NoDrawsError, match="A Custom rule shows no way"):
        identify(fit, [MARKET[0], never], method="mcmc", max_tries=20_000)
    with pytest.raises(ValueError, match="joint posterior only"):
        identify(fit, MARKET, method="mcmc", rotations="conditionally_uniform")


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.integers(1, 4), st.floats(0, 3))
def test_stability_by_squaring_equals_the_eigenvalues(seed, lags, spread):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((40, 3 * lags, 3))
    companion = np.tile(np.eye(3 * lags, k=-3), (40, 1, 1))
    companion[:, :3] = B.mT
    radii = 1 + rng.choice([-1, 1], 40) * 10 ** rng.uniform(-6, -0.3, 40)
    factor = radii / np.abs(np.linalg.eigvals(companion)).max(axis=1)
    units = 10 ** (spread * rng.uniform(-1, 1, 3))
    B *= (factor[:, None] ** np.repeat(np.arange(1, lags + 1), 3) / np.tile(units, lags))[
        ..., None
    ] * units
    np.testing.assert_array_equal(is_stable(B, lags), radii < 1)


@pytest.mark.slow
def test_fifteen_variables_and_sixty_signs():
    fit, restrictions = large_model(15, 5, 60)
    post = identify(fit, restrictions, 400)
    assert worth(post) >= 400 and post["identification"]["r_hat"] < 1.05
    assert post["identification"]["acceptance_probability"] * 2**5 < 1e-8
    assert sv.audit(post, restrictions).probability["all"] == 1
