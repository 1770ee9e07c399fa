import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import (
    AGREE,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    identify,
    posterior_estimate,
    simulate,
    worth,
)
from tests.modeling.helpers import QUIET, at_random_point, chain_estimate, nuts
from tests.reference import Literal

TYPE_B = [
    sv.Sign("a", "output", "+", [0, 1]),
    sv.ShockSign("a", "2004-10", "+"),
    sv.Contribution("a", "output", "2004-10", "overwhelming"),
]


def named(post, shock="a"):
    return estimate(flat(post["posterior"]["impact"].sel(shock=shock)), worth(post))


def test_the_model_s_density_is_the_truncated_posterior(data):
    model, rng = sv.svar_model(data, 2, TYPE_B), np.random.default_rng(0)
    potentials, literal = ["restrictions", "log_weight"], Literal(data, 2, TYPE_B)
    logp, B, impact = at_random_point(model, ["B", "impact"], potentials, spread=0)
    omega = literal.omega(B, impact, rng, 10**6)
    assert literal.holds(B, impact)
    assert logp == pytest.approx(-np.log(omega), abs=4 / np.sqrt(1e6 * omega))
    logp, B, impact = at_random_point(model, ["B", "impact"], potentials, spread=10)
    assert not literal.holds(B, impact)
    assert logp == -np.inf


def test_a_conjugate_model_is_sampled_exactly(data, fit):
    post = sv.sample(sv.svar_model(data, 2, TYPE_B), 1500, chains=3, **QUIET)
    assert post["posterior"]["impact"].shape == (3, 1500, 3, 3)
    assert sv.restrictions_of(post) == TYPE_B
    assert distance(named(post), named(identify(fit, TYPE_B, 4000, 2))) < AGREE


def test_truncation_agrees_with_identify_where_the_weights_matter(data, fit):
    post = nuts(sv.svar_model(data, 2, TYPE_B), 3000, method="nuts")
    assert post["identification"].attrs["method"] == "truncation"
    assert sv.audit(post, TYPE_B).probability["all"] == 1
    assert post["sample_stats"]["diverging"].mean() < 0.02
    weighted = identify(fit, TYPE_B, 10_000)
    assert set(group(post, "posterior").variables) == set(group(weighted, "posterior").variables)
    assert distance(named(post), named(weighted)) < AGREE
    assert distance(posterior_estimate(post, "B"), posterior_estimate(weighted, "B")) < AGREE
    assert distance(named(post), named(identify(fit, TYPE_B, 10_000, weighted=False))) > 1.5 * AGREE


@pytest.mark.slow
def test_truncation_by_signs_with_a_prior_of_the_user_s_on_the_impact():
    data = simulate(n=2)
    with sv.svar_model(data, 1, MARKET) as model:
        pm.Potential("belief", -2 * (model["impact"][0, 0] - 0.3) ** 2)
    post = nuts(model, 2000)
    plain = identify(sv.sample(sv.var_model(data, 1), 1), MARKET, 20_000)
    impact = flat(plain["posterior"]["impact"])
    expected = estimate(impact, weights=np.exp(-2 * (impact[:, 0, 0] - 0.3) ** 2))
    assert distance(posterior_estimate(post), expected) < AGREE
    assert distance(posterior_estimate(post), estimate(impact)) > AGREE


@pytest.mark.slow
@pytest.mark.parametrize("with_A_plus", [False, True])
def test_normal_priors_on_the_equations_are_the_conjugate_prior_with_a_uniform_rotation(
    with_A_plus,
):
    data, prior = simulate(30, n=2), sv.NormalInverseWishart(0, 1, 1, 2)
    given_A0 = {"prior": sv.NormalInverseWishart(0, 1)}
    with pm.Model() as model:
        A0 = pm.Normal("A0", shape=(2, 2), initval=np.array([[0.5, 0.5], [0.5, -0.5]]))
        lagged = {"A_plus": pm.Normal("A_plus", shape=(3, 2))} if with_A_plus else given_A0
        sv.svar_model(data, 1, MARKET, A0=A0, shocks=["demand", "supply"], **lagged)
    post = nuts(model, 5000)
    expected = identify(sv.sample(sv.var_model(data, 1, prior=prior), 1), MARKET, 20_000)
    for name in ("impact", "B"):
        assert distance(posterior_estimate(post, name), posterior_estimate(expected, name)) < AGREE
    np.testing.assert_allclose(
        np.linalg.inv(flat(post["posterior"]["A0"])).mT, flat(post["posterior"]["impact"])
    )
    before = sv.identify_prior(post, model=model, draws=100, random_seed=1)
    assert sv.audit(before, MARKET).probability["all"] == 1
    with pytest.raises(ValueError, match="no rotation"):
        sv.identify_prior(post)


