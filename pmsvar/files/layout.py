"""Where a sheet has its names, its dates and its data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pmsvar.checks.arguments import position
from pmsvar.dates.columns import is_dated
from pmsvar.dates.spellings import month_number, readings
from pmsvar.files.cells import Cell, Rows, as_text
from pmsvar.files.numerals import is_missing, is_number

_PARTS = {
    "year": {"year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno"},
    "month": {"month", "mon", "mo", "mm", "monat", "mois", "mes", "mese", "period"},
    "quarter": {"q", "quarter", "qtr", "quartal", "trimestre"},
    "day": {"day", "dd", "tag", "jour", "día", "dia"},
}
_DATE_WORDS = re.compile(
    r"(observation[_ ]|sas|obs)?dates?|time([_ ]period)?|datum|fecha|week|"
    + "|".join(set().union(*_PARTS.values()) - {"q"}),
    re.IGNORECASE,
)
_DATE_ENDING = re.compile(r".*(date|period)", re.IGNORECASE)
_DESCRIPTION = re.compile(
    r"\..+|(transform|tcode|factors|units?|(unit )?multiplier|source"
    r"|decimals|frequency|last update|currency):?",
    re.IGNORECASE,
)

_HEAD_ROWS = 100  # in which the names are sought; titles and descriptions take far fewer
_TAIL_CELLS = 200  # by which a column is judged; its end is past the titles, and parsing is slow
_SHORT_COLUMN = 4  # cells; only in a shorter column is a single date more than an accident
# The table starts at the first column that is filled in more than one out of this many rows. That
# skips a margin which holds only a title or notes.
_SPARSE = 3


@dataclass(frozen=True)
class Layout:
    """The data's columns by name, and for each of their rows its date as text and its line."""

    columns: dict[str, list[Cell]]
    dates: list[str] | None
    lines: list[int]
    doubts: list[str]
    titled: bool  # the dates were asked for, or their column's name says what they are


def find_layout(rows: Rows, date: Sequence[str] | bool | None, header: int | None) -> Layout:
    """Tell titles, descriptions and notes from the names and the data."""
    if header is not None:
        rows = [row for row in rows if row[0] >= header]
    if len(rows) < 2:
        raise ValueError("It holds no table. Expected a row of names, then a row for each date.")
    width, lines = max(len(cells) for _, cells in rows), [line for line, _ in rows]
    grid = [cells + [""] * (width - len(cells)) for _, cells in rows]
    texts = [list(map(as_text, cells)) for cells in grid]

    if date is False:
        dating, stamps = list[int](), ["0" if any(map(is_number, cells)) else "" for cells in grid]
    else:
        dating, stamps = _date_columns(texts, None if date is True else date)
    dated = [is_dated(stamp) for stamp in stamps]
    others = [[cell for j, cell in enumerate(cells) if j not in dating] for cells in grid]
    data = [
        k
        for k in range(header is not None, len(grid))
        if dated[k] and any(map(is_number, others[k]))
    ]
    if not data:
        raise ValueError(
            "No row has both a date and a number. Check the column of dates, or name it with date=."
        )
    top = 0 if header is not None else _header_row(texts[: data[0]], dating)
    body = [k for k in range(top + 1, len(grid)) if dated[k]]

    doubts = []
    for k in (k for k in range(top + 1, len(grid)) if not dated[k] and texts[k] != texts[top]):
        label = next(text for text in texts[k] if text)
        inside = body[0] < k < body[-1]
        holds_data = any(map(is_number, others[k])) or (
            inside and any(cell != "" and is_missing(cell) for cell in others[k])
        )
        if _DESCRIPTION.fullmatch(label) or label.startswith("# ") or not holds_data:
            continue
        if inside or re.search(r"\d", stamps[k]) or not stamps[k]:
            raise ValueError(
                f"Line {lines[k]} has {stamps[k]!r} where a date should be. Correct it, or delete "
                "the line."
            )
        doubts.append(f"Line {lines[k]}, {label!r}, has numbers and no date, and was left out.")
    named = max(j for j, text in enumerate(texts[top]) if text) + 1
    if long := [k for k in body if not all(map(is_missing, grid[k][named:]))]:
        raise ValueError(
            f"Line {lines[long[0]]} has more values than line {lines[top]} has names. Name every "
            "column, and put quotation marks around values that contain the delimiter."
        )
    if len(rows[body[-1]][1]) < named == min(len(rows[k][1]) for k in [top, *body[:-1]]):
        doubts.append(f"The last line, {lines[body[-1]]}, is short: the file may be cut off.")
    columns = {j: [grid[k][j] for k in body] for j in range(named) if j not in dating}
    titled = date is not None or any(
        re.fullmatch("t|obs|index|n|", texts[top][j].lower())
        or _DATE_WORDS.fullmatch(texts[top][j])
        or _DATE_ENDING.fullmatch(texts[top][j])
        for j in dating
    )
    dates = None if date is False else [stamps[k] for k in body]
    return Layout(
        _name_columns(columns, texts[top]), dates, [lines[k] for k in body], doubts, titled
    )


