"""The groups that make a result stand alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import pmsvar
from pmsvar.core.design import Design
from pmsvar.core.labels import (
    CHAIN,
    DRAW,
    FREQUENCY,
    LATENT,
    REGRESSOR,
    SERIES,
    SERIES_BIS,
    SHOCK,
    TIME,
    numbered_shocks,
    with_variable,
)
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.parts import PARAMETER_DIMS, parts_of
from pmsvar.results.reading import Result


def coordinates(design: Design) -> dict[str, Any]:
    """Label the model's dimensions.

    The frequency is a coordinate because that is the only text which ``pm.sample`` passes from a
    model to its result.
    """
    optional = {k: v for part in parts_of(design) for k, v in part.coordinates(design).items()}
    optional |= {LATENT: list(design.latent)} if design.latent else {}
    optional |= {SHOCK: numbered_shocks(design.n)} if design.by_shock else {}
    return optional | {
        TIME: design.calendar.stamps.values,
        SERIES: list(design.variables),
        SERIES_BIS: list(design.variables),
        REGRESSOR: list(design.regressors),
        FREQUENCY: [design.calendar.frequency],
    }


def _dataset(variables: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    return with_variable(dataset.assign_coords({dim: coords[str(dim)] for dim in dataset.dims}))


def constants(design: Design) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """List what a model holds as ``pm.Data``, and a result as ``constant_data``."""
    found = {
        "X": ((TIME, REGRESSOR), design.X.copy()),
        "lags": ((FREQUENCY,), np.array([design.lags])),
    }
    for part in parts_of(design):
        found |= part.constants(design)
    if design.latent:  # its coordinate lets a reader notice a posterior that lacks one of them
        found["in_posterior"] = (LATENT,), np.ones(len(design.latent), int)
    return found


def data_groups(design: Design) -> dict[str, xr.Dataset]:
    """Build the data groups as ``pm.sample`` would."""
    coords = coordinates(design)
    return {
        "observed_data": _dataset({"y": ((TIME, SERIES), design.Y.copy())}, coords),
        "constant_data": _dataset(constants(design), coords),
    }


def posterior_group(
    design: Design, chains: int, draws: Mapping[str, np.ndarray], shocks: Sequence[str] = ()
) -> xr.Dataset:
    """Label flat draws of B, Sigma and the like, cut into chains."""
    length = len(draws["B"]) // chains
    coords: dict[str, Any] = {CHAIN: np.arange(chains), DRAW: np.arange(length)}
    coords |= {SHOCK: list(shocks)} if shocks else {}
    variables = {
        name: ((CHAIN, DRAW, *PARAMETER_DIMS[name]), flat.reshape(chains, length, *flat.shape[1:]))
        for name, flat in draws.items()
    }
    dataset = _dataset(variables, coordinates(design) | coords)
    return dataset.assign_attrs(
        inference_library="pmsvar", inference_library_version=pmsvar.__version__
    )


def checksum_of(posterior: xr.Dataset) -> np.ndarray:
    """Reduce a posterior to a few numbers, which tell if its draws were changed."""
    return np.array([posterior["B"].size, *(posterior[k].values.sum() for k in ("B", "Sigma"))])


def is_record_of(group: xr.Dataset, posterior: xr.Dataset) -> bool:
    """Tell whether a group was recorded beside these very draws."""
    return np.allclose(group.attrs["checksum"], checksum_of(posterior), rtol=1e-11, atol=0)


def conjugate_groups(
    design: Design, known: Conjugate, posterior: xr.Dataset
) -> dict[str, xr.Dataset]:
    """Record the closed form behind some draws, from which samplers can draw as much as they need.

    It is the reduced form's posterior or, where data are missing, its prior.
    """
    m = len(design.regressors)
    variables = {
        "mean": (PARAMETER_DIMS["B"], known.mean),
        "precision_root": (
            ("factor", REGRESSOR),
            np.pad(known.root, [(0, m - len(known.root)), (0, 0)]),
        ),
        "scale": (PARAMETER_DIMS["Sigma"], known.scale),
        "df": ((), float(known.df)),
    }
    group = _dataset(variables, coordinates(design) | {"factor": np.arange(m)})
    return {_conjugate_name(design): group.assign_attrs(checksum=checksum_of(posterior))}


def _conjugate_name(design: Design) -> str:
    return "conjugate_prior" if len(design.holes) else "conjugate"


def read_conjugate(result: Result, *, edited: bool = False) -> Conjugate | None:
    """Recover that closed form; unless ``edited``, not if draws were since changed or selected."""
    group = result.groups.get(_conjugate_name(result.design))
    if group is None:
        return None
    if not (edited or is_record_of(group, result.posterior)):
        return None
    mean, root, scale = (np.array(group[k].values) for k in ("mean", "precision_root", "scale"))
    return Conjugate(mean, root, scale, float(group["df"]))
