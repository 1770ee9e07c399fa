"""Ctrl-C answers at once, with the draws that are finished."""

import _thread
import itertools
import time

import numpy as np
import pytest

import pmsvar as sv
from pmsvar.scenarios.solver import Solver
from tests.helpers import MARKET, flat, identify
from tests.scenarios.helpers import fat_tailed, forecast

PATH, FLOOR = sv.Path("rate", [1.0, 1.0]), sv.Range("output", lower=1)


@pytest.fixture
def interrupted(monkeypatch):
    """Forecast with a Ctrl-C in the solver's given call, after which each call is slow."""

    def run(call, *arguments, **options):
        calls, pressed, draw = itertools.count(1), [], Solver.draw

        def watched(solver, rng, **options):
            if (count := next(calls)) == call:
                time.sleep(0.1)  # for the main thread to collect what is finished
                pressed.append(time.monotonic())
                _thread.interrupt_main()
            time.sleep(0.15 * (call <= count < call + 2))
            return draw(solver, rng, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Solver, "draw", watched)
            found = forecast(*arguments, cores=1, **options)
        assert next(calls) < call + 8
        assert time.monotonic() - pressed[0] < 2
        return found

    return run


@pytest.mark.parametrize("fat_tails", [False, True])
def test_without_feedback_the_first_draws_come_back(fit, interrupted, tmp_path, fat_tails):
    fit = fit.isel(draw=slice(200))
    scenario = (fat_tailed(fit, 5), 2, PATH) if fat_tails else (fit, 2, FLOOR)
    whole = forecast(*scenario)
    with pytest.warns(sv.SamplingWarning, match="interrupted after 384 of 800 draws"):
        found = interrupted(4, *scenario, checkpoint=tmp_path / "run")
    for group, name in [("predictions", "y"), ("posterior", "B")]:
        np.testing.assert_array_equal(flat(found[group][name]), flat(whole[group][name])[:384])
    assert "interrupted" in str(sv.summary(sv.load(sv.save(found, tmp_path / "part.nc"))))
    resumed = forecast(*scenario, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed["predictions"]["y"], whole["predictions"]["y"])


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
@pytest.mark.parametrize("shocks", [[], [sv.ShockPath("demand", [0.5])]], ids=["path", "mixed"])
def test_with_feedback_an_unfinished_chain_gives_what_it_has(fit, interrupted, method, shocks):
    post, options = identify(fit, MARKET, 40), {"draws": 100_000, "tune": 1, "method": method}
    with pytest.warns(sv.SamplingWarning, match=r"interrupted after \d+ of 400,000 draws"):
        found = interrupted(8, post, 2, PATH, *shocks, feedback=True, **options)
    y = found["predictions"]["y"]
    assert y.shape[:2] == found["posterior"]["B"].shape[:2] >= (1, 20)
    assert (y.sel(variable="rate") == 1).all()
    assert sv.audit(found, MARKET).probability["all"] == 1


def test_with_nothing_finished_the_interrupt_goes_through(fit, interrupted):
    with pytest.raises(KeyboardInterrupt):
        interrupted(3, fit, 2, PATH, feedback=True, tune=10**6)


def test_at_the_very_end_nothing_is_lost(fit, interrupted):
    with pytest.warns(sv.SamplingWarning, match="All its draws are finished"):
        found = interrupted(2, fit, 2, PATH)
    np.testing.assert_array_equal(
        found["predictions"]["y"], forecast(fit, 2, PATH)["predictions"]["y"]
    )
