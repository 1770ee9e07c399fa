"""Which sampler a model gets, what it says of that, and what its result can go on to do."""

import logging
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.routes import route_of
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, MARKET, distance, flat, group, identify, replace, simulate, worth
from tests.modeling.helpers import QUIET
from tests.scenarios.helpers import forecast

DATA = simulate(60, n=2)
DATE = str(DATA.index[30])


def tightness():
    return pm.Gamma("tightness", 2, 5)


def model_with(arguments, extra=lambda model: None):
    with pm.Model() as model:
        sv.var_model(DATA, 1, **arguments())
        extra(model)
    return model


def hierarchical(extra=lambda model: None):
    return model_with(lambda: {"prior": sv.Minnesota(tightness())}, extra)


def on_both_sides():
    scale = pm.LogNormal("both")
    return {"prior": sv.Minnesota(scale), "volatility": {DATE: scale}}


def panel():
    with pm.Model() as model:
        prior = sv.Minnesota(tightness())
        for name in ("us", "uk"):
            sv.var_model(DATA, 1, prior=prior, name=name)
    return model


ROUTES = {
    "exact draws, because the prior is conjugate": lambda: model_with(dict),
    "Gibbs sampler, .* draw$": hierarchical,
    "Gibbs sampler, .*; NUTS for 'other'": lambda: hierarchical(lambda _: pm.Normal("other")),
    "NUTS on the marginal .* 'penalty' also depends": lambda: hierarchical(
        lambda model: pm.Potential("penalty", -model["tightness"])
    ),
    "NUTS on the marginal .* 'uk::Sigma'": panel,
    "NUTS, because 'belief' depends on the VAR": lambda: hierarchical(
        lambda model: pm.Potential("belief", -(model["B"][0, 0] ** 2))
    ),
    "NUTS, because the model has your own prior for B": lambda: model_with(
        lambda: {"coefficients": pm.Normal("beta", shape=(3, 2))}
    ),
    "NUTS on the marginal .* 'k' is discrete": lambda: model_with(
        lambda: {"prior": sv.Minnesota(0.1 * pm.DiscreteUniform("k", 1, 5))}
    ),
    "NUTS on the marginal .* hold 59 numbers": lambda: model_with(
        lambda: {"volatility": pm.LogNormal("path", shape=59)}
    ),
    "NUTS on the marginal .* both the prior and the errors": lambda: model_with(on_both_sides),
    "NUTS, because only PyTensor can evaluate Argmax": lambda: model_with(
        lambda: {"errors": sv.StudentT(3 + pt.argmax(pm.Normal("z", shape=3)))}
    ),
}


@pytest.mark.parametrize("words", ROUTES)
def test_each_model_gets_its_route_for_a_reason(words):
    assert re.search(words, sv.sampling_route(ROUTES[words]()))


@pytest.mark.parametrize(("name", "value"), [("target_accept", 0.9), ("nuts_sampler", "pymc")])
def test_a_setting_of_nuts_asks_for_nuts(name, value):
    model = hierarchical()
    route = route_of(model, blueprints(model)[0], True, {name: value, "tune": 5})
    assert f"because {name!r} is a setting" in str(route)
    assert sv.sampling_route(model, method="nuts").startswith('NUTS, because method="nuts"')


def test_the_route_is_logged_kept_and_summarised(caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        fit = sv.sample(hierarchical(), 20, tune=5, **QUIET)
        sv.sample(model_with(dict), 5, quiet=True)
    route = fit["posterior"].attrs["pmsvar_route"]
    assert [each.message for each in caplog.records] == [f"Sampling the VAR: {route}."]
    assert route == sv.sampling_route(hierarchical()) == sv.summary(fit).facts["Route"]


SCRIPT = """
import numpy as np, pymc as pm, pmsvar as sv
from pytensor.link.c import cmodule
from pytensor.link.numba import NumbaLinker
from tests.helpers import simulate

data = simulate(60, n=2)
data.iloc[20, 0] = np.nan

def refuse(*arguments, **options):
    raise SystemExit("compiled")

cmodule.GCC_compiler.compile_str = NumbaLinker.fgraph_convert = pm.sample = refuse
for cross in (None, 0.5):
    with pm.Model() as model:
        prior = sv.Minnesota(pm.Gamma("tightness", mu=0.2, sigma=0.4), cross=cross)
        volatility = {"2002-06": 1 + pm.Exponential("scale", 1)}
        errors = sv.StudentT()
        sv.var_model(data, 1, prior=prior, errors=errors, volatility=volatility, missing="impute")
        pm.Deterministic("persistence", model["B"][0, 0])
    sv.sample(model, 10, tune=10)
"""


def test_the_standard_models_compile_no_graph(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    run = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]


def by_quadrature(prior_of, grid, density):
    """The posterior mean and second moment of one hyperparameter, from the marginal likelihood."""
    models = (sv.var_model(DATA, 1, prior=prior_of(value)) for value in grid)
    logs = np.array([sv.log_marginal_likelihood(each) for each in models]) + density(grid)
    weights = np.exp(logs - logs.max()) * np.gradient(grid)
    return np.average([grid, grid**2], 1, weights), np.zeros(2)


HYPERPARAMETERS = {
    "sum_of_coefficients": lambda x: sv.Minnesota(sum_of_coefficients=x),
    "df": lambda x: sv.Minnesota(df=1 + 3 * x),
    "covariance": lambda x: sv.NormalInverseWishart(covariance=x * 0.2),
    "own_lag_mean": lambda x: sv.Minnesota(0.1, own_lag_mean=x / 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k != "df")) for k in HYPERPARAMETERS]
)
def test_any_argument_of_a_prior_can_be_estimated(name):
    model = model_with(lambda: {"prior": HYPERPARAMETERS[name](pm.Gamma("x", 3, 2))})
    found = chain_moments(
        sv.sample(model, 500, chains=8, **QUIET)["posterior"]["x"].values[..., None]
    )
    prior = stats.gamma(3, scale=0.5).logpdf
    expected = by_quadrature(HYPERPARAMETERS[name], np.geomspace(0.02, 12, 40), prior)
    assert distance(found, expected) < AGREE


