"""Reduced forms as recorded arrays, with recursions arranged for a tape.

A tape computes only the numbers that something reads, and after a move only those that changed. So
everything here goes row by row, and keeps B apart from Sigma as long as it can.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pmsvar.core.design import Design
from pmsvar.core.structure import LONG_RUN, Structure, typical_moves
from pmsvar.kernels.tape.traced_algebra import invert, solve_lower
from pmsvar.kernels.tape.tracing import Traced

_ROUND_OFF = 1e-14  # of a row's length, in a product that is zero by construction


class Columns:
    """Names the parts of flat rows of numbers."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        edges = np.cumsum([0, *map(math.prod, shapes.values())])
        self.shapes, self.width = dict(shapes), int(edges[-1])
        self._slices = dict(zip(shapes, map(slice, edges, edges[1:]), strict=True))

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray]) -> "Columns":
        """Describe arrays with a leading axis of draws."""
        return cls({name: values.shape[1:] for name, values in draws.items()})

    def part(self, rows: Any, name: str) -> Any:
        """View one part of some rows, or of one row."""
        return rows[..., self._slices[name]].reshape((*rows.shape[:-1], *self.shapes[name]))

    def parts(self, rows: Any) -> dict[str, Any]:
        """View all parts."""
        return {name: self.part(rows, name) for name in self.shapes}

    def join(self, parts: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """Make rows from their parts. Those left out are zero."""
        rows = np.zeros((size, self.width))
        for name, values in parts.items():
            rows[:, self._slices[name]] = values.reshape(size, -1)
        return rows


def flat_forms(forms: Structure) -> tuple[Columns, np.ndarray]:
    """Lay out reduced forms, whose impact is the Cholesky factor, with a row for each."""
    parts = {"B": forms.B, "chol": forms.impact, **forms.latent}
    return (columns := Columns.of(parts)), columns.join(parts, len(forms))


class TracedForm(Structure):
    """One reduced form, with a batch axis of length one and the Cholesky factor as its impact.

    ``combine`` gives known linear functions of B, where that is cheaper than B itself.
    """

    def __init__(
        self,
        design: Design,
        parts: Mapping[str, Traced],
        combine: Callable[[np.ndarray], Traced] | None = None,
    ) -> None:
        latent = {name: parts[name][None] for name in design.latent}
        super().__init__(design, parts["B"][None], np.tril(parts["chol"])[None], latent)
        self._combine = combine or (lambda functions: functions @ parts["B"])
        self._multipliers = [self.impact.like(np.eye(design.n))]
        self._known = {0: self.impact}

    @cached_property
    def unmixing(self) -> Any:  # noqa: D102
        return solve_lower(self.impact[0], np.eye(self.design.n))[None]

    @cached_property
    def long_run_multiplier(self) -> tuple[Traced, Traced]:
        """The inverse of the lag polynomial at one, and that polynomial's determinant."""
        units = typical_moves(self.design)
        ratios = units / units[:, None]
        gap = np.eye(self.design.n) - self._combine(sum_of_lags(self.design)).T * ratios
        inverse, determinant = invert(gap)
        return inverse * ratios.T, determinant

    def response(self, horizon: int) -> Any:  # noqa: D102
        known, n = self._multipliers, self.design.n
        while len(known) <= horizon:
            reach = min(len(known), self.design.lags)
            lags = self.B[0, : n * reach].reshape(reach, n, n).mT.reshape(-1, n)
            known.append(np.hstack(known[: -reach - 1 : -1]) @ lags)
        if horizon not in self._known:
            own = self.long_run_multiplier[0] if horizon == LONG_RUN else known[horizon]
            self._known[horizon] = own @ self.impact
        return self._known[horizon]

    def residuals(self, rows: Any) -> Any:  # noqa: D102
        X, Y = self.regression(rows)
        return Y - (X @ self.B if isinstance(X, Traced) else self._combine(X)[None])


def sum_of_lags(design: Design) -> np.ndarray:
    """Give the matrix that adds up B's lags."""
    width = design.n * design.lags
    return np.tile(np.eye(design.n), design.lags) @ np.eye(width, len(design.regressors))


def from_normals(
    design: Design, parts: Mapping[str, Any], noise: Traced, edges: Sequence[int]
) -> TracedForm:
    """Build B = mean + factor @ noise @ chol', from blocks of ``noise`` that change separately.

    ``parts`` has the mean, the factor, chol and any missing values. Where the first two are known,
    a function of B reads only the blocks that it loads on.
    """

    def coefficients(mean: Any, factor: Any) -> Traced:
        blocks = [factor[:, a:b] @ noise[a:b] for a, b in itertools.pairwise(edges)]
        return mean + sum(blocks[::-1]) @ parts["chol"].T

    def combine(functions: np.ndarray) -> Traced:
        factor = functions @ parts["factor"]
        factor[np.abs(factor) < _ROUND_OFF * np.abs(functions) @ lengths[:, None]] = 0
        return coefficients(functions @ parts["mean"], factor)

    if isinstance(parts["factor"], Traced):
        return TracedForm(design, {"B": coefficients(parts["mean"], parts["factor"]), **parts})
    lengths = np.linalg.norm(parts["factor"], axis=1)
    return TracedForm(design, {"B": combine(np.eye(len(noise))), **parts}, combine)
