"""The compiled walkers compute what the restrictions' own definitions do in NumPy."""

import itertools

import numpy as np

import pmsvar as sv
from pmsvar.identification.mcmc.populations import Populations
from pmsvar.identification.options import Options
from pmsvar.identification.sources import chain_sources
from pmsvar.identification.weights.zeros import log_zero_weight
from pmsvar.restrictions.inequalities import ContributionInequality
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read
from tests.helpers import replace
from tests.laws.economies import LIKELIHOODS, PRIORS
from tests.laws.features import OF_THE_ERRORS, build
from tests.laws.identified import KINDS, cases, sized

MODELS = list(itertools.product([*LIKELIHOODS, "stored"], KINDS))


@cases(MODELS, quick=MODELS[:: len(LIKELIHOODS)])
def test_a_tape_gives_the_margins_and_weights_of_numpy(seed, kinds):
    economy, (likelihood, kind) = sized(seed, kinds), kinds
    stored = likelihood == "stored"
    fit = economy.fit(list(PRIORS)[seed % len(PRIORS)], "holes" if stored else likelihood, 30)
    result = read(replace(fit, conjugate=None, conjugate_prior=None, gibbs=None) if stored else fit)
    moves = assert_tape_is_right(economy, result, kind)
    assert ("y_missing" in moves.latent) == (likelihood == "holes")


ESTIMATED = list(itertools.product([*OF_THE_ERRORS, "hyperprior"], KINDS))


@cases(ESTIMATED, quick=ESTIMATED[3::16])
def test_so_does_the_tape_of_a_model_with_estimated_parts(seed, kinds):
    economy = sized(seed, kinds)
    model = build(economy, kinds[0], *["holes"] * (seed % 2))
    fit = sv.sample(model, 20, tune=20, random_seed=seed, progressbar=False)
    assert assert_tape_is_right(economy, read(fit), kinds[1]).given.width


def assert_tape_is_right(economy, result, kind):
    plan, seed = make_plan(economy.restrictions(kind), result.design), economy.seed
    options = Options(stable=True, unit_free=bool(seed % 2))
    sampler = Populations.sized(plan, options, chain_sources(result), seed, 20, None)
    walkers, violation = sampler.start(economy.rng("walk"), 40)[0], sampler.moves.violation
    walkers.limit = np.quantile(walkers["score"], 0.9)
    for _ in range(3):
        walkers.sweep(tune=True)
    draws = walkers.draws()
    expected = violation(draws) + violation.of_rules(draws)
    within = walkers["score"] <= walkers.limit
    np.testing.assert_allclose(walkers["score"][within], expected[within], rtol=1e-6, atol=1e-8)
    if not plan.of(ContributionInequality):
        weights = log_zero_weight(plan, draws, options.unit_free)
        np.testing.assert_allclose(walkers["rough_weight"], weights, atol=1e-6)
    return sampler.moves
