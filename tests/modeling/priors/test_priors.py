"""Hierarchical priors, the user's own variables, and the marginal likelihood."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import pmsvar as sv
from pmsvar.modeling.registry import only_blueprint
from pmsvar.modeling.samplers.collapsed import log_evidence
from tests.helpers import AGREE, IMPACT, MARKET, distance, estimate, flat, identify, simulate
from tests.modeling.helpers import QUIET, at_random_point, chain_estimate, evaluate, nuts
from tests.reference import lag_matrices

SIGMA = IMPACT @ IMPACT.T


def test_the_marginal_likelihood_is_a_matrix_t_density(data):
    X, Y = lag_matrices(data, 1, True)
    scale, rows = np.ones(79), np.diag([0.5, 0.4, 0.3, 2])
    scale[10] = 4
    prior = sv.NormalInverseWishart(0.1, rows, SIGMA, 6)
    model = sv.var_model(data, 1, prior=prior, volatility={"2000-12": 4})
    # The density of Y given any Sigma, times Sigma's prior, over Sigma's posterior.
    spread, residuals = np.diag(scale**2) + X @ rows @ X.T, Y - X @ np.full((4, 3), 0.1)
    posterior = stats.invwishart(85, SIGMA + residuals.T @ np.linalg.solve(spread, residuals))
    expected = stats.matrix_normal(rowcov=spread, colcov=np.eye(3)).logpdf(residuals)
    expected += stats.invwishart(6, SIGMA).logpdf(np.eye(3)) - posterior.logpdf(np.eye(3))
    assert sv.log_marginal_likelihood(model) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="proper prior"):
        sv.log_marginal_likelihood(sv.var_model(data, 1))
    with pytest.raises(ValueError, match="closed form"):
        sv.log_marginal_likelihood(sv.var_model(data, 1, prior=prior, errors=sv.StudentT(5)))


def test_lag_selection():
    data = simulate(300)
    table, theirs = sv.select_lags(data, 4, prior=sv.Minnesota(1.0)), VAR(data).select_order(4).ics
    for name in ("aic", "bic", "hqic"):
        np.testing.assert_allclose(table[name], theirs[name][1:])
    assert table.probability.idxmax() == 1
    assert table.probability.sum() == pytest.approx(1)
    prior = sv.Minnesota(scales=[1, 1, 1])
    same_dates = sv.log_marginal_likelihood(sv.var_model(data[2:], 2, prior=prior))
    assert sv.select_lags(data, 4, prior=prior).log_marginal_likelihood[2] == pytest.approx(
        same_dates
    )


def every_hyperparameter():
    names = ["tightness", "decay", "sum_of_coefficients", "initial_observation", "exog_scale"]
    hyper = {name: pm.Gamma(name, 4, 4) for name in names}
    return hyper | {
        "own_lag_mean": pm.Normal("own_lag_mean", 1, 0.2, shape=6),
        "scales": pm.LogNormal("scales", np.log([5e-3, 2e-3, 0.03, 0.02, 0.02, 0.5]), 0.3),
        "df": pm.Uniform("df", 7, 12),
    }


def test_graphs_with_hyperparameters_equal_the_numeric_prior_on_ill_conditioned_data():
    data = sv.datasets.load("us_monetary")
    with pm.Model() as model:
        hyper = every_hyperparameter()
        sv.var_model(data, 4, prior=sv.Minnesota(**hyper))
    logp, B, Sigma, *values = at_random_point(model, ["B", "Sigma", *hyper], ["B", "Sigma"])
    numeric = [
        sv.Minnesota(**{k: f * v[()] for k, v in zip(hyper, values, strict=True)}) for f in (1, 1.2)
    ]
    fixed = [sv.var_model(data, 4, prior=prior) for prior in numeric]
    prior = only_blueprint(fixed[0]).start
    whitened = stats.multivariate_normal(cov=Sigma).logpdf(prior.root @ (B - prior.mean)).sum()
    expected = whitened + 6 * np.log(np.diag(prior.root)).sum()
    assert logp == pytest.approx(
        expected + stats.invwishart(prior.df, prior.scale).logpdf(Sigma), abs=1e-4
    )
    graph = log_evidence(only_blueprint(model))
    ours = [evaluate(graph, list(hyper.values()), [f * v for v in values]) for f in (1, 1.2)]
    assert np.diff(ours) == pytest.approx(
        np.diff([*map(sv.log_marginal_likelihood, fixed)]), abs=1e-5
    )


@pytest.mark.slow
def test_two_vars_share_a_tightness_whose_posterior_is_the_quadrature(tmp_path):
    tables = {"us": simulate(40), "uk": simulate(30, seed=1, n=2)}
    with pm.Model() as model:
        tightness = pm.Gamma("tightness", 2, 5)
        for name, table in tables.items():
            sv.var_model(table, 2, prior=sv.Minnesota(tightness, initial_observation=1), name=name)
        pm.Deterministic("gap", model["us::B"][0, 0] - model["uk::B"][0, 0])
    fit = sv.load(sv.save(nuts(model), tmp_path / "both.nc"))

    grid, rng = np.linspace(0.01, 2, 150), np.random.default_rng(0)
    fixed = [
        [sv.var_model(t, 2, prior=sv.Minnesota(x, initial_observation=1)) for t in tables.values()]
        for x in grid
    ]
    logs = [sum(map(sv.log_marginal_likelihood, pair)) for pair in fixed]
    weights = np.exp(logs - np.max(logs)) * stats.gamma(2, scale=0.2).pdf(grid)
    exact = estimate(grid, weights=weights)[0], 0
    assert distance(chain_estimate(fit, "tightness"), exact) < AGREE
    counts = rng.multinomial(20_000, weights / weights.sum())
    B = [
        only_blueprint(pair[1]).guide.draw(rng, k)[0] for pair, k in zip(fixed, counts, strict=True)
    ]
    uk = sv.select_var(fit, "uk")
    assert distance(chain_estimate(uk, "B"), estimate(np.concatenate(B))) < AGREE

    posterior = fit["posterior"]
    gap = posterior["us::B"].values[..., 0, 0] - posterior["uk::B"].values[..., 0, 0]
    np.testing.assert_allclose(posterior["gap"], gap)
    post = identify(uk, MARKET, 200)
    assert set(post["posterior"].data_vars) == {"B", "Sigma", "impact", "tightness", "gap"}
    assert "tightness=<tightness>" in str(sv.summary(post))
    with pytest.raises(ValueError, match=r"select_var\(fit, 'u"):
        identify(fit, MARKET)


def normal_posterior(X, Y, sd, free):
    """Exact draws of the free coefficients under independent normal priors and a known Sigma."""
    information = np.kron(X.T @ X, np.linalg.inv(SIGMA)) + np.diag(np.ravel(sd) ** -2.0)
    score = (X.T @ Y @ np.linalg.inv(SIGMA)).ravel()[free]
    covariance = np.linalg.inv(information[np.ix_(free, free)])
    log_evidence = 0.5 * (np.linalg.slogdet(covariance)[1] + score @ covariance @ score)
    return covariance @ score, covariance, log_evidence - np.log(np.ravel(sd)[free]).sum()


@pytest.mark.slow
def test_a_masked_normal_with_a_random_scale_matches_the_quadrature(data):
    mask, (X, Y) = np.ones((4, 3)), lag_matrices(data, 1, True)
    mask[2, 0] = 0
    with pm.Model(coords=sv.var_coords(data, 1)) as model:
        beta = pm.Normal("beta", 0, pm.HalfNormal("tau", 0.5), dims=("regressor", "series"))
        sv.var_model(data, 1, coefficients=beta * mask, covariance=SIGMA)
    assert type(model.rvs_to_transforms[beta]).__name__ == "WhitenedGivenPrior"
    fit, free, rng = nuts(model), np.flatnonzero(mask), np.random.default_rng(0)
    grid = np.linspace(0.05, 2, 300)
    parts = [normal_posterior(X, Y, np.full(12, tau), free) for tau in grid]
    logs = np.array([part[2] for part in parts]) - 2 * grid**2
    weights = np.exp(logs - logs.max())
    assert distance(chain_estimate(fit, "tau"), (estimate(grid, weights=weights)[0], 0)) < AGREE
    B, counts = np.zeros((20_000, 12)), rng.multinomial(20_000, weights / weights.sum())
    B[:, free] = np.vstack(
        [rng.multivariate_normal(*p[:2], k) for p, k in zip(parts, counts, strict=True)]
    )
    assert distance(chain_estimate(fit, "B"), estimate(B)) < AGREE
    assert not fit["posterior"]["B"].sel(regressor="L1.rate", variable="output").any()


def test_cross_shrinkage_is_litterman_s_prior(data):
    prior = sv.Minnesota(0.3, decay=2, cross=0.5, scales=[1, 2, 4], own_lag_mean=0.9)
    logp, B = at_random_point(sv.var_model(data, 2, prior=prior), ["B"], ["B"])
    first = 0.3 * np.array([[1, 1, 2], [0.25, 1, 1], [0.125, 0.25, 1]])
    sd = np.vstack([first, first / 4, [1000, 2000, 4000]])
    assert logp == pytest.approx(stats.norm(0.9 * np.eye(7, 3), sd).logpdf(B).sum())


@pytest.mark.parametrize("hierarchical", [False, True])
def test_whitening_makes_the_posterior_a_standard_normal(hierarchical):
    data = sv.datasets.load("us_monetary")[["gdp"] if hierarchical else ["gdp", "fed_funds"]]
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 3) if hierarchical else 10.0
        B = pm.Normal("B", np.eye(4 * data.shape[1], data.shape[1]), sd)
        sv.var_model(data, 4, constant=False, coefficients=B)
    name, start = model.rvs_to_values[B].name, model.initial_point()
    z = np.random.default_rng(0).normal(size=start[name].shape)
    points = [[(start | {name: x})[v.name] for v in model.value_vars] for x in (0 * z, z)]
    logs = [evaluate(model.logp(), model.value_vars, point) for point in points]
    assert logs[1] - logs[0] == pytest.approx(-0.5 * (z**2).sum(), rel=1e-5)


@pytest.mark.slow
def test_a_horseshoe_with_lkj_works_with_pymc_and_arviz(data):
    with pm.Model(coords=sv.var_coords(data, 1)) as model:
        dims = ("regressor", "series")
        local = pm.HalfCauchy("local", 1, dims=dims)
        B = pm.Normal("B", 0, pm.HalfCauchy("overall", 0.1) * local, dims=dims)
        chol, *_ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.HalfNormal.dist(2))
        sv.var_model(data, 1, coefficients=B, covariance=chol @ chol.T)
    fit = nuts(model, 400, target_accept=0.9)
    ols, (X, Y) = VAR(data).fit(1), lag_matrices(data, 1, True)
    mean = flat(fit["posterior"]["B"]).mean(axis=0)
    assert (np.abs(mean[:3] - ols.params[1:]) < 2 * ols.stderr[1:]).all(axis=None)
    assert np.abs(mean[:3]).sum() < np.abs(ols.params[1:]).sum(axis=None)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    B, Sigma = (flat(fit["posterior"][name])[0] for name in ("B", "Sigma"))
    expected = stats.multivariate_normal(cov=Sigma).logpdf(Y - X @ B)
    np.testing.assert_allclose(fit["log_likelihood"]["y"][0, 0], expected)
    assert sv.audit(identify(fit, MARKET, 100), MARKET).probability["all"] == 1


def test_pymc_and_arviz_functions_on_exact_draws(data):
    fits, (X, _) = {}, lag_matrices(data, 1, True)
    for name, tightness in {"loose": 1.0, "tight": 0.001}.items():
        model = sv.var_model(data, 1, prior=sv.Minnesota(tightness, scales=[1, 2, 3], df=12))
        fits[name] = fit = sv.sample(
            model, 250, random_seed=1, idata_kwargs={"log_likelihood": True}
        )
    assert len(az.loo(fit, pointwise=True).pareto_k) == 79
    assert az.compare(fits).index[0] == "loose"
    assert '"Sigma" -> "y"' in pm.model_to_graphviz(model).source.replace(
        "Sigma -> y", '"Sigma" -> "y"'
    )

    y = pm.sample_posterior_predictive(fit, model=model, random_seed=1, progressbar=False)
    errors = flat(y["posterior_predictive"]["y"]) - X @ flat(fit["posterior"]["B"])
    z = errors @ np.linalg.inv(np.linalg.cholesky(flat(fit["posterior"]["Sigma"]))).mT
    assert np.abs(np.cov(z.reshape(-1, 3).T) - np.eye(3)).max() < AGREE * np.sqrt(
        2 / z[..., 0].size
    )

    prior = pm.sample_prior_predictive(3000, model=model, random_seed=1)["prior"]
    expected = stats.invwishart(12, np.diag([1, 4, 9])).rvs(20_000, np.random.default_rng(0))
    assert distance(estimate(flat(prior["Sigma"])), estimate(expected)) < AGREE
    z = (flat(prior["B"])[:, 1, 1] - 1) / np.sqrt(flat(prior["Sigma"])[:, 1, 1]) * 2 / 0.001
    assert stats.kstest(z, "norm").pvalue > 1e-3
    with pytest.raises(ValueError, match="improper"):
        pm.sample_prior_predictive(2, model=sv.var_model(data, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"coefficients": pm.Normal("b", shape=(3, 4))}, r"needs \(4, 3\)"),
        (lambda: {"covariance": pm.HalfNormal("s", shape=3)}, r"needs \(3, 3\)"),
        (lambda: {"covariance": pm.Normal("s", shape=(3, 3))}, "positive definite"),
        (lambda: {"prior": sv.Minnesota(pm.Gamma("t", 2, 2, shape=2))}, "tightness must be a n"),
        (lambda: {"prior": sv.Minnesota(pm.Gamma.dist(2, 2))}, "not in this model"),
        (lambda: {"prior": sv.Minnesota(scales=pm.HalfNormal("s", shape=2))}, "shape"),
        (lambda: {"prior": sv.Minnesota(cross=0.5, sum_of_coefficients=1)}, "conjugate"),
        (lambda: {"prior": pm.Normal("b")}, "coefficients="),
        (lambda: {"errors": sv.StudentT(2)}, "above 2"),
        (lambda: {"errors": "t"}, "sv.StudentT"),
        (lambda: {"volatility": np.ones(80)}, "each of the 79 dates"),
        (lambda: {"volatility": {"2001-01": 0}}, "2001-01"),
        (lambda: {"volatility": {"2020-04": 5}}, "outside the sample"),
        (lambda: {"missing": "drop"}, "'impute'"),
    ],
)
def test_bad_pieces_leave_the_model_as_it_was(data, options, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        sv.var_model(data, 1, **options())
    assert "X" not in model.named_vars


def test_changed_data_are_refused(data):
    model = sv.var_model(data, 1)
    model.set_data("X", 2 * model["X"].get_value())
    with pytest.raises(ValueError, match="Build a new model"):
        sv.sample(model, **QUIET)
