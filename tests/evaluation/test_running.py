"""Processes, executors, checkpoints and Ctrl-C."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.evaluation import origin
from pmsvar.evaluation.identity import model_digest
from pmsvar.parallel import sharing
from tests.evaluation.helpers import DATA, assert_same, plain, run
from tests.helpers import group

slow = pytest.mark.slow
forks = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture
def fits(monkeypatch):
    """Count the origins that are sampled in this process."""
    calls = []
    monkeypatch.setattr(origin, "sample", lambda *a, **k: calls.append(1) or sv.sample(*a, **k))
    return calls


def failing(frame):
    return plain(frame) if len(frame) != 58 else 1 / 0


def once_helped(folder, then):
    """Make a build that waits in this process until a helper has built a model."""
    home, mark = os.getpid(), folder / "helped"

    def build(frame):
        if os.getpid() != home and len(frame) > 56:
            mark.touch()
        deadline = time.monotonic() + 90
        while len(frame) > 56 and not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return then(frame)

    return build


@contextmanager
def running_on(kind, monkeypatch):
    if kind in ("fork", "interpreter"):
        monkeypatch.setattr(sharing, "can_fork", lambda: kind == "fork")
        before = set(psutil.Process().children())
        yield {"cores": 2}
        assert set(psutil.Process().children()) <= before
        return
    if kind.startswith("dask"):
        distributed = pytest.importorskip("distributed")
        pool = distributed.Client(
            processes=kind == "dask_processes",
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1" if kind == "dask_processes" else None,
            dashboard_address=None,
        )
    elif kind == "threads":
        pool = ThreadPoolExecutor(2)
    else:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool:
        yield {"executor": pool, "cores": None}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("fork", marks=forks),
        "threads",
        "interpreter",
        *(pytest.param(kind, marks=slow) for kind in ("processes", "dask", "dask_processes")),
    ],
)
def test_draws_warnings_and_errors_are_the_same_anywhere(kind, result, monkeypatch, tmp_path):
    def noisy(frame):
        print("Printing does no harm.")
        if len(frame) == 59:
            raise KeyError("no such vintage")
        warnings.warn(f"Only {len(frame)} rows", sv.SamplingWarning, stacklevel=1)
        return sv.var_model(frame, 1) if len(frame) != 57 or np.log(-1) else None

    build = once_helped(tmp_path, noisy) if kind in ("fork", "interpreter") else noisy
    with running_on(kind, monkeypatch) as options:
        with (
            pytest.raises(sv.BacktestError, match=r"2004-11.*no such vintage") as caught,
            warnings.catch_warnings(record=True, action="always") as log,
        ):
            run(build, **options)
        assert (tmp_path / "helped").exists() == (build is not noisy)
    assert_same(caught.value.finished, result)
    assert [(each.category, str(each.message)) for each in log if "origin" in str(each)] == [
        (
            sv.SamplingWarning,
            "Only 56 rows (At the origins 2004-08 to 2004-10; the details are those of the first.)",
        ),
        (RuntimeWarning, "invalid value encountered in log (At the origin 2004-09.)"),
    ]


def test_a_warning_of_another_thread_is_not_put_down_to_an_origin():
    with ThreadPoolExecutor(1) as other:
        other.submit(int).result()

        def build(frame):
            other.submit(warnings.warn, "Not from the backtest").result()
            return plain(frame)

        with pytest.warns(UserWarning, match="^Not from the backtest$") as log:
            run(build, step=2)
    assert len(log) == 1


@forks
def test_the_origin_of_a_helper_that_dies_is_done_again(result, monkeypatch, tmp_path):
    home = os.getpid()
    build = once_helped(
        tmp_path, lambda frame: plain(frame) if os.getpid() == home else os._exit(1)
    )
    with running_on("fork", monkeypatch) as options, pytest.warns(UserWarning, match="abruptly"):
        assert_same(result, run(build, **options))


def test_a_build_that_cannot_be_pickled_runs_here(result, monkeypatch):
    lock = threading.Lock()
    with (
        running_on("interpreter", monkeypatch) as options,
        pytest.warns(UserWarning, match="cannot be sent.*fewer cores"),
    ):
        assert_same(result, run(lambda frame: lock and plain(frame), **options))


@slow
def test_a_process_that_builds_another_model_is_refused(monkeypatch):
    home = os.getpid()
    with (
        running_on("processes", monkeypatch) as options,
        pytest.raises(sv.BacktestError, match="another model in a new process"),
    ):
        run(lambda frame: sv.var_model(frame, 1 + (os.getpid() == home)), **options)


@slow
@pytest.mark.parametrize("thread", [False, True])
def test_a_script_needs_no_main_guard(thread, tmp_path):
    script = f"""
        import os, sys, threading, time
        import pmsvar as sv
        from pmsvar.parallel.processes import can_fork
        from tests.helpers import simulate
        if {thread}:
            threading.Thread(target=time.sleep, args=[500], daemon=True).start()
        print("started", can_fork() == (sys.platform == "linux" and not {thread}))
        def build(frame):
            open(f"{{os.getpid()}}.pid", "w").close()
            time.sleep(0.5 * (sum(name.endswith("pid") for name in os.listdir()) < 2))
            return sv.var_model(frame, 1)
        sv.backtest(build, simulate(140), "2005-01", 1, cores=2, random_seed=1)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = subprocess.check_output(
        [sys.executable, "script.py"], cwd=tmp_path, env=os.environ | path
    )
    assert done.strip() == b"started True" and len(list(tmp_path.glob("*.pid"))) == 2


