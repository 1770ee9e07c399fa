"""The types and descriptions of the parameters that figures share.

`pmsvar.analysis.parameters` explains the placeholders that stand for them in docstrings.
"""

from collections.abc import Mapping, Sequence

from pmsvar.analysis import parameters
from pmsvar.analysis.parameters import Function, fill_docstring
from pmsvar.results.bridge import InferenceData

Posteriors = InferenceData | Mapping[str, InferenceData]
Probabilities = float | Sequence[float]
Labels = Mapping[str, str] | None
Size = tuple[float, float] | None

SHARED = parameters.SHARED | {
    "posts": """
        posts : InferenceData or dict
            An identified result, or several to overlay, keyed by their legend entries.
    """,
    "horizon": """
        horizon : int, default 20
            The last horizon.
    """,
    "backtests": """
        backtests : InferenceData or dict
            A result of `backtest`, or several to overlay, keyed by their legend entries.
    """,
    "horizons": """
        horizons : int or list of int, default 1
            The horizons to draw.
    """,
    "outcomes": """
        start, end : date, optional
            Use only forecasts of the outcomes between these dates.
    """,
    "variable": """
        variable : str or list of str, optional
            The variables to draw; by default all.
    """,
    "shock": """
        shock : str or list of str, optional
            The shocks to draw; by default all that are named.
    """,
    "prob": """
        prob : float or list of float, default 0.68
            The probability within each band.
    """,
    "labels": """
        labels : dict, optional
            Titles to show in place of the names of variables and shocks.
    """,
    "figsize": """
        figsize : (float, float), optional
            Width and height in inches.
    """,
}


def document(function: Function) -> Function:
    """Put the `SHARED` descriptions into a figure's docstring."""
    return fill_docstring(function, SHARED)
