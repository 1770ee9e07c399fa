"""Missing observations, which are normal given the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pmsvar.core.design import MISSING, Design
from pmsvar.core.labels import CELL
from pmsvar.kernels.regression import imputation
from pmsvar.likelihoods.base import Constants, Graph, Part, State

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

_CELLS, _CENTRE, _PRECISION = "missing_cell", "missing_centre", "missing_precision"

_SLOW = 3  # the variance between the conditional means over that within, where a direction is slow
_MOST_DIRECTIONS = 4  # a step along more would have to be too short for the slowest


def missing_prior(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Give each missing value's stand-in and prior precision.

    The VAR itself is the prior of a value inside the sample. One in the presample has no equation,
    and is normal about its stand-in with the variance of its series, outliers aside. For a series
    that starts late, the distance that its trend covers in the meantime widens that.
    """
    rows, columns = np.divmod(design.holes, design.n)
    precision = np.zeros(len(rows))
    for k in np.flatnonzero(rows < design.lags):
        series = design.ordinary_values[:, columns[k]]
        seen = np.flatnonzero(~np.isnan(series))
        slope = np.polyfit(seen, series[seen], 1)[0]
        precision[k] = 1 / (series[seen].var() + (slope * max(seen[0] - rows[k], 0)) ** 2)
    return design.bridged.flat[design.holes], precision


def conditional(design: Design, B: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the missing values' mean and the banded root of their precision, under normal errors."""
    centre, precision = missing_prior(design)
    X, Y = design.regression(slice(None), centre)
    job = (
        np.arange(len(Y)),
        (Y - X @ B)[None],
        1 / design.scale[None, :, None],
        B[None],
        chol[None],
        design.lags,
    )
    shift, root = imputation.conditional(design.holes, precision, *job)
    return centre + shift[0], root[0]


def missing_given(data: "CompletedData", state: State) -> tuple[np.ndarray, np.ndarray]:
    """Give the missing values' means given all else, and the banded roots of their precisions."""
    centre, precision = data.setting(_CENTRE), data.setting(_PRECISION)
    rows, B = data.open_rows, state["B"]
    X, Y = data.regression(state | {MISSING: np.broadcast_to(centre, (len(B), len(centre)))})
    job = rows, Y - X @ B, data.weights(state)[:, rows], B, state["chol"], data.design.lags
    shift, roots = imputation.conditional(data.design.holes, precision, *job)
    return centre + shift, roots


def slow_directions(data: "CompletedData", state: State) -> np.ndarray:
    """Find the directions of the missing values that depend most on the parameters.

    Draws given the parameters creep along these. Each row has about the length of one marginal
    standard deviation, judging by a sample of the parameters.
    """
    means, roots = missing_given(data, state)
    means, bands = means - means.mean(axis=0), roots.mean(axis=0)[::-1]
    whitened = np.zeros_like(means)
    for k, band in enumerate(bands):
        whitened[:, : len(band) - k] += band[k:] * means[:, k:]
    scores, sizes, _ = np.linalg.svd(whitened / np.sqrt(len(means)), full_matrices=False)
    slow = np.flatnonzero(sizes**2 > _SLOW)[:_MOST_DIRECTIONS]
    return scores[:, slow].T @ means / np.sqrt(len(means))


@dataclass(frozen=True, eq=False)
class Missing(Part):
    """The values that the data lack, in the order of the flattened table."""

    name, dims, drawn = MISSING, (CELL,), True

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        return cls() if len(design.holes) else None

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        import pytensor.tensor as pt

        design, (mean, root) = graph.design, conditional(graph.design, *graph.typical)
        missing = graph.add_normals(
            MISSING, missing_prior(graph.rough), (mean, imputation.dense(root))
        )
        # Observed values must be numbers, so the mean is shifted to give the right residual.
        X, Y = design.regression(slice(None), missing, pt)
        graph.mean = X @ graph.variables["B"] - (Y - design.interpolated.Y)

    def constants(self, design: Design) -> Constants:  # noqa: D102
        return {_CELLS: ((CELL,), design.holes)}

    def coordinates(self, design: Design) -> dict[str, Any]:  # noqa: D102
        labels = [
            f"{design.calendar.label(row - design.lags)} {design.variables[column]}"
            for row, column in zip(*np.divmod(design.holes, design.n), strict=True)
        ]
        return {CELL: labels}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:
        """Put back the holes. A PyMC model cannot hold NaN, so its results have stand-ins."""
        if _CELLS not in constants:
            return design
        values = design.values
        values.flat[constants[_CELLS]] = np.nan
        return design.with_values(values)

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        return "Missing", f"{len(design.holes):,} values, drawn"

    def settings(self, rough: Design) -> dict[str, np.ndarray]:  # noqa: D102
        return dict(zip((_CENTRE, _PRECISION), missing_prior(rough), strict=True))

    def draw(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:  # noqa: D102
        mean, roots = missing_given(data, state)
        return {MISSING: mean + imputation.solve(roots, rng.standard_normal(mean.shape))}

    def log_prior(self, data: "CompletedData", state: State) -> np.ndarray:  # noqa: D102
        return -((state[MISSING] - data.setting(_CENTRE)) ** 2) @ data.setting(_PRECISION) / 2
