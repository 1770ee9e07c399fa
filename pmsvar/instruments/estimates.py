"""Frequentist estimates and confidence sets by horizon, as groups of a result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import pmsvar
from pmsvar.checks.arguments import listed, number
from pmsvar.core.labels import HORIZON, LEVEL, SERIES, TIME, label
from pmsvar.instruments.sample import Table
from pmsvar.kernels.projection.hac import Pieces


def confidence_levels(levels: Any) -> list[float]:
    """Check one level or several."""
    checked = sorted({number(level, "A confidence level", 0, 1) for level in listed(levels)})
    if not checked:
        raise ValueError("The list of levels is empty. Give, say, levels=[0.67, 0.95].")
    return checked


def _kind(pieces: Pieces) -> str:
    unbounded = bool(pieces) and pieces[0][0] == -np.inf
    names = {
        (0, False): "empty",
        (1, False): "interval",
        (1, True): "whole line",
        (2, True): "two rays",
    }
    return names.get((len(pieces), unbounded), "union")


def estimates_group(
    horizons: Sequence[int],
    levels: Sequence[float],
    rows: Sequence[Mapping[str, Any]],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Label each horizon's numbers, and its ``sets``, one for each level.

    ``lower`` and ``upper`` enclose a set, and the pieces spell it out.
    """
    sets = [pieces for row in rows for pieces in row["sets"]]
    ends: np.ndarray = np.full((len(sets), max(2, *map(len, sets)), 2), np.nan)
    for own, pieces in zip(ends, sets, strict=True):
        own[: len(pieces)] = np.reshape(pieces, (-1, 2))
    ends, both = ends.reshape(len(rows), len(levels), -1, 2), (HORIZON, LEVEL)
    variables = {
        name: (both[: 1 + np.ndim(value)], np.array([row[name] for row in rows]))
        for name, value in rows[0].items()
        if name not in ("sets", "doubts")
    }
    variables |= {
        "lower": (both, ends[..., 0, 0]),
        "upper": (both, np.fmax.reduce(ends[..., 1], axis=-1)),
        "kind": (both, np.reshape([_kind(pieces) for pieces in sets], ends.shape[:2])),
        "length": (both, np.nansum(ends[..., 1] - ends[..., 0], axis=-1)),
        "piece_lower": ((*both, "piece"), ends[..., 0]),
        "piece_upper": ((*both, "piece"), ends[..., 1]),
    }
    origin = {"inference": "frequentist", "inference_library_version": pmsvar.__version__}
    return xr.Dataset(
        variables, {HORIZON: list(horizons), LEVEL: list(levels)}, origin | dict(attrs)
    )


def data_group(table: Table, named: Iterable[tuple[str, np.ndarray]]) -> xr.Dataset:
    """Keep the series that went in. Different ones that share a name are numbered."""
    series: dict[str, np.ndarray] = {}
    for name, values in named:
        for own in (name, *(f"{name}_{k + 2}" for k in range(len(series)))):
            if np.array_equal(series.setdefault(own, values), values, equal_nan=True):
                break
    coords = {TIME: table.calendar.stamps.values, SERIES: list(series)}
    dataset = label(np.column_stack(list(series.values())), coords, "y").to_dataset()
    return dataset.assign_attrs(frequency=table.calendar.frequency)
