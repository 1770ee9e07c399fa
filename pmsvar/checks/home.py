"""Running where the home folder cannot be written, as in many containers and on clusters."""

import functools
import os
import sys
import tempfile
from pathlib import Path


def is_writable(folder: str | Path) -> bool:
    """Tell whether files can be made in a folder, or the folder itself, without making any."""
    path = Path(folder).absolute()
    nearest = next((each for each in (path, *path.parents) if os.path.exists(each)), path)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


@functools.cache
def scratch() -> tempfile.TemporaryDirectory[str]:
    """Make a folder that lasts as long as this process."""
    return tempfile.TemporaryDirectory(prefix="pmsvar-", ignore_cleanup_errors=True)


def redirect_caches() -> None:
    """Give a temporary folder to the libraries that fail if they cannot write to their cache.

    Those are ArviZ 0, on import, and PyTensor. Nothing changes for a user who has a home, and a
    folder that the user has named stays as it is.
    """
    if sys.platform == "win32":  # both use the local application data, which is always writable
        return
    home, flags = Path(os.path.expanduser("~")), os.environ.get("PYTENSOR_FLAGS", "")
    if sys.platform == "linux" and not is_writable(home / ".cache"):
        os.environ["XDG_CACHE_HOME"] = os.environ.get("XDG_CACHE_HOME") or scratch().name
    named = "compiledir" in flags or "PYTENSORRC" in os.environ
    if not (named or os.path.exists(home / ".pytensorrc") or is_writable(home / ".pytensor")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={scratch().name}".lstrip(",")