def _date_columns(
    texts: list[list[str]], asked: Sequence[str] | None
) -> tuple[list[int], list[str]]:
    """Find the columns that date the rows, and write each row's date as one text."""

    def mostly(test: Callable[[str], bool], column: int) -> bool:
        own = [row[column] for row in texts if row[column]][-_TAIL_CELLS:]
        hits = [k for k, text in enumerate(own) if test(text)]
        return (
            bool(hits)
            and 2 * len(hits) > hits[-1] - hits[0] + 1
            and (len(hits) > 1 or len(own) < _SHORT_COLUMN)
        )

    head = texts[:_HEAD_ROWS]
    if asked is not None:
        row = max(head, key=lambda row: len(set(asked) & set(row)))
        columns = [position(name, row, "column of dates") for name in asked]
        if len(columns) == 1:
            return columns, [row[columns[0]] for row in texts]
        return columns, _joined(texts, columns, asked[1].lower() in _PARTS["quarter"])

    def named(words: re.Pattern[str]) -> list[int]:
        found = {j for row in head for j, text in enumerate(row) if words.fullmatch(text)}
        return [j for j in sorted(found) if mostly(is_dated, j)]

    everyone = range(len(texts[0]))
    spelt = [j for j in everyone if mostly(lambda t: not is_number(t) and bool(readings(t)), j)]
    filled = (j for j in everyone if sum(bool(row[j]) for row in texts) > len(texts) / _SPARSE)
    first = next(filled, 0)
    # A column of other dates, such as those of releases, must not win over the period's own.
    titled = named(_DATE_WORDS)
    chosen = [j for j in spelt if j in titled or (j == first and not texts[0][j])]
    for row in () if chosen else head:
        parts = {
            part: j
            for part, words in _PARTS.items()
            for j, text in enumerate(row)
            if text.lower() in words
        }
        if "year" in parts and ("month" in parts or "quarter" in parts):
            used = ["year", "month", "day"] if "month" in parts else ["year", "quarter"]
            columns = [parts[part] for part in used if part in parts]
            return [*parts.values()], _joined(texts, columns, "month" not in parts)
    column = next(
        iter(chosen or [j for j in spelt if j == first] or titled or spelt or named(_DATE_ENDING)),
        first,
    )
    return [column], [row[column] for row in texts]


def _joined(texts: list[list[str]], columns: Sequence[int], quarterly: bool) -> list[str]:
    """Join year, month or quarter, and day. A year that is written only once carries down."""
    stamps, year = [], ""
    for row in texts:
        year, part, day = row[columns[0]] or year, row[columns[1]], [row[j] for j in columns[2:]]
        code = str(month_number(part) or part).upper()
        mark = "Q" if code.startswith("Q") or (quarterly and code.isdigit()) else "-"
        joined = year + mark + "-".join([code.lstrip("MQ"), *day])
        stamps.append(joined if part else "" if year.isdigit() else year)
    return stamps


def _header_row(above: list[list[str]], dating: Sequence[int]) -> int:
    """Pick the fullest row of names: the one that heads the dates, or else the first."""

    def merit(k: int) -> tuple[int, bool, int]:
        row, label = above[k], above[k][dating[0]] if dating else ""
        names = {
            text for j, text in enumerate(row) if j not in dating and text and not is_number(text)
        }
        # Haver's descriptions serve as names only where there are no others.
        rank = {".excel_last": len(names), ".desc": min(len(names), 1)}.get(label.lower(), 0)
        described = _DESCRIPTION.fullmatch(label) or label.startswith("# ")
        return rank if described else len(names), bool(_DATE_WORDS.fullmatch(label)), -k

    best = max(range(len(above)), key=merit, default=None)
    if best is None or not merit(best)[0]:
        raise ValueError(
            "It has no row of names above the data. Add one, or give its line as header=."
        )
    return best


def _name_columns(columns: dict[int, list[Cell]], names: Sequence[str]) -> dict[str, list[Cell]]:
    found = {}
    for j, cells in columns.items():
        if names[j] in found:
            raise ValueError(f"Two columns are named {names[j]!r}. Rename one.")
        count = [as_text(cell) for cell in cells] in [
            list(map(str, range(k, len(cells) + k))) for k in (0, 1)
        ]
        if names[j]:
            found[names[j]] = cells
        elif not (count or all(map(is_missing, cells))):  # pandas and R write row numbers unnamed
            raise ValueError(f"Column {j + 1} has values and no name. Name it, or delete it.")
    return found
