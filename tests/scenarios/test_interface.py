import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import AGREE, distance, estimate, flat, group, identify, simulate
from tests.scenarios.helpers import forecast, repeated


def test_labels_and_files(post, tmp_path):
    before = list(groups_of(post))
    found = forecast(
        post,
        3,
        sv.Path("rate", {"2006-10": 1.0}),
        sv.Range("output", upper=9),
        driving=["demand", "unidentified"],
    )
    predictions = group(found, "predictions")
    assert list(groups_of(post)) == before
    assert predictions["y"].dims == ("chain", "draw", "horizon", "series")
    assert list(predictions["shock"].values) == ["demand", "supply", "unidentified_1"]
    assert list(predictions["horizon"].values) == [1, 2, 3]
    assert list(predictions["time"].dt.strftime("%Y-%m").values) == [
        "2006-09",
        "2006-10",
        "2006-11",
    ]
    np.testing.assert_allclose(predictions["y"].sel(variable="rate", horizon=2), 1)
    loaded = sv.load(sv.save(found, tmp_path / "forecast.nc"))
    for name, each in groups_of(found).items():
        xr.testing.assert_identical(each, group(loaded, name))
    assert "mean_only" in str(sv.summary(loaded))


def test_non_driving_is_the_complement(post):
    path = sv.Path("output", [1.0, 1.0])
    first = forecast(post, 2, path, driving=["supply", "unidentified"])
    xr.testing.assert_identical(
        group(first, "predictions"),
        group(forecast(post, 2, path, non_driving="demand"), "predictions"),
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1990-01-31", periods=43, freq="ME"),
        pd.date_range("1990-01-01", periods=43, freq="QS"),
        pd.date_range("1990-03-01", periods=43, freq="3MS"),
        pd.date_range("1990-01-15", periods=43, freq=pd.DateOffset(months=1)),
        pd.date_range("1990-01-05", periods=43, freq="W-FRI"),
        pd.date_range("1950-12-31", periods=43, freq="YE"),
        pd.RangeIndex(5, 48),
    ],
)
def test_future_dates_go_on_in_the_manner_of_the_data(index):
    fit = sv.sample(sv.var_model(simulate(40).set_axis(index[:40]), 1), 5, random_seed=1)
    found = forecast(fit, 3, sv.Path("rate", {index[41]: 2.0}))["predictions"]
    np.testing.assert_array_equal(found["time"], index[40:])
    np.testing.assert_allclose(found["y"].sel(variable="rate", horizon=2), 2)


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([sv.Path("rate", [1.0] * 5)], {}, "Step 5 lies outside the forecast horizon"),
        (
            [sv.Path("rate", {"2006-08": 1.0})],
            {},
            "outside the forecast horizon, 2006-09 to 2006-12",
        ),
        ([sv.Average("rate", 1.0, end=9)], {}, "outside the forecast horizon"),
        ([sv.Path("rat", [1.0])], {}, "Did you mean 'rate'"),
        (
            [sv.Path("rate", [1.0]), sv.Path("rate", [2.0])],
            {},
            "Contradictory.*2006-09 = 1; .* = 2",
        ),
        (
            [sv.Path("rate", [1.0, 1.0]), sv.Path("prices", [0]), sv.Sum("rate", 3, end=2)],
            {},
            "conditions: rate at 2006-09 = 1; rate at 2006-10 = 1; sum",
        ),
        ([sv.Path("rate", [-1.0]), sv.Range("rate", lower=0)], {}, "Contradictory"),
        ([sv.Range("rate", upper=-1), sv.Range("rate", lower=0)], {}, "Contradictory"),
        ([], {"driving": "demnd"}, "Unknown driving shock 'demnd'. Did you mean 'demand'"),
        ([], {"driving": "demand", "non_driving": "supply"}, "not both"),
        ([sv.Path("rate", [1.0])], {"driving": []}, "cannot move rate"),
        ([sv.Path("rate", [1.0])], {"uncertainty": np.eye(2)}, "1 × 1 covariance"),
        ([sv.Path("rate", [1.0])], {"uncertainty": [[-1]]}, "semi-definite"),
        ([sv.Path("rate", [1.0])], {"weights": [1, 2]}, "one weight for each"),
        (
            [sv.Path("rate", [1.0]), sv.Range("output", lower=99, end=1)],
            {"driving": "demand"},
            "within its ranges",
        ),
        ([sv.Sign("demand", "rate", "+")], {}, "not a condition"),
        ([], {"exog": {"oil": [1]}}, "no exogenous"),
        ([], {"volatility": 0}, "positive"),
        ([], {"origin": "2010-01"}, "outside the sample"),
        ([], {"draws": 10}, "belong to the Gibbs sampler"),
    ],
)
def test_bad_scenarios(post, conditions, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        forecast(post, 4, *conditions, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Path("rate", 1.0), r"\[1.0\] \* 8"),
        (lambda: sv.Path("rate", [np.nan]), "no value"),
        (lambda: sv.Path("rate", [np.inf]), "finite"),
        (lambda: sv.Range("rate"), "lower, upper or both"),
        (lambda: sv.Range("rate", 2, 1), "below upper"),
        (lambda: sv.Average("rate", 1, lower=0), "either a value"),
        (lambda: sv.Combination({"rate": 1}, 0), "maps"),
    ],
)
def test_bad_conditions(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("feedback", [False, True])
def test_a_driving_shock_without_an_effect(fit, feedback):
    post, options = identify(fit, sv.Recursive(), 16), {"driving": "rate", "feedback": feedback}
    with pytest.raises(ValueError, match=r"\('rate'\) cannot move output at 2006-09"):
        forecast(post, 3, sv.Path("output", [1.0, 1.0]), **options)
    with pytest.raises(ValueError, match="need an identified result"):
        forecast(fit, 3, **options)
    found = forecast(post, 2, sv.Path("output", [np.nan, 1.0]), driving="rate")
    np.testing.assert_allclose(found["predictions"]["y"].sel(variable="output", horizon=2), 1)


def test_future_regressors_are_required(data):
    exog = pd.DataFrame({"oil": np.sin(np.arange(80.0))}, data.index)
    fit = sv.sample(sv.var_model(data, 1, exog=exog), 5, random_seed=1)
    with pytest.raises(ValueError, match="future values of 'oil', first at 2006-11"):
        forecast(fit, 3, exog={"oil": [1, 2]})
    high, low = (forecast(fit, 1, exog={"oil": value})["predictions"]["y"] for value in (1, 0))
    np.testing.assert_allclose(flat(high - low)[:, 0], flat(fit["posterior"]["B"])[:, -1])


def test_tilting_the_mean_gives_the_forecast_of_corollary_1(post):
    one = repeated(post, 20_000)
    plain = forecast(one, 3)
    path = sv.Path("rate", flat(plain["predictions"]["y_mean"])[0, :2, 2] + [0.5, 0.8])
    tilted, direct = (
        sv.tilt(plain, path, random_seed=1),
        forecast(one, 3, path, uncertainty="mean_only", random_seed=2),
    )
    weights, y = tilted["tilting"]["weight"].values.ravel(), flat(plain["predictions"]["y"])
    np.testing.assert_allclose(weights @ y[:, :2, 2], path.values, atol=1e-7)
    size = float(tilted["tilting"]["effective_size"])
    assert (
        distance(
            estimate(flat(tilted["predictions"]["y"]), size),
            estimate(flat(direct["predictions"]["y"])),
        )
        < AGREE
    )
    kl = flat(direct["predictions"]["kl"])[0]
    assert abs(tilted["tilting"]["kl"] - kl) < 4 * np.sqrt(2 * kl / size)


def test_tilting_a_probability_and_the_risk_table(fit):
    plain = forecast(fit, 2)

    def rate(y):
        return y.sel(variable="rate", horizon=2)

    values = flat(rate(plain["predictions"]["y"]))
    cut = np.quantile(values, 0.2)
    tilted = sv.tilt(plain, [(lambda y: rate(y) < cut, 0.5)], random_seed=1)
    assert float(tilted["tilting"]["kl"]) == pytest.approx(stats.entropy([0.5, 0.5], [0.2, 0.8]))
    table = sv.risk_table(
        {"a": plain, "b": tilted}, at_risk={"rate": rate}, events={"low": lambda y: rate(y) < cut}
    )
    assert list(table.loc["a"]) == [0.5, np.quantile(values, 0.05), 0.2]
    assert abs(table.loc["b", "low"] - 0.5) < 4 * 0.5 / np.sqrt(4000)
    for moments, message in [
        (sv.Path("rate", [99.0]), "one side"),
        (sv.Range("rate", 0), "not a mean"),
        ([(rate, cut), (rate, cut + 0.1)], "all the moments at once"),
        ((lambda y: y, 0), "one value for each chain"),
    ]:
        with pytest.raises(ValueError, match=message):
            sv.tilt(plain, moments)


def test_figures_draw_the_numbers(post):
    plain, held = (
        forecast(post, 4),
        forecast(post, 4, sv.Path("rate", [1.0, 2.0]), sv.Range("prices", upper=5)),
    )
    figure = sv.plot_forecast({"plain": plain, "held": held})
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[5].lines}
    np.testing.assert_allclose(lines["median"][1:3], [1, 2])
    np.testing.assert_allclose(
        lines["unconditional median"][1:], np.median(flat(plain["predictions"]["y"]), axis=0)[:, 2]
    )
    assert lines["data"][-1] == lines["median"][0]
    assert len(sv.plot_forecast({"a": plain, "b": held}, overlay=True).axes) == 3
    assert len(sv.plot_implied_shocks(held, step=2).axes) == 2
    with pytest.raises(ValueError, match="no forecast"):
        sv.plot_forecast(post)


