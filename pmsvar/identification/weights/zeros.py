"""Zero restrictions: the order of the columns, and the weights of Arias et al. (2018).

Their target is the unrestricted density of θ = (A0, A+) on the surface β(θ) = 0, with respect to
surface area. By the coarea formula that is the density times δ(β) √det(Dβ Dβ'). Under a uniform
rotation, δ(β) gives column j a uniform direction in its null space and the factor
1 / √det(Z P Z'), where Z holds its zeros as rows and P projects off the earlier columns. So

    weight = √det(Dβ Dβ') / ∏ √det(Z P Z'),

which needs only the gradients of the zeros, not a Jacobian of all the parameters.

Surface area depends on the units of the data. The unit-free weight has δ(β / σ) in place of
δ(β) √det(Dβ Dβ'), where σ is the residual standard deviation of a response's variable, or its
inverse for a coefficient. So its numerator is ∏ σ.

The zeros that keep domestic shocks out of an exogenous block are no such surface. They define the
model, in which each block has a uniform rotation. Other zeros are then weighed within their block.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pmsvar.core.labels import shock_labels
from pmsvar.core.structure import LONG_RUN, Structure, typical_moves
from pmsvar.restrictions.blocks import DomesticZero
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.external import ExternalInequality
from pmsvar.restrictions.inequalities import (
    EQUATION,
    Equality,
    Inequality,
)
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.traditional import Triangular

_ROUND_OFF = 1e-11  # at random parameters, only what is exactly zero is relatively this small
_NOT_ABOUT_ZEROS = Equality | Triangular | ExternalInequality | Rule


def zeros_by_shock(plan: Plan) -> dict[int, list[Equality]]:
    """List the columns that are built first: a proxy's, domestic ones, those with most zeros."""
    if plan.ordering is not None:
        return {}
    zeros: dict[int, list[Equality]] = {}
    for each in sorted(plan.of(Equality), key=lambda each: each.source):
        zeros.setdefault(each.shock, []).append(each)
    names = shock_labels(plan.shocks, plan.design.n)
    order = sorted(
        zeros, key=lambda j: (not plan.domestic[j], -len(zeros[j]), j >= len(plan.shocks), names[j])
    )
    first: dict[int, list[Equality]] = {plan.instrument.shock: []} if plan.instrument else {}
    return first | {j: zeros[j] for j in order}


def require_attainable(plan: Plan) -> None:
    """Raise unless every reduced form has rotations that satisfy the zeros, each adding one.

    An inequality that the zeros turn into 0 > 0 is refused too, or round-off would decide it.
    """
    for each in decided_by_zeros(plan, plan.inequalities):
        zeros = dict.fromkeys(e.source for e in (*plan.of(Equality), *plan.of(Triangular)))
        raise ValueError(
            f"Contradictory restrictions: {each.source} speaks of a quantity that "
            f"{' and '.join(zeros)} set to zero. Drop or change one."
        )


def decided_by_zeros(plan: Plan, inequalities: Iterable[Inequality]) -> list[Inequality]:
    """Select the inequalities whose margin is zero wherever the plan's zeros hold."""
    if not plan.of(Equality) and plan.ordering is None:
        return []
    design, rng = plan.design, np.random.default_rng(0)
    n, units = design.n, typical_moves(design)
    B = rng.standard_normal((len(design.regressors), n)) / np.sqrt(n * design.lags)
    B[design.excluded] = 0
    free = Structure(design, B, rng.standard_normal((n, n)))
    if plan.ordering is None:
        impact = free.impact @ _generic_rotation(plan, free, rng)
    else:
        impact = plan.ordering.impact(free.impact @ free.impact.T)
    B = B * units / np.r_[np.tile(units, design.lags), np.ones(len(B) - n * design.lags)][:, None]
    both = Structure(design, np.stack([B, B]), units[:, None] * np.stack([impact, free.impact]))
    margins = {e: e.margin(both) for e in inequalities if not isinstance(e, _NOT_ABOUT_ZEROS)}
    return [each for each, (held, loose) in margins.items() if abs(held) < _ROUND_OFF * abs(loose)]


def _generic_rotation(plan: Plan, generic: Structure, rng: np.random.Generator) -> np.ndarray:
    n, earlier = plan.design.n, np.empty((0, plan.design.n))
    groups = zeros_by_shock(plan)
    groups |= {shock: [] for shock in range(n) if shock not in groups}
    for place, (shock, zeros) in enumerate(groups.items()):
        sources = " and ".join(dict.fromkeys(each.source for each in zeros))
        pinned = plan.instrument is not None and plan.instrument.shock == shock
        if len(zeros) > (room := 0 if pinned else n - 1 - place):
            raise ValueError(
                f"Too many zeros: the shock {plan.shocks[shock]!r} has {len(zeros)} ({sources}) "
                f"and room for {room}. With {n} variables, the shock with the most may have "
                f"{n - 1}, the next one fewer, and so on; a Proxy comes first and allows none."
                + " The domestic shocks come first, with a zero for each foreign variable."
                * bool(plan.domestic.any())
            )
        rows = np.vstack([earlier, *(each.row(generic) for each in zeros)])
        _, values, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        if (values < _ROUND_OFF).any():
            raise ValueError(f"One of the zeros of {sources} follows from the others. Drop it.")
        column = rng.standard_normal(n - len(rows)) @ basis[len(rows) :]
        earlier = np.vstack([earlier, column / np.linalg.norm(column)])
    return earlier[np.argsort(list(groups))].T


