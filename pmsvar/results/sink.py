"""Writing netCDF so that the HDF5 library never meets a failure.

After a failed write that library cannot close the file, and later crashes the interpreter. So it
writes through a file object that notes the failure and lets it finish.
"""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr

# The library reads back only its own bookkeeping, which it writes in pieces far smaller than this.
_KEPT_BYTES = 2**24


class _Sink(io.RawIOBase):
    """A file that, once ``failure`` is set, keeps in memory what may be read back."""

    def __init__(self, file: io.FileIO) -> None:
        self.failure: BaseException | None = None
        self._file, self._position, self._size = file, 0, 0
        self._kept: list[tuple[int, bytes]] = []

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, buffer: Any) -> int:
        content, done = memoryview(buffer).cast("B"), 0
        try:
            self._file.seek(self._position)
            while done < len(content) and self.failure is None:
                done += self._file.write(content[done : done + _KEPT_BYTES])
        except OSError as error:
            self.failure = error.with_traceback(None)  # which would outlive the library's buffer
        if done < len(content) <= _KEPT_BYTES:
            self._kept.append((self._position, bytes(content)))
        self._position += len(content)
        self._size = max(self._size, self._position)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        content, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        content[:] = self._file.read(len(content)).ljust(len(content), b"\0")
        for at, piece in self._kept:
            first, last = max(at, start), min(at + len(piece), start + len(content))
            if first < last:
                content[first - start : last - start] = piece[first - at : last - at]
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.failure = self.failure or error
        return self._size


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    """Write a tree, or raise what went wrong once the library has let go of the file."""
    # Ctrl-C reaches only the main thread, so it cannot break into a write of another one.
    with io.FileIO(path, "w+") as file, ThreadPoolExecutor(1) as pool:
        sink = _Sink(file)
        try:
            pool.submit(tree.to_netcdf, sink, engine="h5netcdf").result()
        except KeyboardInterrupt as interrupt:
            sink.failure = interrupt
    if sink.failure is not None:
        raise sink.failure
