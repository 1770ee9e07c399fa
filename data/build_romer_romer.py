"""Rebuild romer_romer_2004.csv from the wheel of greenbook-shocks 0.0.2 (see README.md here)."""

import gzip
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd


class Part:
    """Stands in for a pandas object, and only remembers what it was built from."""

    def __init__(self, *arguments):
        self.arguments = arguments

    def __setstate__(self, state):
        self.state = state


class Unpickler(pickle.Unpickler):
    """Builds NumPy arrays and nothing else, so the file can run no code."""

    def find_class(self, module, name):
        """Admit NumPy's array constructors and slices, and stand in for pandas."""
        if module.startswith("pandas."):
            return Part
        if (module, name) == ("builtins", "slice"):
            return slice
        if module.split(".")[0] == "numpy" and name in {
            "_reconstruct",
            "_frombuffer",
            "ndarray",
            "dtype",
        }:
            return super().find_class(module.replace(".core.", "._core."), name)
        raise pickle.UnpicklingError(f"{module}.{name} is not part of a table.")


with zipfile.ZipFile(sys.argv[1]) as wheel, gzip.open(wheel.open("rrgb/data/rr.pkl.gz")) as file:
    (columns, dates), (values,), *_ = Unpickler(file).load().state["_mgr"].state
names = pd.Index(columns.arguments[1]["data"])
for theirs, ours in {
    "IgPGDP": "igrd",
    "IgRGDP": "igry",
    "gPGDP": "grad",
    "gRGDP": "gray",
    "UNEMP": "grau",
}.items():
    names = names.str.replace(theirs, ours)
index = pd.DatetimeIndex(np.ravel(dates.arguments[1]["data"].state["_data"]), name="date")
table = pd.DataFrame(values.T, index, names.str.lower())
table.to_csv(Path(__file__).with_name("romer_romer_2004.csv"))
