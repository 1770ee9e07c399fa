"""Results on disk: versioned netCDF, with no pickle."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.faults import warn
from pmsvar.checks.limits import require_room
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.likelihoods.parts import PARAMETER_DIMS
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.encoding import decode, decode_attrs, encode, encode_attrs
from pmsvar.results.integrity import append_checksum, damaged, has_checksum, require_parsable
from pmsvar.results.sink import write_netcdf

# Each of these only adds what an older release would ignore in silence: format 3 stochastic
# volatility and scales and tails by shock, and format 4 aggregated series, exogenous blocks and
# steady states.
FORMAT_VERSION = 4
_VERSION_KEY, _CHECKSUM_KEY = "pmsvar_format_version", "pmsvar_checksum"
_CHECKSUM_NOTE = "The file ends in the SHA-256 of all that comes before its last line."
# Sums of the same draws in another order differ by less than this share.
_ROUNDING = 1e-9


def save(idata: InferenceData, path: str | os.PathLike[str]) -> Path:
    """Write a result, with all its groups, to a netCDF file.

    The file appears whole or not at all: a failed save leaves an earlier file as it was. It ends
    in a checksum, by which `load` notices any damage. ArviZ and xarray can read it without pmsvar.

    Parameters
    ----------
    idata : InferenceData
        Any result. Of a `Custom` rule only the description is saved.
    path : str or path
        Where to write, by convention ending in ``.nc``. Missing folders are made.

    Returns
    -------
    pathlib.Path
        The file written.

    Raises
    ------
    OSError
        If the file cannot be written, as on a full disk. The result in memory is unharmed.
    """
    groups = {name: encode(group, name) for name, group in groups_of(idata).items()}
    own = {_VERSION_KEY: FORMAT_VERSION, _CHECKSUM_KEY: _CHECKSUM_NOTE}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=encode_attrs(idata.attrs) | own), **groups})
    with replacing(path) as draft:
        write_netcdf(tree, draft)
        append_checksum(draft)
    return Path(path).expanduser().resolve()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a file to write, which takes the place of ``path`` once it is complete."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as result.nc.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path} ({error.strerror or error}). Any earlier file is as it was. Free "
            "some space, or write to another folder.",
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> InferenceData:
    """Read a result that `save` wrote, wholly into memory.

    Parameters
    ----------
    path : str or path
        The file. It is closed again before this returns.

    Returns
    -------
    InferenceData
        The result, in the container of the installed ArviZ.

    Raises
    ------
    ValueError
        If the file is damaged, was changed by another program, or is not one of pmsvar's.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path that sv.save wrote.")
    checked = has_checksum(file)
    if not checked:
        require_parsable(file)
    try:
        spans = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": spans}
        with xr.open_datatree(file, engine="h5netcdf", **options) as tree:
            attrs = dict(tree.attrs)
            version, promised = attrs.pop(_VERSION_KEY, None), attrs.pop(_CHECKSUM_KEY, None)
            require_room(
                f"Loading {path}", [tree.nbytes // 8], "Open it lazily with xarray.open_datatree."
            )
            groups = {name: decode(group) for name, group in groups_of(tree).items()}
    except (OSError, ValueError, LookupError, RuntimeError, TypeError, OverflowError) as error:
        raise damaged(file, str(error)) from error
    if version is None:
        raise ValueError(
            f"{path} was not written by sv.save: it has no format version. Open it with "
            "arviz.from_netcdf."
        )
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this pmsvar reads up to version "
            f"{FORMAT_VERSION}. Upgrade pmsvar to open it."
        )
    if not checked:
        if version != 1 or promised is not None:
            raise damaged(file, "its checksum is missing")
        _check_format_1(groups, file)
    return assemble(groups, decode_attrs(attrs))


def _check_format_1(groups: dict[str, xr.Dataset], file: Path) -> None:
    """Look for signs of damage in the draws of a file that has no checksum.

    They may also come from the user's own edits before the save, so the file still opens.
    """
    posterior = groups.get("posterior", xr.Dataset())
    draws = {
        name: posterior[name].values
        for name, dims in PARAMETER_DIMS.items()
        if name in posterior and posterior[name].dims == (CHAIN, DRAW, *dims)
    }
    if not {"B", "Sigma"} <= set(draws):
        return
    B, Sigma = draws["B"], draws["Sigma"]
    with np.errstate(all="ignore"):
        variances = np.diagonal(Sigma, axis1=-2, axis2=-1)
        sound = (variances > 0).all() and np.isfinite(B).all() and B.any(axis=(2, 3)).all()
        if "impact" in draws:
            sound = sound and np.allclose((draws["impact"] ** 2).sum(axis=-1), variances, atol=0)
        closed_form = groups.get("conjugate", groups.get("conjugate_prior", xr.Dataset()))
        size, *sums = closed_form.attrs.get("checksum", [0])
        if size == B.size and "predictions" not in groups:  # neither selected nor redrawn
            sound = sound and np.allclose(sums, [B.sum(), Sigma.sum()], rtol=_ROUNDING, atol=0)
    if not sound:
        warn(
            f"The draws in {file} are not as they were sampled, and its old format has no "
            "checksum. Unless you edited them, it is damaged: restore it, or sample again.",
            UserWarning,
        )
