"""Columns of numbers, whatever their decimal mark and their signs for a missing value."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from pmsvar.files.cells import Cell, as_text

_MISSING = re.compile(
    r"[-–—.…:]*|#?n[./]?a\.?( n/a)?|n\.?d\.?|nan|null|none|<na>|#(nv|n/d|value!|div/0!|num!|ref!)",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
        rf"|[1-9]\d?(?:,\d\d)+,\d{{3}}|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_DECORATION = re.compile(r"^'|[$€£¥] ?| ?[$€£¥%]$")


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell says that there is no value."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def values_of(cell: Cell) -> dict[str, float]:
    """Give a cell's value under each decimal mark with which it is a number."""
    if not isinstance(cell, str) or is_missing(cell):
        return dict.fromkeys(".,", math.nan if isinstance(cell, str) else cell)
    text = _DECORATION.sub("", cell).replace("−", "-").replace("–", "-")
    if text[:1] + text[-1:] == "()":
        text = f"-{text[1:-1]}"
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    """Tell whether a cell holds a number."""
    return not is_missing(cell) and bool(values_of(cell))


def read_columns(
    columns: Mapping[str, Sequence[Cell]],
    lines: Sequence[int],
    decimal: str | None,
    continental: bool,
) -> dict[str, np.ndarray]:
    """Turn columns into floats; one that is mostly text stays text.

    A number like 1,234 takes its meaning from the others in its column, or else in the table.
    Failing that, a point is a decimal point, unless the file looks ``continental`` or it stands
    beside 998.
    """
    parsed = {name: [values_of(cell) for cell in cells] for name, cells in columns.items()}
    found, marks = {}, {}
    for name, cells in columns.items():
        strays = [k for k, each in enumerate(parsed[name]) if not each]
        if 2 * len(strays) > sum(not is_missing(cell) for cell in cells):
            found[name] = np.array(
                [None if cell == "" else as_text(cell) for cell in cells], object
            )
            continue
        if strays:
            raise ValueError(
                f"Line {lines[strays[0]]} has {cells[strays[0]]!r} in the column {name!r}, which "
                "is not a number. Correct it, or leave the cell empty."
            )
        marks[name] = {next(iter(each)): k for k, each in enumerate(parsed[name]) if len(each) == 1}

    elsewhere = {mark for own in marks.values() for mark in own}
    for name, own in marks.items():
        cells, options = columns[name], {decimal} if decimal else set(own) or elsewhere
        if len(own) == 2 or set(own) - options:
            k = min(own.values()) if decimal is None else own["," if decimal == "." else "."]
            raise ValueError(
                f"The column {name!r} does not keep to one decimal mark: line {lines[k]} has "
                f"{cells[k]!r}. Use a point or a comma throughout, and check decimal=."
            )
        if len(options) != 1:
            doubtful = [k for k, each in enumerate(parsed[name]) if abs(each["."] - each[","]) > 0]
            hundreds = any(re.fullmatch(r"-?\d{3}", str(cell)) for cell in cells)
            commas = any("," in str(cells[k]) for k in doubtful)
            if doubtful and (continental or options or commas or hundreds):
                raise ValueError(
                    f"The number {cells[doubtful[0]]!r} in line {lines[doubtful[0]]} is "
                    "ambiguous: its mark may be for decimals or for thousands. Pass decimal='.' "
                    "or decimal=','."
                )
            options = {"."}
        (mark,) = options
        found[name] = np.array([each[mark] for each in parsed[name]])
    return {name: found[name] for name in columns}