def test_recursive_in_the_graph(data):
    order = ["rate", "output", "prices"]
    model = sv.svar_model(data, 1, sv.Recursive(order))
    _, Sigma, impact = at_random_point(model, ["Sigma", "impact"])
    np.testing.assert_allclose(
        impact[[2, 0, 1]], np.linalg.cholesky(Sigma[np.ix_([2, 0, 1], [2, 0, 1])])
    )
    post = sv.sample(model, 50, **QUIET)
    assert sv.audit(post, sv.Recursive(order)).probability["all"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"A0": pm.Normal("a", shape=(3, 3)), "shocks": ["demand"]}, "singular"),
        (lambda: {"A0": np.eye(2)}, r"needs \(3, 3\)"),
        (lambda: {"A0": np.eye(3)}, "name its columns"),
        (lambda: {"A0": np.eye(3), "shocks": ["demand"]}, "Unknown shock 'supply'"),
        (lambda: {"A0": np.eye(3), "covariance": np.eye(3)}, "Give each once"),
        (lambda: {"A_plus": np.zeros((4, 3))}, "Pass A0"),
    ],
)
def test_bad_equations(data, options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        sv.svar_model(data, 1, MARKET, **options())


def test_prior_draws(data, post):
    rotations = sv.identify_prior(post, draws=200, random_seed=1)
    np.testing.assert_allclose(
        flat(rotations["posterior"]["B"])[7], flat(post["posterior"]["B"]).mean(axis=0)
    )
    assert sv.restrictions_of(rotations) == MARKET
    assert "from the rotation prior" in str(sv.summary(rotations))

    model = sv.var_model(data, 2, prior=sv.NormalInverseWishart(0, 0.1, 1, 12))
    sign = sv.Sign("a", "output", "+")
    prior = sv.identify_prior(identify(sv.sample(model, 1), sign, 8), model=model, random_seed=1)
    expected = stats.invwishart(12, np.eye(3)).rvs(20_000, np.random.default_rng(0))
    assert distance(posterior_estimate(prior, "Sigma"), estimate(expected)) < AGREE
    figure = sv.plot_prior_posterior(post, 6, draws=50, random_seed=1)
    assert [text.get_text() for text in figure.legends[0].texts] == ["rotation prior", "posterior"]


@pytest.mark.slow
def test_plain_pm_sample_on_the_hard_truncation(data, fit):
    model = sv.svar_model(data, 2, TYPE_B)
    post = pm.sample(4000, chains=2, model=model, nuts_sampler="pymc", init="adapt_diag", **QUIET)
    assert sv.audit(post, TYPE_B).probability["all"] == 1
    assert (
        distance(chain_estimate(post, "impact", shock="a"), named(identify(fit, TYPE_B, 10_000)))
        < AGREE
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_simulation_based_calibration():
    """Parameters come from the truncated prior and shocks from the truncated likelihood."""
    rng, prior = np.random.default_rng(0), sv.NormalInverseWishart(0, 0.05, 4, 6)
    restrictions = [sv.Sign("a", "y0", "+"), sv.ShockSign("a", 5, "+")]
    restrictions.append(sv.Contribution("a", "y1", 5, "overwhelming"))
    ranks = {True: [], False: []}
    for replication in range(600):
        chol = np.linalg.cholesky(stats.invwishart(6, 4 * np.eye(2)).rvs(random_state=rng))
        B = np.sqrt(0.05) * rng.standard_normal((2, 2)) @ chol.T
        impact = chol @ stats.ortho_group.rvs(2, random_state=rng)
        impact[:, 0] *= np.sign(impact[0, 0])
        shocks, y = rng.standard_normal((16, 2)), np.ones((16, 2))
        while not abs(impact[1, 0]) * shocks[5, 0] > abs(impact[1, 1] * shocks[5, 1]):
            shocks[5] = rng.standard_normal(2)
        for t in range(1, 16):
            y[t] = y[t - 1] @ B + impact @ shocks[t]
        model = sv.var_model(pd.DataFrame(y, columns=["y0", "y1"]), 1, prior=prior, constant=False)
        fit = sv.sample(model, 1, random_seed=replication)
        for weighted, found in ranks.items():
            post = identify(fit, restrictions, 400, replication, weighted=weighted)["posterior"]
            draws, slope = flat(post["impact"])[:, :, 0], flat(post["B"])[:, 1, 1]
            below = [
                draws[:, 0] < impact[0, 0],
                abs(draws[:, 1]) < abs(impact[1, 0]),
                slope < B[1, 1],
            ]
            found.append(np.mean(below, axis=1))
    assert stats.kstest(ranks[True], "uniform").pvalue.min() > 0.01 / 3
    assert stats.kstest(ranks[False], "uniform").pvalue.min() < 1e-6


def test_restrictions_too_tight_for_accept_reject():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((80, 8)))
    tight = [sv.Sign("a", "0", "+"), sv.Bound("a", [str(k) for k in range(1, 8)], -0.02, 0.02)]
    post = sv.sample(sv.svar_model(data, 1, tight), 50, chains=2, random_seed=1, progressbar=False)
    assert post["identification"].attrs["method"] == "mcmc"
    assert post["posterior"]["impact"].shape[:2] == (2, 50)
    assert sv.audit(post, tight).probability["all"] == 1
