"""The reduced form of a model with an exogenous block, against textbook regressions and NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.modeling.registry import only_blueprint
from tests.block_reference import OWN_LAG, Textbook, simulate_blocks
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, distance, estimate, flat
from tests.modeling.constrained import (
    TIGHTNESS,
    assert_agrees_with_nuts,
    assert_excluded,
    assert_follows_the_graph,
    gaps_to_the_textbook,
    moments,
    route,
    sample,
)
from tests.modeling.helpers import nuts, slow

FOREIGN = ("b", "d")
DATA = simulate_blocks(FOREIGN)
SMALL = simulate_blocks("b", "abc", rows=50)
PRIORS = ["flat", "jeffreys", "minnesota", "dummies"]


def joined(B, Sigma):
    return np.hstack([B.reshape(len(B), -1), Sigma.reshape(len(B), -1)])


def of_fit(idata, group="posterior"):
    return joined(flat(idata[group]["B"]), flat(idata[group]["Sigma"]))


def of_textbook(textbook, size, **options):
    B, impact = textbook.draw(np.random.default_rng(0), size, **options)
    return joined(B, impact @ impact.mT)


@pytest.mark.parametrize("foreign", [("a",), ("d", "b"), ("b", "c", "d")])
@pytest.mark.parametrize(
    "prior",
    [
        sv.Flat(),
        sv.Jeffreys(),
        sv.Minnesota(),
        sv.Minnesota(sum_of_coefficients=1, initial_observation=1),
        sv.NormalInverseWishart(0.1, 0.5),
    ],
    ids=repr,
)
def test_the_foreign_block_has_the_posterior_of_its_own_var(prior, foreign):
    exog = pd.DataFrame({"x": np.cos(np.arange(len(DATA)))}, DATA.index)
    options = {"prior": prior, "exog": exog, "volatility": {"2003-01": 3}}
    model = sv.var_model(DATA, 2, exogenous_block=foreign, **options)
    ours = only_blueprint(model).closed_forms()[0].foreign
    alone = only_blueprint(sv.var_model(DATA[sorted(foreign)], 2, **options)).guide
    # It also keeps the degrees of freedom of the domestic variables' dummy observations.
    more = (4 - len(foreign)) * bool(getattr(prior, "sum_of_coefficients", None))
    for name, value in vars(ours).items():
        np.testing.assert_allclose(value, getattr(alone, name) + more * (name == "df"), atol=1e-9)


@pytest.mark.parametrize("dummies", [{}, {"sum_of_coefficients": 1, "initial_observation": 1}])
def test_the_bayes_factor_is_one_where_the_prior_has_the_zeros_already(dummies):
    prior = sv.Minnesota(1e-7, **dummies)
    both = (sv.var_model(DATA, 2, prior=prior, exogenous_block=each) for each in (FOREIGN, None))
    assert np.ptp(list(map(sv.log_marginal_likelihood, both))) < 1e-4


@pytest.mark.parametrize("prior", [*map(slow, PRIORS[:3]), "dummies"])
def test_exact_draws_and_their_continuation_follow_the_textbook(prior):
    textbook = Textbook(SMALL[:30], 2, ("b",), prior)
    with pytest.warns(UserWarning, match="Jeffreys") if prior == "flat" else np.errstate():
        fit = sample(sv.var_model(**textbook.arguments()), 1000)
    assert route(fit).startswith("exact")
    more = sv.identify(fit, sv.Recursive(), draws=12_000, random_seed=1, progressbar=False)
    expected = estimate(of_textbook(textbook, 20_000))
    for each in (fit, more):
        assert_excluded(each, "b", 2)
        assert distance(estimate(of_fit(each)), expected) < AGREE


@pytest.mark.parametrize("prior", [slow("flat"), "jeffreys", slow("minnesota"), slow("dummies")])
def test_the_density_that_nuts_sees_is_the_textbook_s(prior):
    textbook = Textbook(DATA, 2, FOREIGN, prior)
    gaps = gaps_to_the_textbook(sv.var_model(**textbook.arguments()), textbook)
    assert np.ptp(gaps if prior in PRIORS[:2] else np.r_[gaps, 0]) < 1e-5


@pytest.mark.parametrize("prior", [slow("minnesota"), "dummies"])
def test_so_it_is_with_a_hyperprior(prior):
    textbook = Textbook(SMALL, 2, ("b",), prior)
    with pm.Model():
        model = sv.var_model(**textbook.arguments(pm.Gamma("tightness", 4, 10)))
    np.testing.assert_allclose(gaps_to_the_textbook(model, textbook, TIGHTNESS), 0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cross", [None, 0.5])
def test_draws_from_the_prior_follow_it(cross):
    textbook = Textbook(SMALL, 1, ("b",), "minnesota" if cross else "dummies")
    model = sv.var_model(**textbook.arguments(cross=cross))
    drawn = pm.sample_prior_predictive(4000, model, random_seed=1)
    assert_excluded(drawn, "b", 1, "prior")
    if cross:
        own = flat(drawn["prior"]["B"])[:, 1, 1]
        assert stats.kstest(own, stats.norm(OWN_LAG, 0.4).cdf).pvalue > 0.001
    else:
        both = of_fit(drawn, "prior"), of_textbook(textbook, 20_000, updated=False)
        assert distance(*(estimate(np.arcsinh(each)) for each in both)) < AGREE


@pytest.mark.parametrize("prior", PRIORS[2:])
def test_the_marginal_likelihood_is_the_textbook_s_and_prefers_the_true_model(prior):
    for leak in (0.0, 0.2):
        data = simulate_blocks(FOREIGN, rows=300, leak=leak)
        both = [Textbook(data, 2, foreign, prior) for foreign in (FOREIGN, ())]
        found = [sv.log_marginal_likelihood(sv.var_model(**each.arguments())) for each in both]
        np.testing.assert_allclose(found, [each.log_evidence() for each in both], atol=1e-6)
        assert (found[0] > found[1]) == (leak == 0)


def test_a_hyperprior_has_the_posterior_that_quadrature_gives():
    textbook, grid = Textbook(DATA, 2, FOREIGN, "dummies"), np.linspace(0.01, 1.2, 120)
    with pm.Model():
        fit = sample(sv.var_model(**textbook.arguments(pm.Gamma("tightness", 4, 10))), 1000)
    logs = np.array([textbook.log_evidence(x) for x in grid]) + TIGHTNESS["tightness"].logpdf(grid)
    expected = estimate(grid, weights=np.exp(logs - logs.max()))[0], 0
    assert distance(moments(fit, "tightness"), expected) < AGREE
    assert_excluded(fit, FOREIGN, 2)


def gibbs_with_cross(data, foreign, size, rng):
    """Draw all free coefficients at once given Sigma, and then Sigma, under cross=0.5."""
    X, Y = Textbook(data, 1).regressions()[0][:2]
    (T, m), n, f = X.shape, Y.shape[1], data.columns.isin(list(foreign))
    kept = ~np.outer(np.r_[~f, False], f).ravel()
    precision = np.vstack([0.2 + 0.2 * np.eye(n), [1000] * n]).ravel() ** -2
    Sigma, found = np.eye(n), []
    for _ in range(size):
        B, inverse = np.zeros(m * n), np.linalg.inv(Sigma)
        root = np.linalg.cholesky((np.kron(X.T @ X, inverse) + np.diag(precision))[kept][:, kept])
        pull = ((X.T @ Y @ inverse).ravel() + precision * OWN_LAG * np.eye(m, n).ravel())[kept]
        B[kept] = np.linalg.solve(root.T, np.linalg.solve(root, pull) + rng.normal(size=len(pull)))
        U = Y - X @ B.reshape(m, n)
        normals = rng.normal(size=(T + n + 2, n)) @ np.linalg.inv(
            np.linalg.cholesky(np.eye(n) + U.T @ U)
        )
        Sigma = np.linalg.inv(normals.T @ normals)
        found.append(np.r_[B, Sigma.ravel()])
    return np.array(found)[None, 100:]


@pytest.mark.parametrize(("level", "units"), [(0, [1, 1, 1]), (300, [1e-9, 1e9, 1e-3])])
def test_cross_agrees_with_a_textbook_sampler_at_any_level_and_in_any_units(level, units):
    textbook, units = Textbook((SMALL + level) * units, 1, ("b",)), np.array(units)
    fit = sample(sv.var_model(**textbook.arguments(cross=0.5, scales=units)), 1000)
    assert_excluded(fit, "b", 1)
    per = np.r_[np.outer(1 / np.r_[units, 1], units).ravel(), np.outer(units, units).ravel()]
    theirs = gibbs_with_cross(SMALL + level, "b", 4000, np.random.default_rng(0))
    both = (of_fit(fit) / per).reshape(4, 1000, -1), theirs
    assert distance(*(chain_moments(x[..., x.std(axis=(0, 1)) > 0]) for x in both)) < AGREE


def _holes():
    data = SMALL.copy()
    data.iloc[20, 1] = data.iloc[-1, 1] = data.iloc[30, 0] = np.nan
    return {"data": data, "missing": "impute"}


def _quarterly():
    means = SMALL["c"].rolling(3).mean().where(SMALL.index.month % 3 == 0)
    return {"data": SMALL.assign(c=means), "aggregated": {"c": "mean"}}


def _minnesota(**more):
    return {"prior": sv.Minnesota(pm.Gamma("tightness", 4, 10), own_lag_mean=0.5, **more)}


FEATURES = {
    "flat": lambda: {"prior": sv.Flat()},
    "hyperpriors": lambda: _minnesota(df=3 + pm.Gamma("df", 4, 1), sum_of_coefficients=2),
    "cross": lambda: _minnesota(cross=pm.Beta("cross", 3, 3)) | {"errors": sv.StudentT(5)},
    "tails": lambda: {"prior": sv.Jeffreys(), "errors": sv.StudentT(), "lags": 3},
    "flat_tails": lambda: {"prior": sv.Flat(), "errors": sv.StudentT(5), "lags": 2},
    "common": lambda: _minnesota() | {"volatility": sv.CommonVolatility(0.8, 0.3), "lags": 3},
    "flat_common": lambda: {"volatility": sv.CommonVolatility(0.8, 0.3), "lags": 2},
    "scale_and_holes": lambda: (
        _holes() | _minnesota() | {"volatility": {"2002-03": pm.LogNormal("scale", 0, 0.5)}}
    ),
    "aggregated": lambda: _quarterly() | {"prior": sv.Minnesota(own_lag_mean=0.5)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Jeffreys")
@pytest.mark.parametrize("feature", list(FEATURES)[5:])
def test_the_gibbs_sampler_follows_the_graph(feature):
    with pm.Model():
        options = {"data": SMALL, "lags": 1, "exogenous_block": "b"} | FEATURES[feature]()
        assert_excluded(assert_follows_the_graph(sv.var_model(**options)), "b", options["lags"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Jeffreys")
@pytest.mark.parametrize("feature", list(FEATURES)[:5])
def test_nuts_agrees(feature):
    with pm.Model():
        options = {"data": SMALL, "lags": 1, "exogenous_block": "b"} | FEATURES[feature]()
        model = sv.var_model(**options)
    for fit in assert_agrees_with_nuts(model):
        assert_excluded(fit, "b", options["lags"])


@pytest.mark.slow
def test_own_coefficients_get_the_zeros():
    textbook = Textbook(SMALL, 1, ("b",))
    with pm.Model():
        spread = np.vstack([0.2 + 0.2 * np.eye(3), [1000] * 3])
        beta = pm.Normal("beta", OWN_LAG * np.eye(4, 3), spread)
        fit = nuts(sv.var_model(**textbook.arguments(), coefficients=beta), 2000)
    assert_excluded(fit, "b", 1)
    expected = sample(sv.var_model(**textbook.arguments(cross=0.5)), 2000)
    assert distance(moments(fit, "B", "Sigma"), moments(expected, "B", "Sigma")) < AGREE


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["flat", "minnesota"])
def test_an_own_covariance_gives_the_foreign_block_its_own_posterior(prior):
    """Under a prior that is independent between the two regressions, as that of A0 is."""
    fits = []
    for names in (["a", "b", "c"], ["b"]):
        options = Textbook(SMALL[names][:40], 1, ("b",) * (len(names) > 1), prior).arguments()
        with pm.Model():
            A0 = pm.LogNormal("diagonal", 0, 0.5, shape=len(names)) * np.eye(len(names))
            if len(names) > 1:
                A0 += pm.Normal("others", shape=(3, 3)) * np.array([[0, 0, 1], [1, 0, 1], [0] * 3])
            fit = nuts(sv.svar_model(restrictions=[], A0=A0, shocks=names, **options), 2000)
        at = names.index("b")
        B, Sigma = (fit["posterior"][name].values for name in ("B", "Sigma"))
        fits.append(
            chain_moments(np.stack([B[..., at, at], B[..., -1, at], Sigma[..., at, at]], -1))
        )
        if len(names) > 1:
            assert_excluded(fit, "b", 1)
            assert sv.audit(fit, [sv.Domestic(["a", "c"]), sv.Foreign("b")]).probability.min() == 1
    assert distance(*fits) < AGREE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exogenous_block": list("abcd")}, "names every variable.*Name only"),
        ({"exogenous_block": ["a", "e"]}, "'e'"),
        ({"exogenous_block": []}, "is empty"),
        ({"exogenous_block": "a", "volatility": sv.ShockVolatility()}, "CommonVolatility"),
    ],
)
def test_bad_blocks_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sv.var_model(DATA, 1, **options)


def test_a_plus_is_refused_since_the_zeros_would_make_it_differ_from_b():
    with pm.Model(), pytest.raises(ValueError, match=r"exogenous_block.*A_plus"):
        own = {"A0": np.eye(3), "A_plus": pm.Normal("lagged", shape=(4, 3)), "shocks": "first"}
        sv.svar_model(SMALL, 1, [], exogenous_block="b", **own)


def test_us_variables_are_foreign_to_canada(shared):
    data = pd.read_csv(shared / "us_canada.csv", index_col=0, parse_dates=True)
    us, prior = [name for name in data if name.endswith("_us")], sv.Minnesota()
    fit, alone = (
        sample(sv.var_model(frame, 4, prior=prior, exogenous_block=block))
        for frame, block in [(data, us), (data[us], None)]
    )
    paths = (
        sv.forecast(each, 8, random_seed=seed)["predictions"]["y"].sel(series=us)
        for seed, each in enumerate([fit, alone])
    )
    assert distance(*(estimate(flat(each)) for each in paths)) < AGREE
    signs = [sv.Domestic("policy"), sv.Sign("policy", "intrate_ca", "+", range(3))]
    responses = sv.irf(sv.identify(fit, signs, draws=100, random_seed=1, progressbar=False), 40)
    assert not responses.sel(shock="policy", series=us).any()
