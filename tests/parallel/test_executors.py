"""The seed alone fixes a result: on a cluster, with a worker killed, and after a kill."""

import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pmsvar as sv
from models import innovation_powered
from tests.helpers import MARKET, flat, group, identify

NARRATIVE = [*MARKET, sv.Contribution("demand", "output", "2006-03", "most_important")]


def assert_same(first, second, name="posterior"):
    xr.testing.assert_identical(group(first, name), group(second, name))


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_everything_on_a_cluster_with_a_worker_killed_in_mid_run(fit, client, tmp_path):
    marker, home = tmp_path / "killed", os.getpid()

    def kill_once(candidates):
        if os.getpid() != home:
            try:
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return np.ones(len(candidates), bool)

    lethal = [*NARRATIVE, sv.Custom(kill_once)]
    assert_same(identify(fit, lethal, 3000, executor=client), identify(fit, lethal, 3000))
    assert marker.exists()

    post = identify(fit, NARRATIVE, 100, method="mcmc")
    assert_same(identify(fit, NARRATIVE, 100, method="mcmc", executor=client), post)
    quiet = {"random_seed": 1, "progressbar": False}
    target = {"shock": "demand", "variable": "rate", "horizon": 2, "draws": 8} | quiet
    assert_same(
        *(sv.robust_bounds(fit, MARKET[:1], **target, executor=each) for each in (client, None))
    )
    for options in ({"feedback": False}, {"draws": 5, "tune": 2}):
        both = [
            sv.forecast(
                post, 2, conditions=sv.Path("rate", [1.0]), executor=each, **options, **quiet
            )
            for each in (client, None)
        ]
        assert_same(*both, "predictions")


@pytest.mark.slow
def test_the_simulation_study_on_a_cluster(client):
    assert innovation_powered.simulation(2, client).equals(innovation_powered.simulation(2))


def batches(path):
    try:
        with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as connection:
            return connection.execute("SELECT count(*) FROM batch").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


SCRIPT = """
import sys, time, pmsvar as sv
from pmsvar.parallel.checkpoint import Checkpoint
write = Checkpoint.write
Checkpoint.write = lambda *arguments: (write(*arguments), time.sleep(0.5))
fit, post, file, method = sys.argv[1:]
sv.identify(sv.load(fit), sv.restrictions_of(sv.load(post)), checkpoint=file, method=method,
random_seed=1)
"""


@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
def test_a_killed_run_resumes_with_the_result_of_an_uninterrupted_one(fit, tmp_path, method):
    whole, file = identify(fit, NARRATIVE, method=method), tmp_path / "run.checkpoint"
    saved = [sv.save(each, tmp_path / f"{k}.nc") for k, each in enumerate([fit, whole])]
    with subprocess.Popen([sys.executable, "-c", SCRIPT, *saved, file, method]) as process:
        while batches(file) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    before = batches(file)
    resumed = identify(fit, NARRATIVE, random_seed=None, method=method, checkpoint=file)
    assert 2 <= before < batches(file)
    assert_same(resumed, whole)
    assert_same(resumed, whole, "identification")


def test_a_finished_checkpoint_answers_without_sampling(fit, post, tmp_path, monkeypatch):
    options = {
        "conditions": sv.Path("rate", [1.0]),
        "draws": 3,
        "tune": 1,
        "checkpoint": tmp_path / "a",
        "progressbar": False,
    }
    first = sv.forecast(post, 2, **options)
    monkeypatch.setattr("pmsvar.scenarios.feedback.Gibbs.__call__", None)
    assert_same(first, sv.forecast(post, 2, **options), "predictions")


def test_another_run_s_checkpoint_and_foreign_files_are_refused_and_kept(fit, tmp_path):
    identify(fit, MARKET, 50, checkpoint=tmp_path / "run")
    (tmp_path / "notes").write_text("my notes " * 100)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for restrictions, seed, name, message in [
        (NARRATIVE, 1, "run", "another run"),
        (MARKET, 2, "run", "another run"),
        (MARKET, 1, "notes", "not a pmsvar checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            identify(fit, restrictions, 50, seed, checkpoint=tmp_path / name)
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}


def test_outputs_that_cannot_fit_are_refused_and_can_be_had_in_chunks(fit, post, monkeypatch):
    for request in (
        lambda: sv.irf(post, 10**10),
        lambda: sv.forecast(post, 10**10),
        lambda: identify(fit, MARKET, 10**12),
    ):
        with pytest.raises(MemoryError, match=r"would take [\d,.]+ GB"):
            request()
    whole = sv.historical_decomposition(post, extend_inferencedata=False)
    monkeypatch.setenv("PMSVAR_MEMORY_GB", str(whole.nbytes / 2e9))
    with pytest.raises(MemoryError, match=r"sv\.chunks"):
        sv.historical_decomposition(post)
    pieces = [sv.historical_decomposition(piece) for piece in sv.chunks(post, 30)]
    np.testing.assert_allclose(np.concatenate(pieces, axis=1), whole)
    chosen = sv.historical_decomposition(post, variable="rate", shock=["baseline", "supply"])
    np.testing.assert_allclose(
        flat(chosen), flat(whole.sel(series=["rate"], shock=["baseline", "supply"]))
    )


def test_robust_bounds_go_on_from_a_shorter_run(fit, tmp_path):
    target = {
        "shock": "demand",
        "variable": "rate",
        "horizon": 2,
        "random_seed": 1,
        "progressbar": False,
    }
    sv.robust_bounds(fit, MARKET[:1], draws=5, checkpoint=tmp_path / "run", **target)
    assert batches(tmp_path / "run") == 5
    resumed = sv.robust_bounds(fit, MARKET[:1], draws=8, checkpoint=tmp_path / "run", **target)
    assert_same(resumed, sv.robust_bounds(fit, MARKET[:1], draws=8, **target))
