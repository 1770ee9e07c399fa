"""A table as a CSV or LaTeX file, with its names kept as text."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class FlatTable:
    """A frame as one row of names over columns that hold either numbers or text.

    The index becomes columns, unless it only numbers the rows.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
            frame = frame.reset_index(allow_duplicates=True)
        self._header = [
            " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
            for name in frame.columns
        ]
        columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        self._columns = [
            each if _is_numeric(each) else each.astype(str).where(each.notna(), "")
            for each in columns
        ]

    def write_csv(self, file: Path) -> None:
        """Write UTF-8 with a byte-order mark and quoted text, which spreadsheets read unchanged."""
        safe = [each if _is_numeric(each) else each.map(_no_formula) for each in self._columns]
        pd.concat(safe, axis=1).to_csv(
            file,
            index=False,
            header=list(map(_no_formula, self._header)),
            encoding="utf-8-sig",
            quoting=csv.QUOTE_NONNUMERIC,
        )

    def write_latex(self, file: Path, digits: int) -> None:
        """Write a ``booktabs`` tabular, with numbers to that many significant digits."""
        names, *body = (
            " & ".join(_latex_cell(cell, digits) for cell in row) + r" \\"
            for row in [self._header, *zip(*self._columns, strict=True)]
        )
        align = "".join("r" if _is_numeric(each) else "l" for each in self._columns)
        top = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", names, r"\midrule"]
        file.write_text("\n".join([*top, *body, r"\bottomrule", r"\end{tabular}", ""]), "utf-8")


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def _no_formula(text: str) -> str:
    """Keep a spreadsheet from running a text as a formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _latex_cell(cell: Any, digits: int) -> str:
    if isinstance(cell, str):
        return "".join(_LATEX.get(sign, sign) for sign in cell)
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        text = np.format_float_positional(cell, digits, fractional=False, trim="-")
        return f"${text}$".replace("inf", r"\infty")
    return str(cell)
