import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.results.bridge import smallest_ess
from tests.helpers import (
    AGREE,
    MARKET,
    distance,
    estimate,
    flat,
    group,
    identify,
    replace,
    simulate,
    worth,
)
from tests.scenarios.helpers import forecast

PATH = sv.Path("output", [3.0, 3.5])
NARRATIVE = [
    sv.ShockSign("demand", "2001-02", "+"),
    sv.Contribution("demand", "output", "2001-02", "most_important"),
]
LISTS = {
    "reduced form": None,
    "signs": MARKET,
    "narrative": MARKET + NARRATIVE,
    "zero": [sv.Zero("demand", "prices", 1), sv.Sign("demand", "output", "+")],
}


def small_fit(holes, draws):
    data = simulate(24, n=2)
    if holes:
        data.iloc[[13, 22, 23], 1] = np.nan
    prior = sv.Minnesota(own_lag_mean=0.5, df=8)
    model = sv.var_model(data, 1, prior=prior, missing="impute")
    return sv.sample(model, draws, random_seed=1, progressbar=False), data


def predictive_density(post):
    """The density of the path under each draw, from the VAR(1) written out."""
    B, Sigma = (flat(post["posterior"][name]) for name in ("B", "Sigma"))
    A, last = B[:, :2], flat(sv.imputed(post))[:, -1]
    first = np.einsum("di,dij->dj", last, A) + B[:, 2]
    second = np.einsum("di,di->d", first, A[:, :, 0]) + B[:, 2, 0]
    slope = np.einsum("di,di->d", Sigma[:, 0], A[:, :, 0]) / Sigma[:, 0, 0]
    variance = Sigma[:, 0, 0] * (1 - slope**2) + np.einsum(
        "di,dij,dj->d", A[:, :, 0], Sigma, A[:, :, 0]
    )
    density = stats.norm.pdf(3.0, first[:, 0], np.sqrt(Sigma[:, 0, 0]))
    return density * stats.norm.pdf(3.5, second + slope * (3.0 - first[:, 0]), np.sqrt(variance))


def summaries(result):
    posterior = group(result, "posterior")
    parts = [posterior["B"], posterior["Sigma"], result["predictions"]["y"][..., 1]]
    parts += [posterior["impact"][..., 0]] if "impact" in posterior else []
    parts += [posterior["y_missing"]] if "y_missing" in posterior else []
    return np.concatenate([each.values.reshape(*each.shape[:2], -1) for each in parts], axis=2)


@pytest.mark.parametrize(
    ("name", "holes", "method"),
    [
        ("reduced form", False, "auto"),
        ("reduced form", True, "auto"),
        ("signs", False, "accept_reject"),
        ("narrative", True, "accept_reject"),
        ("zero", False, "accept_reject"),
        pytest.param("narrative", True, "mcmc", marks=pytest.mark.slow),
        ("zero", False, "mcmc"),
    ],
)
def test_gibbs_agrees_with_reweighing_by_the_predictive_density(name, holes, method):
    post = small_fit(holes, 2500 if holes else 10_000)[0]
    size = smallest_ess(group(post, "posterior"))
    if LISTS[name]:
        post = identify(post, LISTS[name], 20_000, method="mcmc" if holes else "accept_reject")
        size = worth(post)
    plain = summaries(forecast(post, 2, PATH)).reshape(flat(post["posterior"]["B"]).shape[0], -1)
    reference = estimate(plain, size, predictive_density(post))
    found = forecast(post, 2, PATH, feedback=True, draws=500, method=method, cores=1)
    assert (method if LISTS[name] else "exact") in found["predictions"].attrs["sampler"]
    values = summaries(found)
    gibbs = estimate(
        values.reshape(2000, -1), smallest_ess(xr.Dataset({"x": (("chain", "draw", "k"), values)}))
    )
    assert distance(gibbs, reference) < AGREE
    assert distance(gibbs, estimate(plain, size)) > 2 * AGREE  # the feedback matters here
    assert az.rhat(found, var_names=["B"])["B"].max() < 1.05
    if LISTS[name]:
        assert sv.audit(found, LISTS[name]).probability["all"] == 1


def test_a_structural_scenario_follows_algorithm_1_with_either_step():
    post = identify(small_fit(False, 10)[0], [*MARKET, sv.Bound("demand", "output", lower=0.5)])
    both = []
    for method in ("accept_reject", "mcmc"):
        found = forecast(post, 2, PATH, driving="demand", feedback=True, draws=500, method=method)
        values = summaries(found)
        both.append(
            estimate(
                values.reshape(2000, -1),
                smallest_ess(xr.Dataset({"x": (("chain", "draw", "k"), values)})),
            )
        )
        assert (
            stats.kstest(
                found["predictions"]["shocks"].sel(shock="supply").values.ravel(), "norm"
            ).pvalue
            > 1e-3
        )
    assert distance(*both) < AGREE


def test_it_is_the_default_where_it_can_be_and_the_result_says_so(fit, tmp_path):
    def used(post, *conditions, **options):
        found = forecast(post, 2, *conditions, feedback=None, **options)["predictions"]
        return found.attrs["feedback"], found.attrs["sampler"]

    post = identify(fit, MARKET, 40)
    assert used(sv.load(sv.save(post, tmp_path / "post.nc")), PATH)[0] == 1
    rule = [*MARKET, sv.Custom(lambda c: c.impact.sel(variable="rate", shock="demand") > 0)]
    ruled = identify(fit, rule, 16)
    assert used(ruled, PATH, restrictions=rule, tune=1)[0] == 1
    for result, options, reason in [
        (post, {"origin": "2005-01"}, "origin lies inside"),
        (replace(post, conjugate=None), {}, "no conjugate prior"),
        (ruled, {}, "Custom"),
    ]:
        assert reason in used(result, PATH, **options)[1]
        with pytest.raises(ValueError, match=reason):
            forecast(result, 2, PATH, feedback=True, **options)
    assert "selected" in used(post.sel(draw=slice(0, 4)), PATH)[1]
    assert used(post) == (0, "one future for each draw: there are no conditions")
    with pytest.raises(ValueError, match="very list"):
        used(ruled, PATH, restrictions=MARKET)


@pytest.mark.parametrize("feedback", [False, True])
def test_the_seed_alone_fixes_the_draws(post, feedback):
    options = {"feedback": feedback, "tune": 2 if feedback else None}
    first, second = (forecast(post, 2, PATH, cores=k, **options) for k in (1, 3))
    xr.testing.assert_identical(group(first, "predictions"), group(second, "predictions"))


def test_absurd_futures_do_not_carry_the_parameters_away(fit):
    post = identify(
        fit, [sv.Bound("a", "rate", 0.01, 0.02), sv.Bound("a", "rate", 0.1, horizons=1)], 200
    )
    with pytest.warns(sv.SamplingWarning, match="In all of the draws .* over 50 standard"):
        found = forecast(post, 8, sv.Path("rate", [9.0] * 8), driving="a", feedback=True, tune=2)
    before, after = (estimate(flat(each["posterior"]["Sigma"])) for each in (post, found))
    assert distance(before, after) < AGREE
