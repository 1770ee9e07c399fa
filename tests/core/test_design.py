import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from pmsvar.core.intake import build_design
from pmsvar.dates.calendar import Calendar
from tests.helpers import identify, simulate
from tests.reference import lag_matrices


def test_the_lag_matrix(data):
    longer = pd.period_range("1990-01", "2010-01", freq="M")
    exog = pd.Series(np.arange(len(longer)), longer.to_timestamp(), name="trend")
    design, (X, Y) = build_design(data, 2, exog=exog), lag_matrices(data, 2, True)
    np.testing.assert_array_equal(design.X, np.column_stack([X, np.arange(122, 200)]))
    np.testing.assert_array_equal(design.Y, Y)
    np.testing.assert_array_equal(design.presample, data[:2])
    assert design.regressors[2:] == (
        "L1.rate",
        "L2.output",
        "L2.prices",
        "L2.rate",
        "const",
        "trend",
    )


def with_value(data, value):
    data = data.copy()
    data.loc["2001-03", "prices"] = value
    return data


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: with_value(d, np.nan), "NaN.*'prices' at 2001-03"),
        (lambda d: with_value(d, -np.inf), "infinite.*'prices' at 2001-03"),
        (lambda d: d.drop(d.index[14]), "Gap.*2001-03 is missing"),
        (lambda d: d.to_timestamp().drop(pd.Timestamp("2001-03")), "Gap.*2001-03 is missing"),
        (lambda d: d.reset_index(drop=True).drop(14), "Gap.*14 is missing"),
        (lambda d: pd.concat([d, d[14:15]]).sort_index(), "Duplicate date 2001-03"),
        (lambda d: d[::-1], "sort_index"),
        (lambda d: d.assign(peg=3.0), "'peg' of data is constant"),
        (lambda d: d.assign(real=d.rate - d.prices), "'real' is collinear with 'prices', 'rate'"),
        (lambda d: d.assign(old=d.rate.shift())[1:], "collinear"),
        (lambda d: d.assign(trend=np.arange(len(d))), "collinear.*trend"),
        (lambda d: d[:11], "Too few rows.*need 12"),
        (lambda d: d[:2], "Too few rows"),
        (lambda d: d.assign(note="x"), "'note'.*not real numbers"),
        (lambda d: d.set_axis(["a", "b", "a"], axis=1), "Duplicate name 'a'"),
        (lambda d: d.set_axis(d.index.astype(str)), "pd.to_datetime"),
        (lambda d: d.to_numpy(), "DataFrame"),
    ],
)
def test_bad_data(data, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sv.var_model(spoil(data), 2)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (lambda d: d.rate[10:].rename("x") ** 2, "does not cover"),
        (lambda d: (0 * d.rate).rename("x"), "'x' is constant at zero"),
        (lambda d: (0 * d.rate + 2).rename("x"), "'x' is collinear with 'const'"),
        (lambda d: (d.rate**2).rename("const"), "Duplicate name 'const'"),
        (lambda d: (d.rate**2).reset_index(drop=True), "frequency"),
    ],
)
def test_bad_exog(data, exog, message):
    with pytest.raises(ValueError, match=message):
        sv.var_model(data, 2, exog=exog(data))


@pytest.mark.parametrize(
    ("index", "date"),
    [
        (pd.period_range("1979-01", periods=80, freq="M"), "1979M11"),
        (pd.date_range("1979-01-31", periods=80, freq="ME"), "1979:11"),
        (pd.date_range("1979-01-01", periods=80, freq="MS", tz="UTC"), pd.Timestamp("1979-11-20")),
        (pd.period_range("1979Q1", periods=80, freq="Q-MAR"), "1981Q3"),
        (pd.date_range("1979-03-01", periods=80, freq="3MS"), "1981-08"),
        (pd.date_range("1900-12-31", periods=80, freq="YE"), 1910),
        (pd.date_range("2020-01-03", periods=80, freq="7D"), "2020-03-10"),
        (pd.RangeIndex(5, 85), 15),
    ],
)
def test_calendars_survive_a_file(index, date, tmp_path):
    fit = sv.sample(sv.var_model(simulate().set_axis(index), 2), 5, random_seed=1)
    fit = sv.load(sv.save(fit, tmp_path / "fit.nc"))
    post = sv.load(sv.save(identify(fit, sv.ShockSign("a", date, "+"), 40), tmp_path / "post.nc"))
    assert (sv.shocks(post).isel(time=8) > 0).all()
    assert len(sv.plot_shocks(post).axes) == 1
    assert len(sv.plot_historical_decomposition(post, date, date).axes) == 3


@pytest.mark.parametrize("text", ["1979-13", "03/04/1980", "soon", "1979", "1979-02-30", ""])
def test_unclear_dates_are_refused(text):
    with pytest.raises(ValueError, match="'1979-01'"):
        Calendar.from_index(pd.period_range("1979-01", periods=30, freq="M")).row(text)
