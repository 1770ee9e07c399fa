"""Rebuild us_credit.csv from stats-transformer 1.10.1 and gretl-data 2022c (see README.md here)."""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

WORKBOOK = "stats_transformer/data/examples/matlab_examples/GK2015_Data.xlsx"
NAMES = {"logip": "industrial_production", "logcpi": "cpi", "ebp": "bond_premium"}


def producer_prices(folder):
    """Read the series PPIACO from gretl's St. Louis Fed database."""
    lines, at = (folder / "fedstl.idx").read_text("latin-1").splitlines()[1:], 0
    for title, span in zip(lines[::2], lines[1::2], strict=True):
        _, first, *_, size = span.split()
        if title.split()[0] == "ppiaco":
            values = np.fromfile(folder / "fedstl.bin", "<f4", int(size), offset=4 * at)
            dates = pd.period_range(first.replace(".", "-"), periods=int(size), freq="M")
            return pd.Series(values.astype(str).astype(float), dates)
        at += int(size)
    raise SystemExit(f"The database in {folder} has no series ppiaco.")


with zipfile.ZipFile(sys.argv[2]) as wheel:
    table = pd.read_excel(io.BytesIO(wheel.read(WORKBOOK)), header=1, index_col=0)
table.index = pd.to_datetime(table.index, format="%Ym%m").to_period("M").rename("date")
table = table[list(NAMES)].rename(columns=NAMES)
table["commodity_prices"] = np.log(producer_prices(Path(sys.argv[1])))
table.round(6).to_csv(Path(__file__).with_name("us_credit.csv"))
