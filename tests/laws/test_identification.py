"""Draws satisfy their restrictions, samplers agree, and only labels depend on the writing."""

import itertools

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, distance, flat, replace
from tests.laws.economies import LIKELIHOODS, PRIORS, Economy, seeds
from tests.laws.features import build
from tests.laws.identified import (
    KINDS,
    PAIRS,
    REFUSED,
    cases,
    identify,
    moments,
    responses,
    sized,
    some_fit,
)
from tests.scenarios.helpers import forecast

WORKING = [pair for pair in PAIRS if pair not in REFUSED]


def assert_sound(post, restrictions):
    assert sv.audit(post, restrictions).probability["all"] == 1
    impact, Sigma = (flat(post["posterior"][name]) for name in ("impact", "Sigma"))
    np.testing.assert_allclose(
        np.linalg.solve(Sigma, impact @ impact.mT) - np.eye(len(Sigma[0])), 0, atol=1e-8
    )


@cases(PAIRS, quick=PAIRS[::3] + list(REFUSED))
def test_each_pair_of_restrictions_holds_in_every_draw_or_is_refused(seed, kinds):
    economy = sized(seed, kinds)
    fit, restrictions = some_fit(economy), economy.restrictions(*kinds)
    if kinds in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[kinds]):
            identify(fit, restrictions, 20)
    else:
        assert_sound(identify(fit, restrictions, 20, method="accept_reject"), restrictions)


MODELS = list(itertools.product(LIKELIHOODS, KINDS))


@cases(MODELS, quick=MODELS[-len(KINDS) :: 6])
def test_each_restriction_works_with_each_likelihood_and_sampler(seed, kinds):
    economy, (likelihood, kind) = sized(seed, kinds), kinds
    fit = economy.fit(list(PRIORS)[seed % len(PRIORS)], likelihood, 100)
    restrictions = economy.restrictions(kind)
    for method in ("accept_reject", "mcmc"):
        assert_sound(identify(fit, restrictions, 20, method=method), restrictions)


def gibbs_fit(economy, features, draws):
    model = build(economy, *features.split("+"))
    return sv.sample(model, draws, random_seed=economy.seed, progressbar=False)


GIBBS = ("hyperprior+estimated_tails", "estimated_volatility+holes", "cross+student")
ESTIMATED = list(itertools.product(GIBBS, KINDS))


@cases(ESTIMATED, quick=ESTIMATED[7:8])
def test_each_restriction_works_on_fits_of_the_gibbs_sampler(seed, kinds):
    economy = sized(seed, kinds)
    fit, restrictions = gibbs_fit(economy, kinds[0], 25), economy.restrictions(kinds[1])
    posts = [identify(fit, restrictions, 300, method=each) for each in ("accept_reject", "mcmc")]
    assert distance(*(moments(economy, post) for post in posts)) < 5
    path = sv.Path(economy.names[0], [economy.data.iloc[-1, 0]])
    for post, method in zip(
        posts, ("accept_reject", "auto" if "cross" in kinds[0] else "mcmc"), strict=True
    ):
        assert_sound(post, restrictions)
        options = {"draws": 4, "chains": 1, "tune": 2, "restrictions": restrictions}
        assert_sound(forecast(post, 2, path, feedback=True, method=method, **options), restrictions)


OPTIONS = {
    "mcmc": {"method": "mcmc"},
    "conditionally_uniform": {"rotations": "conditionally_uniform"},
    "unweighted": {"weighted": False},
    "rough_weights": {"omega_error": 0.3},
    "budget": {"max_tries": 10**7},
    "stored": {},
}
OPTION_PAIRS = list(itertools.combinations(OPTIONS, 2))


@cases(OPTION_PAIRS, quick=OPTION_PAIRS[::4])
def test_each_pair_of_options_works_or_is_refused(seed, kinds):
    economy = sized(seed, ())
    fit, options = some_fit(economy), OPTIONS[kinds[0]] | OPTIONS[kinds[1]]
    fit = replace(fit, conjugate=None) if "stored" in kinds else fit
    restrictions = economy.restrictions("zero", "window", "elasticity")
    if kinds == ("mcmc", "conditionally_uniform"):
        with pytest.raises(ValueError, match="joint posterior only"):
            identify(fit, restrictions, 20, **options)
    else:
        assert_sound(identify(fit, restrictions, 20, **options), restrictions)


