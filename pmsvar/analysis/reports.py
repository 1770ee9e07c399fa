"""What `summary` says of forecasts, backtests, projections and instruments."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.analysis.bands import BAND_COLUMNS, BANDS, DEFAULT_BAND
from pmsvar.analysis.tables import set_text, tidy, warn_of_unused_bands
from pmsvar.checks.arguments import number, position
from pmsvar.checks.faults import warn
from pmsvar.core.design import DF, SHOCK_DF
from pmsvar.core.labels import FORECAST_ORIGIN, HORIZON, LEVEL, SERIES, VARIABLE
from pmsvar.dates.calendar import Calendar
from pmsvar.kernels.conditioning.plausibility import SATURATED, mode
from pmsvar.kernels.scoring.rules import UNRELIABLE

Report = tuple[dict[str, str], pd.DataFrame, str]


def _some_horizons(group: xr.Dataset, count: int) -> xr.Dataset:
    rows = np.linspace(0, group.sizes[HORIZON] - 1, count).round().astype(int)
    return group.isel({HORIZON: np.unique(rows)})


def _band_table(array: xr.DataArray, prob: float, band: str) -> pd.DataFrame:
    table = tidy(array, prob=prob, band=band)
    return table.set_index([name for name in table if name not in BAND_COLUMNS])


def _plausibility(predictions: xr.Dataset) -> str:
    if np.isinf(predictions["kl"]).all():
        return "1, as for anything held exactly; uncertainty='mean_only' measures the path itself"
    q = predictions["plausibility"].values.ravel()
    if not len(q := q[~np.isnan(q)]):
        return "unknown, as the probability of the ranges could not be simulated"
    return (
        f"{mode(q):.2f} (mode of q; 0.5 is no distortion); median {np.median(q):.2f}, "
        f"{np.mean(q > SATURATED):.0%} of the draws above {SATURATED}"
    )


def forecast_report(groups: Mapping[str, xr.Dataset], prob: float, band: str) -> Report:
    """Describe a scenario, and a few steps of its forecast."""
    predictions = groups["predictions"]
    attrs = predictions.attrs
    facts = {"Forecast": f"{predictions.sizes[HORIZON]} steps from {attrs['origin']}"}
    if attrs["conditions"] or (attrs["background"] == "zero" and attrs["driving"] != "all"):
        largest = np.abs(predictions["shocks"].values).max(axis=(2, 3))
        typical, rare = np.quantile(largest, [0.5, 0.95])
        facts |= {
            "Conditions": attrs["conditions"] or "none",
            "Driving shocks": attrs["driving"]
            + "; the others are zero" * (attrs["background"] == "zero"),
            "Uncertainty": attrs["uncertainty"],
            "Plausibility": "not defined after a tilt"
            if "tilted" in attrs
            else _plausibility(predictions),
            "Largest shock": f"{typical:.3g} s.d. in the median draw, {rare:.3g} at 95%",
        }
        fat_tails = not {DF, SHOCK_DF}.isdisjoint([*groups["posterior"], *groups["constant_data"]])
        if fat_tails and np.isfinite(predictions["kl"]).any():
            facts["Plausibility"] += "; by the formula for normal shocks, which is severe here"
    facts["Sampler"] = attrs["sampler"]
    if "tilting" in groups:
        own = groups["tilting"]
        facts["Tilted to"] = attrs["tilted"]
        facts["Tilt"] = (
            f"plausibility {float(own['plausibility']):.2f}, effective size "
            f"{float(own['effective_size']):,.0f}"
        )
    table = _band_table(_some_horizons(predictions, 3)["y"], prob, band)
    return facts, table, f"Forecasts, with {100 * prob:g}% bands"


def report_without_var(groups: Mapping[str, xr.Dataset], prob: float, band: str) -> Report | None:
    """Describe a result that has no VAR behind it; None for any other."""
    if "scores" in groups:
        return _backtest_report(groups["scores"], prob, band)
    if "instrument" in groups or "theta" in groups.get("estimates", ()):
        warn_of_unused_bands(prob, band)
    if "instrument" in groups:
        return _romer_report(groups["instrument"], groups["regression"])
    if "theta" in groups.get("estimates", ()):
        return _projection_report(groups)
    if "theta" in groups.get("posterior", ()) and "constant_data" not in groups:
        own = groups["posterior"]
        facts = {
            "Method": "least-squares projections on each draw of the shocks",
            "Controls": "{lags} lags of the outcome, {shock_lags} of the shock".format(**own.attrs),
        }
        table = _band_table(_some_horizons(own, 5)["theta"], prob, band)
        return facts, table, f"Responses, with {100 * prob:g}% bands across the draws"
    return None


def _backtest_report(scores: xr.Dataset, prob: float, band: str) -> Report:
    if position(band, BANDS, "band") != BANDS.index(DEFAULT_BAND):
        warn("band has no effect on a backtest, whose bands are equal-tailed.", UserWarning)
    attrs, prob = scores.attrs, number(prob, "prob", 0, 1)
    calendar = Calendar(scores.indexes[FORECAST_ORIGIN], attrs["frequency"])
    span = f"{calendar.label(0)} to {calendar.label(int(np.ptp(calendar.ordinals)))}"
    facts = {
        "Backtest": f"{scores.sizes[HORIZON]} steps from {len(calendar):,} origins, {span}",
        "Samples": f"the last {attrs['window']} rows" if attrs["window"] else "expanding",
        "Draws": f"{attrs['draws']:,} at each origin",
    }
    if attrs["exog"]:
        facts["Regressors"] = attrs["exog"]
    if attrs["unfinished"]:
        facts["Unfinished"] = f"{attrs['unfinished']:,} further origins"
    if unreliable := int((scores["log_score_mcse"] > UNRELIABLE).sum()):
        facts["Unreliable"] = f"{unreliable:,} log scores of outcomes far in the tail"
    if attrs["warnings"]:
        facts["Warnings"] = attrs["warnings"]
    rows = tidy(_some_horizons(scores, 4)).dropna(subset="error")
    rows = rows.assign(square=rows["error"] ** 2, inside=(rows["pit"] - 0.5).abs() <= prob / 2)
    table = rows.groupby([VARIABLE, HORIZON]).agg(
        origins=("error", "size"),
        mean_error=("error", "mean"),
        rmse=("square", lambda squares: squares.mean() ** 0.5),
        crps=("crps", "mean"),
        log_score=("log_score", "mean"),
        coverage=("inside", "mean"),
    )
    table = table.loc[[name for name in scores[SERIES].values if name in table.index]]
    return facts, table, f"Mean scores, and the share of outcomes within {100 * prob:g}% bands"


def _romer_report(instrument: xr.Dataset, regression: xr.Dataset) -> Report:
    days = instrument.indexes["meeting"].strftime("%Y-%m-%d")
    facts = {
        "Method": "Romer-Romer regression, by least squares (frequentist)",
        "Meetings": f"{len(days)}, from {days[0]} to {days[-1]}",
        "Without a shock": ", ".join(days[instrument["incomplete"].values == 1]) or "none",
        "R²": f"{float(regression['r_squared']):.3f}",
    }
    return facts, regression[["coefficient", "standard_error"]].to_dataframe(), "Coefficients"


def _projection_report(groups: Mapping[str, xr.Dataset]) -> Report:
    attrs, own = groups["estimates"].attrs, _some_horizons(groups["estimates"], 9)
    facts = {
        "Method": f"{attrs['method']} (frequentist)",
        "Effect": f"of {attrs['treatment']} on {attrs['outcome']}",
        "Lags": f"{attrs['lags']} as controls, {attrs['hac_lags']} in the Bartlett kernel",
    }
    for name in ("response", "instrument", "innovations", "selection"):
        if attrs.get(name):
            facts[name.capitalize()] = attrs[name]
    table = own[
        [name for name in ("theta", "effective_F", "observations") if name in own]
    ].to_dataframe()
    for level in own[LEVEL].values:
        table[f"{100 * level:g}%"] = set_text(own.sel({LEVEL: level}))
    if "conventional" in groups:
        # A result that records no statistic was saved when there was only this one.
        facts["Statistic"] = attrs.get("statistic", "null_variance")
        first = own.isel({HORIZON: 0})
        facts["Observed"] = (
            f"{int(first['observed'])} of {int(first['observations'])} dates, with "
            f"{int(first['events'])} events"
        )
        if fragile := int(groups["estimates"]["fragile"].any(LEVEL).sum()):
            facts["Fragile"] = f"the sets leave out accepted effects at {fragile} horizons"
        table[f"conventional {100 * level:g}%"] = set_text(
            groups["conventional"].sel({HORIZON: own[HORIZON], LEVEL: level})
        )
    return facts, table, f"Estimates, with {attrs['sets']} confidence sets"