def test_separate_modes_of_a_hyperparameter_get_their_shares():
    def arguments():
        x = pm.NormalMixture("x", [0.5, 0.5], [-2.5, -0.7], 0.02, initval=-2.5)
        return {"prior": sv.Minnesota(decay=0, exog_scale=pt.exp(x))}

    def density(x):
        return np.logaddexp(stats.norm.logpdf(x, -2.5, 0.02), stats.norm.logpdf(x, -0.7, 0.02))

    x = sv.sample(model_with(arguments), 500, chains=8, **QUIET)["posterior"]["x"].values
    grid = np.r_[np.linspace(-2.62, -2.38, 13), np.linspace(-0.82, -0.58, 13)]
    expected = by_quadrature(lambda x: sv.Minnesota(decay=0, exog_scale=np.exp(x)), grid, density)
    assert 0.1 < (x < -1.6).mean() < 0.9
    assert distance(chain_moments(x[..., None]), expected) < AGREE


WALKS = DATA.assign(
    **dict(zip(DATA, np.random.default_rng(4).normal(size=(2, 60)).cumsum(1) + 900, strict=True))
)


def test_a_tightness_that_the_data_take_to_zero_keeps_its_tail():
    """Random walks agree with the prior mean, so the posterior reaches far below 1e-8."""
    with pm.Model() as model:
        sv.var_model(WALKS, 2, prior=sv.Minnesota(pm.Gamma("x", 0.25, 1.25), initial_observation=1))
    logs = np.log(sv.sample(model, 500, chains=8, **QUIET)["posterior"]["x"].values)
    grid = np.linspace(-27, 2, 59)
    priors = (sv.Minnesota(np.exp(each), initial_observation=1) for each in grid)
    density = [sv.log_marginal_likelihood(sv.var_model(WALKS, 2, prior=each)) for each in priors]
    density = np.array(density) + 0.25 * grid - 1.25 * np.exp(grid)
    expected = np.average([grid, grid**2], 1, np.exp(density - density.max()))
    assert logs.min() < np.log(1e-9)
    assert distance(chain_moments(logs[..., None]), (expected, 0)) < AGREE


def test_a_tiny_cross_gives_separate_autoregressions():
    found = []
    for cross in (1e-4, 1e-10):
        model = sv.var_model(WALKS, 2, prior=sv.Minnesota(cross=cross))
        B = sv.sample(model, 250, chains=8, **QUIET)["posterior"]["B"].values
        found.append(chain_moments(np.stack([B[..., 0, 0] - 1, B[..., 1, 0] / cross], axis=-1)))
    assert distance(*found) < AGREE


def test_the_parent_of_a_hyperparameter_is_sampled_too():
    def arguments():
        # The data say nothing of this scale, so the posterior is the prior.
        centre = pm.Normal("centre", 1, 0.5)
        return {"prior": sv.Minnesota(0.2 + 0 * pm.LogNormal("child", centre, 0.3))}

    posterior = sv.sample(model_with(arguments), 500, chains=8, **QUIET)["posterior"]
    values = np.stack([posterior["centre"], np.log(posterior["child"])], axis=-1)
    assert distance(chain_moments(values), (np.array([1, 1, 1.25, 1.34]), 0)) < AGREE


