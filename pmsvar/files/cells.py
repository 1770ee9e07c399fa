"""A file as rows of cells: its format, encoding and delimiter."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

from pmsvar.checks.limits import MAX_CELLS, MAX_TABLE_BYTES

Cell = str | float
Rows = list[tuple[int, list[Cell]]]
"""The rows that are not empty, each with its line number."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "cp932",
    "gb18030",
    "cp949",
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))

# Latin text in UTF-16 without a byte-order mark has a zero in every other byte. So among the first
# bytes, zeros must fill half of the even or of the odd places, and be far rarer in the others.
_SNIFFED_BYTES, _ZERO_SHARE, _ZERO_IMBALANCE = 2000, 0.25, 8
_SNIFFED_LINES = 50  # with bytes beyond ASCII; the detector of code pages is slow on a whole file
_MOST_CHAOS = 0.5  # above the detector's default, since a table is mostly digits and punctuation
_SNIFFED_CHARACTERS = 100_000  # enough rows to tell the delimiter; each candidate parses them anew
# A delimiter wins over later ones if it gives this share of their rows of equal width.
_NEARLY_AS_REGULAR = 0.7
_MOST_LINE_BREAKS = 5  # within a row; a name may be wrapped, but more means an unclosed quote
_MAX_UNPACKED_BYTES = 5 * MAX_TABLE_BYTES  # a workbook's XML is several times as long as a CSV


def _clean(text: str) -> str:
    text = text.strip()
    return (
        text
        if text.isascii() and text.isprintable()
        else " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())
    )


def _require_small(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"It is too large: {size:,} {unit}, where the limit is {limit:,}. Keep only the series "
            "that you need, or read it with pandas."
        )


def read_sheets(file: Path, encoding: str | None) -> tuple[dict[str, Rows], str, list[str]]:
    """Give the rows of each sheet, the delimiter of a text file, and any doubts about it."""
    _require_small(file.stat().st_size, MAX_TABLE_BYTES, "bytes")
    content = file.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        doubts = ["It is a workbook, so encoding has no effect."] * (encoding is not None)
        return _workbook(content), "", doubts
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    text, doubts = _decode(content, encoding)
    if "\0" in text or text.lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "%pdf")):
        raise ValueError("It is not a table in text or xlsx form. Save it as CSV or .xlsx.")
    rows, delimiter = _split(text)
    return {"": rows}, delimiter, doubts


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    named = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    head = content[:_SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    enough = _ZERO_SHARE * len(head)
    if named is None and max(even, odd) > enough > _ZERO_IMBALANCE * min(even, odd):
        named = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(named or "utf-8"), []
    except (UnicodeDecodeError, LookupError) as error:
        if named:
            raise ValueError(
                f"It cannot be read as {named} ({error}). Give its encoding=, or save it again."
            ) from None

    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()]
    unusual = b"\n".join(lines[:_SNIFFED_LINES])
    # Accents are lone bytes among letters. A few of them fit many code pages, and the Western one
    # is then by far the likeliest.
    western = not re.search(
        rb"[\x81\x8d-\x90\x9d]|[\x80-\xff]{3}|[a-z][\x82-\x8c\x94\x9a\x9f][a-z]", unusual
    )
    best = (
        None
        if western
        else from_bytes(unusual, cp_isolation=_CODE_PAGES, threshold=_MOST_CHAOS).best()
    )
    guess = best.encoding if best else "cp1252"
    doubt = f"It is not Unicode, and was read as {guess}. If names look wrong, give its encoding=."
    return content.decode(guess, errors="replace"), [doubt]


def _split(text: str) -> tuple[Rows, str]:
    def reader(source: str, delimiter: str) -> Any:
        return csv.reader(
            io.StringIO(source, newline=None), delimiter=delimiter, skipinitialspace=True
        )

    head = text[:_SNIFFED_CHARACTERS]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in reader(head, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    try:
        scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
        # Decimal commas can be as regular as any delimiter, so the comma comes last.
        enough = _NEARLY_AS_REGULAR * max(scores.values())
        delimiter = next(each for each, score in scores.items() if score >= enough)
        if scores[delimiter] < 2 and re.search(r"\d +[-\d]", head):
            text, delimiter = text.replace("\t", " "), " "
        _require_small(text.count(delimiter), MAX_CELLS, "cells")
        lines, rows, line = reader(text, delimiter), [], 1
        for row in lines:
            if lines.line_num > line + _MOST_LINE_BREAKS:
                raise ValueError(f"A quotation mark in line {line} is never closed. Remove it.")
            if any(cells := list(map(_clean, row))):
                rows.append((line, list[Cell](cells)))
            line = lines.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"It is not a valid table ({error}). Look for an unclosed quotation mark."
        ) from None
    return rows, delimiter


def _workbook(content: bytes) -> dict[str, Rows]:
    import openpyxl

    sheets: dict[str, Rows] = {}
    cells = 0
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(each.file_size for each in archive.infolist())
        if size <= _MAX_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):  # about styles and headers
                for sheet in openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=True
                ):
                    sheet.reset_dimensions()
                    rows = sheets[sheet.title] = []
                    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                        if (cells := cells + len(row)) > MAX_CELLS:
                            break
                        own = list(map(_cell, row))
                        if any(value != "" for value in own):
                            rows.append((line, own))
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError(
            f"It is not an xlsx workbook, or is damaged ({error}). Save it again."
        ) from None
    _require_small(size, _MAX_UNPACKED_BYTES, "bytes unpacked")
    _require_small(cells, MAX_CELLS, "cells")
    return sheets


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.datetime):
        return str(value.date())
    if isinstance(value, int | float):
        return float(value)
    return "" if value is None else _clean(str(value))


def as_text(cell: Cell) -> str:
    """Write a cell as a text file would hold it."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"
