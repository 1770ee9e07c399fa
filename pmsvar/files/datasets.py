"""The data sets of the replicated papers; ``data/README.md`` has their units and credits."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pmsvar.checks.arguments import position
from pmsvar.files import originals

__all__ = ["available", "load"]

_MATLAB_EPOCH = 719529  # MATLAB's serial number of 1970-01-01


def _shipped(name: str) -> Path:
    package = Path(__file__).parents[1]
    in_wheel = package / "_data" / name
    return in_wheel if in_wheel.exists() else package.parent / "data" / name


def _by_period(name: str, frequency: str) -> pd.DataFrame:
    table = pd.read_csv(_shipped(f"{name}.csv"), index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index, freq=frequency, name="date"))


def _by_day(name: str) -> pd.DataFrame:
    return pd.read_csv(_shipped(f"{name}.csv"), index_col=0, parse_dates=True)


def _workbook(original: originals.Original) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot parse header or footer")
        return pd.read_excel(original.fetch()).rename(columns=str.lower)


def _romer_extension() -> pd.DataFrame:
    table = _workbook(originals.ROMER_EXTENSION)
    dates = pd.to_datetime(
        table.assign(day=table["mtgdate"] // 100 % 100)[["year", "month", "day"]]
    )
    table = table.drop(columns=["mtgdate", "month", "quarter", "year"])
    return table.set_axis(pd.DatetimeIndex(dates, name="date"))


def _fomc_meetings() -> pd.DataFrame:
    table = pd.read_csv(originals.CALENDAR.fetch())
    first, last = (
        pd.to_datetime(table[name], format="%m/%d/%Y") for name in ("begdate", "enddate")
    )
    table = table.assign(start_date=first).set_axis(pd.DatetimeIndex(last, name="date"))
    return table[["start_date", "scheduled"]].sort_index(kind="stable")


def _spf_tbill() -> pd.DataFrame:
    table = _workbook(originals.SURVEY)
    dates = pd.PeriodIndex.from_fields(year=table["year"], quarter=table["quarter"], freq="Q")
    table = table.set_axis(dates.rename("date"))[[f"tbill{k}" for k in range(1, 7)]].dropna(
        how="all"
    )
    revisions = [table[f"tbill{h + 2}"] - table[f"tbill{h + 3}"].shift() for h in range(4)]
    return table.assign(surprise=sum(revisions) / 4)


def _oil() -> pd.DataFrame:
    from scipy.io import loadmat

    content = loadmat(originals.KILIAN.fetch())
    days = pd.to_datetime(content["dates"].ravel().astype(int) - _MATLAB_EPOCH, unit="D")
    columns = ["oil_production_growth", "real_activity", "real_oil_price"]
    return pd.DataFrame(content["data"], days.to_period("M").rename("date"), columns)


def _svars_usa() -> pd.DataFrame:
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            "The data set 'svars_usa' is an R file, and reading it needs the extra 'rdata'. "
            "Install that with: pip install rdata"
        ) from error

    def quarterly(values: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
        year, quarter = divmod(round(4 * attributes["tsp"][0]), 4)
        dates = pd.period_range(f"{year}Q{quarter + 1}", periods=len(values), freq="Q", name="date")
        return values.to_pandas().set_axis(dates)

    # rdata has no conversion of its own for R's multiple time series.
    table = rdata.read_rda(originals.SVARS_USA.fetch(), constructor_dict={"mts": quarterly})["USA"]
    names = {"x": "output_gap", "pi": "inflation", "i": "fed_funds"}
    return table.rename(columns=names).rename_axis(columns=None)


def _greenbook() -> pd.DataFrame:
    names = {"gRGDP": "gdp", "gPGDP": "defl", "gPCPI": "cpi", "UNEMP": "unemp"}
    steps = {"B1": "m1"} | {f"F{step}": str(step) for step in range(5)}
    sheets = pd.read_excel(originals.GREENBOOK.fetch(), sheet_name=list(names), index_col="GBdate")
    meetings = pd.read_csv(originals.MEETINGS.fetch())
    meetings = meetings[meetings["GBdate"].isin(sheets["gRGDP"].index)]
    made = meetings["GBdate"]
    quarters = [f"{code:.1f}".replace(".", "Q") for code in sheets["gRGDP"].loc[made, "DATE"]]
    columns = {
        "greenbook_date": pd.to_datetime(made.astype(str), format="%Y%m%d").to_numpy(),
        "base_quarter": pd.PeriodIndex(quarters, freq="Q").to_timestamp().to_numpy(),
    }
    for sheet, name in names.items():
        for code, step in steps.items():
            columns[f"{name}_{step}"] = sheets[sheet][sheet + code].reindex(made).to_numpy(float)
    dates = pd.to_datetime(meetings["FOMCdate"].astype(str), format="%Y%m%d")
    return pd.DataFrame(columns, pd.DatetimeIndex(dates, name="date")).sort_index(kind="stable")


def _surprises() -> pd.DataFrame:
    table = pd.read_csv(originals.SURPRISES.fetch()).rename(columns=str.lower)
    start = pd.DatetimeIndex(table["start"], name="date")
    table = table.assign(time=start.strftime("%H:%M")).set_axis(start.normalize())
    return table[["time", "description", "mp1", "ff4", "ed2", "ed3", "ed4", "sp500"]]


def _monthly_surprises() -> pd.DataFrame:
    events = _surprises()[["ff4", "sp500"]]
    sums = events.groupby(events.index.to_period("M")).sum(min_count=1)
    months = pd.period_range(sums["ff4"].first_valid_index(), sums.index[-1], name="date")
    return sums.reindex(months, fill_value=0.0)


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "us_monetary": partial(_by_period, "us_monetary", "M"),
    "us_monthly": partial(_by_period, "us_monthly", "M"),
    "us_quarterly": partial(_by_period, "us_quarterly", "Q"),
    "us_recent": partial(_by_period, "us_recent", "M"),
    "romer_romer_2004": partial(_by_day, "romer_romer_2004"),
    "romer_romer_2007": _romer_extension,
    "fomc_meetings": _fomc_meetings,
    "spf_tbill": _spf_tbill,
    "oil": _oil,
    "svars_usa": _svars_usa,
    "greenbook": _greenbook,
    "fomc_surprises": _surprises,
    "fomc_surprises_monthly": _monthly_surprises,
}


def available() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
        The names that `load` takes.
    """
    return list(_LOADERS)


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `available`. ``"us_monetary"``, ``"us_monthly"``, ``"us_quarterly"``,
        ``"us_recent"`` and ``"romer_romer_2004"`` ship with pmsvar. The others are downloaded once
        and checked by hash, or read from the folder that the environment variable ``PMSVAR_DATA``
        names. ``"us_recent"`` is monthly, with GDP only in each quarter's last month, and has no
        unemployment or prices for October 2025. ``"svars_usa"`` needs the extra ``rdata``.

    Returns
    -------
    pandas.DataFrame
        A column for each variable, on a PeriodIndex, or a DatetimeIndex for meetings.
    """
    position(name, available(), "data set")
    return _LOADERS[name]()
