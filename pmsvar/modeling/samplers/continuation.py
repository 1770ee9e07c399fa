"""Recording in a fit what `identify` and `forecast` need in order to draw more of it."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmsvar.core.labels import ORIGIN
from pmsvar.gibbs.recipe import Recipe
from pmsvar.kernels.formulas import Formulas
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.derived import as_graph, by_draw, dims_of
from pmsvar.modeling.graphs.translation import Untranslatable, translate
from pmsvar.modeling.samplers.nuts import Groups
from pmsvar.results.alignment import in_model_order
from pmsvar.results.recipes import GIBBS, Continuation, read_labels

_CHECKS = 3  # draws at which a translation is checked
# Formulas list every entry of every intermediate array, and a result should stay small.
_MOST_VALUES = 2**20


def _formulas(model: pm.Model, wanted: list[Any], posterior: xr.Dataset) -> Formulas:
    given = [name for name in map(str, posterior.data_vars) if model[name] not in wanted]
    inputs, outputs = as_graph(model, wanted, given)
    points = {name: np.asarray(by_draw(posterior, name)[0, :_CHECKS], float) for name in inputs}
    named = {each.name: output for each, output in zip(wanted, outputs, strict=True)}
    formulas = translate(inputs, named, points)
    if formulas.size > _MOST_VALUES:
        raise Untranslatable("so large an array")
    return formulas


def continuation_groups(
    model: pm.Model, part: Blueprint, recipe: Recipe | None, posterior: xr.Dataset
) -> Groups:
    """Record a recipe, and those of the user's deterministics that need no PyTensor."""
    wanted = [each for each in model.deterministics if each not in part.variables.values()]
    try:
        formulas = (
            _formulas(model, wanted, in_model_order(posterior))
            if wanted
            else Formulas.of_constants({})
        )
    except Untranslatable:
        formulas = Formulas.of_constants({})
    own = [rv for rv in model.free_RVs if rv not in part.variables.values()]
    own += [each for each in wanted if each.name in formulas.outputs]
    if recipe is None and not own:
        return {}
    labels = {each.name: (dims_of(model, each), each.dtype) for each in own}
    return Continuation(recipe, formulas, labels).groups(posterior)


def without_partial_records(groups: Groups, ours: set[str]) -> Groups:
    """Drop the records if new draws from them would lack some of the posterior's variables."""
    if set(groups["posterior"].data_vars) <= ours | {ORIGIN} | set(read_labels(groups)):
        return groups
    return {k: v for k, v in groups.items() if k != GIBBS and not k.startswith("conjugate")}
