import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmsvar as sv
from tests.helpers import AGREE, MARKET, distance, estimate, flat, identify, posterior_estimate
from tests.modeling.helpers import chain_estimate, evaluate
from tests.reference import lag_matrices

PROPER = sv.NormalInverseWishart(0.1, [0.5, 0.4, 0.3, 2], [1, 2, 3], 5.5)


@pytest.mark.parametrize("prior", [sv.Flat(), sv.Jeffreys(), PROPER])
def test_the_log_density_agrees_with_scipy(data, prior):
    model, rng = sv.var_model(data, 1, prior=prior), np.random.default_rng(0)
    values = [model.rvs_to_values[model[name]] for name in ("B", "Sigma")]
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values([model.B, model.Sigma])]
    logp, B, Sigma = evaluate(outputs, values, [rng.normal(size=(4, 3)), rng.normal(size=6)])
    X, Y = lag_matrices(data, 1, True)
    expected = stats.multivariate_normal(cov=Sigma).logpdf(Y - X @ B).sum()
    if prior is PROPER:
        expected += stats.invwishart(5.5, np.diag([1, 2, 3])).logpdf(Sigma)
        rows = np.diag(prior.covariance)
        expected += stats.matrix_normal(np.full((4, 3), 0.1), rows, Sigma).logpdf(B)
    else:
        expected -= (4 if isinstance(prior, sv.Flat) else 2) * np.linalg.slogdet(Sigma)[1]
    assert logp == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("name", "shape"), [("B", (4, 3)), ("Sigma", (6,))])
def test_transforms_invert_and_know_their_volume(data, name, shape):
    model, z = sv.var_model(data, 1), pt.tensor(shape=shape)
    transform, point = (
        model.rvs_to_transforms[model[name]],
        np.random.default_rng(0).normal(size=shape),
    )
    free = transform.backward(z)[np.tril_indices(3)] if name == "Sigma" else transform.backward(z)
    function = pytensor.function([z], free.ravel(), mode="FAST_COMPILE")
    steps = 1e-5 * np.eye(point.size).reshape(-1, *shape)
    jacobian = [(function(point + step) - function(point - step)) / 2e-5 for step in steps]
    outputs = [transform.forward(transform.backward(z)), transform.log_jac_det(z)]
    back, volume = evaluate(outputs, [z], [point])
    np.testing.assert_allclose(back, point)
    assert volume == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_plain_pm_sample_agrees_with_exact_draws_and_feeds_identify(data, tmp_path):
    model = sv.var_model(data[:30], 1, prior=PROPER)
    nuts = pm.sample(1000, tune=400, chains=2, cores=1, model=model, random_seed=1, quiet=True)
    exact = sv.sample(model, random_seed=1)
    for name in ("B", "Sigma"):
        assert (
            distance(chain_estimate(nuts, name), estimate(flat(exact["posterior"][name]))) < AGREE
        )
    nuts = sv.load(sv.save(nuts, tmp_path / "nuts.nc"))
    restrictions = [*MARKET, sv.ShockSign("demand", "2001-05", "+")]
    posts = [identify(fit, restrictions, 400) for fit in (nuts, exact)]
    assert distance(*map(posterior_estimate, posts)) < AGREE


def test_a_var_joins_the_enclosing_model(data):
    with pm.Model() as model:
        assert sv.var_model(data, 1) is model
        with pytest.raises(ValueError, match="already has a variable"):
            sv.var_model(data, 2)
    assert [rv.name for rv in model.observed_RVs] == ["y"]


@pytest.mark.slow
def test_a_potential_is_not_ignored(data):
    with sv.var_model(data, 1) as model:
        pm.Potential("pull", -0.5 * ((model.B[0, 0] + 1) / 0.01) ** 2)
    fit = sv.sample(model, 100, chains=1, tune=200, random_seed=1, quiet=True)
    assert fit["posterior"]["B"].sel(regressor="L1.output", variable="output").mean() < -0.9
