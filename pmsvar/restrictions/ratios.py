"""Restrictions on ratios, split by the signs of their denominators.

The margin of a / b < c is a product with b. That tells where it holds, but it also vanishes on the
whole plane b = 0, which therefore looks nearly feasible to anything that follows margins: an
optimiser, an annealer or a soft wall. These use `split_ratios` instead. Given its denominator's
sign a restriction is smooth, and signs that the other restrictions rule out are left out, so a
small shortfall does mean that the admissible set is near.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.restrictions.inequalities import Inequality, Quantity, sign_of
from pmsvar.restrictions.linear import can_hold

Branch = tuple[Inequality, ...]
Measure = Callable[[Inequality, Structure], Any]

# Ratios that are linked by other restrictions are split together, unless that gives more branches
# than this. Every branch is evaluated at every move of a sampler.
_MOST_BRANCHES = 32


@dataclass(frozen=True)
class Alternatives(Inequality):
    """All inequalities of one of the branches hold. The branches have equal lengths.

    ``units`` makes the margins of the inequalities comparable; it does not change where they hold.
    """

    branches: tuple[Branch, ...]
    units: Any = field(default=1.0, compare=False, repr=False)

    def margins(self, structure: Structure, measure: Measure = lambda e, s: e.margin(s)) -> Any:
        """Give the margins (..., branch, inequality)."""
        members = dict.fromkeys(each for branch in self.branches for each in branch)
        found, stack = {each: measure(each, structure) for each in members}, structure.xp.stack
        rows = [stack([found[each] for each in branch], axis=-1) for branch in self.branches]
        return stack(rows, axis=-2) / self.units

    def in_units_of(self, sample: Structure) -> "Alternatives":
        """Measure each inequality by its typical size in a sample of draws."""
        sizes = np.median(np.abs(self.margins(sample)), axis=0) * self.units
        return dataclasses.replace(self, units=np.where(sizes > 0, sizes, 1.0))

    def by_branch(self, structure: Structure) -> Any:
        """Give each branch's least margin if that is positive, and else minus its shortfall."""
        margins, xp = self.margins(structure), structure.xp
        return xp.minimum(margins, 0).sum(axis=-1) + xp.maximum(margins.min(axis=-1), 0)

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.by_branch(structure).max(axis=-1)


def split_ratios(inequalities: Sequence[Inequality]) -> list[Inequality]:
    """Restate the inequalities without ratios. The set on which all hold stays the same."""
    found = [each for each in inequalities if not each.denominators]
    for ratios, others in _linked(inequalities):
        groups = [(ratios, _branches(ratios, others, _MOST_BRANCHES))]
        if groups[0][1] is None:
            kinds = dict.fromkeys(each.denominators for each in ratios)
            parts = [[each for each in ratios if each.denominators == kind] for kind in kinds]
            groups = [(part, _branches(part, others, np.inf)) for part in parts]
        for part, branches in groups:
            assert branches is not None
            source = " and ".join(dict.fromkeys(each.source for each in part))
            found += branches[0] if len(branches) == 1 else [Alternatives(source, tuple(branches))]
    return list(dict.fromkeys(found))


def with_units(inequalities: Sequence[Inequality], sample: Structure) -> list[Inequality]:
    """Take the units of any alternatives from a sample of draws."""
    return [e.in_units_of(sample) if isinstance(e, Alternatives) else e for e in inequalities]


def _linked(inequalities: Sequence[Inequality]) -> list[tuple[list[Inequality], list[Inequality]]]:
    """Group the ratios that share quantities, directly or not, with the linear ones that do."""
    groups: list[tuple[set[Quantity], list[Inequality]]] = []
    if not any(each.denominators for each in inequalities):
        return []
    for each in sorted(inequalities, key=lambda each: each.source):
        side = each.on_side(dict.fromkeys(each.denominators, 1))
        quantities, members = {*each.denominators, *side.weights}, [each]
        for group in [group for group in groups if group[0] & quantities]:
            groups.remove(group)
            quantities, members = quantities | group[0], group[1] + members
        groups.append((quantities, members))
    return [
        (ratios, [each for each in members if not each.denominators])
        for _, members in groups
        if (ratios := [each for each in members if each.denominators])
    ]


def _branches(
    ratios: Sequence[Inequality], others: Sequence[Inequality], most: float
) -> list[Branch] | None:
    """List the ratios under each possible choice of signs; None if there are over ``most``."""
    sources = {quantity: each.source for each in ratios for quantity in each.denominators}

    def branch(signs: dict[Quantity, int]) -> Branch:
        settled = [each for each in ratios if signs.keys() >= set(each.denominators)]
        sides = [sign_of(sources[quantity], quantity, sign) for quantity, sign in signs.items()]
        return (*sides, *(each.on_side(signs) for each in settled))

    choices: list[dict[Quantity, int]] = [{}]
    for quantity in sources:
        choices = [signs | {quantity: sign} for signs in choices for sign in (1, -1)]
        choices = [signs for signs in choices if can_hold([*others, *branch(signs)])]
        if len(choices) > most:
            return None
    return [branch(signs) for signs in choices]
