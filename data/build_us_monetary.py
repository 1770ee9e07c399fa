"""Rebuild us_monetary.csv from the wheel of stats-transformer 1.10.1 (see README.md here)."""

import io
import sys
import zipfile
from pathlib import Path

import pandas as pd

WORKBOOK = "stats_transformer/data/examples/matlab_examples/ADRR2018_Data.xlsx"
NAMES = {
    "y": "gdp",
    "pi": "deflator",
    "comm": "commodity_prices",
    "res": "total_reserves",
    "nbres": "nonborrowed_reserves",
    "ff": "fed_funds",
}

with zipfile.ZipFile(sys.argv[1]) as wheel:
    table = pd.read_excel(io.BytesIO(wheel.read(WORKBOOK)), header=1, index_col=0)
table.index = pd.to_datetime(table.index, format="%Ym%m").to_period("M").rename("date")
table.rename(columns=NAMES).to_csv(Path(__file__).with_name("us_monetary.csv"))
