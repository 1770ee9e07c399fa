"""Ctrl-C ends the running batches, and the call returns what is finished."""

import _thread
import itertools
import threading
import time

import numpy as np
import pytest

import pmsvar as sv
from pmsvar.identification.mcmc.populations import Populations
from tests.helpers import MARKET, identify, worth


class Press:
    """A rule that always holds. Once ``armed``, it presses Ctrl-C and counts later calls."""

    def __init__(self, armed):
        self.armed, self.calls, self.later = armed, itertools.count(), None

    def __call__(self, candidates):
        if self.later is not None:
            self.later += 1
            time.sleep(0.2)  # twice as long as the main thread takes to look up
        elif self.armed(next(self.calls)):
            self.later = 0
            _thread.interrupt_main()
        return np.ones(len(candidates), bool)

    def assert_stopped(self, threads):
        for thread in set(threading.enumerate()) - threads:
            thread.join(5)
        assert self.later < 5


@pytest.mark.parametrize("finished", [0, 1, 3])
def test_mcmc_gives_the_populations_that_are_finished(fit, finished, monkeypatch):
    started, make, threads = [], Populations.__call__, set(threading.enumerate())

    def counted(self, index):
        time.sleep(0.05)  # for the main thread to collect the one before
        started.append(index)
        return make(self, index)

    monkeypatch.setattr(Populations, "__call__", counted)
    press = Press(lambda call: len(started) > finished and call > 20)
    listed = [*MARKET, sv.Custom(press)]
    if finished:
        with pytest.warns(sv.SamplingWarning, match="interrupted"):
            post = identify(fit, listed, 200, method="mcmc", cores=1)
        assert post["posterior"].sizes["chain"] == max(finished - 1, 1)
        assert sv.audit(post, MARKET).probability["all"] == 1
    else:
        with pytest.raises(KeyboardInterrupt):
            identify(fit, listed, 200, method="mcmc", cores=1)
    press.assert_stopped(threads)


def test_draws_survive_an_interrupt_just_after_the_switch_to_mcmc(fit, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(
        "pmsvar.identification.choice.SamplerChoice.__call__", lambda *arguments: True
    )
    monkeypatch.setattr(Populations, "__call__", interrupted)
    with pytest.warns(sv.SamplingWarning, match="interrupted"):
        assert 0 < worth(identify(fit, MARKET, 10_000)) < 10_000


def test_a_long_simulation_of_weights_stops(fit):
    press, threads = Press(lambda call: call == 5), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        identify(fit, [*MARKET, sv.Custom(press, dates="2003-05")], method="accept_reject", cores=1)
    press.assert_stopped(threads)


def test_robust_bounds_give_the_sets_that_are_finished(fit):
    press, threads = Press(lambda call: call == 150), set(threading.enumerate())
    target = {"shock": "demand", "variable": "rate", "horizon": 2, "progressbar": False}
    with pytest.warns(sv.SamplingWarning, match=r"Only \d+ of the 1,000 draws.*interrupted"):
        found = sv.robust_bounds(fit, [*MARKET, sv.Custom(press)], **target, random_seed=1)
    assert (found["posterior"]["lower"] < found["posterior"]["upper"]).all()
    press.assert_stopped(threads)
