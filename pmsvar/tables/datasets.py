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


_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {"us_monetary": _us_monetary, "oil": _oil}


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
    name : {"us_monetary", "oil"}
        ``"us_monetary"`` (Uhlig 2005) ships with pmsvar. ``"oil"`` (Kilian 2009) is downloaded
        once and checked by hash, or read from the folder that the environment variable
        ``PMSVAR_DATA`` names. Both are as extended by Antolín-Díaz and Rubio-Ramírez (2018).

    Returns
    -------
    pandas.DataFrame
        A column for each variable, on a PeriodIndex.
    """
    position(name, available(), "data set")
    return _LOADERS[name]()
