"""What the tests of exogenous blocks and of steady states share."""

import numpy as np
import pytensor
from scipy import stats

import pmsvar as sv
from tests.gibbs_reference import chain_moments
from tests.helpers import AGREE, distance, flat
from tests.modeling.helpers import QUIET, nuts


def sample(model, draws=500, **options):
    return sv.sample(model, draws, **{"random_seed": 1, "progressbar": False} | options)


def route(fit):
    return fit["posterior"].attrs["pmsvar_route"]


def moments(fit, *names):
    """Give moments with their errors, of the entries that vary."""
    arrays = [fit["posterior"][name].values for name in names]
    values = np.concatenate([each.reshape(*each.shape[:2], -1) for each in arrays], axis=-1)
    return chain_moments(values[..., values.std(axis=(0, 1)) > 1e-10])


def assert_agrees_with_nuts(model, draws=2000, **options):
    """Compare the default route with NUTS in all variables, and give both fits."""
    ours = sv.sample(model, draws, **QUIET)
    theirs = nuts(model, draws, method="nuts", **{"target_accept": 0.9} | options)
    assert not route(ours).startswith("NUTS")
    assert set(ours["posterior"].data_vars) == set(theirs["posterior"].data_vars)
    names = [rv.name for rv in model.free_RVs]
    gaps = {name: distance(moments(ours, name), moments(theirs, name)) for name in names}
    assert max(gaps.values()) < AGREE, gaps
    return ours, theirs


def assert_follows_the_graph(model, draws=300):
    """Check the default route against the density that NUTS sees, without running NUTS.

    With g the gradient of the log density, each unbounded coordinate z has E g = 0 and E z g = -1.
    Variables by shock are left out, since a result puts the shocks in one order.
    """
    fit, rvs = sv.sample(model, draws, **QUIET), model.free_RVs
    assert not route(fit).startswith("NUTS")
    posterior, transforms = fit["posterior"], model.rvs_to_transforms
    judged = [rv for rv in rvs if "shock" not in posterior[rv.name].dims]
    unbounded = [
        transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv for rv in rvs
    ]
    slopes = pytensor.grad(model.logp(), [model.rvs_to_values[rv] for rv in judged])
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    forward = pytensor.function(rvs, unbounded, **options)
    gradient = pytensor.function(model.value_vars, slopes, **options)
    found = []
    for values in zip(*(flat(posterior[rv.name]) for rv in rvs), strict=True):
        point = forward(*values)
        both = [point[rvs.index(rv)] for rv in judged], gradient(*point)
        found.append([np.concatenate([each.ravel() for each in side]) for side in both])
    z, g = np.reshape(found, (-1, draws, *np.shape(found)[1:])).transpose(2, 0, 1, 3)
    terms = np.concatenate([g, (z - z.mean(axis=(0, 1))) * g + 1], axis=-1)
    mean, error = (each[: terms.shape[-1]] for each in chain_moments(terms))
    assert np.abs(mean / error).max() < AGREE
    return fit


def assert_excluded(idata, foreign, lags, group="posterior"):
    """Check that domestic lags are exactly absent from foreign equations, and nothing else is."""
    B = flat(idata[group]["B"])
    f = np.isin(idata[group]["Sigma"][idata[group]["Sigma"].dims[-1]], list(foreign))
    excluded = np.outer(np.r_[np.tile(~f, lags), [False] * (B.shape[1] - lags * len(f))], f)
    np.testing.assert_array_equal(B == 0, np.broadcast_to(excluded, B.shape))


def gaps_to_the_textbook(model, textbook, hyperpriors=(), steady=False):
    """Give the density that NUTS sees less the textbook's, at some random points.

    The Jacobian from NUTS's coordinates to the textbook's is found by finite differences.
    ``hyperpriors`` are frozen SciPy distributions by the name of their variable.
    """
    hyperpriors, rng, start = dict(hyperpriors), np.random.default_rng(0), model.initial_point(0)
    names = ["B", "Sigma", *hyperpriors, *["steady_state"] * steady]
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    natural, logp = (
        pytensor.function(model.value_vars, outputs, **options)
        for outputs in (model.replace_rvs_by_values([model[k] for k in names]), model.logp())
    )
    shapes = [start[each.name].shape for each in model.value_vars]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def point(z):
        return [x.reshape(shape) for x, shape in zip(np.split(z, edges[:-1]), shapes, strict=True)]

    def unpacked(z):
        found = dict(zip(names, natural(*point(z)), strict=True))
        at = textbook.lags * textbook.data.shape[1]
        B = np.delete(found["B"], at, axis=0) if steady else found["B"]
        return found, textbook.parameters(B, found["Sigma"])

    def coordinates(z):
        found, pairs = unpacked(z)
        own = [np.r_[B.ravel(), Sigma[np.tril_indices(len(Sigma))]] for B, Sigma in pairs]
        return np.concatenate([*own, *(np.ravel(found[name]) for name in hyperpriors)])

    centre, gaps = np.concatenate([start[v.name].ravel() for v in model.value_vars]), []
    for z in centre + 0.7 * rng.standard_normal((3, edges[-1])):
        found, pairs = unpacked(z)
        regressions = textbook.regressions(
            found.get("tightness", 0.4), found["steady_state"] if steady else 0
        )
        log = sum(each.log_density(*pair) for each, pair in zip(regressions, pairs, strict=True))
        log += sum(law.logpdf(found[name]).sum() for name, law in hyperpriors.items())
        slopes = [coordinates(z + e) - coordinates(z - e) for e in 1e-4 * np.eye(len(z))]
        gaps.append(logp(*point(z)) - log - np.linalg.slogdet(np.array(slopes) / 2e-4)[1])
    return np.array(gaps)


TIGHTNESS = {"tightness": stats.gamma(4, scale=0.1)}
