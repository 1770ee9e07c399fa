"""The Gibbs sampler, and all that continues it, against the textbook density."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pmsvar as sv
from tests.gibbs_reference import SmallModel, chain_moments
from tests.helpers import AGREE, distance, estimate, group, identify, worth
from tests.scenarios.helpers import forecast

CONJUGATE, INDEPENDENT = "tightness+tails+scale+holes", "tightness+own_cross+student+scale+holes"
ALONE = ["tightness", "cross", "tails", "student", "scale", "holes", "tightness+own_cross"]
LEVEL = 5.0
# In a sample this short, a narrative weight has a heavy tail.
pytestmark = pytest.mark.filterwarnings("default:The importance weights are heavy")


def cases(quick, slow):
    marked = [pytest.param(*np.atleast_1d(each), marks=pytest.mark.slow) for each in slow]
    return [*quick, *marked]


@cache
def fitted(features):
    small = SmallModel(tuple(features.split("+")))
    fit = sv.sample(small.build(), 250, chains=24, random_seed=1, progressbar=False)
    return small, fit, *small.weighted_draws(group(fit, "posterior"))


@cache
def short_fit(features):
    return sv.sample(fitted(features)[0].build(), 10, chains=16, random_seed=2, progressbar=False)


def with_impact(small, result):
    posterior = group(result, "posterior")
    impact = posterior["impact"].sel(shock="demand").values
    return np.concatenate([small.coordinates(posterior), impact], axis=-1)


@pytest.mark.parametrize("features", cases([CONJUGATE, INDEPENDENT, "tightness"], ALONE[1:]))
def test_the_reduced_form_is_right(features):
    small, fit, x, weights = fitted(features)
    assert fit["posterior"].attrs["pmsvar_route"].startswith("Gibbs")
    found = chain_moments(small.coordinates(group(fit, "posterior")))
    assert distance(found, estimate(x, weights=weights)) < AGREE


@pytest.mark.parametrize(
    ("features", "method"),
    cases(
        [(CONJUGATE, "accept_reject"), (CONJUGATE, "mcmc"), (INDEPENDENT, "mcmc")],
        [(each, method) for each in ALONE for method in ("auto", "mcmc")],
    ),
)
def test_identify_gets_the_reduced_forms_that_it_needs(features, method, tmp_path):
    small, _, x, weights = fitted(features)
    sv.save(short_fit(features), tmp_path / "fit.nc")
    post = identify(sv.load(tmp_path / "fit.nc"), small.restrictions(), 1500, method=method)
    assert worth(post) >= 1500
    assert post["identification"].attrs["reduced_forms"] == "fresh"
    impact, factor = small.rotated(x)
    reference = estimate(np.hstack([x, impact]), weights=weights * factor)
    values = with_impact(small, post)
    assert distance(estimate(values.reshape(-1, values.shape[-1]), worth(post)), reference) < AGREE
    assert distance(estimate(np.hstack([x, impact]), weights=weights), reference) > 2 * AGREE
    assert sv.audit(post, small.restrictions()).probability["all"] == 1


@pytest.mark.parametrize("features", cases(["tightness"], [CONJUGATE, INDEPENDENT, *ALONE[1:]]))
def test_feedback_updates_a_reduced_form(features):
    small, fit, x, weights = fitted(features)
    found = forecast(fit, 2, sv.Path("output", [LEVEL]), feedback=None, draws=1000, chains=2)
    assert found["predictions"].attrs["feedback"] == 1
    reference = estimate(x, weights=weights * small.density_of_next(x, LEVEL))
    assert distance(chain_moments(small.coordinates(group(found, "posterior"))), reference) < AGREE
    assert distance(estimate(x, weights=weights), reference) > 2 * AGREE


@pytest.mark.parametrize(
    ("features", "method"),
    cases(
        [(INDEPENDENT, "auto"), (CONJUGATE, "mcmc")],
        [(each, "accept_reject") for each in (CONJUGATE, *ALONE)]
        + [(each, "mcmc") for each in ALONE if "cross" not in each],
    ),
)
def test_feedback_updates_a_structural_posterior(features, method):
    small, fit, x, weights = fitted(features)
    post = identify(fit, small.restrictions(), 300)
    options = {"feedback": True, "draws": 1000, "chains": 2, "tune": 12, "method": method}
    found = forecast(post, 2, sv.Path("output", [LEVEL]), **options)
    impact, factor = small.rotated(x)
    weights = weights * factor * small.density_of_next(x, LEVEL)
    reference = estimate(np.hstack([x, impact]), weights=weights)
    assert distance(chain_moments(with_impact(small, found)), reference) < AGREE
    assert sv.audit(found, small.restrictions()).probability["all"] == 1


def test_pairs_that_feedback_cannot_serve_are_refused_by_name():
    small, fit, *_ = fitted(INDEPENDENT)
    post, path = identify(fit, small.restrictions()[:2], 50), sv.Path("output", [LEVEL])
    with pytest.raises(ValueError, match=r"Minnesota\(cross=...\)"):
        forecast(post, 2, path, feedback=True, method="mcmc")
    with pytest.raises(ValueError, match="Student-t errors, conditions on both"):
        forecast(post, 2, [path, sv.ShockPath("demand", [1.0])], feedback=True)


def test_bounds_get_the_reduced_forms_that_they_need():
    small = fitted(CONJUGATE)[0]
    options = {"draws": 80, "random_seed": 1, "progressbar": False}
    response = {"shock": "demand", "variable": "output", "horizon": 0}
    rare = [sv.Bound("demand", "output", lower=1.4)]
    bounds = sv.robust_bounds(short_fit(CONJUGATE), rare, **response, **options)
    posterior = group(bounds, "posterior")
    assert posterior["upper"].size == 80
    # The set is not empty if the residual's own deviation passes the bound, and that is its top.
    x, weights = fitted(CONJUGATE)[2:]
    deviation = small.unpack(x)["chol"][:, 0, 0]
    reference = estimate(deviation, weights=weights * (deviation > 1.4))
    assert distance(chain_moments(posterior["upper"].values), reference) < AGREE


@pytest.mark.parametrize("stack", ["arviz0", pytest.param("arviz1", marks=pytest.mark.slow)])
@pytest.mark.parametrize("version", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_released_file_still_continues_its_chains(stack, version):
    small, _, x, weights = fitted(CONJUGATE)
    fit = sv.load(
        Path(__file__).parents[1] / "results" / "fixtures" / f"format{version}_{stack}_gibbs.nc"
    )
    post = identify(fit, sv.Recursive(), 400)
    posterior = group(post, "posterior")
    np.testing.assert_array_equal(posterior["persistence"], posterior["B"][:, :, 0, 0])
    found = estimate(small.coordinates(posterior).reshape(-1, x.shape[1]), worth(post))
    assert distance(found, estimate(x, weights=weights)) < AGREE
