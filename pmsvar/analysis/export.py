"""The public way from a result or a table to a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from pmsvar.analysis.tables import tidy
from pmsvar.checks.arguments import position, whole_number
from pmsvar.checks.faults import warn
from pmsvar.files.writing import FlatTable
from pmsvar.results.storage import replacing

_DEFAULT_DIGITS = 3


def write_table(table: Any, path: str | os.PathLike[str], *, digits: int = _DEFAULT_DIGITS) -> Path:
    """Write a table as CSV or LaTeX, with its names kept as text.

    Parameters
    ----------
    table : pandas.DataFrame or anything that `tidy` takes
        The table. Its index becomes columns, unless it only numbers the rows.
    path : str or path
        Ends in ``.csv`` or ``.tex``. An earlier file is replaced only by a complete one.
    digits : int, default 3
        The significant digits in LaTeX. CSV keeps all.

    Returns
    -------
    pathlib.Path
        The file written. CSV is UTF-8 with a byte-order mark and quoted text. A name that a
        spreadsheet would run as a formula gets a leading apostrophe. LaTeX needs ``booktabs``.
    """
    as_csv = position(Path(path).suffix.lower(), (".csv", ".tex"), "file ending") == 0
    if as_csv and digits != _DEFAULT_DIGITS:
        warn("digits has no effect on CSV, which keeps all. Use table.round() first.", UserWarning)
    flat = FlatTable(table if isinstance(table, pd.DataFrame) else tidy(table))
    with replacing(path) as draft:
        if as_csv:
            flat.write_csv(draft)
        else:
            flat.write_latex(draft, whole_number(digits, "digits"))
    return Path(path).expanduser().resolve()
