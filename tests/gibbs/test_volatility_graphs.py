"""The PyMC graphs of volatility: their densities and draws, and NUTS against the Gibbs sampler."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import pmsvar as sv
from pmsvar.results.bridge import assemble
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, distance, estimate, flat, group
from tests.modeling.helpers import QUIET, at_random_point
from tests.volatility_reference import CONSTANT, OWN, SCALES, Economy, path_covariance

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The data do not clearly tell")]

ARRAYS = "B", "impact", "error_scale", "error_df", "shock_scale", "shock_df"
PROCESSES = "error_persistence", "error_step", "shock_persistence", "shock_step"
GIBBS = {"random_seed": 1, "progressbar": False, "cores": 1}


def sample_of(economy, seed=3):
    rng = np.random.default_rng(seed)
    return economy.data(rng, economy.draw(rng, 1)[1])[0]


def parameters(draws):
    found = {name: flat(draws[name]) for name in (*ARRAYS, *PROCESSES) if name in draws}
    return {"impact": np.linalg.cholesky(flat(draws["Sigma"]))} | found


def log_density_of_impact(impact, scales, df):
    """With n degrees of freedom the inverse has normal rows. More tilt it by its determinant."""
    n, rows = len(impact), np.linalg.inv(impact)
    halves, log_det = np.arange(1, n + 1) / 2, np.linalg.slogdet(rows)[1]
    power = (df - n) / 2
    moment = (power * np.log(2) + special.gammaln(halves + power) - special.gammaln(halves)).sum()
    tilt = 2 * power * (log_det + np.log(scales).sum()) - moment
    return stats.norm.logpdf(rows, 0, 1 / scales).sum() + tilt + 2 * n * log_det


@pytest.mark.parametrize(
    "words",
    [
        "common default",
        "common negative mvt",
        "common t_unequal",
        "shock default",
        "shock negative t",
        "shock shared mvt_known",
        "regimes",
        "own mvt",
        "dated t",
    ],
)
def test_log_densities_are_scipys(words):
    economy = Economy(words, 3, 13)
    Y = sample_of(economy)
    model = economy.build(Y)
    names = [name for name in ("Sigma", *ARRAYS, *PROCESSES) if name in model.named_vars]

    def density(name):
        return at_random_point(model, [], [name])[0]

    p = dict(zip(names, at_random_point(model, names, ["y"])[1:], strict=True))
    batch = {"impact": np.linalg.cholesky(p["Sigma"])} | p
    batch = {name: np.asarray(values)[None] for name, values in batch.items()}
    if economy.has("mvt_known"):
        batch["error_df"] = np.array([4.0])
    assert density("y") == pytest.approx(economy.log_likelihood(batch, Y[None]).sum())
    among_rows = np.diag(np.r_[0.3 / SCALES, CONSTANT] ** 2)
    B = stats.matrix_normal.logpdf(p["B"], np.eye(4, 3) * OWN, among_rows, p["Sigma"])
    assert density("B") == pytest.approx(B)
    if economy.by_shock:
        assert density("impact") == pytest.approx(log_density_of_impact(p["impact"], SCALES, 7))
    if economy.has("common", "shock"):
        whose = "shock" if economy.has("shock") else "error"
        scales = p[f"{whose}_scale"].reshape(economy.dates, -1).T
        laws = np.c_[np.ravel(p[f"{whose}_persistence"]), np.ravel(p[f"{whose}_step"])]
        logs = [
            stats.multivariate_normal.logpdf(2 * np.log(x), None, path_covariance(*law, len(x)))
            for x, law in zip(scales, laws, strict=True)
        ]
        assert density(f"{whose}_scale") == pytest.approx(sum(logs) + np.log(2 / scales).sum())


@pytest.mark.parametrize(
    ("words", "dates", "name"),
    [
        ("common negative", 9, "error_scale"),
        ("shock unequal", 8, "shock_scale"),
        ("shock shared", 17, "shock_scale"),
        ("t", 8, "impact"),
    ],
)
def test_transforms_have_their_jacobians_and_inverses(words, dates, name):
    economy = Economy(words, 3, dates)
    model, rng = economy.build(sample_of(economy)), np.random.default_rng(0)
    rv = model[name]
    back = model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs)
    outputs = model.replace_rvs_by_values([rv, back])
    outputs.append(model.logp([rv]) - model.logp([rv], jacobian=False))
    function = pytensor.function(
        model.value_vars, outputs, "FAST_COMPILE", on_unused_input="ignore"
    )
    point = {k: v + rng.normal(0, 0.5, v.shape) for k, v in model.initial_point(0).items()}
    own = model.rvs_to_values[rv].name

    def at(shift):
        return function(**point | {own: point[own] + shift})

    steps = 1e-5 * np.eye(point[own].size).reshape(-1, *point[own].shape)
    jacobian = [(at(step)[0] - at(-step)[0]).ravel() / 2e-5 for step in steps]
    np.testing.assert_allclose(at(0)[1], point[own], atol=1e-9)
    assert at(0)[2] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)


def normal_scores(*samples):
    ranks = stats.rankdata(np.concatenate(samples), axis=0)
    scores = special.ndtri(ranks / (len(ranks) + 1))
    return np.split(scores, np.cumsum([len(each) for each in samples])[:-1])


@pytest.mark.parametrize(
    "words", ["common default mvt", "shock default t", "shock unequal mvt", "regimes", "own"]
)
def test_prior_predictive_draws_are_the_simulators(words):
    """PyMC draws each date given the observed lags."""
    economy, rng = Economy(words, 3, 12), np.random.default_rng(1)
    Y = sample_of(economy)
    found = pm.sample_prior_predictive(3000, model=economy.build(Y), random_seed=1)
    ours, theirs = parameters(group(found, "prior")), economy.draw(rng, 20000)[1]
    errors = flat(group(found, "prior_predictive")["y"]) - Y + economy.residuals(ours, Y[None])
    shocks = np.linalg.solve(ours["impact"], errors.mT).mT / economy.scale(ours)

    def features(p, shocks):
        logs, sizes = np.log(economy.scale(p)), np.abs(shocks)
        paths = (
            logs[:, -1],
            logs[:, 0, :1],
            logs[:, 4] - logs[:, 3],
            logs[:, 5, :1] - logs[:, 5, 1:2],
        )
        tails = shocks[:, 0], sizes.max(axis=1), sizes[:, 1].prod(axis=1, keepdims=True)
        return np.hstack([p["impact"][:, 0], p["impact"][:, :, 2], p["B"][:, 0], *paths, *tails])

    reference = features(theirs, economy.shocks(theirs, economy.data(rng, theirs)))
    first, second = normal_scores(features(ours, shocks), reference)
    assert distance(estimate(first), estimate(second)) < AGREE


def invariants(economy, fit):
    """Give functions (draw, quantity) that do not depend on the shocks' order or signs."""
    draws = group(fit, "posterior")
    p = parameters(draws)
    roots = p["impact"][:, None] * economy.scale(p)[:, [0, 11, -1], None]
    covariances = (roots @ roots.mT)[..., *np.triu_indices(economy.n)]
    arrays = [p["B"], flat(draws["Sigma"])[:, 0], covariances, np.sort(np.abs(p["impact"][:, 0]))]
    arrays += [flat(draws[name]) for name in ("y_missing", "tightness") if name in draws]
    names = {"error_df", "shock_df", *PROCESSES} & set(p)
    arrays += [np.sort(p[name].reshape(len(roots), -1)) for name in sorted(names)]
    return np.hstack([each.reshape(len(roots), -1) for each in arrays])


