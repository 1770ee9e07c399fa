"""One short pass through each dependency, for the lowest versions and the newest Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmsvar as sv
from tests.helpers import MARKET, group, identify, simulate

DATA = simulate(60, n=2)


@pytest.mark.slow
def test_from_a_workbook_to_figures_and_files(tmp_path):
    DATA.set_axis(DATA.index.astype(str)).rename_axis("date").to_excel(tmp_path / "data.xlsx")
    data = sv.read_table(tmp_path / "data.xlsx")
    np.testing.assert_allclose(data, DATA)
    model = sv.with_data(sv.var_model(DATA[:30], 2, prior=sv.Minnesota()).copy(), data)
    fit = sv.sample(model, 100, random_seed=1)
    assert len(az.summary(fit)) == 14
    restrictions = [*MARKET, sv.ShockSign("demand", "2002-01", "+")]
    post = sv.load(sv.save(identify(fit, restrictions, 100), tmp_path / "post.nc"))
    assert sv.audit(post, restrictions).probability["all"] == 1
    assert (sv.bands(sv.irf(post, 4).sel(horizon=0, shock="demand"))["lower"] > 0).all()
    sv.write_table(sv.tidy(sv.fevd(post, 4)), tmp_path / "shares.csv")
    assert pd.read_csv(tmp_path / "shares.csv")["median"].between(0, 1).all()
    path = sv.Path("output", [1.0])
    future = sv.forecast(post, 2, conditions=path, feedback=False, progressbar=False, random_seed=1)
    np.testing.assert_allclose(future["predictions"]["y"].sel(variable="output", horizon=1), 1)
    assert len(az.summary(future, group="predictions", kind="stats")) > 8
    for figure in (sv.plot_irf(post, 4), sv.plot_forecast(future)):
        figure.savefig(tmp_path / "figure.png")
        assert (tmp_path / "figure.png").stat().st_size > 1000


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, "nutpie"])
def test_a_hyperparameter_is_sampled(sampler):
    with pm.Model() as model:
        sv.var_model(DATA, 1, prior=sv.Minnesota(pm.Gamma("tightness", mu=0.3, sigma=0.2)))
    options = {"nuts_sampler": sampler, "cores": 1, "progressbar": False}
    fit = sv.sample(model, 200, tune=200, chains=2, random_seed=1, **options)
    grid = np.linspace(0.02, 1.5, 38)
    models = [sv.var_model(DATA, 1, prior=sv.Minnesota(each)) for each in grid]
    logs = [sv.log_marginal_likelihood(each) for each in models]
    weights = np.exp(logs - np.max(logs)) * grid**1.25 * np.exp(-7.5 * grid)
    draws = group(fit, "posterior")["tightness"].values
    error = az.mcse(draws, method="mean")
    assert abs(draws.mean() - np.average(grid, weights=weights)) < 4 * error


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the home is faked through $HOME")
def test_a_read_only_installation_runs_without_a_home(tmp_path):
    """Root ignores permissions, so plain files stand where the folders would have to be made."""
    source = Path(sv.__file__).parent
    copy = shutil.copytree(
        source, tmp_path / "pmsvar", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *(each for each in copy.rglob("*") if each.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    DATA.to_csv(tmp_path / "data.csv")
    script = """
import pmsvar as sv, pytensor.tensor as pt
fit = sv.sample(sv.var_model(sv.read_table("data.csv"), 1), 20, random_seed=1)
post = sv.identify(fit, sv.Sign("demand", "output", "+"), draws=20, random_seed=1)
sv.plot_irf(post, 2).savefig("responses.png")
print(sv.__file__, (pt.dscalar("x") + 1).eval({"x": 1}))
"""
    settings = ("NUMBA_", "XDG_", "MPLCONFIGDIR", "PYTENSOR", "PYTHONPATH")
    env = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
    env["HOME"] = str(tmp_path / "home")
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, cwd=tmp_path, env=env, text=True, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split()[-2:] == [str(copy / "__init__.py"), "2.0"]
    assert (tmp_path / "responses.png").is_file()
