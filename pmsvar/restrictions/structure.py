"""Structural parameters, with the quantities that restrictions speak of computed on demand."""

from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from pmsvar.tables.design import Design

LONG_RUN = -1
"""The horizon that stands for the sum of the responses at all horizons."""


class Structure:
    """B and the impact matrix, as NumPy arrays with leading batch axes or as PyTensor variables.

    ``xp`` is the matching namespace. ``shocks`` replaces the data's shocks at some dates.
    """

    def __init__(
        self,
        design: Design,
        B: Any,
        impact: Any,
        *,
        xp: ModuleType = np,
        shocks: Mapping[int, Any] | None = None,
    ) -> None:
        self.design, self.B, self.impact, self.xp = design, B, impact, xp
        self._responses = [impact]
        self._shocks = dict(shocks or {})

    def __getitem__(self, draws: Any) -> "Structure":
        return Structure(self.design, self.B[draws], self.impact[draws])

    def __len__(self) -> int:
        return len(self.impact)

    @cached_property
    def unmixing(self) -> Any:
        """The matrix that turns residuals into shocks; row j is shock j's structural equation."""
        return self.xp.linalg.inv(self.impact)

    @cached_property
    def _long_run(self) -> Any:
        total = sum(self._lag(lag) for lag in range(self.design.lags))
        return self.xp.linalg.inv(np.eye(self.design.n) - total) @ self.impact

    def _lag(self, lag: int) -> Any:
        n = self.design.n
        return self.B[..., lag * n : (lag + 1) * n, :].swapaxes(-1, -2)

    def response(self, horizon: int) -> Any:
        """Give the responses (..., variable, shock) at one horizon."""
        if horizon == LONG_RUN:
            return self._long_run
        known = self._responses
        while len(known) <= horizon:
            reach = min(len(known), self.design.lags)
            known.append(sum(self._lag(lag) @ known[-1 - lag] for lag in range(reach)))
        return known[horizon]

    def shock(self, date: int) -> Any:
        """Give the shocks (..., shock) at one row of the sample."""
        if date not in self._shocks:
            residual = self.design.Y[date] - self.design.X[date] @ self.B
            self._shocks[date] = (self.unmixing * residual[..., None, :]).sum(axis=-1)
        return self._shocks[date]

    def shocks(self, rows: Any = slice(None)) -> Any:
        """Give the data's shocks (..., time, shock) at many rows."""
        residuals = self.design.Y[rows] - self.design.X[rows] @ self.B
        return residuals @ self.unmixing.swapaxes(-1, -2)

    def with_shocks(self, shocks: Mapping[int, Any]) -> "Structure":
        """Pair the same parameters with other shocks."""
        other = Structure(self.design, self.B, self.impact, xp=self.xp, shocks=shocks)
        other._responses = self._responses
        return other
