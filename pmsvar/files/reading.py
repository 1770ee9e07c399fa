"""The public way from a user's file to a table."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import flag, listed, position, quoted, whole_number
from pmsvar.dates.columns import read_index
from pmsvar.files.cells import Rows, read_sheets
from pmsvar.files.layout import Layout, find_layout
from pmsvar.files.numerals import is_number, read_columns

# A sheet with more rows is the main table and not notes. If it cannot be read, that is the error to
# report, rather than going on to a smaller sheet.
_LONGEST_NOTES = 50


def read_table(
    path: str | os.PathLike[str],
    *,
    date: str | Sequence[str] | bool | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read time series from a CSV, TSV or xlsx file, as agencies and spreadsheets write them.

    The options are needed only where a file is ambiguous, and the error then names the one to give.

    Parameters
    ----------
    path : str or path
        A file on disk, with a row of names and a row for each date.
    date : str, list of str or False, optional
        The column of dates; or those of the year, the month or quarter, and the day; or False to
        number the rows.
    day_first : bool, optional
        Whether 03/04/1980 is in April. 03.04.1980 is, unless this is False.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        That of a text file that is not Unicode, such as ``"cp1250"``.
    sheet : str, optional
        The sheet of a workbook that has several tables.
    header : int, optional
        The line that holds the names, counting from 1.

    Returns
    -------
    pandas.DataFrame
        Oldest first, with floats for numbers and NaN for missing values. The index is a PeriodIndex
        if the dates have a frequency, a DatetimeIndex for days such as meetings, and else integers.

    Warns
    -----
    UserWarning
        If it had to guess a code page or a century, left out a line with numbers, found an empty
        column, or could not apply an option.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"read_table takes the path of a file, got {type(path).__name__}.")
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(
            f"There is no file {path}. Check the path; download a web address first."
        )
    if decimal is not None:
        position(decimal, [".", ","], "decimal mark")
    day_first = None if day_first is None else flag(day_first, "day_first")
    header = None if header is None else whole_number(header, "header")
    dating = date if date is None or isinstance(date, bool) else list(map(str, listed(date)))
    if dating == []:
        raise ValueError("date is an empty list. Name a column, or pass date=False for none.")
    try:
        sheets, delimiter, doubts = read_sheets(file, encoding)
        if sheet is not None:
            position(sheet, list(sheets), "sheet")
            sheets = {sheet: sheets[sheet]}
        layout, index, more = _only_table(sheets, dating, day_first, header)
        if not isinstance(index, pd.DatetimeIndex) and index.has_duplicates:
            first, second = np.array(layout.lines)[index == index[index.duplicated()][0]][:2]
            raise ValueError(
                f"Lines {first} and {second} have the same date. Keep one row for each period, or "
                "name all the columns that make up the date with date=."
            )
        dotted = layout.dates is not None and layout.dates[0].count(".") == 2
        columns = read_columns(layout.columns, layout.lines, decimal, delimiter == ";" or dotted)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    if empty := [
        name for name, cells in layout.columns.items() if not any(cell != "" for cell in cells)
    ]:
        more.append(
            f"There are no values in {quoted(empty)}. A formula has one only once a spreadsheet "
            "has saved it."
        )
    if day_first is not None and layout.dates is None:
        more.append("With date=False, day_first has no effect.")
    cells = (cell for column in layout.columns.values() for cell in column)
    if decimal is not None and not any(isinstance(cell, str) and is_number(cell) for cell in cells):
        more.append("Its numbers are not stored as text, so decimal has no effect.")
    for doubt in (*doubts, *layout.doubts, *more):
        warnings.warn(f"Check {path}. {doubt}", stacklevel=2)
    frame = pd.DataFrame(columns, index.rename("date"))
    return (frame[::-1] if index[0] > index[-1] else frame).sort_index(kind="stable")


def _only_table(
    sheets: dict[str, Rows],
    date: list[str] | bool | None,
    day_first: bool | None,
    header: int | None,
) -> tuple[Layout, pd.Index, list[str]]:
    """Find the one sheet that holds a table, and give its index and any doubts about that."""
    found, failures = {}, []
    for name in sorted(sheets, key=lambda name: -len(sheets[name])):
        try:
            layout = find_layout(sheets[name], date, header)
            if layout.dates is None:
                found[name] = layout, pd.RangeIndex(len(layout.lines)), list[str]()
            else:
                found[name] = (
                    layout,
                    *read_index(layout.dates, layout.lines, day_first, layout.titled),
                )
        except ValueError as error:
            failures.append(error)
            if not found and len(sheets[name]) > _LONGEST_NOTES:
                raise
    if not found:
        raise failures[0]
    if len(found) > 1:
        raise ValueError(f"The sheets {quoted(found)} all hold tables. Choose with sheet=.")
    return found.popitem()[1]
