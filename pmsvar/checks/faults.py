"""The warning and the error that sampling can end in."""

import inspect
import warnings


class SamplingWarning(UserWarning):
    """The draws are fewer, more dependent or less informative than was asked for."""


class NoDrawsError(RuntimeError):
    """No candidate met all the restrictions within the budget."""


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Warn at the line of the user's code that called into pmsvar."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("pmsvar.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
