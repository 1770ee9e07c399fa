"""Structural parameters, with the quantities that restrictions speak of computed on demand."""

from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from pmsvar.core.design import DF, MISSING, SCALE, SHOCK_DF, SHOCK_SCALE, Design

LONG_RUN = -1
"""The horizon that stands for the sum of the responses at all horizons."""


class Structure:
    """B and the impact matrix, as NumPy arrays with leading batch axes or as PyTensor variables.

    ``latent`` holds the matching draws of missing values and of the errors' scale and degrees of
    freedom. ``xp`` is the namespace. ``shocks`` replaces the data's shocks at some dates.
    """

    def __init__(
        self,
        design: Design,
        B: Any,
        impact: Any,
        latent: Mapping[str, Any] | None = None,
        *,
        xp: ModuleType = np,
        shocks: Mapping[int, Any] | None = None,
    ) -> None:
        self.design, self.B, self.impact, self.xp = design, B, impact, xp
        self.latent = dict(latent or {})
        self._errors = {**design.known, **self.latent}
        self._responses = [impact]
        self._shocks = dict(shocks or {})

    def __getitem__(self, draws: Any) -> "Structure":
        latent = {name: values[draws] for name, values in self.latent.items()}
        return Structure(self.design, self.B[draws], self.impact[draws], latent)

    def with_impact(self, impact: Any) -> "Structure":
        """Pair the same reduced form with another impact matrix."""
        return Structure(self.design, self.B, impact, self.latent, xp=self.xp)

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.design, self.B, self.impact, self.latent)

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

    @property
    def reach(self) -> int:
        """The last horizon whose responses have been asked for."""
        return len(self._responses) - 1

    @property
    def df(self) -> Any:
        """The degrees of freedom of multivariate-t shocks, or else infinity."""
        return self._errors.get(DF, np.inf)

    @property
    def tails(self) -> np.ndarray | None:
        """Those of any Student-t shocks (draw, 1), or (draw, shock) if they are independent."""
        if SHOCK_DF in self._errors:
            return np.asarray(self._errors[SHOCK_DF])
        return np.full(len(self), self.df, float)[:, None] if np.isfinite(self.df).all() else None

    def scale(self, rows: Any) -> Any:
        """Give the errors' scale at rows of the sample, with a last axis of shocks or of one."""
        if SHOCK_SCALE in self._errors:
            return self._errors[SHOCK_SCALE][..., rows, :]
        return self._errors[SCALE][..., rows, None] if SCALE in self._errors else 1.0

    def regression(self, rows: Any) -> tuple[Any, Any]:
        """Give rows of X and Y without holes."""
        return self.design.regression(rows, self.latent.get(MISSING), self.xp)

    def residuals(self, rows: Any) -> Any:
        """Give the reduced-form residuals (..., time, variable)."""
        X, Y = self.regression(rows)
        return Y - X @ self.B

    def shocks(self, rows: Any = slice(None)) -> Any:
        """Give the data's shocks (..., time, shock), each of unit variance."""
        return self.residuals(rows) @ self.unmixing.swapaxes(-1, -2) / self.scale(rows)

    def shock(self, date: int) -> Any:
        """Give the shocks (..., shock) at one row of the sample."""
        if date not in self._shocks:
            self._shocks[date] = self.shocks(slice(date, date + 1))[..., 0, :]
        return self._shocks[date]

    def with_latent(self, latent: Mapping[str, Any]) -> "Structure":
        """Pair the same parameters with other missing values."""
        other = Structure(self.design, self.B, self.impact, latent, xp=self.xp)
        other._responses = self._responses
        vars(other)["unmixing"] = self.unmixing
        return other

    def with_shocks(self, shocks: Mapping[int, Any]) -> "Structure":
        """Pair the same parameters with other shocks."""
        other = Structure(self.design, self.B, self.impact, self.latent, xp=self.xp, shocks=shocks)
        other._responses = self._responses
        return other


class Rotated(Structure):
    """Rotations of reduced forms, or many of one reduced form, which then share its recursions."""

    def __init__(self, form: Structure, Q: Any) -> None:
        super().__init__(form.design, form.B, form.impact @ Q, form.latent)
        self._form, self._Q, self._rotated = form, Q, {0: self.impact}

    @cached_property
    def unmixing(self) -> Any:  # noqa: D102
        return self._Q.mT @ self._form.unmixing

    def response(self, horizon: int) -> Any:  # noqa: D102
        if horizon not in self._rotated:
            self._rotated[horizon] = self._form.response(horizon) @ self._Q
        return self._rotated[horizon]

    def shocks(self, rows: Any = slice(None)) -> Any:  # noqa: D102
        return self._form.shocks(rows) @ self._Q


def typical_moves(design: Design) -> np.ndarray:
    """Give each variable a positive size in its own units: the spread of its changes."""
    moves = np.diff(design.interpolated.values, axis=0).std(axis=0)
    return np.where(moves > 0, moves, 1.0)
