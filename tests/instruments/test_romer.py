import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pmsvar as sv
from tests.helpers import AGREE, identify

TABLE = sv.datasets.load("romer_romer_2004")


def shocks(table=TABLE, **options):
    return sv.romer_romer(table, **({"incomplete": "zero"} | options))


def test_the_published_residuals():
    with pytest.warns(UserWarning, match="9 meetings lack a forecast.*1969-01-14"):
        found = sv.romer_romer(TABLE)
    np.testing.assert_allclose(found["instrument"]["by_meeting"], TABLE["resid"], atol=1e-12)
    assert (found["instrument"]["incomplete"] == 0).sum() == 263
    assert round(float(found["regression"]["r_squared"]), 2) == 0.28
    own = TABLE.dropna(subset="resid")
    fit = sm.OLS(own["dtarg"], sm.add_constant(own.loc[:, "oldtarg":"grau0"])).fit()
    np.testing.assert_allclose(found["regression"]["standard_error"], fit.bse)


@pytest.mark.parametrize("series", ["monthly", "quarterly"])
def test_the_extension_is_within_a_basis_point_of_the_published_sums(shared, series):
    found = shocks(sv.datasets.load("romer_romer_2007"))["instrument"][series].to_series()
    published = pd.read_csv(
        shared / f"romer_romer_2007_{series}.csv", index_col=0, parse_dates=True
    )
    assert list(found.index) == list(published.index)
    # A quarter sums three months' gaps.
    assert (found - published["resid_full"]).abs().max() < (0.01 if series == "monthly" else 0.03)


def test_sums_and_incomplete_meetings():
    found = shocks(incomplete="missing")["instrument"]
    monthly = found["monthly"].to_series()
    assert np.isnan(monthly["1969-01-01"]) and monthly["1996-04-01"] == 0
    assert found["quarterly"].sel(quarter="1990-01-01") == pytest.approx(
        TABLE["resid"]["1990-01":"1990-03"].sum()
    )


def test_your_own_columns_dates_and_order():
    own = (
        TABLE.rename(columns={"dtarg": "change"})
        .reset_index(names="day")
        .astype({"day": str})[::-1]
    )
    found = shocks(own, columns={"dtarg": "change", "date": "day"})
    np.testing.assert_array_equal(found["instrument"]["monthly"], shocks()["instrument"]["monthly"])


def test_scheduled_meetings_only(shared):
    found = shocks(scheduled=sv.datasets.load("fomc_meetings"))["instrument"].indexes["meeting"]
    assert pd.Timestamp("1987-02-12") in found  # the calendar has it a day earlier
    marked = TABLE.assign(scheduled=TABLE.index != "1979-09-18")
    np.testing.assert_array_equal(
        shocks(marked, scheduled=True)["instrument"]["monthly"],
        shocks(TABLE.drop("1979-09-18"))["instrument"]["monthly"],
    )
    assert len(shocks(scheduled=TABLE.index.delete(100))["instrument"]["meeting"]) == 271


def test_revisions_follow_the_target_quarter():
    days = pd.to_datetime(["2000-02-01", "2000-03-20", "2000-05-15"])
    quarters = days.to_period("Q").asi8
    raw = pd.DataFrame({"unemp_0": 4.0}, days)
    for name in ("gdp", "defl"):
        for step in range(-1, 4):  # a forecast is its target quarter plus a tenth of its vintage
            raw[f"{name}_{step}".replace("-", "m")] = quarters + step + np.arange(3) / 10
    found = sv.forecast_revisions(raw)
    assert found.filter(like="igr").iloc[0].isna().all()
    np.testing.assert_allclose(found.filter(like="igr").iloc[1:], 0.1)
    assert np.isnan(sv.forecast_revisions(raw.drop(columns="gdp_3"))["igry2"].iloc[2])
    np.testing.assert_allclose(
        sv.forecast_revisions(raw, scheduled=days[[0, 2]])["igry0"].iloc[1], 0.2
    )


def test_revisions_from_raw_vintages_equal_romer_and_romer_s(shared):
    found, published = (
        sv.forecast_revisions(sv.datasets.load("greenbook"))["1990":"1995"],
        TABLE["1990":"1995"],
    )
    np.testing.assert_allclose(found, published[found.columns], atol=1e-9)


