"""What sets off a response, and its size."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmsvar.checks.arguments import number, position
from pmsvar.checks.faults import warn
from pmsvar.results.reading import Result

_ROUND_OFF = 1e-9  # of a residual's standard deviation; a smaller impact is a zero restriction's


@dataclass(frozen=True, eq=False)
class Impulses:
    """Named impacts (draw, variable, impulse), with their ``size`` in words.

    Those in ``exog`` are one unit of a regressor, and the others one standard deviation.
    """

    names: Sequence[str]
    impact: np.ndarray
    size: str
    exog: Sequence[str] = ()

    def scaled(self, result: Result, scale_to: tuple[str, float] | None, scale_by: str) -> Self:
        """Apply the arguments ``scale_to`` and ``scale_by``."""
        per_draw = position(scale_by, ("median", "draw"), "choice of scale_by") == 1
        if scale_to is None:
            if not per_draw:
                warn(
                    "scale_by has no effect without scale_to, such as ('rate', 0.25).", UserWarning
                )
            return self
        if not isinstance(scale_to, tuple | list) or len(scale_to) != 2:
            raise TypeError(
                "scale_to is a variable and its impact response, such as ('fed_funds', 0.25); got "
                f"{scale_to!r}."
            )
        name, size = scale_to[0], number(scale_to[1], "The size in scale_to")
        if size == 0:
            raise ValueError("The size in scale_to must not be zero: every response would vanish.")
        own = self._divisors(result, name)
        impact = self.impact * (size / (own[:, None] if per_draw else np.median(own, axis=0)))
        words = f"{scale_to[1]:g} of {name} on impact, by {scale_by}"
        return dataclasses.replace(self, impact=impact, size=words)

    def _divisors(self, result: Result, name: str) -> np.ndarray:
        """Give the impacts on one variable, unless they vanish."""
        row = position(name, result.design.variables, "variable")
        own = self.impact[:, row]
        noise = _ROUND_OFF * np.sqrt(result.flat("Sigma")[:, row, row])
        for shock, values in zip(self.names, own.T, strict=True):
            # One unit of a regressor may be tiny, as one dollar is.
            if (np.abs(values) <= noise * (shock not in self.exog)).all():
                raise ValueError(
                    f"The shock {shock!r} does not move {name!r} on impact, so it cannot be scaled "
                    "to it. Pick the shocks to scale with shock=..., or scale to another variable."
                )
            if values.min() < 0 < values.max():
                warn(
                    f"The impact of the shock {shock!r} on {name!r} takes both signs, so scaling "
                    "to it divides by numbers near zero. Pick the shocks to scale with shock=...",
                    UserWarning,
                )
        return own