@cases(WORKING, quick=[("elasticity", "ranking"), ("coefficient", "long_run_zero")])
def test_accept_reject_and_mcmc_agree(seed, kinds):
    economy = sized(seed, kinds)
    fit, restrictions = some_fit(economy), economy.restrictions(*kinds)
    plain = identify(fit, restrictions, 1000, method="accept_reject")
    chains = identify(fit, restrictions, 300, method="mcmc")
    assert_sound(chains, restrictions)
    # The full run compares 10,000 moments, of which none should pass 5 standard errors.
    assert distance(moments(economy, plain), moments(economy, chains)) < 5


@cases(KINDS, quick=KINDS[1::4])
def test_a_restriction_that_cannot_bind_changes_nothing(seed, kinds):
    economy = sized(seed, ())
    fit, restrictions = some_fit(economy), economy.restrictions(kinds)
    a, b = economy.names[:2]
    idle = [
        sv.Bound("first", a, -1e3, 1e3, range(3)),
        sv.Elasticity("first", a, b, -1e12, 1e12),
        sv.VarianceShare("first", b, upper=1, horizons=2),
        sv.PeakToTrough("first", a, 1e12, (b, 1), 3),
        sv.Correlated("first", economy.data[a], above=-0.9999),
        sv.Custom(lambda c: np.ones(len(c), bool)),
        restrictions[-1],
    ]
    plain = identify(fit, restrictions, 1000, method="accept_reject")
    more = identify(
        fit, restrictions + idle, 500, 2, method=("accept_reject", "mcmc")[seed % 2 - 1]
    )
    assert distance(moments(economy, plain), moments(economy, more)) < AGREE


@cases(KINDS, quick=KINDS)
def test_units_and_the_calendar_change_no_draw(seed, kinds):
    found = []
    for economy in (sized(seed, ()), sized(seed, ()).rewritten(units=True, shift=True)):
        post = identify(some_fit(economy), economy.restrictions(kinds), 30, method="accept_reject")
        found.append(responses(economy, post))
    np.testing.assert_allclose(*found, atol=1e-7)


@cases(KINDS, quick=["signed_elasticity", "zero_coefficient"])
def test_the_order_of_variables_and_restrictions_changes_only_labels(seed, kinds):
    economy = sized(seed, ())
    other = economy.rewritten(units=True, order=True, shift=True)
    plain = identify(some_fit(economy), economy.restrictions(kinds, "signs"), 1000)
    backwards = other.restrictions(kinds, "signs")[::-1]
    for method in ("accept_reject", "mcmc"):
        post = identify(some_fit(other), backwards, 400, 2, method=method)
        assert distance(moments(economy, plain), moments(other, post)) < AGREE


@seeds(1, 4)
def test_unit_free_zeros_are_the_limit_of_a_shrinking_bound(seed):
    economy = Economy(seed, rows=40, lags=1).rewritten(units=True)
    fit, (a, b, _) = economy.fit("minnesota"), economy.names

    def nearly_zero(c):
        deviations = np.sqrt(np.diagonal(c.Sigma.values, axis1=1, axis2=2))
        response = c.irf(1).values[:, 1, 0, 1] / deviations[:, 0]
        coefficient = np.linalg.inv(c.impact.values)[:, 0, 1] * deviations[:, 1]
        return (np.abs(response) < 0.01) & (np.abs(coefficient) < 0.05)

    signs = [sv.Sign("first", a, "+"), sv.Sign("second", b, "+")]
    zeros = [sv.Coefficient("first", a, b, 0), sv.Zero("second", a, 1)]
    exact = identify(fit, signs + zeros, 2000, stable=False)
    near = identify(
        fit, [*signs, sv.Custom(nearly_zero)], 500, method="accept_reject", stable=False
    )
    mean, error = moments(economy, exact)
    assert (
        distance(
            *[[each[error > 0] for each in m] for m in ((mean, error), moments(economy, near))]
        )
        < AGREE
    )
