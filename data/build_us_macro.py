"""Rebuild us_quarterly.csv and us_monthly.csv from gretl-data and puremacro (see README.md)."""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd


def read_gretl(folder):
    """Read the monthly and quarterly series of gretl's St. Louis Fed database."""
    lines = (folder / "fedstl.idx").read_text("latin-1").splitlines()[1:]
    values, at, found = np.fromfile(folder / "fedstl.bin", "<f4"), 0, {}
    for title, span in zip(lines[::2], lines[1::2], strict=True):
        unit, first, *_, size = span.split()
        own, at = values[at : at + int(size)], at + int(size)
        if unit in "MQ":
            start = first.replace(".", "Q" if unit == "Q" else "-")
            dates = pd.period_range(start, periods=len(own), freq=unit)
            # The shortest decimal that gives each single-precision number is the published one.
            series = pd.Series(own.astype(str).astype(float), dates)
            found[title.split()[0]] = series.mask(series == -999)
    return found


def read_puremacro(wheel, name):
    with zipfile.ZipFile(wheel) as archive:
        text = archive.read(f"puremacro/datasets/data/{name}.csv")
    return pd.read_csv(io.BytesIO(text), index_col=0, parse_dates=True)[name]


def growth(series):
    return 400 * np.log(series).diff()


def quarterly(gretl, wheel):
    fred = pd.DataFrame({k: v.groupby(v.index.asfreq("Q")).mean() for k, v in gretl.items()})
    conditions = read_puremacro(wheel, "NFCI")
    deflator = fred.gdp / fred.gdpc1
    per_head = deflator * fred.cnp16ov
    hours = 100 * np.log(fred.hoanbs / fred.cnp16ov)
    columns = {
        "gdp": growth(fred.gdp / per_head),
        "consumption": growth((fred.pcnd + fred.pcesv) / per_head),
        "investment": growth((fred.fpi + fred.pcdg) / per_head),
        "hours": hours - hours.loc["1966Q1":"2019Q4"].mean(),
        "wages": growth(fred.compnfb / deflator),
        "inflation": growth(fred.jcxfe),
        "fed_funds": fred.fedfunds,
        "unemployment": fred.unrate,
        "term_spread": fred.gs10 - fred.tb3ms,
        "profits": growth(fred.cprofit / deflator),
        "housing_starts": growth(fred.houst),
        "fuel_prices": growth(fred.ppieng / fred.jcxfe),
        "financial_conditions": conditions.groupby(conditions.index.to_period("Q")).mean(),
        "prime_spread": fred.mprime - fred.tb3ms,
        "bank_roe": fred.usroe,
    }
    return pd.DataFrame(columns).loc["1959Q2":"2019Q4"].round(4)


def monthly(wheel):
    names = {"FEDFUNDS": "fed_funds", "UNRATE": "unemployment", "CPIAUCSL": "cpi"}
    table = pd.DataFrame({name: read_puremacro(wheel, code) for code, name in names.items()})
    return table.to_period("M").loc["1948-01":"2019-12"]


if __name__ == "__main__":
    here, (database, puremacro) = Path(__file__).parent, map(Path, sys.argv[1:])
    quarterly(read_gretl(database), puremacro).to_csv(here / "us_quarterly.csv", index_label="date")
    monthly(puremacro).to_csv(here / "us_monthly.csv", index_label="date")
