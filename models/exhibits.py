"""Figures and tables, written to one folder under the names that they have in a paper."""

import argparse
import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

DPI = 130


def parser(description, script):
    """Start a script's command line, with its option ``--output``."""
    found = argparse.ArgumentParser(description=description)
    default = Path("output", Path(script).stem)
    found.add_argument("--output", type=Path, default=default, help=f"folder; by default {default}")
    return found


class Exhibits:
    """A folder for ``figure_1.png``, ``table_A2.csv`` and so on. Tables are printed too."""

    def __init__(self, folder):
        self.folder, self._quoted = Path(folder), {}
        self.folder.mkdir(parents=True, exist_ok=True)

    def figure(self, number, *parts):
        """Save a figure, or several of one width above each other."""
        images = []
        for part in parts:
            part.savefig(buffer := io.BytesIO(), format="png", dpi=DPI)
            plt.close(part)
            buffer.seek(0)
            images.append(plt.imread(buffer))
        plt.imsave(self.folder / f"figure_{number}.png", np.vstack(images), dpi=DPI)

    def table(self, number, title, table, decimals=1):
        """Save and print a table."""
        table = table.round(decimals)
        table.to_csv(self.folder / f"table_{number}.csv")
        print(f"\nTable {number}: {title}\n{table.to_string(na_rep='')}")

    def quote(self, what, paper, ours):
        """Keep a number from the paper's text beside ours."""
        self._quoted[what] = {"paper": paper, "pmsvar": ours}

    def close(self):
        """Save and print the quoted numbers."""
        table = pd.DataFrame(self._quoted).T.rename_axis("quantity")
        table.to_csv(self.folder / "in_the_text.csv")
        print(f"\nNumbers in the paper's text\n{table.rename_axis(None).to_string()}")
        print(f"\nThe figures and tables are in {self.folder}/")


def spans(holds):
    """Word the horizons at which something holds, such as "0, 4 to 9"."""
    edges = np.flatnonzero(np.diff(np.r_[0, np.asarray(holds, int), 0])).reshape(-1, 2)
    return ", ".join(f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in edges) or "none"


def sign_table(restrictions, variables):
    """Tabulate a list of `Sign` restrictions by variable and shock."""
    table = pd.DataFrame(index=pd.Index(variables, name="variable"))
    for each in restrictions:
        table.loc[np.atleast_1d(each.variable), each.shock] = each.sign
    return table.fillna("")


def chronology(series, solid, dashed=()):
    """Draw each series in a panel of its own, with vertical lines at some months."""
    size = (9, 2.3 * len(series))
    figure, axes = plt.subplots(len(series), sharex=True, figsize=size, layout="constrained")
    for ax, (title, values) in zip(axes, series.items(), strict=True):
        ax.plot(values.index.to_timestamp(), values, color="#0072B2", linewidth=0.9)
        for months, style in [(solid, "-"), (dashed, "--")]:
            for month in months:
                ax.axvline(pd.Timestamp(month), color="#D55E00", linestyle=style, lw=0.8, zorder=1)
        ax.set_title(title, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0)
    return figure
