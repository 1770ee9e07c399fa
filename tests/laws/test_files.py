"""Every result survives a save and a load whole, and any damage to its file is refused."""

import io
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import identify
from tests.laws.economies import LIKELIHOODS, PRIORS, RESTRICTIONS, Economy, seeds

# The subject here is the files, so the runs are far too short for their diagnostics.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_whole(result, path):
    before, after = groups_of(result), groups_of(sv.load(sv.save(result, path)))
    assert set(before) == set(after) == set(groups_of(az.from_netcdf(path)))
    for name, group in before.items():
        xr.testing.assert_identical(group, after[name])
        for key, variable in group.variables.items():
            assert variable.dtype == after[name][key].dtype or variable.dtype.kind in "OU"


@seeds(1, 20)
def test_fits_and_posteriors_come_back_whole(economy, seed, tmp_path):
    prior, likelihood, kind = (
        list(each)[seed % len(each)] for each in (PRIORS, LIKELIHOODS, RESTRICTIONS)
    )
    fit = economy.fit(prior, likelihood, draws=20)
    post = identify(fit, economy.restrictions(kind), 20)
    sv.irf(post, 2), sv.shocks(post), sv.historical_decomposition(post)
    assert_whole(fit, tmp_path / "fit.nc")
    assert_whole(post, tmp_path / "post.nc")


def _instrumented(e):
    noise, hidden = e.rng("z").standard_normal(e.rows), e.rng("seen").uniform(size=e.rows) < 0.5
    return e.data.assign(z=np.where(hidden, np.nan, e.data["a"] + noise))


def _posterior(e):
    return identify(e.fit(draws=20), e.restrictions(), 40)


def _scenario(e):
    conditions = sv.Path("a", [1.0])
    return sv.forecast(_posterior(e), 30, conditions=conditions, feedback=False, progressbar=False)


KINDS = {
    "forecast": _scenario,
    "prior": lambda e: sv.identify_prior(_posterior(e), draws=20, random_seed=1),
    "bounds": lambda e: sv.robust_bounds(
        e.fit(),
        e.restrictions(),
        shock="first",
        variable="b",
        horizon=1,
        draws=3,
        progressbar=False,
    ),
    "projection": lambda e: sv.local_projection(
        _instrumented(e), "b", "a", "z", horizons=1, lags=1
    ),
    "powered": lambda e: sv.innovation_powered(_instrumented(e), "b", "a", "z", horizons=1, lags=1),
    "on_shocks": lambda e: sv.shock_projection(_posterior(e), e.data, horizons=[0, 2]),
    "romer": lambda e: sv.romer_romer(sv.datasets.load("romer_romer_2004")),
}
# In months from 1990: to the year 890, and to a sample that ends just before 2262.
SHIFTS = [-13_200, 3_110, 0]


@pytest.mark.parametrize("kind", KINDS)
@seeds(0, 3)
def test_every_other_result_comes_back_whole_from_any_century(kind, seed, tmp_path):
    assert_whole(KINDS[kind](Economy(seed, shift=SHIFTS[seed])), tmp_path / "result.nc")


@seeds(1, 3)
def test_a_calendar_in_any_century_changes_only_labels(seed, tmp_path):
    found = []
    for e in Economy(seed), Economy(seed, shift=[3_110, -13_200, 20_000][seed]):
        post = identify(e.fit(draws=20), e.restrictions("shock_sign", "correlated"), 20)
        post = sv.load(sv.save(post, tmp_path / "post.nc"))
        future = sv.forecast(post, 30, random_seed=1, progressbar=False)
        table = sv.tidy(future).query("variable == 'a'")
        months = table["time"].to_numpy().astype("datetime64[M]").astype(int)
        np.testing.assert_array_equal(months, e.dates[-1].ordinal + np.arange(1, 31))
        found.append(np.r_[table["median"], sv.shocks(post, start=e.dates[9]).values.ravel()])
    np.testing.assert_array_equal(*found)
    sv.plot_forecast(future, variable="a").savefig(io.BytesIO(), format="raw", dpi=20)


@pytest.mark.parametrize("offset", ["MS", "ME", "QS", "QE", "YE", "W-FRI", "D"])
def test_a_forecast_from_nanoseconds_passes_2262(offset):
    dates = pd.date_range(end="2262-01-01", periods=30, freq=offset, unit="ns")
    fit = sv.sample(sv.var_model(Economy(0, rows=30).data.set_axis(dates), 1), 2, random_seed=1)
    found = sv.forecast(fit, 200, progressbar=False)["predictions"]["time"].values
    expected = pd.date_range(dates[-1].as_unit("us"), periods=201, freq=offset, unit="us")[1:]
    np.testing.assert_array_equal(found, expected.values)


@seeds(1, 4)
def test_damage_anywhere_is_refused(economy, seed, tmp_path):
    path, rng = sv.save(_posterior(economy), tmp_path / "post.nc"), economy.rng("damage")
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    version = path.read_bytes().index(b"pmsvar_format_version")
    # The version, the checksum's own line and its mark get their turn beside random places.
    for start in [0, version, len(whole) - 2, len(whole) - 75, *rng.integers(len(whole), size=150)]:
        content, length = whole.copy(), rng.choice([1, 8, 512, 4096])
        content[start : start + length] = 0
        if rng.uniform() < 0.5 or (content == whole).all():
            content = whole.copy()
            content[start] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sv.load(path)
    for size in [len(whole) - 80, *rng.integers(len(whole), size=seed)]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            sv.load(path)


FULL_DISK = """
import gc, pathlib, resource, sys, pmsvar as sv
folder = pathlib.Path(sys.argv[1])
fit, signs = sv.load(folder / "fit.nc"), sv.Sign("first", "a", "+")
def run():
    options = {"draws": 2000, "random_seed": 1, "progressbar": False}
    return sv.identify(fit, signs, checkpoint=folder / "run", **options)
table = sv.tidy(sv.shocks(whole := run()))
(folder / "run").unlink()
writes = {
    "fit.nc": lambda: sv.save(fit, folder / "fit.nc"),
    "a.csv": lambda: sv.write_table(table, folder / "a.csv"),
    "a.tex": lambda: sv.write_table(table, folder / "a.tex"),
}
before = {write(): (folder / name).read_bytes() for name, write in writes.items()}
def fails(write, limit):
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
    try:
        write()
    except OSError:
        return True
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
        gc.collect()
for name, write in writes.items():
    size = (folder / name).stat().st_size
    assert all(fails(write, limit) for limit in (0, size // 2, size - 1)), name
assert fails(run, 0) and fails(run, 5000)
assert before == {file: file.read_bytes() for file in folder.iterdir()}
assert fails(run, 30_000)
assert (run()["posterior"]["B"] == whole["posterior"]["B"]).all()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_a_failed_write_raises_and_loses_nothing(tmp_path):
    sv.save(Economy(0).fit(), tmp_path / "fit.nc")
    command = [sys.executable, "-c", FULL_DISK, tmp_path.resolve()]
    child = subprocess.run(command, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
