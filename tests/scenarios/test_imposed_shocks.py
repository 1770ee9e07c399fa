"""Shocks that the user sets are no evidence about the parameters."""

import numpy as np
import pytest
import xarray as xr

import pmsvar as sv
from tests.helpers import AGREE, MARKET, distance, estimate, flat, group, identify, simulate
from tests.scenarios.helpers import forecast

LARGE = sv.ShockPath("demand", [3.0] * 8)


@pytest.fixture(scope="module")
def short():
    model = sv.var_model(simulate(30, n=2), 1, prior=sv.Minnesota(own_lag_mean=0.5))
    restrictions = [*MARKET, sv.Bound("demand", "output", lower=0.5)]
    return identify(sv.sample(model, 10, random_seed=1), restrictions, 1000)


@pytest.mark.parametrize("feedback", [None, True])
@pytest.mark.parametrize(
    ("conditions", "options"),
    [
        ([LARGE], {}),
        ([LARGE], {"uncertainty": "mean_only"}),
        ([], {"driving": "demand", "background": "zero"}),
    ],
)
def test_conditions_on_shocks_alone_keep_the_draws(short, conditions, options, feedback):
    found, plain = (
        forecast(short, 8, *conditions, feedback=f, **options) for f in (feedback, False)
    )
    xr.testing.assert_identical(group(found, "posterior"), group(short, "posterior"))
    np.testing.assert_array_equal(found["predictions"]["y"], plain["predictions"]["y"])
    assert "shocks alone" in found["predictions"].attrs["sampler"]


def test_fresh_draws_under_imposed_shocks_are_from_the_same_posterior(short):
    options = {"driving": "demand", "background": "zero", "feedback": None}
    found = forecast(short, 8, LARGE, draws=500, chains=1, tune=5, **options)
    assert found["predictions"]["y"].shape[:2] == (1, 500)
    # A future of 8 steps beside 29 observations makes neighbours correlate by about 8/37.
    after = estimate(flat(found["posterior"]["Sigma"]), 300)
    assert distance(after, estimate(flat(short["posterior"]["Sigma"]))) < AGREE


@pytest.mark.parametrize("options", [{"uncertainty": "mean_only"}, {"driving": "demand"}], ids=str)
def test_a_later_shock_path_adds_nothing_to_what_a_path_says(short, options):
    path, later = sv.Path("output", [2.0]), sv.ShockPath("supply", [np.nan] + [60.0] * 3)
    options = options | {"feedback": True, "draws": 500, "chains": 1, "tune": 5}
    both = (forecast(short, 4, *each, **options) for each in ([path], [path, later]))
    assert distance(*(estimate(flat(f["posterior"]["Sigma"]), 350) for f in both)) < AGREE


def test_conditions_that_few_parameters_fit_warn(short):
    floor = sv.Range("output", lower=0)
    with pytest.warns(sv.SamplingWarning, match="worth only"):
        found = forecast(
            short,
            4,
            sv.ShockPath("demand", [-30.0] * 4),
            floor,
            feedback=True,
            draws=40,
            chains=1,
            tune=0,
        )
    assert found["predictions"]["y"].sel(variable="output").min() >= 0


@pytest.mark.parametrize("options", [{"uncertainty": "mean_only"}, {"driving": "demand"}], ids=str)
def test_a_scenario_that_rests_on_its_feedback_warns(short, options):
    path = sv.Path("output", [8.0, 8.0, 8.0, np.nan])
    with pytest.warns(UserWarning, match="Feedback moves the median of .* feedback=False"):
        forecast(short, 8, path, feedback=True, draws=250, chains=1, **options)
