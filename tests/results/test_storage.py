from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr

import pmsvar as sv
from pmsvar.results.bridge import groups_of, pareto_k
from pmsvar.results.storage import FORMAT_VERSION
from tests.helpers import MARKET, group, identify, simulate

FIXTURES = Path(__file__).with_name("fixtures")


def assert_same(first, second):
    assert set(groups_of(first)) == set(groups_of(second))
    for name, each in groups_of(first).items():
        xr.testing.assert_identical(each, group(second, name))


def test_a_round_trip_keeps_everything(post, tmp_path):
    sv.irf(post, 4), sv.fevd(post, 4), sv.shocks(post), sv.historical_decomposition(post)
    post["posterior"].attrs.update(flag=True, nothing=None, nested={"a": [1, 2]})
    post.attrs["note"] = "première"
    path = tmp_path / "new folder" / "post.nc"
    loaded = sv.load(sv.save(post, path))
    assert_same(post, loaded)
    assert loaded.attrs == {"note": "première"}
    assert_same(post, sv.load(sv.save(loaded, path)))
    assert [file.name for file in path.parent.iterdir()] == ["post.nc"]


@pytest.mark.parametrize("reader", [sv.load, az.from_netcdf])
def test_everything_works_on_a_loaded_result(fit, post, tmp_path, reader):
    loaded = reader(sv.save(post, tmp_path / "post.nc"))
    for function in (
        lambda p: sv.irf(p, 3),
        lambda p: sv.fevd(p, 3),
        lambda p: sv.counterfactual(p, "demand"),
        sv.shocks,
        sv.historical_decomposition,
    ):
        xr.testing.assert_identical(function(post), function(loaded))
    assert sv.audit(loaded, sv.restrictions_of(loaded)).probability["all"] == 1
    assert str(sv.summary(loaded)) == str(sv.summary(post))
    again = reader(sv.save(fit, tmp_path / "fit.nc"))
    assert_same(identify(again, MARKET, 20), identify(fit, MARKET, 20))


def test_arviz_functions(fit, post, tmp_path):
    sv.irf(post, 2)
    for result in (fit, post, sv.load(sv.save(post, tmp_path / "post.nc"))):
        Sigma = result["posterior"]["Sigma"]
        table = az.summary(result, round_to=8)
        assert table.loc["Sigma[rate, rate]", "mean"] == pytest.approx(Sigma[..., 2, 2].mean())
        assert (az.ess(result)["B"] > 10).all()
        lower, upper = az.hdi(result)["Sigma"].values[2, 2]
        assert lower < Sigma[..., 2, 2].median() < upper
        assert az.plot_forest(result, var_names=["Sigma"]) is not None
    assert len(az.summary(group(post, "irf"))) == 3 * 3 * 2


def test_pareto_k_has_the_right_sign():
    assert pareto_k(0.8 * np.random.default_rng(0).exponential(size=100_000)) == pytest.approx(
        0.8, abs=4 * 1.8 / np.sqrt(3 * 100_000**0.5)
    )


@pytest.mark.parametrize("largest", [1, 3, 20, 94, 95, 96, 500, 1000])
def test_weights_of_two_values_have_no_tail_shape(largest):
    assert np.isnan(pareto_k(np.where(np.arange(1000) < largest, 1.0, 0.0)))


def test_a_custom_rule_is_saved_by_description(fit, tmp_path):
    rule = sv.Custom(lambda c: c.impact[:, 0, 0] > 0, "a", description="output rises")
    loaded = sv.load(sv.save(identify(fit, rule, 8), tmp_path / "post.nc"))
    assert "output rises" in str(sv.summary(loaded))
    assert sv.audit(loaded, rule).probability["all"] == 1
    with pytest.raises(ValueError, match="only the description"):
        sv.audit(loaded, sv.restrictions_of(loaded))


