"""Public files that we may not ship, and how they are fetched and checked."""

import functools
import hashlib
import os
import time
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

from pmsvar.checks.home import is_writable, scratch

_HOST = "https://raw.githubusercontent.com"
# Seconds before each new try. A dropped connection or a busy server mostly recovers within these,
# and a machine that is offline still gets its error soon.
_PAUSES = (0.5, 1.5, 4.0)
# Besides the server's own errors, these answers may change on another try.
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


@dataclass(frozen=True)
class Original:
    """A public file that we may not ship, pinned by commit and hash."""

    repository: str
    commit: str
    path: str
    sha256: str

    def fetch(self) -> Path:
        """Find it in the user's folder or the cache, or else download it."""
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

        try:
            return _download(url, self.sha256, name)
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


def _download(url: str, sha256: str, name: str) -> Path:
    """Fetch a file into the cache, and try again if the fault may pass."""
    import pooch

    folder = Path(pooch.os_cache("pmsvar"))
    if not (os.path.isfile(folder / name) or is_writable(folder)):
        folder = Path(scratch().name)
    retrieve = functools.partial(pooch.retrieve, url, f"sha256:{sha256}", name, folder)
    for pause in _PAUSES:
        try:
            return Path(retrieve())
        except (OSError, ValueError) as error:  # the latter is a damaged transfer
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status and status < HTTPStatus.INTERNAL_SERVER_ERROR and status not in _PASSING:
                raise
        time.sleep(pause)
    return Path(retrieve())


KILIAN = Original(
    "GoldenBaozi/BVAR-with-sign-restrictions",
    "d687124ac3b55455dd0a2146d8ce3e2f15a1b98a",
    "data/Kilian_Data_Updated.mat",
    "53f7c64cc9f374befaa95bc00a8ffb0257380d7fb49a9ae324a30fad7f3912e2",
)


_ACOSTA = "miguel-acosta/RomerRomer2004", "8be5318f688c43b71b3d18bb265813783fdb7f73"
GREENBOOK = Original(
    *_ACOSTA,
    "intermediates/gbweb_row_format.xlsx",
    "a873a4d2542a0d9d572d767d3bb16a5d3f05115be6beaf8e8380a1a7fed781aa",
)
MEETINGS = Original(
    *_ACOSTA,
    "intermediates/GBFOMCmapping.csv",
    "f8d912b94bd086e5944bcf2625b0f6f9e253fd80e9ccbc38732465fc1ce2909b",
)
SURPRISES = Original(
    "marekjarocinski/jkshocks_update_fed_202401",
    "f04846678ad4ec981dc24de615c0af16dd3573e8",
    "fomc_surprises_jk.csv",
    "9d8a6440eae1eed043d616662ff50576b0345d7887aea820803931520fe40de5",
)


ROMER_EXTENSION = Original(
    "johanneswieland/RomerShocks",
    "b0092c407a74fe0a8f81fba276cda9e2e7e704d5",
    "RRimport.xlsx",
    "130e795f3bef60c805774a283d3dc079af269fead92a6fdbbf9d40d8d4f8d46b",
)
CALENDAR = Original(
    "returnandrisk/r-code",
    "4c558f99d0353e9cdb84834aad8bfa9922559e26",
    "fomcdates_1936_2018.csv",
    "69186f4036102275f174c3031c9dad33585f2ffa9ec68cb56dbfc07eb76b88c1",
)
SURVEY = Original(
    "jrenne/DTAM",
    "52fed474c228a660725c16e7261d4758cadc8e34",
    "data-raw/mean_tbill_level.xlsx",
    "f7abe83c445ebeab17fe88c4e8588ce2326368512667a33aec129a464cad5a62",
)
SVARS_USA = Original(
    "alexanderlange53/svars",
    "cefed4455879059d54e9cc4ec35ccda693fa3240",
    "data/USA.RData",
    "0ce36b6379c302efcdcf9587fb02015f90250ea7fed9721f2542327036c4a538",
)
