"""The errors' scale in the steps of a forecast."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.core.design import REGIME, Design

LAST = "last"


@dataclass(frozen=True, eq=False)
class FutureScale:
    """The scale at each step: that of a row of the sample, ``given``, or ``simulated``.

    ``rows`` is -1 where it is not a row's.
    """

    given: np.ndarray
    rows: np.ndarray
    simulated: np.ndarray

    @classmethod
    def ordinary(cls, steps: int) -> Self:
        """Give the scale of normal times."""
        return cls(np.ones(steps), np.full(steps, -1), np.zeros(steps, bool))

    def following(self, past: np.ndarray) -> np.ndarray:
        """Give the scale (draw, step, ...) after the sample's own, with 1 where it is simulated."""
        return np.where(self.rows >= 0, past[:, self.rows].swapaxes(1, -1), self.given).swapaxes(
            1, -1
        )


def future_scale(
    design: Design, past: np.ndarray, origin: int, given: np.ndarray, last: bool, stated: bool
) -> FutureScale:
    """Settle the scale after the row ``origin``, and say what is assumed.

    ``past`` is the sample's scale (draw, date), or (draw, date, shock). ``given`` is NaN at the
    steps for which the user gave none, and ``stated`` says that they gave any. With ``last``, the
    origin's scale is held.
    """
    rows = np.full(len(given), origin) if last else origin + 1 + np.arange(len(given))
    open_ended = (rows >= len(design.Y)) & np.isnan(given)
    rows = np.where((rows < len(design.Y)) & np.isnan(given), rows, -1)
    unknown = open_ended.any() and not design.stochastic and (past[:, -1] != 1).any()
    if REGIME in design.known or (unknown and _is_held(design, past, stated)):
        rows[open_ended] = len(design.Y) - 1
    return FutureScale(np.nan_to_num(given, nan=1), rows, open_ended & bool(design.stochastic))


def _is_held(design: Design, past: np.ndarray, stated: bool) -> bool:
    """Choose between the last scale and 1 for a scale whose process we do not know, and warn."""
    sizes = ", ".join(f"{size:.3g}" for size in np.atleast_1d(np.median(past[:, -1], axis=0)))
    ending = (
        f"The errors' scale is {sizes} in {design.calendar.label(len(design.Y) - 1)}, where the "
        "sample ends"
    )
    # A scale that is 1 on most dates marks episodes. Any other has no level to return to.
    if held := (past == 1).all(axis=(0, *range(2, past.ndim))).mean() <= 0.5:
        warn(
            f"{ending}, and the forecast holds it there: it does not simulate how volatility "
            f"moves, so distant bands may be too narrow or too wide. Pass volatility={LAST!r} "
            "to confirm this, or the scale of every step. The forecasts of sv.CommonVolatility() "
            "and sv.ShockVolatility() simulate it.",
            UserWarning,
        )
    elif not stated:
        warn(
            f"{ending}, and the forecast sets it back to 1 at once. Pass volatility=1 to "
            f"confirm this, volatility={LAST!r} to hold it, or the scale of each step.",
            UserWarning,
        )
    return bool(held)
