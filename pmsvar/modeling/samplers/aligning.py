"""Aligning the shocks of a model's draws, so that its own variables still fit them."""

import itertools
import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.derived import as_function, by_draw
from pmsvar.modeling.graphs.queries import depends_on, uncompiled
from pmsvar.results.alignment import OF_IMPACT_KEY, alignment, marked, reordered, with_origin

_MOST_GUESSES = 81  # at which axes count the shocks; that covers four variables with two such axes
_ROUND_OFF = 1e-8


class ShockVariables:
    """The draws of a VAR with scales or tails by shock.

    The signs of its shocks are nothing to the model, unless one of its densities reads the impact
    matrix; the draws then stay as they are. The shocks are also ``exchangeable`` if the user's
    variables can be reordered along with them. ``stale`` names the deterministics that may change.
    """

    def __init__(self, model: pm.Model, part: Blueprint, posterior: xr.Dataset) -> None:
        self._model, self._part, self._prefix = model, part, part.prefix
        self._posterior = posterior
        names = ["impact", *(name for each in part.parts if each.by_shock for name in each.latent)]
        self._ours = [part.variables[name] for name in names]
        self._theirs = [
            rv for rv in model.free_RVs if rv not in self._ours and depends_on(self._ours[1:], [rv])
        ]
        impact, Sigma = self._ours[0], part.variables["Sigma"]
        terms = [rv for rv in model.basic_RVs if rv not in part.variables.values()]
        signed = any(_reads(each, impact, Sigma, model) for each in (*terms, *model.potentials))
        self._along = None if signed else self._symmetry(terms)
        self.exchangeable = self._along is not None
        self._order, self._signs = alignment(posterior, self.exchangeable, part.prefix)
        if signed:
            self._order, self._signs = np.sort(self._order), np.abs(self._signs)
        own = [each for each in model.deterministics if each not in part.variables.values()]
        moved = self._ours + self._theirs
        self.stale = [each.name for each in own if depends_on([each], moved)]
        self._of_impact = [each.name for each in own if _reads(each, impact, Sigma, model)]

    @uncompiled()
    def _symmetry(self, others: list[Any]) -> dict[str, str] | None:
        """Find the dimensions of the user's variables that count the shocks, if order is nothing.

        That is tried on one draw: any two orders must give the same density of everything but the
        VAR's errors, and the same scales and tails in the new order.
        """
        model, posterior, n = self._model, self._posterior, self._part.design.n
        moved = self._ours + self._theirs
        terms = [rv for rv in others if depends_on([rv], moved)]
        logs = [
            pm.logp(rv, rv if rv in model.free_RVs else model.rvs_to_values[rv]) for rv in terms
        ]
        logs += [each for each in model.potentials if depends_on([each], moved)]
        free = [rv.name for rv in model.free_RVs]
        names, function = as_function(model, [*self._ours[1:], *(x.sum() for x in logs)], free)
        last = posterior[names].isel({CHAIN: [-1], DRAW: [-1]}) if names else posterior[[]]
        theirs = [rv.name for rv in self._theirs if rv.name in names]
        options = [
            [*(dim for dim in last[name].dims[2:] if last.sizes[dim] == n), ""] for name in theirs
        ]

        def at(order: np.ndarray, along: dict[str, str]) -> tuple[list[Any], Any]:
            point = reordered(last, order[None], 1.0, self._prefix, along) if names else last
            values = function(*(by_draw(point, name)[0, 0] for name in names))
            return values[: len(self._ours) - 1], sum(values[len(self._ours) - 1 :])

        every = np.arange(n)
        arrays, log = at(every, {})
        for guess in itertools.islice(itertools.product(*options), _MOST_GUESSES):
            along = dict(zip(theirs, map(str, guess), strict=True))
            for order in np.roll(every, 1), np.r_[every[:2][::-1], every[2:]]:
                moved_arrays, moved_log = at(order, along)
                pairs = zip(
                    [*moved_arrays, moved_log], [*(x[..., order] for x in arrays), log], strict=True
                )
                if not all(np.allclose(new, old, _ROUND_OFF, 0) for new, old in pairs):
                    break
            else:
                return along
        return None

    def moved_within_the_model(self) -> xr.Dataset:
        """Make the changes that the model cannot tell."""
        if self._along is not None:
            return reordered(self._posterior, self._order, self._signs, self._prefix, self._along)
        signs = np.take_along_axis(self._signs, np.argsort(self._order), axis=1)
        name = self._prefix + "impact"
        impact = self._posterior[name]
        return self._posterior.assign({name: impact * signs.reshape(*impact.shape[:2], 1, -1)})

    def relabelled(self, posterior: xr.Dataset) -> xr.Dataset:
        """Make the others, and note what was done."""
        by_chain = self._order.reshape(self._posterior.sizes[CHAIN], -1, self._part.design.n)
        order = by_chain[:, : posterior.sizes[DRAW]].reshape(-1, self._part.design.n)
        if self._along is None and (order != np.arange(self._part.design.n)).any():
            posterior = reordered(with_origin(posterior, self._prefix), order, prefix=self._prefix)
        note = (
            {self._prefix + OF_IMPACT_KEY: json.dumps(self._of_impact)} if self._of_impact else {}
        )
        return marked(posterior, self._prefix).assign_attrs(note)


def _reads(term: Any, impact: Any, Sigma: Any, model: pm.Model) -> bool:
    """Tell whether a term uses the impact matrix itself, and not only through Sigma or B."""
    tensors = term.owner.inputs if term in model.basic_RVs else [term]
    return impact in ancestors(tensors, blockers=[Sigma, *model.basic_RVs])
