"""The data sets of the replicated papers; ``data/README.md`` has their units and credits."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pmsvar.tables.arguments import position

__all__ = ["available", "load"]

_HOST = "https://raw.githubusercontent.com"
_MATLAB_EPOCH = 719529  # MATLAB's serial number of 1970-01-01


@dataclass(frozen=True)
class _Original:
    """A public file that we may not ship, pinned by commit and hash."""

    repository: str
    commit: str
    path: str
    sha256: str

    def fetch(self) -> Path:
        name = Path(self.path).name
        url = f"{_HOST}/{self.repository}/{self.commit}/{self.path}"
        if folder := os.environ.get("PMSVAR_DATA"):
            file = Path(folder).expanduser() / name
            if not file.is_file():
                raise FileNotFoundError(
                    f"PMSVAR_DATA names {folder}, which has no {name}. Save {url} there, or unset "
                    "the variable to let pmsvar download it."
                )
            if hashlib.sha256(file.read_bytes()).hexdigest() != self.sha256:
                raise ValueError(f"{file} fails its SHA-256 hash check. Replace it with {url}.")
            return file

        import pooch

        try:
            cache = pooch.os_cache("pmsvar")
            return Path(pooch.retrieve(url, f"sha256:{self.sha256}", name, cache))
        except ValueError as error:
            raise ValueError(
                f"The download of {url} fails its SHA-256 hash check and was discarded. Try again, "
                "or set PMSVAR_DATA to a folder that holds the original file."
            ) from error
        except OSError as error:
            raise OSError(
                f"Could not download {url} ({error}). To work offline, put {name} in a folder and "
                "set the environment variable PMSVAR_DATA to that folder."
            ) from error


_KILIAN = _Original(
    "GoldenBaozi/BVAR-with-sign-restrictions",
    "d687124ac3b55455dd0a2146d8ce3e2f15a1b98a",
    "data/Kilian_Data_Updated.mat",
    "53f7c64cc9f374befaa95bc00a8ffb0257380d7fb49a9ae324a30fad7f3912e2",
)


_ACOSTA = "miguel-acosta/RomerRomer2004", "8be5318f688c43b71b3d18bb265813783fdb7f73"
_GREENBOOK = _Original(
    *_ACOSTA,
    "intermediates/gbweb_row_format.xlsx",
    "a873a4d2542a0d9d572d767d3bb16a5d3f05115be6beaf8e8380a1a7fed781aa",
)
_MEETINGS = _Original(
    *_ACOSTA,
    "intermediates/GBFOMCmapping.csv",
    "f8d912b94bd086e5944bcf2625b0f6f9e253fd80e9ccbc38732465fc1ce2909b",
)
_SURPRISES = _Original(
    "marekjarocinski/jkshocks_update_fed_202401",
    "f04846678ad4ec981dc24de615c0af16dd3573e8",
    "fomc_surprises_jk.csv",
    "9d8a6440eae1eed043d616662ff50576b0345d7887aea820803931520fe40de5",
)


def _shipped(name: str) -> Path:
    package = Path(__file__).parents[1]
    in_wheel = package / "_data" / name
    return in_wheel if in_wheel.exists() else package.parent / "data" / name


def _us_monetary() -> pd.DataFrame:
    table = pd.read_csv(_shipped("us_monetary.csv"), index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index, freq="M", name="date"))


def _oil() -> pd.DataFrame:
    from scipy.io import loadmat

    content = loadmat(_KILIAN.fetch())
    days = pd.to_datetime(content["dates"].ravel().astype(int) - _MATLAB_EPOCH, unit="D")
    columns = ["oil_production_growth", "real_activity", "real_oil_price"]
    return pd.DataFrame(content["data"], days.to_period("M").rename("date"), columns)


def _greenbook() -> pd.DataFrame:
    names = {"gRGDP": "gdp", "gPGDP": "defl", "gPCPI": "cpi", "UNEMP": "unemp"}
    steps = {"B1": "m1"} | {f"F{step}": str(step) for step in range(5)}
    sheets = pd.read_excel(_GREENBOOK.fetch(), sheet_name=list(names), index_col="GBdate")
    meetings = pd.read_csv(_MEETINGS.fetch())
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
    table = pd.read_csv(_SURPRISES.fetch()).rename(columns=str.lower)
    start = pd.DatetimeIndex(table["start"], name="date")
    table = table.assign(time=start.strftime("%H:%M")).set_axis(start.normalize())
    return table[["time", "description", "mp1", "ff4", "ed2", "ed3", "ed4", "sp500"]]


def _monthly_surprises() -> pd.DataFrame:
    events = _surprises()[["ff4", "sp500"]]
    sums = events.groupby(events.index.to_period("M")).sum(min_count=1)
    months = pd.period_range(sums["ff4"].first_valid_index(), sums.index[-1], name="date")
    return sums.reindex(months, fill_value=0.0)


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "us_monetary": _us_monetary,
    "oil": _oil,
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
    name : {"us_monetary", "oil", "greenbook", "fomc_surprises", "fomc_surprises_monthly"}
        The first ships with pmsvar. The others are downloaded once and checked by hash, or read
        from the folder that the environment variable ``PMSVAR_DATA`` names.

    Returns
    -------
    pandas.DataFrame
        A column for each variable, on a PeriodIndex, or a DatetimeIndex for meetings.
    """
    position(name, available(), "data set")
    return _LOADERS[name]()
