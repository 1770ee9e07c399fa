"""Missing observations and the values of aggregated series: normal, given the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pmsvar.core.design import MISSING, Design
from pmsvar.core.labels import CELL
from pmsvar.kernels.regression.imputation import Conditional, conditional, equations_of
from pmsvar.kernels.regression.null_space import nearest_solution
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
    that starts late, the distance that its trend covers in the meantime widens that. The stand-ins
    of an aggregated series add up to its figures, which keep them within about one figure's change.
    """
    rows, columns = np.divmod(design.holes, design.n)
    precision, centre = np.zeros(len(rows)), design.bridged.flat[design.holes]
    for k in np.flatnonzero(rows < design.lags):
        series = design.ordinary_values[:, columns[k]]
        seen = np.flatnonzero(~np.isnan(series))
        slope = np.polyfit(seen, series[seen], 1)[0]
        variance, wait = series[seen].var(), max(seen[0] - rows[k], 0)
        if each := design.aggregation_of(columns[k]):
            step = (np.diff(series[seen]) ** 2 / np.diff(seen)).mean()
            variance = min(variance, step * (each.span + np.abs(seen - rows[k]).min()))
            # Averaging makes figures vary less than their values: so much less, for white noise.
            variance *= each.weights.sum() ** 2 / (each.weights**2).sum()
        precision[k] = 1 / (variance + (slope * wait) ** 2)
    if design.aggregations:
        figures = np.concatenate([each.figures for each in design.aggregations])
        centre = nearest_solution(centre, design.sums, figures)
    return centre, precision


def missing_given(data: "CompletedData", state: State) -> Conditional:
    """Give the distribution of the missing values given all else."""
    design, prior = data.design, (data.setting(_CENTRE), data.setting(_PRECISION))
    rows, B = data.open_rows, state["B"]
    X, Y = data.at_stand_ins(prior[0], state)
    job = rows, Y - X @ B, data.weights(state)[:, rows], equations_of(B, state["chol"], design.lags)
    found = conditional(design.holes, design.freedom, prior, *job)
    if data.held is None:
        return found
    held = np.broadcast_to(data.held, (len(B), *data.held.shape))
    return found.given(held, state[MISSING] @ data.held.T)


def typical_conditional(design: Design, B: np.ndarray, chol: np.ndarray) -> Conditional:
    """Do so for one B and Sigma, under normal errors of the known scale."""
    prior = missing_prior(design)
    X, Y = design.regression(slice(None), prior[0])
    job = np.arange(len(Y)), (Y - X @ B)[None], 1 / design.scale[None, :, None]
    equations = equations_of(B[None], chol[None], design.lags)
    return conditional(design.holes, design.freedom, prior, *job, equations)


def slow_directions(data: "CompletedData", state: State) -> np.ndarray:
    """Find the directions of the missing values that depend most on the parameters.

    Draws given the parameters creep along these. Each row has about the length of one marginal
    standard deviation, judging by a sample of the parameters.
    """
    found = missing_given(data, state)
    typical = Conditional(found.mean.mean(axis=0), found.roots.mean(axis=0)[None], found.space)
    means, whitened = found.mean - typical.mean, typical.scores_of(found.mean)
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

        design, typical = graph.design, typical_conditional(graph.design, *graph.typical)
        missing = graph.add_normals(MISSING, missing_prior(graph.rough), typical)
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
        coarse = len(design.aggregations) * len(design.values)
        count = len(design.holes) - coarse
        words = [f"{count:,} values"] * bool(count) + ["the aggregated series"] * bool(coarse)
        return "Missing", f"{' and '.join(words)}, drawn"

    def settings(self, rough: Design) -> dict[str, np.ndarray]:  # noqa: D102
        return dict(zip((_CENTRE, _PRECISION), missing_prior(rough), strict=True))

    def draw(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:  # noqa: D102
        return {MISSING: missing_given(data, state).draw(rng)}

    def log_prior(self, data: "CompletedData", state: State) -> np.ndarray:  # noqa: D102
        return -((state[MISSING] - data.setting(_CENTRE)) ** 2) @ data.setting(_PRECISION) / 2
