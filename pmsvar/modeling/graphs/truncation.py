"""Rotations and restrictions in a PyTensor graph."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pmsvar.core.structure import Structure
from pmsvar.identification.weights.omega import log_omega
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.kernels.rotation.bases import REPULSION, bases_of
from pmsvar.modeling.graphs.queries import random_position
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import Plan, date_blocks
from pmsvar.restrictions.ratios import split_ratios, with_units

# A wall's width as a share of its margin's spread: narrower walls need shorter steps, and wider
# ones waste more draws outside.
_SOFTNESS = 0.1
# The relative error of a simulated ω in the model's own density, paid for at every evaluation.
_OMEGA_ERROR = 0.02


def far_apart(points: np.ndarray, count: int) -> list[int]:
    """Pick the first point, then each time the one farthest from those picked."""
    flat, picks = points.reshape(len(points), -1), [0]
    distances = np.full(len(flat), np.inf)
    while len(picks) < min(count, len(flat)):
        distances = np.minimum(distances, np.linalg.norm(flat - flat[picks[-1]], axis=1))
        picks.append(int(distances.argmax()))
    return picks


def add_rotation(starts: np.ndarray) -> tuple[Any, list[Any]]:
    """Add a uniform rotation, the Gram-Schmidt factor of a normal matrix; also list its parts.

    Each chain of ``pm.sample`` starts at one of the rotations ``starts``, picked at random.
    """
    n, bases = starts.shape[-1], bases_of(starts)
    # The factor is uniform under any density that depends only on the columns' inner products. This
    # one keeps them far from collinear, where the factor would change too fast for NUTS.
    base = pm.CustomDist(
        "rotation_base",
        bases[0],
        logp=lambda value, start: -0.5 * (value**2).sum(axis=(-2, -1)),
        random=lambda start, rng=None, size=None: rng.standard_normal((*(size or ()), n, n)),
        support_point=lambda rv, size, start: pt.as_tensor(bases)[random_position(len(bases))],
        signature="(n,n)->(n,n)",
        class_name="Normal",
    )
    columns: list[Any] = []
    norms = []
    for j in range(n):
        column = base[:, j]
        for earlier in columns:
            column = column - (column * earlier).sum() * earlier
        norms.append(pt.sqrt((column**2).sum()))
        columns.append(column / norms[-1])
    repulsion = pm.Potential("rotation_spread", REPULSION * pt.log(pt.stack(norms)[:-1]).sum())
    return pt.stack(columns, axis=1), [base, repulsion]


def orient_last_column(plan: Plan, structure: Structure, typical: Structure) -> Any:
    """Give the last shock the sign that suits its restrictions, which NUTS could not flip."""
    last = plan.design.n - 1
    own = tuple(each for each in in_graph(plan) if vars(each)["shock"] == last)
    if not any(each.fixes_sign for each in own):
        return structure.impact
    flipped = structure.with_impact(structure.impact * np.r_[np.ones(last), -1])
    plan = dataclasses.replace(plan, inequalities=own)
    keep = soft_walls(plan, structure, typical) >= soft_walls(plan, flipped, typical)
    return pt.switch(keep, structure.impact, flipped.impact)


def in_graph(plan: Plan) -> list[Inequality]:
    """List the inequalities that PyTensor can evaluate."""
    return [e for e in plan.inequalities if not isinstance(e, Rule) and e != plan.ordering]


class _LogWeight(Op):
    """-log ω, or minus infinity where a restriction fails, computed in NumPy.

    It reports no gradient. That costs NUTS some efficiency but no accuracy. Where ω is simulated,
    the seed is fixed so that the density is a function.
    """

    def __init__(self, plan: Plan, latent: Sequence[str]) -> None:
        self.plan, self.latent = plan, tuple(latent)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        B, impact, *latent = (np.asarray(each)[None] for each in inputs)
        draw = Structure(self.plan.design, B, impact, dict(zip(self.latent, latent, strict=True)))
        value, inequalities = -np.inf, self.plan.inequalities
        usable = np.isfinite(B).all() and np.isfinite(impact).all() and np.linalg.det(impact[0])
        if usable and self.plan.long_run:
            usable = is_stable(B, self.plan.design.lags)[0]
        if usable and all(each.margin(draw)[0] > 0 for each in inequalities):
            rng = np.random.default_rng(0)
            value = -log_omega(date_blocks(inequalities), draw, rng, _OMEGA_ERROR)[0]
        outputs[0][0] = np.asarray(value)


def add_truncation(plan: Plan, structure: Structure) -> list[Any]:
    """Add the exact indicator of the restrictions, and 1/ω."""
    potentials = []
    if margins := [each.margin(structure) for each in in_graph(plan)]:
        inside = pt.switch(pt.all(pt.stack(margins) > 0), 0.0, -np.inf)
        potentials.append(pm.Potential("restrictions", inside))
    if plan.of(Rule) or plan.long_run or any(each.dates for each in plan.inequalities):
        inputs = (structure.B, structure.impact, *structure.latent.values())
        weight = _LogWeight(plan, list(structure.latent))(*inputs)
        potentials.append(pm.Potential("log_weight", weight))
    return potentials


def soft_walls(plan: Plan, structure: Structure, typical: Structure) -> Any:
    """Build a log density that is zero where the restrictions hold and falls smoothly outside.

    At a hard wall every NUTS trajectory diverges. Within soft ones the density is untouched, so
    dropping the draws outside leaves the truncated posterior exactly.
    """
    if not (walls := with_units(split_ratios(in_graph(plan)), typical)):
        return pt.as_tensor(0.0)
    spreads = np.array([np.std(each.margin(typical)) for each in walls])
    margins = pt.stack([each.margin(structure) for each in walls])
    return -0.5 * ((pt.minimum(margins, 0) / (_SOFTNESS * spreads)) ** 2).sum()