def test_a_failed_save_keeps_the_earlier_file(post, tmp_path):
    path = sv.save(post, tmp_path / "post.nc")
    before = path.read_bytes()
    post["posterior"]["odd"] = ("k", np.array([object(), {}]))
    with pytest.raises((ValueError, TypeError)):
        sv.save(post, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_read(post, tmp_path):
    path = sv.save(post, tmp_path / "post.nc")
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["pmsvar_format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade pmsvar"):
        sv.load(path)
    for content in (whole[: len(whole) // 2], b"date,gdp\n", b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            sv.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="no format version"):
        sv.load(path)
    with pytest.raises(FileNotFoundError):
        sv.load(tmp_path / "absent.nc")


def test_a_file_that_another_program_rewrote_is_refused(post, tmp_path):
    path = sv.save(post, tmp_path / "post.nc")
    with h5py.File(path, "r+") as file:
        file["posterior/B"][0, 0] = 0
        file.attrs["pmsvar_format_version"] = 1
    with pytest.raises(ValueError, match="truncated or damaged"):
        sv.load(path)


@pytest.mark.parametrize(("kind", "name"), [("fit", "B"), ("post", "impact")])
def test_an_old_file_with_zeroed_draws_warns(tmp_path, kind, name):
    source, path = FIXTURES / f"format1_arviz0_{kind}.nc", tmp_path / "old.nc"
    with h5py.File(source) as file:
        draws = file["posterior"][name][0, 0].tobytes()
    path.write_bytes(source.read_bytes().replace(draws, bytes(len(draws))))
    with pytest.warns(UserWarning, match="not as they were sampled"):
        sv.load(path)


def test_an_old_file_on_which_hdf5_would_hang_is_refused(tmp_path, monkeypatch):
    content = bytearray((FIXTURES / "format1_arviz0_post.nc").read_bytes())
    heap = content.index(b"GCOL")
    content[heap + 16 : heap + 256] = bytes(240)
    (path := tmp_path / "post.nc").write_bytes(content)
    monkeypatch.setattr("pmsvar.results.integrity._PROBE_CPU_SECONDS", 1)
    with pytest.raises(ValueError, match="truncated or damaged"):
        sv.load(path)


@pytest.mark.filterwarnings("error:The draws in")
@pytest.mark.parametrize("stack", ["arviz0", "arviz1"])
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_open_whole(version, stack):
    post = sv.load(FIXTURES / f"format{version}_{stack}_post.nc")
    stored = group(post, "irf")["irf"]
    xr.testing.assert_allclose(sv.irf(post, 2), stored)
    assert sv.audit(post, sv.restrictions_of(post)).probability["all"] == 1
    assert "Contribution('demand', 'output', '2001-05'" in str(sv.summary(post))
    fit = sv.load(FIXTURES / f"format{version}_{stack}_fit.nc")
    assert identify(fit, MARKET, 100)["identification"].attrs["reduced_forms"] == "fresh"
    held = sv.forecast(post, 1, conditions=sv.Path("output", [0.0]))
    assert not held["predictions"]["y"].sel(variable="output").any()
    future = sv.load(FIXTURES / f"format{version}_{stack}_forecast.nc")
    assert sv.tidy(future)["median"][0] == sv.risk_table(future)["plausibility"].item() == 1
    projection = sv.load(FIXTURES / f"format{version}_{stack}_projection.nc")
    assert "Anderson-Rubin" in str(sv.summary(projection))


@pytest.mark.filterwarnings("ignore:The data do not clearly", "ignore:The restrictions do not")
@pytest.mark.parametrize("stack", ["arviz0", "arviz1"])
@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_files_with_volatility_open_whole_and_can_draw_more(version, stack):
    fit, named, regimes = (
        sv.load(FIXTURES / f"format{version}_{stack}_{kind}.nc")
        for kind in ("volatility", "named", "regimes")
    )
    stored = group(named, "irf")["irf"]
    xr.testing.assert_allclose(sv.irf(named, 2, date="2001-05"), stored)
    assert "that some naming meets" in str(sv.summary(named))
    assert "new regimes from 2002-01" in str(sv.summary(regimes))
    assert sv.forecast(fit, 2)["predictions"]["shock_scale"].sizes["horizon"] == 2
    more = identify(regimes, sv.Sign("demand", "output", "+"), 20, max_tries=1e4)
    assert more["identification"].attrs["reduced_forms"] == "fresh"


@pytest.mark.parametrize("stack", ["arviz0", "arviz1"])
def test_files_of_forecasters_open_whole_and_can_draw_more(stack):
    post = sv.load(FIXTURES / f"format4_{stack}_open_economy.nc")
    published = simulate(35)["output"].rolling(3).mean().to_numpy()[2::3]
    np.testing.assert_allclose(sv.aggregated(post)[0, -1, :, 0], published)
    assert not sv.irf(post, 3).sel(variable="rate").any()
    assert sv.restrictions_of(post)[0] == sv.Domestic("demand")
    fall = sv.Aggregate("output", "2002Q4", -1)
    future = sv.forecast(post, 1, conditions=fall, feedback=True, tune=1, random_seed=1)
    np.testing.assert_allclose(sv.nowcast(future), -1)
    new = group(future, "posterior")
    assert not new["B"].sel(series="rate", regressor="L1.output").any()
    np.testing.assert_allclose(new["steady_state"].sel(variable="rate"), 1)
    scores = sv.load(FIXTURES / f"format4_{stack}_backtest.nc")
    assert sv.compare_forecasts(scores)["origins"].max() == 3
