"""Romer and Romer's (2004) shocks and their extension to 2007: Miranda-Agrippino (2014)."""

import argparse
from pathlib import Path

import pmsvar as sv


def main(output):
    output.mkdir(parents=True, exist_ok=True)
    # The extension is Wieland and Yang's table. All its meetings count, as in their series.
    results = {
        name: sv.romer_romer(sv.datasets.load(table), incomplete="zero")
        for name, table in {
            "1969-2007": "romer_romer_2007",
            "1969-1996": "romer_romer_2004",
        }.items()
    }
    extended = results["1969-2007"]
    print(sv.summary(extended))
    sv.save(extended, output / "romer_shocks.nc")
    for series in ("monthly", "quarterly"):
        extended.instrument[series].to_series().to_csv(output / f"romer_shocks_{series}.csv")
        sv.plot_instrument(results, series=series).savefig(output / f"romer_shocks_{series}.png")

    data = sv.datasets.load("us_monthly").loc["1968-01":"2007-12"]
    effect = sv.local_projection(
        data, "unemployment", "fed_funds", extended.instrument.monthly, horizons=range(49), lags=12
    )
    sv.plot_projection(effect).savefig(output / "romer_shocks_projection.png")
    print(f"\nThe series and figures are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    main(**vars(parser.parse_args()))
