"""Descriptions of the parameters that several functions share, written once.

In a docstring, a line such as ``{post, dates}`` stands for those entries. The decorator `document`
puts them in when the module is imported, so ``help`` shows a whole numpydoc docstring.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

Names = str | Sequence[str] | None
Function = TypeVar("Function", bound=Callable[..., Any])

_PLACEHOLDER = re.compile(r"^( *)\{([\w, ]+)\}$", re.MULTILINE)

# In a description, {function} becomes the name of the function that it documents.
SHARED = {
    "post": """
        post : InferenceData
            An identified result.
    """,
    "idata": """
        idata : InferenceData
            A fit or an identified result.
    """,
    "horizon": """
        horizon : int
            The last horizon; 0 is the impact.
    """,
    "dates": """
        start, end : date, optional
            The first and last dates; by default the whole estimation sample.
    """,
    "selection": """
        variable, shock : str or list of str, optional
            Compute only these.
    """,
    "cumulative": """
        cumulative : str, list of str or True, optional
            Variables whose responses are summed over horizons, such as growth rates; True means
            all.
    """,
    "scaling": """
        scale_to : (str, float), optional
            Rescale each shock so that this variable moves by this much on impact. By default a
            shock is one standard deviation.
        scale_by : {"draw", "median"}, default "draw"
            Rescale each draw on its own, or all draws by the one factor that gives the median
            impact.
    """,
    "date": """
        date : date, optional
            Give the shocks the size that they had at this date, and hold it over all horizons. By
            default they have a scale of 1. It matters only in a model with volatility.
    """,
    "off": """
        off : str or list of str
            The shocks to switch off from ``start`` on; ``"unidentified"`` stands for all that have
            no name. An exog variable is set to zero, which also works on a reduced-form fit.
    """,
    "exog": """
        exog : str, list of str or True, optional
            Exog variables that get an entry of their own, which is taken out of the baseline; True
            means all. The entry is the effect of their values since ``start``, against zero. With
            this argument, a reduced-form fit will do.
    """,
    "prob": """
        prob : float, default 0.68
            The probability within the band.
    """,
    "band": """
        band : {"equal_tailed", "hdi"}, default "equal_tailed"
            Leave equal probability on both sides, or take the shortest (highest-density) interval.
    """,
    "extend_inferencedata": """
        extend_inferencedata : bool, default True
            Also store the output in the result, as the group ``{function}``.
    """,
}


def fill_docstring(function: Function, descriptions: Mapping[str, str]) -> Function:
    """Replace the placeholders in a function's docstring, and return the same function."""

    def entries(line: re.Match[str]) -> str:
        text = "\n".join(
            inspect.cleandoc(descriptions[key]).rstrip() for key in line[2].split(", ")
        )
        return textwrap.indent(text.replace("{function}", function.__name__), line[1])

    if function.__doc__:  # python -OO strips docstrings
        function.__doc__ = _PLACEHOLDER.sub(entries, function.__doc__)
    return function


def document(function: Function) -> Function:
    """Put the `SHARED` descriptions into a function's docstring."""
    return fill_docstring(function, SHARED)