def disagreement(economy, *fits):
    scores = normal_scores(*(invariants(economy, fit) for fit in fits))
    chains = [group(fit, "posterior").sizes["chain"] for fit in fits]
    pairs = zip(scores, chains, strict=True)
    return distance(*(chain_moments(x.reshape(k, -1, x.shape[1])) for x, k in pairs))


def nuts(model):
    options = {"chains": 2, "tune": 700, "cores": 1, "target_accept": 0.95}
    return sv.sample(model, 2500, method="nuts", **options, **QUIET)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("common", {}),
        ("shock", {}),
        ("regimes", {}),
        ("own", {}),
        ("t", {}),
        ("shock cross tightness t holes", {}),
        ("shock shared", {"prior": sv.Jeffreys()}),
        ("common t", {"prior": sv.Jeffreys()}),
        ("shock shared", {"prior": sv.Flat()}),
    ],
)
def test_gibbs_and_nuts_agree(words, options):
    economy = Economy(words, 2, 30)
    model = economy.build(sample_of(economy), **options)
    gibbs = sv.sample(model, 1000, chains=16, **GIBBS)
    assert gibbs["posterior"].attrs["pmsvar_route"].startswith("Gibbs")
    assert disagreement(economy, gibbs, nuts(model)) < AGREE


def test_plain_pm_sample_agrees_too():
    economy = Economy("shock", 2, 30)
    model = economy.build(sample_of(economy))
    plain = pm.sample(1500, tune=500, chains=2, cores=1, target_accept=0.9, model=model, **QUIET)
    assert disagreement(economy, sv.sample(model, 1000, chains=16, **GIBBS), plain) < AGREE


