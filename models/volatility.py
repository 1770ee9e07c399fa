"""What 2020 does to a VAR with constant variances, and how volatility that changes mends it."""

from pathlib import Path

import numpy as np
import pandas as pd

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

LAGS, HORIZON = 12, 36
LABELS = {
    "unemployment": "Unemployment rate",
    "inflation": "CPI inflation (% over a year)",
    "fed_funds": "Funds rate (%)",
    "financial_conditions": "Financial conditions",
}
# The layoffs of April 2020 name one shock, and the jump of the funds rate in October 1979 another.
NAMES = [
    sv.Sign("layoffs", "unemployment", "+"),
    sv.Contribution("layoffs", "unemployment", "2020-04", "overwhelming"),
    sv.Sign("rate", "fed_funds", "+"),
    sv.Contribution("rate", "fed_funds", "1979-10", "most_important"),
]
# If the second were a shock to monetary policy, it would not raise inflation.
MONETARY = sv.Sign("rate", "inflation", "-", horizons=range(12, 25))


def monthly_data():
    data = sv.datasets.load("us_recent")
    data["inflation"] = 100 * np.log(data["cpi"]).diff(12)
    return data.loc["1971-02":, list(LABELS)]


def monthly_fits(draws):
    data = monthly_data()

    def fit(frame, **options):
        model = sv.var_model(frame, LAGS, prior=sv.Minnesota(), missing="impute", **options)
        return sv.sample(model, draws, random_seed=1)

    return {
        "Constant, to 2019": fit(data.loc[:"2019-12"]),
        "Constant": fit(data),
        "Common volatility": fit(data, volatility=sv.CommonVolatility()),
        "Volatility by shock": fit(data, volatility=sv.ShockVolatility()),
    }


def what_2020_does(fits):
    """Tabulate how unemployment moves, and how uncertain its forecast is."""
    rows = {}
    for name, fit in fits.items():
        own = fit.posterior["B"].sel(series="unemployment", regressor="L1.unemployment")
        ahead = sv.forecast(fit, 12, random_seed=1).predictions["y"].sel(variable="unemployment")
        widths = ahead.quantile([0.16, 0.84], ("chain", "draw")).diff("quantile").squeeze()
        rows[name] = {
            "coefficient on its first lag": float(own.median()),
            "68% band, one month ahead": float(widths.sel(horizon=1)),
            "68% band, a year ahead": float(widths.sel(horizon=12)),
        }
    return pd.DataFrame(rows).T


def variance_ratios(draws):
    """Estimate by how much each shock's variance changed in 1979, beside R's svars.

    Jeffreys's prior on each regime's whole covariance pushes the ratios apart, where the default
    prior treats them as independent. Weighting the draws turns the one into the other.
    """
    model = sv.var_model(sv.datasets.load("svars_usa"), 6, volatility=sv.Regimes("1979Q3"))
    scales = sv.sample(model, draws, random_seed=1).posterior["regime_scale"].values.reshape(-1, 3)
    ratios = np.sort(scales**2)
    gaps = (ratios[:, [1, 2, 2]] - ratios[:, [0, 0, 1]]).prod(axis=1)
    weights = gaps / ratios.prod(axis=1) * np.exp((np.log(scales) ** 2).sum(axis=1) / 2)
    medians = [
        np.quantile(ratios, 0.5, axis=0, weights=each, method="inverted_cdf")
        for each in (None, weights)
    ]
    rows = ["maximum likelihood, by svars", "default prior", "Jeffreys's prior in each regime"]
    return pd.DataFrame([[0.192, 0.393, 1.244], *medians], rows, ["least", "middle", "largest"])


def common_scale(path, draws):
    """Estimate the common scale on Chan's five quarterly series."""
    prior = sv.Minnesota(own_lag_mean=0)
    model = sv.var_model(sv.read_table(path), 4, prior=prior, volatility=sv.CommonVolatility())
    scale = sv.sample(model, draws, random_seed=1).posterior["error_scale"]
    return scale.mean(("chain", "draw")).to_series().to_period("Q")


def main(draws, chan, output):
    out, fits = exhibits.Exhibits(output), monthly_fits(draws)
    out.table(1, "Unemployment in four models", what_2020_does(fits), 2)
    recursive = {
        name: sv.identify(fit, sv.Recursive(), draws=draws, random_seed=1)
        for name, fit in list(fits.items())[:3]
    }
    size = {"shock": "unemployment", "scale_to": ("unemployment", 1)}
    out.figure(1, sv.plot_irf(recursive, HORIZON, labels=LABELS, **size))
    forecasts = {name: sv.forecast(fits[name], 24, random_seed=1) for name in list(fits)[1:]}
    out.figure(2, sv.plot_forecast(forecasts, labels=LABELS))
    named = sv.identify(fits["Volatility by shock"], NAMES, draws=draws, random_seed=1)
    print(sv.summary(named))
    out.figure(3, sv.plot_volatility({"By shock": named, "Common": fits["Common volatility"]}))
    out.figure(4, sv.plot_irf(named, HORIZON, shock="rate", date="1979-10", labels=LABELS))
    chance = sv.audit(named, MONETARY).probability["all"]
    out.quote("Probability that the rate shock lowers inflation", "", f"{chance:.1%}")
    out.table(2, "Variance ratios after 1979Q3", variance_ratios(8 * draws), 3)
    if chan is None:
        print("\nChan's common scale needs his data: pass the file macro5_Q.csv as --chan.")
    else:
        scale = common_scale(chan, draws)
        out.quote("Least common scale", "0.36 in 2018Q2", f"{scale.min():.2f} in {scale.idxmin()}")
        out.quote(
            "Largest common scale", "10.8 in 2020Q2", f"{scale.max():.1f} in {scale.idxmax()}"
        )
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=250, help="in each of four chains")
    parser.add_argument("--chan", type=Path, help="macro5_Q.csv of Joshua Chan's bvar-toolkit")
    main(**vars(parser.parse_args()))
