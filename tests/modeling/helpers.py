import arviz as az
import numpy as np
import pytensor
import pytest

import pmsvar as sv
from tests.helpers import estimate, flat

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def nuts(model, draws=1500, **options):
    return sv.sample(model, draws, **({"chains": 2, "tune": 500} | QUIET | options))


def chain_estimate(idata, name, **where):
    array = idata["posterior"][name].sel(where)
    values = array.values.reshape(*array.shape[:2], -1)
    centred = values - values.mean(axis=(0, 1))
    both = np.concatenate([centred, centred**2], axis=-1)
    size = np.nanmin([az.ess(x, method="mean") for x in np.moveaxis(both, -1, 0) if x.std() > 0])
    return estimate(flat(array), min(size, values[..., 0].size))


def evaluate(outputs, inputs, point):
    function = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    return function(*point)


def at_random_point(model, names, logp_of=None, spread=0.3):
    """Evaluate a log density, without Jacobian, and some variables near the initial point."""
    rng, start = np.random.default_rng(0), model.initial_point(0)
    point = [
        start[v.name] + spread * rng.normal(size=start[v.name].shape) for v in model.value_vars
    ]
    logp = model.logp(logp_of and [model[name] for name in logp_of], jacobian=False)
    outputs = [logp, *model.replace_rvs_by_values([model[name] for name in names])]
    return evaluate(outputs, model.value_vars, point)