def test_labelled_values_keep_their_steps(fit):
    late = (
        forecast(fit, 4)["predictions"]["y"]
        .sel(variable="rate", horizon=[3, 4])
        .mean(["chain", "draw"])
        + 1
    )
    for values in (late, late.drop_vars("time"), late.to_series()):
        found = forecast(fit, 4, sv.Path("rate", values))["predictions"]["y"]
        np.testing.assert_allclose(found.sel(variable="rate")[0, 0, 2:], late)


def test_regressors_that_cover_the_sample_too_or_have_another_frequency(data):
    trend = pd.DataFrame({"x": np.arange(84.0)})
    fit = sv.sample(sv.var_model(data.reset_index(drop=True), 1, exog=trend), 5, random_seed=1)
    whole, future = (
        forecast(fit, 4, exog=each)["predictions"]["y"] for each in (trend, {"x": [80, 81, 82, 83]})
    )
    np.testing.assert_array_equal(whole, future)
    with pytest.raises(ValueError, match="only the future's"):
        forecast(fit, 4, exog={"x": np.arange(84.0)})
    fit = sv.sample(sv.var_model(data, 1), 5, random_seed=1)
    with pytest.raises(ValueError, match="several values"):
        forecast(fit, 2, volatility=pd.Series(2.0, pd.date_range("2006-09-01", periods=60)))


def test_a_second_tilt_is_refused(fit):
    moment = (lambda y: y.sel(variable="rate", horizon=1) > y.sel(variable="rate").median(), 0.6)
    with pytest.raises(ValueError, match="already tilted"):
        sv.tilt(sv.tilt(forecast(fit, 1), moment), moment)
