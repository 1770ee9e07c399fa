import numpy as np
import pandas as pd
import pytest

import pmsvar as sv


def series(name, start, count, frequency):
    return pd.Series(
        1.0 + np.arange(count), pd.period_range(start, periods=count, freq=frequency), name=name
    )


MONTHS, QUARTERS = series("ip", "2000-02", 25, "M"), series("gdp", "2000Q1", 8, "Q")
YEARS = series("debt", "2000", 2, "Y")


def placed(column):
    return {str(date): value for date, value in column.dropna().items()}


def test_each_figure_stands_in_the_last_row_of_its_span():
    table = sv.join_frequencies(QUARTERS, MONTHS.to_frame(), YEARS)
    assert table.index.equals(pd.period_range("2000-01", "2002-02", freq="M"))
    assert list(table) == ["gdp", "ip", "debt"]
    assert placed(table["ip"]) == placed(MONTHS)
    assert placed(table["debt"]) == {"2000-12": 1, "2001-12": 2}
    assert list(table["gdp"].dropna().index.month) == [3, 6, 9, 12] * 2
    assert placed(sv.join_frequencies(QUARTERS, YEARS)["debt"]) == {"2000Q4": 1, "2001Q4": 2}


@pytest.mark.parametrize("how", ["start", "end"])
def test_timestamps_stand_for_their_periods(how):
    stamped = [each.to_timestamp(how=how) for each in (MONTHS, QUARTERS, YEARS)]
    stamped[0] = stamped[0].tz_localize("Europe/Berlin")
    assert sv.join_frequencies(*stamped).equals(sv.join_frequencies(MONTHS, QUARTERS, YEARS))


def test_the_table_ends_with_the_last_value():
    waiting = QUARTERS.reindex(pd.period_range("2000Q1", "2003Q1", freq="Q"))
    assert str(sv.join_frequencies(MONTHS, waiting).index[-1]) == "2002-02"


def test_fiscal_years_end_where_they_do():
    fiscal = series("debt", "2001", 2, "Y-MAR")
    assert placed(sv.join_frequencies(MONTHS, fiscal)["debt"]) == {"2001-03": 1, "2002-03": 2}
    assert placed(sv.join_frequencies(QUARTERS, fiscal)["debt"]) == {"2001Q1": 1, "2002Q1": 2}


@pytest.mark.parametrize(
    ("tables", "error", "message"),
    [
        ([MONTHS], TypeError, "two or more"),
        ([MONTHS, [1, 2]], TypeError, "table 2 must be a pandas"),
        ([MONTHS, QUARTERS.rename(None)], ValueError, "without a name.*rename"),
        ([MONTHS, QUARTERS.rename("ip")], ValueError, "column 'ip'.*Rename"),
        ([MONTHS, QUARTERS * np.nan], ValueError, "table 2 has no values"),
        ([MONTHS, QUARTERS.iloc[[0, 1, 3]]], ValueError, "Gap in the calendar of table 2"),
        ([MONTHS, series("x", "2000", 9, "D")], ValueError, "monthly means"),
        ([MONTHS, QUARTERS.reset_index(drop=True)], ValueError, "give it such dates"),
        ([QUARTERS, series("x", "2000", 3, "Y-JAN")], ValueError, "same fiscal year"),
        ([MONTHS, series("x", "2000", 3, "Y-JUN").to_timestamp(how="end")], ValueError, "Y-JUN"),
        ([MONTHS, series("x", "2000", 3, "Y-JUN").to_timestamp()], ValueError, "fiscal ones"),
        ([MONTHS, series("x", "2000", 5, "Q-JAN").to_timestamp(how="end")], ValueError, "fiscal"),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(tables, error, message):
    with pytest.raises(error, match=message):
        sv.join_frequencies(*tables)
