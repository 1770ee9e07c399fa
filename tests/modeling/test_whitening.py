"""The user's coefficients get coordinates in which their posterior is nearly a standard normal."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pmsvar as sv
from pmsvar.modeling.graphs.queries import interpreted
from tests.modeling.helpers import slow

LEVELS = sv.datasets.load("us_monetary")[["gdp", "deflator"]]
COUNTRIES = [LEVELS[:170], LEVELS[170:340], LEVELS[340:]]


def mean():
    return pm.Normal("mu", 0, 1, shape=(5, 2))


PANELS = {
    "centred": lambda: pm.Normal("b", mean(), pm.HalfNormal("tau", 0.3), shape=(3, 5, 2)),
    "fixed prior": lambda: pm.Normal("b", 0, 1, shape=(3, 5, 2)),
    "countries last": lambda: pm.Normal("b", mean()[..., None], shape=(5, 2, 3)).transpose(2, 0, 1),
    "pooled": lambda: [pm.Normal("b", 0, pm.HalfNormal("tau"), shape=(5, 2))] * 3,
    "deviations": lambda: mean() + pm.Normal("b", 0, 0.3, shape=(3, 5, 2)),
}


def curvatures(model, name):
    """Give the eigenvalues of the log density's Hessian in one variable's sampling coordinates."""
    value, point = model.rvs_to_values[model[name]], model.initial_point(0)
    outputs = pt.grad(model.logp(), value)
    slope = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    start = point[value.name]
    slopes = [
        slope(**point | {value.name: start + step.reshape(start.shape)}).ravel()
        for step in np.vstack([np.zeros(start.size), np.eye(start.size)])
    ]
    return np.linalg.eigvalsh(slopes[0] - np.array(slopes[1:]))


@pytest.mark.parametrize("kind", [k if k == "centred" else slow(k) for k in PANELS])
def test_every_var_of_a_panel_is_whitened(kind):
    with pm.Model() as model:
        b = PANELS[kind]()
        for k, data in enumerate(COUNTRIES):
            sv.var_model(data, 2, coefficients=b[k], name=f"country{k}")
    # Whitening by equation leaves only the errors' correlation; unwhitened, the range is 1e8.
    found = curvatures(model, "b")
    assert 0.5 < found.min() <= found.max() < 2


def test_a_panel_s_transform_inverts_and_knows_its_volume():
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu"), 0.5, shape=(2, 3, 2))
        for k in range(2):
            sv.var_model(COUNTRIES[k].diff()[1:], 1, coefficients=b[k], name=f"country{k}")
    transform, z, inputs = model.rvs_to_transforms[b], pt.tensor(shape=(2, 3, 2)), (0.2, 0.5)
    value = transform.backward(z, *inputs)
    outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(z, *inputs)]
    at, point = interpreted([z], outputs), np.random.default_rng(0).normal(size=(2, 3, 2))
    start, back, volume = map(np.array, at(point))
    jacobian = [(at(point + step)[0] - start).ravel() for step in np.eye(12).reshape(-1, 2, 3, 2)]
    np.testing.assert_allclose(back, point)
    assert volume == pytest.approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.filterwarnings("ignore:.*is experimental")
@pytest.mark.parametrize("order", [slow(("regressor", "series")), ("series", "regressor")])
def test_coefficients_from_pymc_dims_are_whitened_and_keep_their_density(order):
    import pymc.dims as pmd

    with pm.Model(coords=sv.var_coords(LEVELS, 2)) as labelled:
        sv.var_model(LEVELS, 2, coefficients=pmd.Normal("b", 0, 1, dims=order))
    with pm.Model(coords=sv.var_coords(LEVELS, 2)) as plain:
        b = pm.Normal("b", 0, 1, dims=order)
        sv.var_model(LEVELS, 2, coefficients=b if order[0] == "regressor" else b.T)
    logps = []
    for model in (labelled, plain):
        assert model.rvs_to_transforms[model["b"]].name == "whitened"
        point = model.initial_point(0)
        point["b_whitened__"] = (
            model.rvs_to_transforms[model["b"]]
            .forward(model["b"].type.filter_variable(np.full(point["b_whitened__"].shape, 0.25)))
            .eval(mode="FAST_COMPILE")
        )
        logps.append(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point))
    assert logps[0] == pytest.approx(logps[1], rel=1e-6)
