"""Limits on size, checked before any work is done."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

# Tables are parsed cell by cell in Python. These are far above any table of macroeconomic series.
MAX_TABLE_BYTES, MAX_CELLS = 100_000_000, 5_000_000
# A larger model is most likely a transposed table.
MAX_VARIABLES, MAX_REGRESSORS = 500, 10_000
_MEMORY_SHARE = 0.75  # for one output; the rest is for its inputs and for other programs
_LAG_MATRIX_COPIES = 4  # room for the working copies that estimation makes


def memory_limit() -> float:
    """Give the bytes that one output may take: most of the machine's, or the user's choice."""
    if chosen := os.environ.get("PMSVAR_MEMORY_GB"):
        try:
            return float(chosen) * 1e9
        except ValueError:
            raise ValueError(f"PMSVAR_MEMORY_GB must be a number, got {chosen!r}.") from None
    import psutil

    total = psutil.virtual_memory().total
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        total = min(total, int(text))
    return _MEMORY_SHARE * total


def require_room(
    what: str, shape: Sequence[int], remedy: str = "Use fewer draws or a shorter horizon."
) -> None:
    """Refuse an array of floats that cannot fit in memory."""
    size, limit = 8 * math.prod(map(int, shape)), memory_limit()
    if size > limit:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.3f} GB, and the limit is {limit / 1e9:,.3f} GB. "
            f"{remedy} The environment variable PMSVAR_MEMORY_GB sets another limit."
        )


def require_model_size(rows: int, variables: int, regressors: int) -> None:
    """Refuse a model far beyond any use, which is most likely a transposed table."""
    if variables > MAX_VARIABLES or regressors > MAX_REGRESSORS:
        raise ValueError(
            f"The model is too large: {variables:,} variables with {regressors:,} regressors each, "
            f"where the limits are {MAX_VARIABLES} and {MAX_REGRESSORS:,}. Check that data has a "
            "column for each variable, or use fewer variables or lags."
        )
    require_room(
        "The lag matrix", (rows, regressors, _LAG_MATRIX_COPIES), "Use fewer lags or rows."
    )
