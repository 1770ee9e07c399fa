"""Contradictions that show without any data. The rest end in a report of what rejects most."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, NEGLIGIBLE, OVERWHELMING
from pmsvar.restrictions.blocks import DomesticZero, ForeignZero
from pmsvar.restrictions.external import FitInequality, RejectionInequality
from pmsvar.restrictions.inequalities import (
    ContributionInequality,
    EquationInequality,
    Inequality,
    ResponseInequality,
    ShockInequality,
)
from pmsvar.restrictions.linear import can_hold
from pmsvar.restrictions.ratios import Alternatives, split_ratios
from pmsvar.restrictions.traditional import Triangular

# For one shock and for two, the pairs of roles that exclude each other.
_SAME_SHOCK = [
    {MOST_IMPORTANT, LEAST_IMPORTANT},
    {OVERWHELMING, LEAST_IMPORTANT},
    {OVERWHELMING, NEGLIGIBLE},
]
_TWO_SHOCKS = [{MOST_IMPORTANT}, {OVERWHELMING}, {MOST_IMPORTANT, OVERWHELMING}, {LEAST_IMPORTANT}]
_ROUND_OFF = 1e-9  # in orthonormal series; with less left over, one set lies in the other's span


def require_consistent(inequalities: Sequence[Inequality], n: int) -> None:
    """Raise if some of the inequalities exclude each other, and name them."""
    groups: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
    linked = any(len(each.denominators) > 1 for each in inequalities)  # a ranking has two shocks
    for each in inequalities:
        if each.weights or each.denominators:
            groups["linear", 0 if linked else vars(each)["shock"], 0, 0].append(each)
        elif isinstance(each, ShockInequality):
            groups["sign of shock", each.shock, each.date, 0].append(each)
        elif isinstance(each, ContributionInequality):
            groups["contribution", each.variable, each.first, each.last].append(each)
        elif isinstance(each, FitInequality):
            groups["F test", each.shock, 0, 0].append(each)
    for (kind, *_), group in groups.items():
        if kind == "linear":
            _check_linear(group)
        elif kind == "sign of shock" and len({each.sign for each in group}) > 1:
            _refuse(group)
        elif kind == "contribution":
            _check_roles(group, n)
        elif kind == "F test":
            _check_f_tests(group)
    for ordering in inequalities:
        if isinstance(ordering, Triangular):
            _check_ordering(ordering, inequalities)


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


def _check_f_tests(group: Sequence[FitInequality]) -> None:
    """Refuse a floor on an R² above a ceiling on that of the same series, or of those and more."""
    floors = [each for each in group if isinstance(each, RejectionInequality)]
    for floor, ceiling in itertools.product(floors, [e for e in group if e not in floors]):
        inner, outer = floor.projection, ceiling.projection
        if floor.limit >= ceiling.limit and np.array_equal(inner.rows, outer.rows):
            beyond = inner.basis - outer.basis @ (outer.basis.T @ inner.basis)
            if np.abs(beyond).max() < _ROUND_OFF:
                _refuse([floor, ceiling])


def _check_ordering(ordering: Triangular, inequalities: Sequence[Inequality]) -> None:
    for each in inequalities:
        if isinstance(each, ResponseInequality) and each.fixes_sign and len(each.terms) == 1:
            horizon, variable, weight = each.terms[0]
            lead = ordering.variables.index(variable) - ordering.shocks.index(each.shock)
            if horizon == 0 and (lead < 0 or (lead == 0 and weight < 0)):
                _refuse([ordering, each])
        elif isinstance(each, EquationInequality):  # an equation has no later variable
            lead = ordering.variables.index(each.variable) - ordering.shocks.index(each.shock)
            if lead > 0 or (lead == 0 and each.sign < 0):
                _refuse([ordering, each])
        elif isinstance(each, DomesticZero):  # every foreign variable must come earlier
            lead = ordering.variables.index(each.terms[0][1]) - ordering.shocks.index(each.shock)
            if lead >= 0:
                _refuse([ordering, each])
        elif isinstance(each, ForeignZero):  # and every domestic one later
            lead = ordering.variables.index(each.variable) - ordering.shocks.index(each.shock)
            if lead <= 0:
                _refuse([ordering, each])


def _check_linear(group: list[Any]) -> None:
    if _feasible(group):
        return
    for each in list(group):  # pare the list down to a conflict in which every member matters
        rest = [other for other in group if other is not each]
        if not _feasible(rest):
            group = rest
    _refuse(group)


def _feasible(group: Sequence[Inequality]) -> bool:
    """Tell whether any responses and coefficients at all satisfy the inequalities."""
    split = split_ratios(group)
    return can_hold(split) and all(e.branches for e in split if isinstance(e, Alternatives))
