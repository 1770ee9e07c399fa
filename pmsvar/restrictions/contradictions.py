"""Contradictions that show without any data. The rest end in a report of what rejects most."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from pmsvar.kernels.codes import LEAST_IMPORTANT, MOST_IMPORTANT, NEGLIGIBLE, OVERWHELMING
from pmsvar.restrictions.inequalities import (
    CoefficientInequality,
    CoefficientZero,
    ContributionInequality,
    Inequality,
    ResponseInequality,
    ResponseZero,
    ShockInequality,
)
from pmsvar.restrictions.traditional import Triangular

Weights = dict[tuple[int, int], float]

# For one shock and for two, the pairs of roles that exclude each other.
_SAME_SHOCK = [
    {MOST_IMPORTANT, LEAST_IMPORTANT},
    {OVERWHELMING, LEAST_IMPORTANT},
    {OVERWHELMING, NEGLIGIBLE},
]
_TWO_SHOCKS = [{MOST_IMPORTANT}, {OVERWHELMING}, {MOST_IMPORTANT, OVERWHELMING}, {LEAST_IMPORTANT}]


def require_consistent(inequalities: Sequence[Inequality], n: int) -> None:
    """Raise if some of the inequalities exclude each other, and name them."""
    groups: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
    for each in inequalities:
        if isinstance(each, ResponseInequality | ResponseZero):
            groups["response", each.shock, 0, 0].append(each)
        elif isinstance(each, ShockInequality):
            groups["sign of shock", each.shock, each.date, 0].append(each)
        elif isinstance(each, ContributionInequality):
            groups["contribution", each.variable, each.first, each.last].append(each)
        elif isinstance(each, CoefficientInequality):
            groups["sign", each.shock, *sorted([each.of, each.on])].append(each)
    for (kind, *_), group in groups.items():
        if kind == "response":
            _check_responses(group)
        elif kind.startswith("sign") and len({each.sign for each in group}) > 1:
            _refuse(group)
        elif kind == "contribution":
            _check_roles(group, n)
    for ordering in inequalities:
        if isinstance(ordering, Triangular):
            _check_ordering(ordering, inequalities)
    for zero, sign in itertools.product(inequalities, repeat=2):
        paired = isinstance(zero, CoefficientZero) and isinstance(sign, CoefficientInequality)
        if paired and _same_entry(zero, sign):
            _refuse([zero, sign])


def _same_entry(zero: Any, sign: Any) -> bool:
    return zero.shock == sign.shock and zero.variable in (sign.of, sign.on)


def _refuse(culprits: Sequence[Inequality]) -> NoReturn:
    sources = " and ".join(dict.fromkeys(each.source for each in culprits))
    raise ValueError(f"Contradictory restrictions: {sources} cannot all hold. Drop or change one.")


def _check_roles(group: Sequence[ContributionInequality], n: int) -> None:
    # With two shocks the types coincide.
    alike = {OVERWHELMING: MOST_IMPORTANT, NEGLIGIBLE: LEAST_IMPORTANT} if n == 2 else {}
    for a, b in itertools.combinations(group, 2):
        roles = {alike.get(a.role, a.role), alike.get(b.role, b.role)}
        if roles in (_SAME_SHOCK if a.shock == b.shock else _TWO_SHOCKS):
            _refuse([a, b])


def _check_ordering(ordering: Triangular, inequalities: Sequence[Inequality]) -> None:
    for each in inequalities:
        if isinstance(each, ResponseInequality) and each.fixes_sign and len(each.terms) == 1:
            horizon, variable, weight = each.terms[0]
            lead = ordering.variables.index(variable) - ordering.shocks.index(each.shock)
            if horizon == 0 and (lead < 0 or (lead == 0 and weight < 0)):
                _refuse([ordering, each])


def _check_responses(group: list[Any]) -> None:
    if _feasible(group):
        return
    for each in list(group):  # pare the list down to a conflict in which every member matters
        rest = [other for other in group if other is not each]
        if not _feasible(rest):
            group = rest
    _refuse(group)


def _feasible(group: Sequence[Any]) -> bool:
    """Tell whether any responses at all satisfy one shock's inequalities."""
    zeros = [each for each in group if isinstance(each, ResponseZero)]
    group = [each for each in group if each not in zeros]
    nulls = [{(h, i): w for h, i, w in each.terms} for each in zeros]
    ratios = {(e.horizon, e.denominator) for e in group if e.denominator is not None}
    if len(ratios) > 6:
        return _feasible([*zeros, *(each for each in group if each.denominator is None)])
    for signs in itertools.product([1.0, -1.0], repeat=len(ratios)):
        sign_of = dict(zip(ratios, signs, strict=True))
        rows = [({key: sign}, 0.0) for key, sign in sign_of.items()]
        for each in group:
            sign = 1.0 if each.denominator is None else sign_of[each.horizon, each.denominator]
            rows.append(({(h, i): sign * w for h, i, w in each.terms}, each.constant))
        if not rows or _has_interior(rows, nulls):
            return True
    return False


def _has_interior(rows: Sequence[tuple[Weights, float]], nulls: Sequence[Weights]) -> bool:
    """Tell whether some x makes every weights @ x + constant positive, and every null zero."""
    keys = [key for weights in (*(w for w, _ in rows), *nulls) for key in weights]
    if len(keys) == len(set(keys)):
        return True
    from scipy.optimize import linprog

    columns = list(set(keys))
    A = np.array([[weights.get(key, 0.0) for key in columns] for weights, _ in rows])
    constants = np.array([constant for _, constant in rows])
    # With x = v / t and t > 0 the system is homogeneous, so any interior has a margin of one.
    cone = np.column_stack([A, constants / (np.abs(constants).max() or 1.0)])
    sizes = np.abs(cone[cone != 0])
    if sizes.min() < 1e-7 * sizes.max():  # beyond the solver's tolerance: let sampling decide
        return True
    limits = [(None, None)] * len(columns) + [(1, None)]
    flat = np.reshape(
        [[*(w.get(key, 0.0) for key in columns), 0] for w in nulls], (-1, len(limits))
    )
    ones, zeros = np.ones(len(rows)), np.zeros(len(nulls))
    return linprog(np.zeros(len(limits)), -cone, -ones, flat, zeros, limits).status != 2
