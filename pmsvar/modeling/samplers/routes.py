"""Which sampler each VAR of a model gets, and why."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.checks.arguments import quoted
from pmsvar.core.design import MISSING
from pmsvar.gibbs.recipe import Recipe
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.queries import depends_on, starting_values
from pmsvar.modeling.graphs.translation import Untranslatable
from pmsvar.modeling.priors.families import at_values, conjugate_form, hyperparameters_of
from pmsvar.modeling.samplers.gibbs import free_variables, write_recipe
from pmsvar.modeling.samplers.request import unused_by_exact_samplers

EXACT, GIBBS, NUTS = "exact draws", "Gibbs sampler", "NUTS"
MARGINAL = "NUTS on the marginal likelihood, then exact draws"
ASKED_FOR = 'method="nuts" or a step asks for the whole model'

# A child of PyMC's logger, so that its messages appear, and are silenced, along with PyMC's own.
_log = logging.getLogger("pymc.pmsvar")


@dataclass(frozen=True, eq=False)
class Route:
    """How a VAR is sampled. The Gibbs sampler has a ``recipe``, and starts at ``free``."""

    part: Blueprint
    sampler: str
    reason: str
    recipe: Recipe | None = None
    free: np.ndarray | None = None
    others: tuple[str, ...] = ()  # the model's variables that go to NUTS, though this VAR does not

    def __str__(self) -> str:
        rest = f"; NUTS for {quoted(self.others)}" * bool(self.others)
        return f"{self.sampler}, because {self.reason}{rest}"

    def announce(self, options: dict[str, Any]) -> None:
        """Say so before sampling starts, unless asked to be quiet."""
        if not options.get("quiet"):
            name = self.part.prefix.removesuffix("::")
            _log.info("Sampling the VAR%s: %s.", f" {name!r}" * bool(name), self)

    def variables(self, model: pm.Model) -> list[Any]:
        """List the random variables that this route takes off NUTS."""
        if self.sampler == NUTS:
            return []
        return _random(self.part) + free_variables(model, self.part) * (self.sampler == GIBBS)


def _random(part: Blueprint) -> list[Any]:
    root = "impact" if part.design.by_shock else "Sigma"
    names = ["B", root, *(each.name for each in part.parts if each.drawn), "y"]
    return [part.variables[name] for name in names]


def _users(model: pm.Model, own: list[Any]) -> list[str]:
    """Name the other terms of a model's density that depend on some variables."""
    terms = [each for each in (*model.basic_RVs, *model.potentials) if each not in own]
    return [each.name for each in terms if depends_on([each], own)]


def can_integrate(model: pm.Model, part: Blueprint) -> bool:
    """Tell whether B and Sigma can be left out of NUTS and drawn afterwards."""
    if not part.conjugate or (MISSING in part.variables and part.hyperparameters):
        return False
    return not _users(model, _random(part))


def with_data_as_numbers(model: pm.Model, part: Blueprint) -> Blueprint:
    """Put in the present values of a prior whose arguments are ``pm.Data`` and not random."""
    given = hyperparameters_of(part.prior)
    if (
        not given
        or part.parameters
        or part.steady_state
        or depends_on(given.values(), model.free_RVs)
    ):
        return part
    prior = at_values(part.prior, starting_values(model, given))
    start = conjugate_form(prior, part.rough)
    guide = start.update(*part.design.interpolated.weighted())
    return dataclasses.replace(part, prior=prior, start=start, guide=guide)


def route_of(model: pm.Model, part: Blueprint, exact: bool, options: dict[str, Any]) -> Route:
    """Choose the fastest sampler that can do what was asked."""
    if not exact:
        return Route(part, NUTS, ASKED_FOR)
    if part.own:
        return Route(part, NUTS, f"the model has your own prior for {' and '.join(part.own)}")
    if users := _users(model, _random(part)):
        return Route(part, NUTS, f"{quoted(users)} depends on the VAR's variables")
    part = with_data_as_numbers(model, part)
    if part.exact:
        # A result records a constrained closed form as a recipe, whose draws are independent.
        recipe = write_recipe(model, part)[0] if part.constrained else None
        return Route(part, EXACT, "the prior is conjugate", recipe)
    own, for_nuts = free_variables(model, part), unused_by_exact_samplers(options)
    if options.get("nuts_sampler") and not for_nuts:  # even where it names PyMC's default
        for_nuts = ["nuts_sampler"]
    try:
        if for_nuts and (own or not part.conjugate):
            raise Untranslatable(f"{quoted(for_nuts)} is a setting of PyMC's samplers")
        if users := _users(model, [*_random(part), *own]):
            raise Untranslatable(f"{quoted(users)} also depends on the VAR's hyperparameters")
        recipe, free = write_recipe(model, part)
    except Untranslatable as obstacle:
        return Route(part, MARGINAL if can_integrate(model, part) else NUTS, str(obstacle))
    reason = "the model has no closed form, and each of its parts has a conditional draw"
    return Route(part, GIBBS, reason, recipe, free)


def routes_of(
    model: pm.Model, parts: list[Blueprint], exact: bool, options: dict[str, Any]
) -> list[Route]:
    """Do so for all the VARs of a model."""
    routes = [route_of(model, part, exact, options) for part in parts]
    taken = [variable for route in routes for variable in route.variables(model)]
    others = tuple(rv.name for rv in model.free_RVs if rv not in taken)
    return [
        dataclasses.replace(route, others=others) if route.sampler in (EXACT, GIBBS) else route
        for route in routes
    ]