@pytest.mark.parametrize("kind", ["alone", "threads", pytest.param("fork", marks=forks)])
def test_ctrl_c_returns_the_finished_origins(kind, result, monkeypatch):
    home = os.getpid()

    def build(frame):
        if len(frame) == 58:
            time.sleep(0.3)
            os.kill(home, signal.SIGINT)
        time.sleep(0.5 * (len(frame) >= 58))
        return plain(frame)

    with (
        running_on("fork" if kind == "alone" else kind, monkeypatch) as options,
        pytest.warns(sv.SamplingWarning, match="interrupted after [123] of 4 origins"),
    ):
        assert_same(run(build, **({} if kind == "alone" else options)), result)


def test_an_origin_whose_sampler_swallows_ctrl_c_is_dropped(monkeypatch, fits):
    def sample(model, draws, **options):
        fits.append(1)
        return sv.sample(model, draws if len(fits) < 3 else 7, **options)

    monkeypatch.setattr(origin, "sample", sample)
    with pytest.warns(sv.SamplingWarning, match="interrupted after 2 of 4"):
        run()


def test_a_mended_build_goes_on_from_the_checkpoint(result, fits, tmp_path):
    file = tmp_path / "run.db"
    with pytest.raises(sv.BacktestError, match=r"2004-08 to 2004-09 .* and in the checkpoint"):
        run(failing, checkpoint=file)
    for start in ("2004-08", "2004-10"):  # with and without origins in common
        with pytest.raises(sv.BacktestError, match="another model") as caught:
            run(lambda frame: sv.var_model(frame, 2), start=start, checkpoint=file)
        assert caught.value.finished is None
    assert len(fits) == 2
    assert_same(result, run(checkpoint=file, random_seed=None))
    assert_same(result, run(checkpoint=file, progressbar=True))
    assert len(fits) == 4


def test_a_checkpoint_keeps_warnings_and_refuses_another_run(tmp_path):
    def build(frame):
        return sv.var_model(frame, 1, volatility={"2004-08": 2})

    options = {"build": build, "step": 9, "checkpoint": tmp_path / "run.db"}
    for _ in range(2):
        with pytest.warns(UserWarning, match="back to 1.*origin 2004-08"):
            assert group(run(**options), "scores").attrs["draws"] == 200
    revised = DATA.replace(DATA.iloc[-3, 0], 0)
    for change in (
        {"horizon": 3},
        {"draws": 400},
        {"window": 30},
        {"random_seed": 2},
        {"volatility": 2},
        {"data": revised},
        {"data": DATA.rename(columns=str.upper)},
    ):
        with pytest.raises(ValueError, match="another run"):
            run(**options | change)


def _custom(spread):
    logp = lambda value: -((value / spread) ** 2)  # noqa: E731
    return {"prior": sv.Minnesota(pm.math.exp(pm.CustomDist("t", logp=logp)))}


def _potential(weight):
    pm.Potential("belief", -weight * (tightness := pm.Gamma("t", 4, 8)))
    return {"prior": sv.Minnesota(tightness)}


CHANGES = {
    "tightness": lambda k: {"prior": sv.Minnesota(0.2 + 1e-5 * k)},
    "df": lambda k: {"errors": sv.StudentT(5 + k)},
}
SLOW_CHANGES = {
    "step": lambda k: {"volatility": sv.CommonVolatility(step=0.2 + k)},
    "hyperprior": lambda k: {"prior": sv.Minnesota(pm.Gamma("t", 4, 8 + k))},
    "cross": lambda k: {"prior": sv.Minnesota(cross=0.5 + k / 4)},
    "improper": lambda k: {"prior": [sv.Flat(), sv.Jeffreys()][k]},
    "family": lambda k: {"prior": sv.Minnesota([pm.Gamma, pm.InverseGamma][k]("t", 4, 8))},
    "custom_density": lambda k: _custom(1 + k),
    "potential": _potential,
    "data_container": lambda k: {"prior": sv.Minnesota(pm.Data("t", 0.2 + k))},
    "known_scale": lambda k: {"volatility": {"2003-01": 2 + k}},
    "regimes": lambda k: {"volatility": sv.Regimes(f"2003-0{1 + k}")},
    "by_shock": lambda k: {"errors": sv.StudentT(by_shock=bool(k))},
    "shock_paths": lambda k: {"volatility": sv.ShockVolatility(0.8 + k / 10)},
    "exog": lambda k: {"exog": pd.Series(np.arange(60.0) ** (1 + k), DATA.index)},
    "hole": lambda k: {"data": DATA.replace(DATA.iloc[-1 - k, 0], np.nan), "missing": "impute"},
    "coefficients": lambda k: {"coefficients": pm.Normal("b", 0, 1 + k, shape=(3, 2))},
    "block": lambda k: {"exogenous_block": ["output", "prices"][k]},
    "steady_state": lambda k: {
        "steady_state": {"output": 1 + k},
        "prior": sv.Minnesota(own_lag_mean=0.5),
    },
    "aggregated": lambda k: {
        "data": DATA.assign(prices=DATA["prices"].where(DATA.index.month % 3 == 0)),
        "aggregated": {"prices": ["mean", "sum"][k]},
    },
    "sign": lambda k: {"restrictions": [sv.Sign("a", "output", "+", horizons=range(1 + k))]},
}


@pytest.mark.parametrize("name", [*CHANGES, *(pytest.param(k, marks=slow) for k in SLOW_CHANGES)])
def test_a_digest_tells_models_apart(name):
    def digest(k):
        with pm.Model():
            options = {"data": DATA, "lags": 1} | (CHANGES | SLOW_CHANGES)[name](k)
            model = (sv.svar_model if "restrictions" in options else sv.var_model)(**options)
        return model_digest(model)

    assert digest(0) == digest(0) != digest(1)
