"""Rebuild us_recent.csv from puremacro (see README.md)."""

import sys
from pathlib import Path

import pandas as pd
from build_us_macro import read_puremacro

MONTHLY = {
    "FEDFUNDS": "fed_funds",
    "UNRATE": "unemployment",
    "CPIAUCSL": "cpi",
    "CPILFESL": "core_cpi",
}


def monthly_means(weekly):
    """Average the weeks that end in a month, for the months that have a value on every Friday."""
    first, last = weekly.index.to_period("M")[[0, -1]]
    fridays = pd.date_range(first.start_time, last.end_time, freq="W-FRI")
    assert weekly.index.isin(fridays).all()
    months = weekly.reindex(fridays).groupby(fridays.to_period("M"))
    return months.mean().where(months.count() == months.size()).dropna()


def recent(wheel):
    columns = {name: read_puremacro(wheel, code).to_period("M") for code, name in MONTHLY.items()}
    # The mean of four or five numbers with three decimals has at most five.
    columns["financial_conditions"] = monthly_means(read_puremacro(wheel, "NFCI")).round(5)
    gdp = read_puremacro(wheel, "GDPC1").to_period("Q")
    columns["gdp"] = gdp.set_axis(gdp.index.asfreq("M", how="end"))
    return pd.DataFrame(columns).sort_index()


if __name__ == "__main__":
    recent(sys.argv[1]).to_csv(Path(__file__).parent / "us_recent.csv", index_label="date")
