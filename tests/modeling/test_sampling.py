"""What `sample` does with its arguments, and with Ctrl-C."""

import signal
import threading
import time
import warnings

import numpy as np
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.kernels.regression.conjugate import Conjugate
from tests.helpers import MARKET, flat, identify, simulate
from tests.modeling.helpers import QUIET

DATA = simulate(40, n=2)
HOLED = DATA.assign(prices=DATA.prices.mask(np.arange(40) == 9))
MODELS = {
    "exact": lambda: sv.var_model(DATA, 1),
    "gibbs": lambda: sv.var_model(HOLED, 1, missing="impute"),
    "structural": lambda: sv.svar_model(DATA, 1, MARKET),
}


@pytest.mark.parametrize("route", MODELS)
def test_arguments_that_only_nuts_could_use_are_named(route, capfd):
    model = MODELS[route]()
    for name, value in {
        "target_accept": 0.95,
        "initvals": {"B": np.zeros((3, 2))},
        "nuts_sampler": "nutpie",
        "callback": print,
    }.items():
        with pytest.warns(UserWarning, match=f"made no use of '{name}'"):
            sv.sample(model, 4, tune=1, progressbar=False, **{name: value})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        sv.sample(model, 4, tune=1, cores=1, quiet=True, step=None, discard_tuned_samples=True)
    assert capfd.readouterr().err == ""


def test_var_names_chooses_among_the_deterministics():
    with sv.var_model(DATA, 1) as model:
        for k, name in enumerate(["first", "second"]):
            pm.Deterministic(name, model["B"][k, k])
    fit = sv.sample(model, 3, var_names=["B", "Sigma", "second"])
    assert set(fit["posterior"].data_vars) == {"B", "Sigma", "second"}
    np.testing.assert_array_equal(fit["posterior"]["second"], fit["posterior"]["B"][:, :, 1, 1])
    with pytest.warns(UserWarning, match="leaves out 'Sigma'"):
        sv.sample(model, 3, var_names=["B"])
    with pytest.warns(UserWarning, match="no use of 'third' in var_names"):
        sv.sample(model, 3, var_names=["B", "Sigma", "third"])


def test_a_structural_result_has_its_log_likelihood():
    post = sv.sample(MODELS["structural"](), 5, idata_kwargs={"log_likelihood": True}, **QUIET)
    shocks, impact = flat(sv.shocks(post)), flat(post["posterior"]["impact"])
    expected = -(shocks**2).sum(axis=2) / 2 - np.linalg.slogdet(2 * np.pi * impact)[1][:, None]
    np.testing.assert_allclose(flat(post["log_likelihood"]["y"]), expected + np.log(2 * np.pi))


def press():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.fixture
def press_at_draw(monkeypatch):
    """Press Ctrl-C at the given call for conjugate draws or for a sweep, and list the calls."""

    def arrange(number, owner=Conjugate, name="draw"):
        original, calls = getattr(owner, name), []

        def draw(*arguments):
            calls.append(name)
            if len(calls) == number:
                press()
                time.sleep(0.05)
            return original(*arguments)

        monkeypatch.setattr(owner, name, draw)
        return calls

    return arrange


def interrupted(model, draws, **options):
    with pytest.warns(sv.SamplingWarning) as caught:
        fit = sv.sample(model, draws, **QUIET | options)
    assert any("were finished" in str(each.message) for each in caught)
    assert 0 < fit["posterior"]["B"].size < 4 * draws * 6
    assert all(np.isfinite(each).all() for each in fit["posterior"].data_vars.values())
    return fit


def test_interrupted_exact_draws_are_the_first_of_a_full_run(press_at_draw, monkeypatch):
    monkeypatch.setattr("pmsvar.modeling.samplers.collapsed._CHUNK", 600)
    model = MODELS["exact"]()
    full = sv.sample(model, 1000, **QUIET)
    press_at_draw(3)
    fit = interrupted(model, 1000)
    np.testing.assert_array_equal(flat(fit["posterior"]["B"]), flat(full["posterior"]["B"])[:200])


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("structural", [False, True])
def test_the_gibbs_sampler_stops_within_its_chains(press_at_draw, cores, structural):
    model = sv.svar_model(HOLED, 1, MARKET, missing="impute") if structural else MODELS["gibbs"]()
    calls = press_at_draw(100, GibbsSampler, "sweep")
    fit = interrupted(model, 10**6, tune=10, cores=cores)
    assert len(calls) < 5000
    post = fit if structural else identify(fit, MARKET, 3)
    assert sv.audit(post, MARKET).probability["all"] == 1


def test_an_interrupt_before_any_draw_is_raised(press_at_draw):
    model, handler = MODELS["gibbs"](), signal.getsignal(signal.SIGINT)
    press_at_draw(5, GibbsSampler, "sweep")
    with pytest.raises(KeyboardInterrupt):
        sv.sample(model, **QUIET)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("by_nuts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_draws_given_hyperparameters_stop(press_at_draw, by_nuts):
    with hierarchical() as model:
        pm.Deterministic("own", model["B"][0, 0])
    press_at_draw(*(42,) if by_nuts else (11, GibbsSampler, "sweep"))
    options = {"nuts_sampler": "pymc", "cores": 1} if by_nuts else {}
    posterior = interrupted(model, 100, tune=1, **options)["posterior"]
    assert posterior["own"].shape == (4, 10)
    np.testing.assert_array_equal(posterior["own"], posterior["B"][:, :, 0, 0])


def hierarchical():
    with pm.Model() as model:
        sv.var_model(DATA, 1, prior=sv.Minnesota(pm.Gamma("tightness", 2, 5)))
    return model


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_pymc_s_sampler_does_not_go_on_with_the_next_chain(cores):
    calls = []

    def callback(trace, draw):
        calls.append(draw.chain)
        if len(calls) == 150:
            press()

    fit = interrupted(hierarchical(), 5000, tune=30, cores=cores, callback=callback)
    assert len(calls) < 160
    assert fit["sample_stats"]["diverging"].shape == fit["posterior"]["tightness"].shape


@pytest.mark.slow
def test_nutpie_s_unfinished_draws_are_cut_off(monkeypatch):
    nutpie = pytest.importorskip("nutpie")
    original = nutpie.sample

    def sample(*args, **kwargs):
        threading.Timer(2, press).start()
        return original(*args, **kwargs)

    monkeypatch.setattr(nutpie, "sample", sample)
    fit = interrupted(hierarchical(), 10**6, tune=50, nuts_sampler="nutpie")
    assert fit["sample_stats"]["diverging"].shape == fit["posterior"]["tightness"].shape
