"""Tail risks and the probabilities of events, by scenario."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number
from pmsvar.checks.faults import warn
from pmsvar.results.bridge import InferenceData
from pmsvar.results.naming import by_name
from pmsvar.scenarios.output import Statistic, evaluate, read_predictions
from pmsvar.scenarios.plausibility import plausibility_of

_USUAL_QUANTILE = 0.05


def risk_table(
    forecasts: InferenceData | Mapping[str, InferenceData],
    *,
    at_risk: Mapping[str, Statistic] | None = None,
    events: Mapping[str, Statistic] | None = None,
    quantile: float = _USUAL_QUANTILE,
) -> pd.DataFrame:
    """Compare the plausibility and the risks of scenarios.

    Parameters
    ----------
    forecasts : InferenceData or dict
        The result of `forecast`, or several under their names.
    at_risk : dict, optional
        From a column's name to a function of ``predictions.y`` that gives a number for each draw.
    events : dict, optional
        Likewise, to a function that gives True or False.
    quantile : float, default 0.05
        The quantile of each number that counts as "at risk".

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, with the posterior mode of ``plausibility``, the quantiles and the
        events' probabilities. After `tilt`, the plausibility is that of the tilt, or NaN if the
        forecast had conditions before.

    Warns
    -----
    UserWarning
        If the mode of the plausibility lies more than 0.1 from its median.

    References
    ----------
    Antolín-Díaz, Petrella and Rubio-Ramírez (2021), Table 2.
    """
    quantile, at_risk, events = number(quantile, "quantile", 0, 1), at_risk or {}, events or {}
    if not (isinstance(at_risk, Mapping) and isinstance(events, Mapping)):
        raise TypeError("at_risk and events are dicts from a column's name to a function of y.")
    if len({"plausibility", *at_risk, *events}) <= len(at_risk) + len(events):
        raise ValueError("Two columns would have the same name. Rename one.")
    if quantile != _USUAL_QUANTILE and not at_risk:
        warn("quantile has no effect without at_risk. Name a statistic there.", UserWarning)
    named, rows = by_name(forecasts, "forecast"), {}
    for column, statistic in {**at_risk, **events}.items():
        if len(named) > 1 and not callable(statistic):
            raise TypeError(
                f"{column!r} holds the values of one forecast, and would be the same in every row. "
                "Give a function of y, such as lambda y: y.sel(variable='gdp', horizon=4)."
            )
    for name, forecast in named.items():
        predictions = read_predictions(forecast)
        row = {"plausibility": plausibility_of(forecast, name)}
        for column, statistic in at_risk.items():
            row[column] = float(np.quantile(evaluate(statistic, predictions, column), quantile))
        for column, statistic in events.items():
            happened = evaluate(statistic, predictions, column)
            if not np.isin(happened, (0, 1)).all():
                raise ValueError(f"The event {column!r} gives numbers. End it with a comparison.")
            row[column] = float(happened.mean())
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