def test_a_users_own_process_and_coefficients_give_the_same_posterior():
    economy = Economy("shock cross", 2, 30)
    data, scales = economy.frame(sample_of(economy)), SCALES[:2]
    prior = sv.Minnesota(0.3, own_lag_mean=OWN, exog_scale=CONSTANT, scales=scales, df=6, cross=1)
    ours = sv.var_model(data, 1, prior=prior, volatility=sv.ShockVolatility(0.8, 0.5))
    with pm.Model() as theirs:
        root = np.linalg.cholesky(path_covariance(0.8, 0.5, economy.dates))
        scale = pm.math.exp(root @ pm.Normal("noise", shape=(economy.dates, 2)) / 2)
        B = pm.Normal("b", np.eye(3, 2) * OWN, np.outer(np.r_[0.3 / scales, CONSTANT], scales))
        prior = sv.NormalInverseWishart(scale=scales**2, df=6)
        sv.var_model(data, 1, prior=prior, coefficients=B, volatility=scale)
    fits = sv.sample(ours, 1000, chains=16, **GIBBS), nuts(theirs)
    both = [
        {"posterior": group(fit, "posterior").drop_vars(PROCESSES, errors="ignore")} for fit in fits
    ]
    assert disagreement(economy, *map(assemble, both)) < AGREE


@cache
def fitted(words):
    economy = Economy(words, 3, 30)
    Y = sample_of(economy)
    model = economy.build(Y)
    fit = sv.sample(model, 40, idata_kwargs={"log_likelihood": True}, **GIBBS)
    return economy, Y, model, fit


EVERY_KIND = [
    "common mvt",
    "shock t",
    "regimes",
    "own",
    "known",
    "tilt",
    "shock unequal",
    "t_unequal",
]


@pytest.mark.parametrize("words", EVERY_KIND)
def test_the_log_likelihood_of_a_fit_is_right(words):
    economy, Y, _, fit = fitted(words)
    expected = economy.log_likelihood(parameters(group(fit, "posterior")), Y[None])
    np.testing.assert_allclose(flat(group(fit, "log_likelihood")["y"]), expected, rtol=1e-8)


@pytest.mark.parametrize("words", EVERY_KIND)
def test_pymc_computes_the_same_log_likelihood(words):
    *_, model, fit = fitted(words)
    found = pm.compute_log_likelihood(
        fit, model=model, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(found["y"], group(fit, "log_likelihood")["y"], rtol=1e-8)


@pytest.mark.parametrize("words", EVERY_KIND)
def test_posterior_predictive_shocks_have_their_law(words):
    economy, Y, model, fit = fitted(words)
    found = pm.sample_posterior_predictive(fit, model, random_seed=1, progressbar=False)
    p = parameters(group(fit, "posterior"))
    errors = flat(group(found, "posterior_predictive")["y"]) - Y + economy.residuals(p, Y[None])
    shocks = np.linalg.solve(p["impact"], errors.mT).mT / economy.scale(p)
    df = p.get("shock_df", p.get("error_df", np.full(len(shocks), np.inf))).reshape(
        len(shocks), 1, -1
    )
    shares = stats.t.cdf(shocks / np.sqrt(1 - 2 / df), df).reshape(-1, economy.n)
    assert distance(estimate(special.ndtri(shares)), (np.repeat([0, 1], economy.n), 0)) < AGREE


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_leave_one_out_prefers_the_true_kind_of_volatility():
    economy = Economy("regimes tight", 3, 150)
    rng = np.random.default_rng(0)
    truth = economy.draw(rng, 1)[1]
    truth["shock_scale"] = np.array([[[1, 1, 1], [4, 1, 0.3], [0.4, 3, 1]]])[:, economy.regime]
    Y, options = economy.data(rng, truth), {"idata_kwargs": {"log_likelihood": True}} | GIBBS
    kinds = "regimes", "shock", "common"
    models = {kind: Economy(f"{kind} tight", 3, 150).build(Y[0]) for kind in kinds}
    fits = {kind: sv.sample(model, 250, **options) for kind, model in models.items()}
    assert tuple(az.compare(fits).index) == kinds
    loo = az.loo(fits["regimes"])
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Against the truth, it loses half of a chi-square with a degree for each of 27 parameters.
    assert elpd - economy.log_likelihood(truth, Y).sum() == pytest.approx(-13.5, abs=AGREE * 3.7)


def test_the_log_likelihood_survives_levels_that_lie_far_apart():
    """A prior free of scale lets a lasting volatility trade its level against the impact."""
    economy, Y, model, fit = fitted("shock t")
    draws, sizes = group(fit, "posterior"), np.array([1e9, 1, 1e-4])
    moved = draws.assign(impact=draws["impact"] * sizes, shock_scale=draws["shock_scale"] / sizes)
    found = pm.compute_log_likelihood(
        assemble({"posterior": moved}), model=model, extend_inferencedata=False, progressbar=False
    )
    expected = economy.log_likelihood(parameters(draws), Y[None])
    np.testing.assert_allclose(flat(found["y"]), expected, rtol=1e-8)
