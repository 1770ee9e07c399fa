"""Student-t errors, volatility by date and missing observations."""

import dataclasses

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from statsmodels.api import WLS
from statsmodels.tsa.statespace.varmax import VARMAX

import pmsvar as sv
from pmsvar.core.intake import build_design
from pmsvar.core.structure import Structure
from pmsvar.identification.weights.omega import log_omega
from pmsvar.kernels.regression.imputation import dense
from pmsvar.likelihoods.missing import typical_conditional
from pmsvar.restrictions.plan import make_plan
from tests.helpers import (
    AGREE,
    IMPACT,
    LAG,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    identify,
    replace,
)
from tests.modeling.helpers import QUIET, at_random_point, chain_estimate, nuts
from tests.reference import Literal, lag_matrices

VOLATILITY = {"2003-04": 5.0, "2003-06": 0.5}
SCALE = np.ones(79)
SCALE[[38, 40]] = 5, 0.5


@pytest.mark.parametrize("df", [None, 4.5])
def test_the_likelihood_agrees_with_scipy(data, df):
    model = sv.var_model(data, 1, volatility=VOLATILITY, errors=df and sv.StudentT(df))
    logp, B, Sigma = at_random_point(model, ["B", "Sigma"], ["y"])
    X, Y = lag_matrices(data, 1, True)
    law = (
        stats.multivariate_t(shape=Sigma * 2.5 / 4.5, df=4.5)
        if df
        else stats.multivariate_normal(cov=Sigma)
    )
    assert logp == pytest.approx(
        (law.logpdf((Y - X @ B) / SCALE[:, None]) - 3 * np.log(SCALE)).sum()
    )


def test_predictive_draws_have_the_scale_and_the_tails(data):
    model = sv.var_model(
        data,
        1,
        coefficients=np.zeros((4, 3)),
        covariance=IMPACT @ IMPACT.T,
        volatility=VOLATILITY,
        errors=sv.StudentT(5),
    )
    y = pm.draw(model["y"], 300, random_seed=1, mode="FAST_COMPILE") / SCALE[:, None]
    radius = ((y @ np.linalg.inv(IMPACT).T) ** 2).sum(axis=-1).ravel()
    assert stats.kstest(radius / 3 * 5 / 3, stats.f(3, 5).cdf).pvalue > 1e-3


def test_a_known_volatility_is_weighted_least_squares_and_reaches_the_shocks(data, tmp_path):
    series = pd.Series(np.r_[9, SCALE], data.index)
    fit = sv.sample(sv.var_model(data, 1, volatility=series), random_seed=1)
    X, Y = lag_matrices(data, 1, True)
    np.testing.assert_allclose(fit["conjugate"]["mean"], WLS(Y, X, SCALE**-2).fit().params)
    window = sv.Contribution("demand", "output", "2003-04", "negligible", end="2003-06")
    post = sv.load(sv.save(identify(fit, [*MARKET, window], 100), tmp_path / "post.nc"))
    B, impact = flat(post["posterior"]["B"]), flat(post["posterior"]["impact"])
    expected = (Y - X @ B) @ np.linalg.inv(impact).mT / SCALE[:, None]
    np.testing.assert_allclose(flat(sv.shocks(post)), expected[..., :2], atol=1e-10)
    parts = sv.historical_decomposition(post)
    np.testing.assert_allclose(flat(parts.sum("shock"))[0], Y, atol=1e-8)
    assert sv.audit(post, window).probability["all"] == 1
    literal = Literal(data, 1, [*MARKET, window])
    assert all(literal.holds(*draw) for draw in zip(B, impact, strict=True))


@pytest.mark.parametrize("df", [np.inf, 2.5])
@pytest.mark.parametrize("kind", ["window", "two signs", "one date", "custom"])
def test_omega_honours_scale_and_tails(data, df, kind):
    role = sv.Contribution("a", "prices", "2003-04", "overwhelming", end="2003-06")
    restrictions = {
        "two signs": [role, sv.ShockSign("a", ["2003-04", "2003-06"], "+")],
        "one date": [dataclasses.replace(role, end=None)],
    }.get(kind, [role])
    B, rng = np.vstack([np.roll(LAG, 1, axis=0).T, np.zeros(3)]), np.random.default_rng(0)
    literal = Literal(data, 1, restrictions)
    fresh = rng.standard_normal((400_000, len(literal.rows), 3))
    if np.isfinite(df):
        fresh = stats.multivariate_t(shape=np.eye(3) * (df - 2) / df, df=df).rvs(
            fresh.shape[:2], rng
        )
        fresh = fresh.reshape(400_000, -1, 3)
    paths = np.array([np.linalg.matrix_power(B[:3].T, h) @ IMPACT for h in range(3)])
    holds = literal.narrative_holds(paths, fresh * SCALE[literal.rows, None])
    if kind == "custom":
        holds &= fresh[:, 0, 0] > 0.5
        restrictions.append(sv.Custom(lambda c: c.shocks[:, 0, 0] > 0.5, dates="2003-04"))
    design = build_design(data, 1)
    latent = {"error_scale": SCALE[None], "error_df": np.array([df])}
    draw = Structure(design, B[None], IMPACT[None], latent)
    ours = np.exp(log_omega(make_plan(restrictions, design).date_blocks, draw, rng, 0.005))[0]
    assert abs(ours / holds.mean() - 1) < 4 * np.sqrt(0.005**2 + 1 / holds.sum())