def zero_kinds(groups: Iterable[Sequence[Equality]]) -> list[set[tuple[object, ...]]]:
    """Describe each shock's zeros without naming the shock, so that they can be compared."""
    return [{tuple(vars(each).values())[2:] for each in zeros} for zeros in groups]


def uniform_is_unambiguous(plan: Plan) -> bool:
    """Tell whether unweighted columns have one distribution, whichever is drawn first."""
    pinned, by_shock = plan.instrument is not None, zeros_by_shock(plan)
    for domestic in np.unique(plan.domestic):  # each block has a rotation of its own
        groups = [
            [each for each in zeros if not isinstance(each, DomesticZero)]
            for shock, zeros in by_shock.items()
            if plan.domestic[shock] == domestic
        ][pinned:]
        room, kinds = np.count_nonzero(plan.domestic == domestic) - 1 - pinned, zero_kinds(groups)
        exact = all(len(zeros) == room - j for j, zeros in enumerate(groups) if zeros)
        nested = all(later <= first for k, first in enumerate(kinds) for later in kinds[k:])
        if not (exact or nested):
            return False
    return True


def _log_volume(vectors: Sequence[np.ndarray]) -> np.ndarray:
    triangle = np.linalg.qr(np.stack(vectors, axis=-1), mode="r")
    return np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(axis=1)


def log_zero_weight(
    plan: Plan,
    structure: Structure,
    unit_free: bool = False,
    log_volume: Callable[[Sequence[Any]], Any] = _log_volume,
) -> Any:
    """Compute the log importance weight of each draw, up to a constant."""
    groups, free = zeros_by_shock(plan), list(range(plan.design.n))
    groups = {j: [e for e in own if not isinstance(e, DomesticZero)] for j, own in groups.items()}
    total, every = np.zeros(len(structure)), list(itertools.chain(*groups.values()))
    if not every:
        return total
    # In the basis of the rotation's own columns, projecting off the earlier ones drops entries.
    for shock, zeros in groups.items():
        if zeros:
            own = [j for j in free if plan.domestic[j] == plan.domestic[shock]]
            total = total - log_volume([each.row(structure)[:, own] for each in zeros])
        free.remove(shock)
    if not unit_free:
        reach = min(zero_reach(plan), plan.design.lags)
        gradients = [_gradient(each, structure, reach) for each in every]
        if plan.domestic.any():  # a foreign equation has no domestic variable, at any lag
            present = plan.design.foreign[:, None] | plan.domestic
            gradients = [
                each[:, np.flatnonzero(np.tile(present, (reach + 2, 1)))] for each in gradients
            ]
        return total + log_volume(gradients)
    for each in every:
        _, horizon, variable = next(iter(each.weights))
        deviation = np.log(np.linalg.norm(structure.impact[:, variable], axis=-1))
        total = total + deviation * (-1 if horizon == EQUATION else 1)
    return total


def zero_reach(plan: Plan) -> int:
    """Find the last finite horizon at which a response is zero."""
    return max([0, *(horizon for each in plan.of(Equality) for _, horizon, _ in each.weights)])


def _gradient(zero: Equality, structure: Structure, reach: int) -> Any:
    """Differentiate a zero with respect to -A0 and to the lags in A+, where impact = inv(A0)'.

    A change in the equation of shock k at lag l works through the response that is l periods old,
    and then spreads as shock k does. Lags beyond ``reach`` matter only to the long run, and all
    alike, so one block stands for them.
    """
    n, rest = structure.design.n, structure.design.lags - reach
    blocks = [np.zeros((len(structure), n, n)) for _ in range(reach + 2)]
    for (j, horizon, i), weight in zero.weights.items():
        if horizon == EQUATION:
            blocks[0][:, i, j] = weight
        elif horizon == LONG_RUN:
            response = structure.response(LONG_RUN)
            own = weight * response[:, :, j, None] * response[:, None, i]
            blocks = [*(block + own for block in blocks[:-1]), blocks[-1] + rest**0.5 * own]
        else:
            paths = np.stack([structure.response(h) for h in range(horizon + 1)], axis=1)
            for lag in range(min(horizon, reach) + 1):
                own = paths[:, horizon - lag :: -1, :, j].mT @ paths[:, : horizon - lag + 1, i]
                blocks[lag] = blocks[lag] + weight * own
    return np.hstack(blocks).reshape(len(structure), -1)
