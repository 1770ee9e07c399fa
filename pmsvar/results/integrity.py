"""Checks on a saved file, made before the HDF5 library sees it.

On a damaged file that library can return wrong numbers, loop for ever or crash. So the checksum
covers the file's raw bytes, and stands in a last line that netCDF readers ignore.
"""

import hashlib
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_MARK = b"\npmsvar sha256 "
_LINE_BYTES = len(_MARK) + 64 + 1
_BLOCK_BYTES = 2**22  # read at a time: enough for full speed, and little memory

# Reading the structure of a sound file takes under a second of processor time, whatever its size.
_PROBE_CPU_SECONDS = 5
_POLL_SECONDS = 0.2  # between two looks at the time that it has used, small beside that limit
_UNREADABLE = 3  # an exit status that Python itself does not use
_PROBE = f"""
import sys
try:
    import h5py
except ImportError:
    sys.exit(0)
def visit(name, node):
    dict(node.attrs)
    if isinstance(node, h5py.Dataset) and (node.dtype.kind == "O" or node.chunks):
        node[()]
try:
    with h5py.File(sys.argv[1], "r") as file:
        visit("/", file)
        file.visititems(visit)
except Exception as error:
    print(ascii(error))
    sys.exit({_UNREADABLE})
"""


def damaged(file: Path, cause: str) -> ValueError:
    """Word the refusal of a file."""
    return ValueError(
        f"{file} is not a result as sv.save wrote it: it is truncated or damaged, or comes from "
        f"another program ({cause}). Restore it, or save the result again. If you changed it on "
        "purpose, open it with arviz.from_netcdf."
    )


def _last_line(stream: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    stream.seek(0)
    for start in range(0, size, _BLOCK_BYTES):
        digest.update(stream.read(min(_BLOCK_BYTES, size - start)))
    return _MARK + digest.hexdigest().encode() + b"\n"


def append_checksum(file: Path) -> None:
    """End a file with the checksum of all that it holds."""
    with file.open("rb+") as stream:
        line = _last_line(stream, stream.seek(0, os.SEEK_END))
        stream.seek(0, os.SEEK_END)
        stream.write(line)


def has_checksum(file: Path) -> bool:
    """Tell whether a file ends in a checksum, and refuse it if that does not match."""
    with file.open("rb") as stream:
        size = stream.seek(max(stream.seek(0, os.SEEK_END) - _LINE_BYTES, 0))
        line = stream.read()
        if not line.startswith(_MARK):
            return False
        if line != _last_line(stream, size):
            raise damaged(file, "its checksum does not match")
    return True


def require_parsable(file: Path) -> None:
    """Let another process read the structure of a file without a checksum, in case it hangs."""
    import psutil

    if not sys.executable or getattr(sys, "frozen", False):  # there is no interpreter to start
        return
    command = [sys.executable, "-P", "-c", _PROBE, str(file.resolve())]
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=os.environ | settings
    ) as probe:
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    report = probe.communicate(timeout=_POLL_SECONDS)[0].decode().strip()
                    break
                with suppress(psutil.Error):
                    if psutil.Process(probe.pid).cpu_times().user > _PROBE_CPU_SECONDS:
                        raise damaged(file, "reading it does not end")
        finally:
            probe.kill()
    if probe.returncode:
        raise damaged(file, report if probe.returncode == _UNREADABLE else "reading it crashes")