def test_the_series_feeds_everything_as_it_is(tmp_path):
    found = sv.load(sv.save(shocks(), tmp_path / "romer.nc"))
    monthly, data = found["instrument"]["monthly"], sv.datasets.load("us_monetary")
    fit = sv.sample(sv.var_model(data[["gdp", "deflator", "fed_funds"]], 4), 100, random_seed=1)
    post = identify(fit, sv.Proxy("monetary", monthly), 50)
    assert sv.audit(post, sv.Correlated("monetary", monthly, above=0.2)).probability["all"] == 1
    assert (
        sv.local_projection(data, "gdp", "fed_funds", monthly, horizons=0, lags=4)["estimates"][
            "observations"
        ]
        == 336
    )
    quarterly = sv.datasets.load("us_quarterly")
    assert (
        sv.local_projection(quarterly, "gdp", found["instrument"]["quarterly"], horizons=0, lags=0)[
            "estimates"
        ]["observations"]
        == 112
    )
    with pytest.raises(ValueError, match="lower frequency"):
        identify(fit, sv.Proxy("monetary", found["instrument"]["quarterly"]))
    assert "0.28" in str(sv.summary(found))
    np.testing.assert_array_equal(sv.plot_instrument(found).axes[0].lines[0].get_ydata(), monthly)


def test_the_model_s_density_is_the_regression_s():
    model = sv.romer_romer_model(TABLE)
    residuals = TABLE["resid"].dropna().to_numpy()
    density = model.compile_logp(mode="FAST_COMPILE")(
        {"whitened": np.zeros(19), "log_relative_sigma": 0.0}
    )
    assert density == pytest.approx(
        stats.norm.logpdf(residuals, 0, np.sqrt(residuals @ residuals / 244)).sum()
    )


@pytest.mark.slow
def test_the_model_gives_draws_of_the_shocks():
    posterior = sv.sample(
        sv.romer_romer_model(TABLE), 1000, chains=2, random_seed=1, progressbar=False
    )["posterior"]
    draws = posterior["monthly"].stack(sample=["chain", "draw"])
    gaps = (draws.mean("sample") - shocks()["instrument"]["monthly"]) / (draws.std("sample") + 1e-9)
    assert gaps.sizes["time"] == 336 and np.abs(gaps).max() < AGREE / np.sqrt(1000)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.drop(columns="grau0"), {}, "no column 'grau0'"),
        (TABLE.reset_index(drop=True), {}, "day of every meeting"),
        (TABLE[:15], {}, "Only 13 meetings"),
        (TABLE.assign(gray1=TABLE.gray0), {}, "collinear"),
        (TABLE.iloc[[0, *range(272)]], {}, "appears twice"),
        (TABLE, {"scheduled": True}, "needs a column"),
        (TABLE, {"columns": {"dtarg": "change"}}, "Unknown column"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(ValueError, match=message):
        shocks(table, **options)


def test_an_instrument_from_events():
    index = pd.period_range("2000-01", periods=7, freq="M")
    calendar = pd.DataFrame(
        {
            "start_date": pd.to_datetime(["2000-01-31", "2000-04-05", "2000-06-20"]),
            "scheduled": [1, 0, 1],
        },
        pd.to_datetime(["2000-02-01", "2000-04-05", "2000-06-20"]),
    )
    with pytest.warns(UserWarning, match="left out, the first at 1990-01"):
        found = sv.event_instrument({"2000-05": -1, "1990-01": 1}, calendar, index)
    np.testing.assert_array_equal(found, [np.nan, np.nan, 0, 0, -1, np.nan, np.nan])
    for events in (pd.Series(["2000-05"]), pd.DataFrame({"sign": 1}, index[[4]])):
        np.testing.assert_array_equal(sv.event_instrument(events, calendar, index), -found)
    with pytest.raises(ValueError, match="No event lies"):
        sv.event_instrument(["1990-01"], calendar, index)


def test_a_column_of_scheduled_meetings_is_not_ignored_in_silence():
    meetings = sv.datasets.load("romer_romer_2004").assign(regular=1)
    with pytest.warns(UserWarning, match="Pass scheduled=True"):
        sv.romer_romer(meetings, columns={"scheduled": "regular"}, incomplete="zero")
