"""What a backtest returns, what it refuses and what it warns of."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmsvar as sv
from tests.evaluation.helpers import DATA, ORIGINS, START, assert_same, plain, run, scores
from tests.helpers import group

TREND = pd.DataFrame({"trend": np.arange(60.0)}, DATA.index)


def with_trend(frame):
    return sv.var_model(frame, 1, exog=TREND)


@pytest.fixture(scope="module")
def result():
    return run()


def test_labels_and_missing_outcomes():
    data = DATA.reindex(pd.period_range("2000-01", periods=62, freq="M")).assign(note=None)
    data.iloc[59, 1] = np.nan
    found = scores(lambda frame: plain(frame[["prices", "output"]]), data)
    assert found.indexes["origin"].strftime("%Y-%m").tolist() == ORIGINS
    assert found["horizon"].values.tolist() == [1, 2]
    assert found["time"][-1, -1] == np.datetime64("2005-01-01")
    for name in ("error", "log_score", "crps", "pit", "log_score_mcse"):
        assert found[name].dims == ("origin", "horizon", "series")
        for variable in ("output", "prices"):
            outcomes = np.array([data[variable].iloc[row : row + 2] for row in range(56, 60)])
            own = found.sel(variable=variable)
            np.testing.assert_array_equal(own["outcome"], outcomes)
            np.testing.assert_array_equal(np.isfinite(own[name]), ~np.isnan(outcomes))
    alone = found.isel(origin=-1, horizon=0).sel(variable="output")
    assert float(alone["joint_log_score"]) == pytest.approx(float(alone["log_score"]))


def test_a_backtest_is_saved_summarised_and_tidied(result, tmp_path):
    loaded = sv.load(sv.save(result, tmp_path / "backtest.nc"))
    assert_same(loaded, result)
    assert repr(sv.summary(loaded)) == repr(sv.summary(result))
    pd.testing.assert_frame_equal(sv.compare_forecasts(loaded), sv.compare_forecasts(result))
    own = group(loaded, "scores").sel(variable="prices", horizon=1)
    row = sv.summary(loaded, prob=0.5).table.loc["prices", 1]
    assert row["rmse"] == pytest.approx(float((own["error"] ** 2).mean() ** 0.5))
    assert row["coverage"] == ((own["pit"] > 0.25) & (own["pit"] < 0.75)).mean()
    table = sv.tidy(loaded)
    assert list(table)[:4] == ["origin", "horizon", "time", "variable"] and len(table) == 16
    with pytest.warns(UserWarning, match="band has no effect"):
        sv.summary(result, band="hdi")


def test_build_gets_the_window_and_may_spoil_it():
    spans = []

    def build(frame):
        spans.append((str(frame.index[0]), str(frame.index[-1])))
        model = plain(frame)
        frame.iloc[:] = 0.0
        return model

    assert_same(run(build, window=24, step=3), run(window=24))
    assert spans == [("2002-09", "2004-08"), ("2002-12", "2004-11")]


def test_a_named_var_and_a_series_work():
    named = run(lambda frame: sv.var_model(frame, 1, name="us"), start="2004-11")
    assert np.isfinite(group(named, "scores")["crps"][0, 0]).all()
    assert scores(data=DATA["prices"], start="2004-11")["series"].values.tolist() == ["prices"]


def test_a_variable_may_join_at_a_later_origin():
    found = scores(lambda frame: plain(frame[["output", "prices"][len(frame) < 58 :]]))
    assert found["crps"].sel(variable="output", horizon=1).notnull().values.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda frame: plain(DATA), "ends in 2004-12, and not at the origin. It has seen"),
        (lambda frame: plain(frame.iloc[:-1]), "ends in 2004-07.*leave NaN"),
        (lambda frame: plain(DATA.loc[: frame.index[-1]]), "start in 2000-01, before the frame"),
        (lambda frame: plain(frame.diff().dropna()), "changed the column 'output'"),
        (lambda frame: plain(frame - [0, frame["prices"].mean()]), "changed the column 'prices'"),
        (lambda frame: plain(frame.rename(columns=str.upper)), "'OUTPUT', 'PRICES', which data"),
        (lambda frame: plain(frame.reset_index(drop=True)), "the frequency 'integer'"),
        (lambda frame: None, "returned NoneType, not a model"),
        (lambda frame: pm.Model(), "with 0 VARs"),
        (lambda frame: sv.var_model(frame, 20), "Too few rows"),
        (with_trend, "regressors 'trend', whose future values.*exog="),
    ],
)
def test_a_faulty_model_is_refused_by_name(build, words):
    with pytest.raises(sv.BacktestError, match=f"origin {START}.*{words}") as caught:
        run(build, window=40)
    assert caught.value.finished is None and caught.value.origin == START


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"start": "2004-12"}, ValueError, "from 2000-01 to 2004-11"),
        ({"start": "1999-12"}, ValueError, "from 2000-01 to 2004-11"),
        ({"start": "2000-02"}, sv.BacktestError, "origin 2000-02.*Too few rows"),
        ({"window": 57}, ValueError, "Too few rows at the origin 2004-08.*start at 2004-09"),
        ({"horizon": 0}, ValueError, "horizon"),
        ({"step": 1.5}, TypeError, "step"),
        ({"draws": 0}, ValueError, "draws"),
        ({"cores": 0}, ValueError, "cores"),
        ({"executor": "dask"}, TypeError, "executor"),
        ({"data": DATA.to_numpy()}, TypeError, "DataFrame"),
        ({"data": DATA.drop(DATA.index[57])}, ValueError, "Gap"),
        ({"data": DATA.replace(DATA.iloc[-1, 0], np.inf)}, ValueError, "infinite.*2004-12"),
        ({"build": "model"}, TypeError, "build must be a function"),
        ({"sample_kwargs": {"draws": 5}}, ValueError, "'draws', which backtest sets"),
        ({"sample_kwargs": {"tuen": 5}}, ValueError, "Did you mean 'tune'"),
        ({"volatility": sv.CommonVolatility()}, ValueError, "belongs inside build"),
        ({"volatility": [1, 2, 3]}, ValueError, "a list of 2"),
        ({"build": with_trend, "exog": TREND[:-1]}, ValueError, "2004-10.*'trend', first at"),
        ({"build": with_trend, "exog": TREND + 1}, ValueError, "would not continue it"),
        ({"build": with_trend, "exog": TREND.add_prefix("a")}, ValueError, "no column 'trend'"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        run(**options)


def test_a_model_context_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="into build"):
        run()


def test_a_failure_keeps_the_finished_origins(result):
    def build(frame):
        return plain(frame[["output", "prices" if len(frame) != 58 else "pirces"]])

    with pytest.raises(sv.BacktestError, match=r"2004-10, in build \(KeyError\).*pirces") as caught:
        run(build)
    assert isinstance(caught.value.__cause__, KeyError)
    assert group(caught.value.finished, "scores").sizes["origin"] == 2
    assert_same(caught.value.finished, result)
    assert sv.summary(caught.value.finished).facts["Unfinished"] == "2 further origins"
    assert pickle.loads(pickle.dumps(caught.value)).origin == "2004-10"


def test_exog_may_be_a_function_of_the_sample():
    by_function = run(with_trend, exog=lambda frame: {"trend": len(frame) + np.arange(2.0)})
    assert_same(by_function, by_date := run(with_trend, exog=TREND))
    assert sv.summary(by_date).facts["Regressors"] == "trend, taken as known in advance"


def test_a_checkpoint_takes_a_longer_exog_but_no_other(tmp_path):
    options = {"build": with_trend, "step": 3, "checkpoint": tmp_path / "run.db"}
    with pytest.raises(sv.BacktestError, match=r"origin 2004-11.*needs future values"):
        run(exog=TREND[:-1], **options)
    with pytest.raises(sv.BacktestError, match="another model"):
        run(exog=TREND.replace(57, 0), **options)
    assert scores(exog=TREND, **options).sizes["origin"] == 2


def test_unused_exog_is_reported():
    with pytest.warns(UserWarning, match="exog has no effect"):
        run(exog=TREND, step=9)
    with pytest.warns(UserWarning, match="No model has the regressors 'oil'"):
        run(with_trend, exog=TREND.assign(oil=1.0), step=9)


def test_an_assumed_volatility_warns_once_and_can_be_confirmed():
    def build(frame):
        return sv.var_model(frame, 1, volatility={frame.index[-1]: 2 if len(frame) > 56 else 1})

    with pytest.warns(UserWarning, match=r"volatility=1.*origins 2004-09 to 2004-11; the") as log:
        assumed = run(build)
    assert len(log) == 1 and log[0].filename.endswith("helpers.py")
    assert "2004-09 to 2004-11" in sv.summary(assumed).facts["Warnings"]
    with warnings.catch_warnings(action="error"):
        assert_same(run(build, volatility=1), assumed)


def test_chains_that_disagree_are_reported(monkeypatch):
    def sample(model, **options):
        fit = sv.sample(model, **options)
        group(fit, "posterior")["B"].values[:2, :, -1] += 0.5
        return fit

    monkeypatch.setattr("pmsvar.evaluation.origin.sample", sample)
    with pytest.warns(sv.SamplingWarning, match="chains disagree.*origin 2004-11"):
        run(start="2004-11", draws=1000)
