"""The group ``gibbs``, from which a result can draw more reduced forms and their variables."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.core.labels import CHAIN, DRAW, ORIGIN
from pmsvar.core.structure import Structure
from pmsvar.gibbs.recipe import Recipe
from pmsvar.kernels.formulas import Formulas
from pmsvar.likelihoods.base import FREE
from pmsvar.likelihoods.parts import PARAMETER_DIMS
from pmsvar.results.alignment import in_model_order, reordered, with_origin
from pmsvar.results.building import checksum_of, conjugate_groups, is_record_of, read_conjugate
from pmsvar.results.reading import Result, structure_of

GIBBS = "gibbs"

_VALUES = 2**22  # that the formulas of deterministics hold at once


@dataclass(frozen=True, eq=False)
class Continuation:
    """What a model's later draws need.

    A model with a closed form has no ``recipe``. ``deterministics`` follow from the other variables
    of the posterior. ``labels`` holds the dimensions and types of those that are the user's.
    """

    recipe: Recipe | None
    deterministics: Formulas
    labels: Mapping[str, Any]

    def groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """Record it beside some draws, as one array of numbers and a description in JSON."""
        arrays: list[np.ndarray] = [np.empty(0)]

        def set_aside(array: np.ndarray) -> dict[str, Any]:
            arrays.append(np.ravel(array))
            return {"array": array.dtype.kind, "shape": array.shape}

        recipe = self.recipe and self.recipe.record()
        record = [recipe, self.deterministics.record(), dict(self.labels)]
        attrs = {
            "record": json.dumps(record, default=set_aside),
            "checksum": checksum_of(posterior),
        }
        return {GIBBS: xr.Dataset({"numbers": ("number", np.concatenate(arrays))}, attrs=attrs)}

    def completed(
        self, posterior: xr.Dataset, free: np.ndarray | None, old: xr.Dataset
    ) -> xr.Dataset:
        """Add the user's variables to new draws, with the labels that the ``old`` ones have."""
        shape = posterior.sizes[CHAIN], posterior.sizes[DRAW]
        size = shape[0] * shape[1]
        if ORIGIN in posterior:
            whole = with_origin(self.completed(in_model_order(posterior), free, old))
            return reordered(whole, posterior[ORIGIN].values.reshape(size, -1))
        found = {} if self.recipe is None or free is None else self.recipe.variables(free)
        given = {
            name: found[name] if name in found else posterior[name].values.reshape(size, *own)
            for name, own in self.deterministics.inputs.items()
        }
        names, step = list(self.deterministics.outputs), _VALUES // (self.deterministics.size + 1)
        for name, output in self.deterministics.outputs.items():
            found[name] = np.empty((size, *output.constant.shape))
        for first in range(0, size if names else 0, step + 1):
            rows = slice(first, first + step + 1)
            part = self.deterministics({k: v[rows] for k, v in given.items()}, *names)
            for name in names:
                found[name][rows] = part[name]
        for name, (dims, kind) in self.labels.items():
            if name in old and name not in posterior:
                if not set(dims) <= set(old[name].dims):  # they were renamed
                    dims = [dim for dim in old[name].dims if dim not in (CHAIN, DRAW)]
                values = found[name].reshape(*shape, *found[name].shape[1:]).astype(kind)
                ticks = {
                    d: old[d].values for d in dims if d in old.coords and d not in posterior.dims
                }
                posterior = posterior.assign({name: ((CHAIN, DRAW, *dims), values)})
                posterior = posterior.assign_coords(ticks)
        return posterior


def read_continuation(result: Result, *, edited: bool = False) -> Continuation | None:
    """Recover it; unless ``edited``, not if draws were since changed or selected."""
    group = result.groups.get(GIBBS)
    if group is None:
        return None
    if not (edited or is_record_of(group, result.posterior)):
        return None
    numbers, used = np.asarray(group["numbers"].values), 0

    def take(entry: dict[str, Any]) -> Any:
        nonlocal used
        if entry.keys() != {"array", "shape"}:
            return entry
        first, used = used, used + int(np.prod(entry["shape"]))
        kind = float if entry["array"] == "f" else int
        return numbers[first:used].reshape(entry["shape"]).astype(kind)

    recipe, deterministics, labels = json.loads(group.attrs["record"], object_hook=take)
    found = Continuation(
        recipe and Recipe.restored(recipe), Formulas.restored(deterministics), labels
    )
    needed: Any = () if found.recipe is None else found.recipe.unconstrain.inputs
    needed = [*needed, *found.deterministics.inputs]
    # New draws could not have a variable that was added to the posterior afterwards.
    known = {*PARAMETER_DIMS, *labels}
    whole = edited or set(result.posterior.data_vars) <= known
    return found if whole and all(name in result.posterior for name in needed) else None


def read_labels(groups: Mapping[str, xr.Dataset]) -> Mapping[str, Any]:
    """Give the ``labels`` alone."""
    return json.loads(groups[GIBBS].attrs["record"])[-1] if GIBBS in groups else {}


def read_recipe(result: Result, *, edited: bool = False) -> Recipe | None:
    """Find how the Gibbs sampler would go on from a result, if it can."""
    continuation = read_continuation(result, edited=edited)
    if continuation is not None and continuation.recipe is not None:
        return continuation.recipe
    known = read_conjugate(result, edited=edited)
    return None if known is None else Recipe.of_closed_form(result.design, known)


def with_records(result: Result, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Give a result's closed form and continuation again, for other draws of the same model."""
    groups = {}
    if (known := read_conjugate(result)) is not None:
        groups = conjugate_groups(result.design, known, posterior)
    if read_continuation(result) is not None:
        groups[GIBBS] = result.groups[GIBBS].assign_attrs(checksum=checksum_of(posterior))
    return groups


def draws_for(recipe: Recipe, result: Result) -> Structure:
    """View a result's draws as one batch, with the free vector among the latent arrays.

    That vector has the model's order of the shocks, so those arrays also hold any record of it.
    """
    draws = structure_of(result)
    latent = draws.latent | {k: result.flat(k) for k in (ORIGIN,) if k in result.posterior}
    if recipe.size:
        own = Result({}, in_model_order(result.posterior), result.design)
        free = recipe.unconstrain({k: own.flat(k) for k in recipe.unconstrain.inputs}, FREE)[FREE]
        latent[FREE] = np.array(np.broadcast_to(free, (len(draws), recipe.size)))
    return Structure(draws.design, draws.B, draws.impact, latent)
