"""A scale by date that multiplies all errors, known or a function of free variables."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import SCALE, Design
from pmsvar.core.labels import TIME
from pmsvar.likelihoods.base import Constants, Graph, Part, State
from pmsvar.likelihoods.shock_scales import Regimes
from pmsvar.likelihoods.stochastic import CommonVolatility, ShockVolatility

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

_OTHERS = CommonVolatility, ShockVolatility, Regimes  # which are parts of their own

# A prior's scales rest on the dates of known volatility if those are half the sample, or this many.
_ENOUGH_DATES = 40
# Until a few dates' volatility is estimated they are given this one, which all but drops them.
_DISCOUNT = 1e3


@dataclass(frozen=True, eq=False)
class Volatility(Part):
    """Its value is the scale at each date of the sample."""

    name, dims = SCALE, (TIME,)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        volatility = arguments["volatility"]
        if isinstance(volatility, pd.Series):
            rows = [design.calendar.row(date) for date in volatility.index]
            inside = [0 <= row < len(design.Y) for row in rows]
            if not any(inside):
                raise ValueError(
                    f"No date of volatility lies in the sample, {design.calendar.span()}."
                )
            return cls(_by_date(list(volatility[inside].items()), design))
        if isinstance(volatility, Mapping):
            return cls(_by_date(list(volatility.items()), design))
        if is_symbolic(volatility):
            return None if volatility.ndim == 2 else cls(volatility)
        if volatility is None or isinstance(volatility, _OTHERS) or np.ndim(volatility) == 2:
            return None
        try:
            return cls(np.asarray(volatility, float))
        except (TypeError, ValueError):
            raise TypeError(
                "volatility must be sv.CommonVolatility(), sv.ShockVolatility() or "
                "sv.Regimes(breaks), with the parentheses, or else scales by date; got "
                f"{volatility!r}."
            ) from None

    @classmethod
    def is_in(cls, design: Design) -> bool:  # noqa: D102
        return super().is_in(design) and not design.stochastic

    def check(self, starts: Mapping[str, Any], design: Design) -> None:  # noqa: D102
        if (start := starts[SCALE]).shape != (len(design.Y),):
            raise ValueError(
                f"volatility has the shape {start.shape}. Give one scale for each of the "
                f"{len(design.Y)} dates from {design.calendar.span()}, a mapping from dates, or "
                f"the shape {design.Y.shape} for a scale of each shock."
            )
        if not (np.isfinite(start) & (start > 0)).all():
            raise ValueError(
                "volatility must be positive and finite at every date; 1 is normal times."
            )

    def before_estimating(
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        """Leave out the dates of estimated volatility, which may hold outliers.

        An infinite scale does that. If it would leave too few dates, the scale stays latent, and
        the prior's scales allow for fat tails instead.
        """
        if not self.estimated:
            return rough, guess
        estimated = varies()
        size, left = len(start), np.count_nonzero(~estimated)
        enough = left >= min(size / 2, _ENOUGH_DATES)
        known = {**rough.known, SCALE: np.where(estimated, np.inf if enough else 1.0, start)}
        latent = tuple(name for name in rough.latent if name != SCALE or not enough)
        guess = np.where(estimated, _DISCOUNT, start) if 2 * left > size else start
        return dataclasses.replace(rough, known=known, latent=latent), guess

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        graph.scale = graph.expose(SCALE, self.value) if self.estimated else graph.variables[SCALE]

    def constants(self, design: Design) -> Constants:  # noqa: D102
        return {} if self.estimated else {SCALE: ((TIME,), np.array(self.value))}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:  # noqa: D102
        if SCALE not in constants or SCALE in design.latent:
            return design
        return dataclasses.replace(design, known={**design.known, SCALE: constants[SCALE].ravel()})

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        return "Volatility", f"a scale by date, {'estimated' if self.estimated else 'given'}"

    def unsettled_rows(self, data: "CompletedData") -> np.ndarray | bool:  # noqa: D102
        if not self.estimated:
            return False
        marks = np.ones((1, len(data.design.Y)))
        marks[0, data.formulas.outputs[SCALE].varying] = np.nan
        return np.asarray(np.isnan(self.scale(data, {SCALE: marks}))[0])

    def scale(self, data: "CompletedData", state: State) -> np.ndarray:  # noqa: D102
        past = state[SCALE] if self.estimated else data.design.scale[None]
        return past if data.future is None else np.hstack([past, data.future.following(past)])


def _by_date(entries: list[tuple[Any, Any]], design: Design) -> Any:
    """Turn scales at some dates into one for each date of the sample, numeric or symbolic."""
    by_row = {design.row(date): value for date, value in entries}
    if len(by_row) < len(entries):
        raise ValueError("volatility names the same period twice. Give one scale for each.")
    estimated = {row: value for row, value in by_row.items() if is_symbolic(value)}
    scale = np.ones(len(design.Y))
    for row, value in by_row.items():
        name = f"The volatility at {design.calendar.label(row)}"
        scale[row] = 1 if row in estimated else number(value, name, 0)
    if not estimated:
        return scale
    import pytensor.tensor as pt

    if any(value.ndim for value in estimated.values()):
        raise ValueError("Each date of volatility takes one scalar. Index a vector, as in s[0].")
    return pt.as_tensor(scale)[list(estimated)].set(pt.stack(list(estimated.values())))
