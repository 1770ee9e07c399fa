"""Romer and Romer's (2004) shocks and their extension to 2007: Miranda-Agrippino (2014)."""

import argparse
from pathlib import Path

import pandas as pd

import pmsvar as sv


def main(output):
    output.mkdir(parents=True, exist_ok=True)
    # The extension is Wieland and Yang's table. All its meetings count, as in their series.
    original, extended = (
        sv.romer_romer(sv.datasets.load(table), incomplete="zero")
        for table in ("romer_romer_2004", "romer_romer_2007")
    )
    print(sv.summary(extended))
    sv.save(extended, output / "romer_shocks.nc")
    for series in ("monthly", "quarterly"):
        extended.instrument[series].to_series().to_csv(output / f"romer_shocks_{series}.csv")

    both = {"extended data, 1969-2007": extended, "original data, 1969-1996": original}
    for number, end in [(1, "1996-12"), (2, "2007-12")]:
        figure = sv.plot_instrument(both, series="quarterly")
        figure.axes[0].set(xlim=pd.to_datetime(["1969-01", end]), ylabel="percentage points")
        figure.savefig(output / f"figure_{number}.png")
    print(f"\nThe series and figures are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("output/romer_shocks"), help="folder for results"
    )
    main(**vars(parser.parse_args()))
