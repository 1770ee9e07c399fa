import pandas as pd
import pytest

from pmsvar.dates.calendar import Calendar


def test_a_date_that_could_be_a_month_or_a_quarter_is_refused():
    with pytest.raises(ValueError, match="1979Q2 or 1979Q4"):
        Calendar.from_index(pd.period_range("1979Q3", periods=16, freq="Q")).row("1979:04")