@pytest.mark.slow
def test_an_estimated_volatility_matches_the_quadrature(data):
    data, prior = data.copy(), sv.Minnesota(scales=[1, 1, 1])
    data.iloc[-1] += [12, -9, 15]
    with pm.Model() as model:
        sv.var_model(data, 1, prior=prior, volatility={"2006-08": pm.LogNormal("s", 1, 1)})
    fit, logs = nuts(model), np.linspace(0, 6, 100)
    fixed = [sv.var_model(data, 1, prior=prior, volatility={"2006-08": s}) for s in np.exp(logs)]
    density = np.array([*map(sv.log_marginal_likelihood, fixed)]) - (logs - 1) ** 2 / 2
    fit["posterior"]["log_s"] = np.log(fit["posterior"]["s"])
    exact = estimate(logs, weights=np.exp(density - density.max()))[0], 0
    assert distance(chain_estimate(fit, "log_s"), exact) < AGREE
    assert abs(sv.shocks(identify(fit, MARKET, 100))[:, :, -1]).max() < 6
    with pytest.raises(ValueError, match=r"posterior\.error_scale"):
        identify(replace(fit, posterior=group(fit, "posterior").drop_vars("error_scale")), MARKET)


@pytest.mark.slow
def test_degrees_of_freedom_are_estimated():
    shocks = stats.multivariate_t(shape=np.eye(2), df=4).rvs(500, np.random.default_rng(0))
    data = pd.DataFrame(shocks, columns=["output", "prices"])
    fit = nuts(sv.var_model(data, 1, errors=sv.StudentT()), 500)
    lower, upper = np.quantile(fit["posterior"]["error_df"], [0.001, 0.999])
    assert lower < 4 < upper < 10
    window = sv.Contribution("demand", "output", 10, "negligible", end=11)
    assert "Student t" in str(sv.summary(identify(fit, [*MARKET, window], 50)))


@pytest.fixture(scope="module")
def holed(data):
    holed = data[:50].copy()
    holed.iloc[:6, 2] = holed.iloc[-2:, 0] = holed.iloc[20] = holed.iloc[22, 1] = np.nan
    return holed


def test_missing_values_given_the_parameters_agree_with_the_kalman_smoother(holed):
    holed = holed[6:]
    B, chol = np.vstack([LAG.T, -0.2 * LAG]), np.linalg.cholesky(IMPACT @ IMPACT.T)
    design = build_design(holed, 2, constant=False, missing="impute")
    found = typical_conditional(design, B, chol)
    mean, root = found.mean[0], found.roots[0]
    smoothed = VARMAX(holed, order=(2, 0), trend="n").smooth(
        np.r_[B.T.ravel(), chol[np.tril_indices(3)]]
    )
    rows, columns = np.divmod(design.holes, 3)
    np.testing.assert_allclose(mean, smoothed.smoothed_state[columns, rows], atol=1e-8)
    variances = np.diag(np.linalg.inv(dense(root).T @ dense(root)))
    np.testing.assert_allclose(
        variances, smoothed.smoothed_state_cov[columns, columns, rows], atol=1e-8
    )


@pytest.mark.slow
def test_gibbs_and_nuts_agree_on_missing_values(holed):
    model = sv.var_model(
        holed, 2, prior=sv.Minnesota(0.5), volatility={"2001-10": 3}, missing="impute"
    )
    gibbs, other = sv.sample(model, 2000, **QUIET), nuts(model, method="nuts")
    assert "sample_stats" not in gibbs
    for name in ("B", "Sigma", "y_missing"):
        assert distance(chain_estimate(gibbs, name), chain_estimate(other, name)) < AGREE


def test_everything_downstream_uses_each_draw_s_own_data(holed, tmp_path):
    fit = sv.sample(sv.var_model(holed, 2, missing="impute"), 300, **QUIET)
    narrative = [sv.ShockSign("demand", ["2000-03", "2001-09"], "+")]
    post = sv.load(sv.save(identify(fit, MARKET + narrative, 50), tmp_path / "post.nc"))
    np.testing.assert_array_equal(post["observed_data"]["y"], holed[2:])
    assert post["posterior"]["y_missing"].missing.values[0] == "2000-01 rate"
    values = holed.to_numpy().copy()
    values[np.isnan(values)] = flat(post["posterior"]["y_missing"])[-1]
    X, Y = lag_matrices(pd.DataFrame(values), 2, True)
    B, impact = flat(post["posterior"]["B"])[-1], flat(post["posterior"]["impact"])[-1]
    np.testing.assert_allclose(sv.imputed(post)[-1, -1], Y)
    np.testing.assert_allclose(
        sv.shocks(post)[-1, -1], np.linalg.solve(impact, (Y - X @ B).T).T[:, :2]
    )
    np.testing.assert_allclose(
        sv.historical_decomposition(post).sum("shock", skipna=False), sv.imputed(post)
    )
    assert np.isfinite(sv.counterfactual(post, "demand")).all()
    assert (sv.shocks(post).sel(shock="demand", time=["2000-03-01", "2001-09-01"]) > 0).all()


def test_missing_values_are_opt_in(holed):
    with pytest.raises(ValueError, match='missing="impute"'):
        sv.var_model(holed, 2)
    with pytest.raises(ValueError, match="wholly missing"):
        sv.var_model(holed.assign(rate=np.nan), 2, missing="impute")
    with pytest.raises(ValueError, match="observed with all their lags"):
        sv.var_model(holed.assign(rate=holed.rate[::2]), 2, missing="impute")
