"""Metropolis jumps between regions of a structural posterior, which NUTS cannot cross.

A jump proposes new values for some variables without regard to their current ones, and leaves the
model's density invariant. Taken between NUTS transitions, it gives each region its right share.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep

from pmsvar.core.structure import Structure
from pmsvar.identification.rejection.filtering import RestrictionFilter
from pmsvar.modeling.blueprint import Blueprint, Truncation
from pmsvar.modeling.graphs.queries import depends_on, interpreted
from pmsvar.modeling.graphs.truncation import in_graph
from pmsvar.restrictions.inequalities import sift

Point = dict[str, np.ndarray]
JUMPED = "jumped"

# A jump weighs this many rotations, which together cost less than one NUTS transition.
_CANDIDATES = 16
# Rotations are tried in growing rounds. The last takes a few milliseconds, and still finds one in
# most steps if 1 in 20,000 passes. Slow restrictions see no more than the first survivors.
_ROUNDS, _MOST_SURVIVORS = (32, 512, 4096, 32768), 512
# With this many survivors the next round, eight times as large, would mostly be thrown away.
_ENOUGH_SURVIVORS = _MOST_SURVIVORS / 4


class Jump:
    """A move of the value variables ``variables``.

    ``checks`` is the number of jumps that take a few seconds, with which to test finished chains.
    """

    variables: list[Any]
    checks = 4000

    def __call__(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """Give the next point, and 1 if it is a new one, 0 if not, or NaN if no jump was tried."""
        raise NotImplementedError


def choose(current: float, candidates: np.ndarray, rng: np.random.Generator) -> int | None:
    """Pick a candidate or none by multiple-try Metropolis, given log importance weights."""
    candidates = np.where(np.isfinite(candidates), candidates, -np.inf)
    if not np.isfinite(candidates).any():
        return None
    pick = int(np.argmax(candidates + rng.gumbel(size=len(candidates))))
    forward = np.logaddexp.reduce(candidates)
    backward = np.logaddexp.reduce(np.r_[np.delete(candidates, pick), current])
    return pick if rng.exponential() > backward - forward else None


def of_point(model: pm.Model, outputs: Any, quick: bool = False) -> Callable[[Point], Any]:
    """Make a function of a point; compiled if it has to be ``quick``."""
    names = [variable.name for variable in model.value_vars]
    if quick:
        function = pm.compile(model.value_vars, outputs, on_unused_input="ignore")
        function.trust_input = True
    else:
        function = interpreted(model.value_vars, outputs)
    return lambda point: function(*(np.asarray(point[name]) for name in names))


class RotationJump(Jump):
    """Proposes rotations uniformly from all that are admissible at the current B and Sigma.

    Within the walls the density of a rotation is flat but for the user's own terms, so only those
    decide. A chain that is outside the walls stays where it is.
    """

    def __init__(self, model: pm.Model, part: Blueprint, truncation: Truncation) -> None:
        base, self._design = truncation.rotation[0], part.design
        self.variables, self._walls = [model.rvs_to_values[base]], in_graph(truncation.plan)
        plan = dataclasses.replace(
            truncation.plan, restrictions=(), inequalities=tuple(self._walls)
        )
        self._screen = RestrictionFilter(plan, None)
        tensors = [part.variables[name] for name in ("B", "impact", *part.design.latent)]
        self._state = of_point(model, model.replace_rvs_by_values(tensors))
        ours = [*truncation.rotation, model["restrictions"]]
        terms = [v for v in (*model.basic_RVs, *model.potentials) if v not in ours]
        terms = [term for term in terms if depends_on([term], [base])]
        self._density = of_point(model, pt.as_tensor(model.logp(terms)), True) if terms else None

    def __call__(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:  # noqa: D102
        B, impact, *latent = (np.asarray(each)[None] for each in self._state(point))
        now = Structure(
            self._design, B, impact, dict(zip(self._design.latent, latent, strict=True))
        )
        if not all(each.margin(now)[0] > 0 for each in self._walls):
            return point, np.nan
        chol, name = np.linalg.cholesky(impact @ impact.mT), self.variables[0].name
        impacts = self._admissible(now.with_impact(chol), rng, _CANDIDATES if self._density else 1)
        # Turning the normal matrix turns its Gram-Schmidt factor alike, and keeps its density.
        turns = np.linalg.solve(chol, impacts) @ np.linalg.solve(chol, impact).mT
        points = [point | {name: base} for base in turns @ point[name]]
        logs = [float(self._density(each)) if self._density else 0 for each in (point, *points)]
        pick = choose(logs[0], np.array(logs[1:], float), rng)
        return (point, 0.0) if pick is None else (points[pick], 1.0)

    def _admissible(self, form: Structure, rng: np.random.Generator, wanted: int) -> np.ndarray:
        deferred = self._screen.deferred
        for tries in _ROUNDS:
            survivors = self._screen.given(rng, form, tries).structure[:_MOST_SURVIVORS]
            found = sift(deferred, survivors, np.zeros(len(deferred), int))[0]
            if 2 * len(found) >= wanted or len(survivors) > _ENOUGH_SURVIVORS:
                break
        return np.asarray(found.impact[:wanted])


class JumpStep(BlockedStep):
    """A jump as a step method. It claims no variable, so PyMC still gives them all to NUTS."""

    name = "jump"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {JUMPED: (np.float64, [])}

    def __init__(self, vars: list[Any], jump: Jump, **_: Any) -> None:
        self.vars: list[Any] = []
        self.var_names: list[str] = []
        self.jump = jump
        self.rng = np.random.default_rng(0)  # PyMC gives each chain its own

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """Jump once."""
        point, jumped = self.jump(point, self.rng)
        return point, [{JUMPED: jumped}]
