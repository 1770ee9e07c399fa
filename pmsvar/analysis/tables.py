"""Results as tidy tables, and those as CSV or LaTeX."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.analysis.bands import BAND_COLUMNS, bands_with_errors
from pmsvar.checks.arguments import position, whole_number
from pmsvar.checks.faults import warn
from pmsvar.core.labels import DRAW, HORIZON, LEVEL, SERIES, SHOCK, TIME, VARIABLE, is_reserved
from pmsvar.identification.bounds.summary import robust_summary
from pmsvar.results.bridge import groups_of
from pmsvar.results.storage import replacing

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


def tidy(result: Any, *, prob: float = 0.68, band: str = "equal_tailed") -> pd.DataFrame:
    """Lay out a result with a row for each horizon or date, variable and shock.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset or InferenceData
        Any array of draws, such as `irf` gives, or a whole result. Of a whole one it takes the main
        output: the forecast, the estimates, the robust regions, the monthly instrument, the
        responses if `irf` has stored them, the impact responses, or the coefficients.
    prob, band
        As in `bands`. Confidence sets keep their own levels.

    Returns
    -------
    pandas.DataFrame
        The labels as columns. For draws there follow ``lower``, ``median`` and ``upper``, and
        their Monte Carlo standard errors ``mcse_lower``, ``mcse_median`` and ``mcse_upper``.
        Frequentist results have ``theta``, and their sets written out in ``set``.
    """
    own = result if isinstance(result, xr.DataArray | xr.Dataset) else _main_output(result, prob)
    if DRAW in own.coords and own[DRAW].dims not in ((), (DRAW,)):
        raise ValueError(
            "The chains and draws are stacked, which hides their order. Pass the array before "
            "az.extract or .stack, or use az.extract(..., combined=False)."
        )
    if isinstance(own, xr.Dataset) and DRAW in own.dims:
        parts = {name: tidy(array, prob=prob, band=band) for name, array in own.data_vars.items()}
        table = pd.concat(parts, names=["quantity"]).reset_index(0).reset_index(drop=True)
        return table[[*table.columns.drop(BAND_COLUMNS), *BAND_COLUMNS]]
    if isinstance(own, xr.DataArray) and DRAW in own.dims:
        own = bands_with_errors(own, prob, band)
    else:
        warn_of_unused_bands(prob, band, robust=own is not result and "credible" in own)
    dataset = own.to_dataset(name=own.name or "value") if isinstance(own, xr.DataArray) else own
    if "piece" in dataset.dims:
        dataset = dataset.assign(set=(dataset["lower"].dims, set_text(dataset))).drop_dims("piece")
    if SERIES in dataset.coords:
        dataset = dataset.drop_vars(VARIABLE, errors="ignore").rename({SERIES: VARIABLE})
    dataset = dataset if dataset.dims else dataset.expand_dims("row")
    table = dataset.to_dataframe().reset_index()
    first = [HORIZON, TIME, LEVEL, VARIABLE, SHOCK]
    labels = sorted(
        map(str, dataset.coords), key=lambda name: first.index(name) if name in first else 2
    )
    return table[[*labels, *dataset.data_vars]]


def warn_of_unused_bands(prob: float, band: str, robust: bool = False) -> None:
    """Warn if a kind of band was asked of a result that is not summarised by bands."""
    position(band, ("equal_tailed", "hdi"), "band")
    if robust and band != "equal_tailed":
        warn(
            "band has no effect on robust bounds. Their table has both kinds of region: "
            "'equal_tailed', and 'credible', which is the shortest.",
            UserWarning,
        )
    if not robust and (prob != 0.68 or band != "equal_tailed"):
        warn(
            "prob and band have no effect here, as there are no draws to summarise. For "
            "confidence sets, pass levels= to the function that estimates them.",
            UserWarning,
        )


def _main_output(idata: Any, prob: float) -> xr.DataArray | xr.Dataset:
    groups = groups_of(idata)
    if "nonempty_share" in groups.get("estimates", ()):
        return robust_summary(idata, prob)
    if "estimates" in groups:
        return groups["estimates"]
    for group, name in [
        ("predictions", "y"),
        ("instrument", "monthly"),
        ("irf", "irf"),
        ("posterior", "impact"),
        ("posterior", "B"),
        ("posterior", "theta"),
    ]:
        if name in groups.get(group, ()):
            array = groups[group][name]
            if name == "impact":
                return array.isel({SHOCK: [not is_reserved(each) for each in array[SHOCK].values]})
            return array
    raise ValueError(
        "This is no result of pmsvar's. Pass one of its arrays, such as result.posterior['x']."
    )


def set_text(group: xr.Dataset) -> np.ndarray:
    """Write out confidence sets, piece by piece."""
    starts, ends = (
        group[name].transpose(..., "piece").values for name in ("piece_lower", "piece_upper")
    )
    words = [
        " or ".join(
            f"{a:.4g} to {b:.4g}"
            for a, b in zip(starts[at], ends[at], strict=True)
            if not np.isnan(a)
        )
        or "empty"
        for at in np.ndindex(starts.shape[:-1])
    ]
    return np.reshape(words, starts.shape[:-1])


def write_table(table: Any, path: str | os.PathLike[str], *, digits: int = 3) -> Path:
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
    kind = position(Path(path).suffix.lower(), (".csv", ".tex"), "file ending")
    if kind == 0 and digits != 3:
        warn("digits has no effect on CSV, which keeps all. Use table.round() first.", UserWarning)
    frame = table if isinstance(table, pd.DataFrame) else tidy(table)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        for name in frame.columns
    ]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    numeric = [pd.api.types.is_numeric_dtype(each) for each in columns]
    texts = [
        each if own else each.astype(str).where(each.notna(), "")
        for each, own in zip(columns, numeric, strict=True)
    ]
    with replacing(path) as draft:
        if kind == 0:
            safe = [
                each if own else each.map(_no_formula)
                for each, own in zip(texts, numeric, strict=True)
            ]
            options = {
                "header": list(map(_no_formula, header)),
                "encoding": "utf-8-sig",
                "quoting": 2,
            }
            pd.concat(safe, axis=1).to_csv(draft, index=False, **options)
        else:
            digits = whole_number(digits, "digits")
            rows = [header, *zip(*texts, strict=True)]
            lines = [" & ".join(_latex_cell(cell, digits) for cell in row) + r" \\" for row in rows]
            align = "".join("r" if own else "l" for own in numeric)
            whole = [
                rf"\begin{{tabular}}{{{align}}}",
                r"\toprule",
                lines[0],
                r"\midrule",
                *lines[1:],
            ]
            draft.write_text("\n".join([*whole, r"\bottomrule", r"\end{tabular}", ""]), "utf-8")
    return Path(path).expanduser().resolve()


def _no_formula(text: str) -> str:
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _latex_cell(cell: Any, digits: int) -> str:
    if isinstance(cell, str):
        return "".join(_LATEX.get(sign, sign) for sign in cell)
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        text = np.format_float_positional(cell, digits, fractional=False, trim="-")
        return f"${text}$".replace("inf", r"\infty")
    return str(cell)
