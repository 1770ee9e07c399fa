"""What the laws of identification share: the pairs of features, and ways to compare results."""

import itertools
import warnings

import numpy as np
import pytest

import pmsvar as sv
from pmsvar.results.reading import read, structure_of
from tests.helpers import estimate, flat, group, replace, worth
from tests.laws.economies import LIKELIHOODS, PRIORS, RESTRICTIONS, SHOCKS, ZEROS, Economy

KINDS = list(RESTRICTIONS)
PAIRS = list(itertools.combinations(KINDS, 2))
# A proxy leaves its shock no freedom.
REFUSED = {("zero", "proxy"): "Too many zeros", ("zero_coefficient", "proxy"): "Too many zeros"}


def cases(values, quick):
    """Parametrize over values, each with a seed of its own; those in ``quick`` run by default."""
    params = [
        pytest.param(seed, value, id=str(value), marks=[pytest.mark.slow] * (value not in quick))
        for seed, value in enumerate(values)
    ]
    return pytest.mark.parametrize(("seed", "kinds"), params)


def some_fit(economy, draws=100, holes=False):
    """Fit under a prior and a likelihood that the seed chooses."""
    rng = economy.rng("fit")
    options = [name for name in LIKELIHOODS if holes or name != "holes"]
    return economy.fit(rng.choice(list(PRIORS)), rng.choice(options), draws)


def identify(fit, restrictions, draws, random_seed=1, **options):
    """Identify with the unit-free weight and stable draws, which suit every list."""
    if options.get("rotations", "joint") == "joint":
        options.setdefault("zero_weights", "unit_free")
    options = {"stable": True, "progressbar": False, "cores": 1} | options
    with warnings.catch_warnings():
        # Whether a tail of weights counts as heavy is luck here, and the laws test its effect.
        warnings.filterwarnings("ignore", "The importance weights are heavy", sv.SamplingWarning)
        return sv.identify(fit, restrictions, draws=draws, random_seed=random_seed, **options)


def responses(economy, post, horizon=2):
    """Give the named shocks' responses by draw, without units and in a fixed order."""
    array = economy.plain(sv.irf(post, horizon, extend_inferencedata=False))
    values = flat(array.sel(shock=[name for name in SHOCKS if name in array["shock"]]))
    return np.where(np.abs(values) < 1e-9, 0, values).reshape(len(values), -1)


def moments(economy, post):
    return estimate(responses(economy, post), worth(post))


def one_form(fit, bounds, draw):
    """Make a fit whose only draw is a reduced form of some robust bounds."""
    names = ["B", "Sigma", *structure_of(read(bounds)).latent]
    forms = group(bounds, "posterior")[names].drop_attrs().isel(chain=[0], draw=[draw])
    return replace(fit, posterior=forms, conjugate=None, conjugate_prior=None)


def sized(seed, kinds):
    """Choose an economy with room for the zeros among these kinds."""
    return Economy(
        seed, n=3 + (seed % 3 == 0 or len(set(kinds) & set(ZEROS)) > 1), lags=1 + seed % 2
    )
