"""The table that compares the forecasts of several models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.core.labels import HORIZON, VARIABLE
from pmsvar.evaluation.predictive import MCSE
from pmsvar.evaluation.reading import WALK, Columns, Lineup
from pmsvar.kernels.scoring.overlap import Overlap
from pmsvar.kernels.scoring.rules import UNRELIABLE
from pmsvar.results.bridge import InferenceData


def compare_forecasts(
    backtests: InferenceData | Mapping[str, InferenceData],
    *,
    baseline: str = "random_walk",
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """Compare the accuracy of models' forecasts with that of a baseline.

    Each variable and horizon uses the origins at which all models that forecast it have a score.
    The tests are those of Diebold and Mariano (1995), with a Newey-West variance whose bias and
    degrees of freedom allow for overlapping forecasts and for few origins.

    Parameters
    ----------
    backtests : dict or InferenceData
        Results of `backtest` by name, or a single one.
    baseline : str, default "random_walk"
        One of those names. By default it is a random walk without drift for each variable, whose
        Student-t density takes its spread from all the changes up to the origin.
    start, end : date, optional
        Use only forecasts of the outcomes between these dates.

    Returns
    -------
    pandas.DataFrame
        By ``variable``, ``horizon`` and ``model``: the number of ``origins``; ``rmse`` and the mean
        ``crps``, with ``rmse_ratio`` and ``crps_ratio`` to the baseline's, where below 1 is better;
        and the mean ``log_score``, with ``log_score_gain`` over the baseline's, where above 0 is
        better. Each ratio or gain has a standard error, ending in ``_se``, and a two-sided p-value
        for no difference, ending in ``_p``. These are NaN if the origins are worth fewer than five
        forecasts without overlap. ``unreliable`` counts the log scores that are not to be trusted.

    Warns
    -----
    SamplingWarning
        If there are such log scores.

    Examples
    --------
    >>> table = sv.compare_forecasts({"flat": flat, "Minnesota": shrunk}, baseline="flat")
    >>> table.loc["unemployment", ["rmse_ratio", "rmse_ratio_se", "rmse_ratio_p"]]
    """
    lineup = Lineup(backtests, WALK if baseline is None else baseline, start, end)
    overlaps: dict[Any, Overlap] = {}
    rows = {}
    for variable in lineup.variables:
        for horizon in lineup.horizons:
            cell = lineup.cell(variable, horizon)
            if not len(cell.origins):
                continue
            if (key := (horizon, cell.origins.tobytes())) not in overlaps:
                overlaps[key] = Overlap.of(cell.origins, horizon)
            base = cell.scores[str(lineup.baseline)]
            for name, own in cell.scores.items():
                rows[variable, horizon, name] = _row(own, base, overlaps[key])
    lineup.conclude(uses_log_scores=True)
    index = pd.MultiIndex.from_tuples(rows, names=[VARIABLE, HORIZON, "model"])
    return pd.DataFrame(rows.values(), _in_own_order(index))


def _in_own_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """List the variables as the rows do, so that pandas takes the table as sorted."""
    codes, levels = zip(*(pd.factorize(index.get_level_values(k)) for k in range(3)), strict=True)
    horizons = index.levels[1], index.codes[1]
    return pd.MultiIndex(
        [levels[0], horizons[0], levels[2]], [codes[0], horizons[1], codes[2]], names=index.names
    )


def _row(own: Columns, base: Columns, overlap: Overlap) -> dict[str, Any]:
    def error(values: np.ndarray) -> float:
        return np.nan if own is base else overlap.standard_error(values)

    row: dict[str, Any] = {"origins": len(own["error"])}
    for name, ours, theirs, power in (
        ("rmse", own["error"] ** 2, base["error"] ** 2, 0.5),
        ("crps", own["crps"], base["crps"], 1.0),
    ):
        # A baseline may be exactly right throughout, as the random walk is of a rate that is held.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (ours.mean() / theirs.mean()) ** power
            influence = power * ratio * (ours / ours.mean() - theirs / theirs.mean())
            row |= {
                name: ours.mean() ** power,
                f"{name}_ratio": ratio,
                f"{name}_ratio_se": error(influence),
                f"{name}_ratio_p": overlap.p_value(ours - theirs),
            }
    gains = own["log_score"] - base["log_score"]
    return row | {
        "log_score": own["log_score"].mean(),
        "log_score_gain": gains.mean(),
        "log_score_gain_se": error(gains),
        "log_score_gain_p": overlap.p_value(gains),
        "unreliable": int(np.sum(own.get(MCSE, 0) > UNRELIABLE)),
    }