def with_deterministics(model):
    pm.Deterministic("own", pt.diagonal(model["B"]), dims="series")
    pm.Deterministic("fitted", (model["y"] - model["X"] @ model["B"])[-1])
    pm.Deterministic("explosive", model["B"][0, 0] > 0.7)


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
@pytest.mark.parametrize("build", [lambda extra: model_with(dict, extra), hierarchical])
def test_deterministics_follow_new_draws(build, method):
    post = identify(sv.sample(build(with_deterministics), 10, **QUIET), MARKET, 300, method=method)
    assert worth(post) >= 300
    ahead = forecast(post, 1, sv.Path("output", [1.0]), feedback=True, draws=8, tune=1)
    for posterior in (group(post, "posterior"), group(ahead, "posterior")):
        B = flat(posterior["B"])
        np.testing.assert_allclose(flat(posterior["own"].sel(variable="prices")), B[:, 1, 1])
        residuals = DATA.to_numpy()[-1] - np.r_[DATA.to_numpy()[-2], 1] @ B
        np.testing.assert_allclose(flat(posterior["fitted"]), residuals)
        np.testing.assert_array_equal(flat(posterior["explosive"]), B[:, 0, 0] > 0.7, strict=True)


def test_a_variable_that_new_draws_would_lack_is_kept_instead():
    odd = hierarchical(lambda model: pm.Deterministic("largest", pt.argmax(model["B"])))
    plain = sv.sample(hierarchical(), 10, **QUIET)
    added = replace(
        plain, posterior=group(plain, "posterior").assign(largest=lambda x: x["tightness"])
    )
    for fit in (sv.sample(odd, 10, **QUIET), added):
        with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
            assert "largest" in identify(fit, MARKET, 300)["posterior"]


def test_selected_draws_are_not_added_to():
    fit = sv.sample(hierarchical(), 10, **QUIET)
    with pytest.warns(sv.SamplingWarning, match="too few reduced-form draws"):
        post = identify(fit.sel(chain=[0]), MARKET, 300)
    assert set(flat(post["posterior"]["tightness"])) <= set(
        flat(fit["posterior"]["tightness"])[:10]
    )


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
def test_the_seed_fixes_the_draws_wherever_they_are_made(method, tmp_path):
    def model():
        return model_with(lambda: {"prior": sv.Minnesota(tightness()), "errors": sv.StudentT()})

    fits = [sv.sample(model(), 20, tune=20, cores=cores, **QUIET) for cores in (1, 2)]
    np.testing.assert_array_equal(*(fit["posterior"]["B"] for fit in fits))
    options = {"method": method, "checkpoint": tmp_path / "run"}
    with ProcessPoolExecutor(1) as pool:
        first = identify(fits[0], MARKET, 60, executor=pool, **options)
    for more in (options, {"method": method}):
        again = identify(fits[1], MARKET, 60, **more)
        np.testing.assert_array_equal(first["posterior"]["impact"], again["posterior"]["impact"])


def test_values_that_were_set_later_are_checked():
    def arguments():
        errors, volatility = sv.StudentT(pm.Data("df", 5.0)), {DATE: pm.Data("scale", 2.0)}
        return {"prior": sv.Minnesota(), "errors": errors, "volatility": volatility}

    model = model_with(arguments)
    pm.set_data({"scale": 9.0}, model)
    with pytest.warns(UserWarning, match="the prior keeps the scales"):
        assert sv.sample(model, 2, tune=0, **QUIET)["posterior"]["error_scale"].max() == 9
    pm.set_data({"scale": 2.0, "df": 1.5}, model)
    with pytest.raises(ValueError, match="df must be a finite number above 2"):
        sv.sample(model, **QUIET)
    with pytest.raises(ValueError, match="tightness must be"):
        sv.sample(pm.do(hierarchical(), {"tightness": -1.0}), **QUIET)


def test_a_hyperparameter_that_is_data_has_a_marginal_likelihood():
    model = model_with(lambda: {"prior": sv.Minnesota(pm.Data("tightness", 0.2))})
    pm.set_data({"tightness": 0.5}, model)
    expected = sv.log_marginal_likelihood(sv.var_model(DATA, 1, prior=sv.Minnesota(0.5)))
    assert sv.log_marginal_likelihood(model) == pytest.approx(expected)


def test_a_vector_of_hyperparameters_must_follow_the_data_s_order():
    with pm.Model(coords={"name": ["prices", "output"]}):
        means = pm.Normal("means", dims="name")
        with pytest.raises(ValueError, match="the VAR needs 'output', 'prices'"):
            sv.var_model(DATA, 1, prior=sv.Minnesota(own_lag_mean=means))
        with pytest.raises(TypeError, match=r"pm\.math\.stack"):
            sv.var_model(DATA, 1, prior=sv.Minnesota(own_lag_mean={"prices": means[0]}))


def test_slow_mixing_is_reported():
    data = simulate(150, n=2).cumsum()
    data.iloc[:140, 0] = np.nan
    model = sv.var_model(data, 2, prior=sv.Minnesota(5), missing="impute")
    with pytest.warns(sv.SamplingWarning, match="Gibbs sampler mixes slowly"):
        sv.sample(model, 100, tune=0, **QUIET)
