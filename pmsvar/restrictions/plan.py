"""A list of restrictions, resolved against a model's data."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pmsvar.checks.arguments import listed, quoted
from pmsvar.core.design import Design
from pmsvar.restrictions import custom, equalities, narrative, shapes  # noqa: F401  (for their kinds)
from pmsvar.restrictions.base import (
    Restriction,
    Scope,
    from_record,
    inequalities_of,
    shocks_named_by,
    to_record,
)
from pmsvar.restrictions.blocks import DomesticZero, in_blocks
from pmsvar.restrictions.contradictions import require_consistent
from pmsvar.restrictions.external import CorrelationInequality, Instrument
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.ratios import split_ratios
from pmsvar.restrictions.traditional import Recursive, Triangular
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import RECORD_KEY, read

THRESHOLD_KEY = "pmsvar_thresholds"

Restrictions = Restriction | Iterable[Restriction]
Kind = TypeVar("Kind", bound=Inequality)


@dataclass(frozen=True, eq=False)
class Plan:
    """What a sampler has to impose: the user's restrictions, and the inequalities they reduce to.

    ``shocks`` are the named ones, which take the first columns of the impact matrix.
    """

    design: Design
    restrictions: tuple[Restriction, ...]
    shocks: tuple[str, ...]
    inequalities: tuple[Inequality, ...]

    def of(self, kind: type[Kind]) -> list[Kind]:
        """Select the inequalities of one kind."""
        return [inequality for inequality in self.inequalities if isinstance(inequality, kind)]

    @cached_property
    def split(self) -> list[Inequality]:
        """The inequalities with their ratios split, for methods that follow margins."""
        return split_ratios(self.inequalities)

    @cached_property
    def date_blocks(self) -> list[list[Inequality]]:
        """The narrative inequalities, in groups that share no date."""
        return date_blocks(self.inequalities)

    @cached_property
    def ordering(self) -> Triangular | None:
        """The Cholesky ordering, if that fixes the rotation."""
        return next(iter(self.of(Triangular)), None)

    @cached_property
    def instrument(self) -> Instrument | None:
        """The proxy, if there is one."""
        return next(iter(self.of(Instrument)), None)

    @cached_property
    def domestic(self) -> np.ndarray:
        """Whether each column is domestic. If any is, shocks are rotated only within blocks."""
        return np.isin(np.arange(self.design.n), [each.shock for each in self.of(DomesticZero)])

    def without_round_off(self, impact: np.ndarray) -> np.ndarray:
        """Make the impact of domestic shocks on foreign variables exactly zero."""
        between = np.outer(self.design.foreign, self.domestic)
        return np.where(between, 0.0, impact) if between.any() else impact

    @cached_property
    def long_run(self) -> bool:
        """Whether a restriction needs the long run, and so a stable model."""
        return any(each.long_run for each in self.inequalities)

    def with_thresholds(self, correlations: np.ndarray, weights: np.ndarray) -> "Plan":
        """Set each threshold that waits for a quantile, from a row of weighted correlations."""
        waiting = [each for each in self.of(CorrelationInequality) if each.above is None]
        settled: dict[Inequality, Inequality] = {}
        for each, own in zip(waiting, correlations, strict=True):
            above = np.quantile(own, each.quantile or 0, weights=weights, method="inverted_cdf")
            settled[each] = replace(each, above=float(above))
        return replace(self, inequalities=tuple(settled.get(e, e) for e in self.inequalities))

    def attributes(self) -> dict[str, str]:
        """Write the restrictions, and any thresholds set from quantiles, as JSON."""
        found = {RECORD_KEY: [to_record(restriction) for restriction in self.restrictions]}
        set_ones = {e.key: e.above for e in self.of(CorrelationInequality) if e.quantile}
        both = found | ({THRESHOLD_KEY: set_ones} if set_ones else {})
        return {key: json.dumps(value) for key, value in both.items()}


def date_blocks(inequalities: Sequence[Inequality]) -> list[list[Inequality]]:
    """Group the narrative inequalities so that no two groups share a date."""
    blocks: list[tuple[set[int], list[Inequality]]] = []
    for inequality in sorted((e for e in inequalities if e.dates), key=lambda e: e.dates):
        dates, members = set(inequality.dates), [inequality]
        for block in [block for block in blocks if block[0] & dates]:
            blocks.remove(block)
            dates |= block[0]
            members = block[1] + members
        blocks.append((dates, members))
    return [members for _, members in blocks]


def restriction_list(restrictions: Any) -> tuple[Restriction, ...]:
    """Check a user's list; lists within it are flattened."""
    flat: list[Restriction] = []
    for entry in listed(restrictions):
        if isinstance(entry, list | tuple):
            flat.extend(restriction_list(entry) if entry else ())
        elif isinstance(entry, Restriction):
            flat.append(entry)
        else:
            raise TypeError(
                f"{entry!r} is not a restriction. Pass a list of sv.Sign, sv.ShockSign and the "
                "like; wrap a function in sv.Custom."
            )
    if not flat:
        raise ValueError("The list of restrictions is empty. Give at least one.")
    return tuple(flat)


def make_plan(restrictions: Restrictions, design: Design, shocks: tuple[str, ...] = ()) -> Plan:
    """Name the shocks, translate the restrictions and refuse those that cannot all hold.

    Where the ``shocks`` are given, the list may be empty.
    """
    checked = () if shocks and restrictions in ([], ()) else restriction_list(restrictions)
    scope = Scope(design, shocks or _name_shocks(checked, design))
    found = dict.fromkeys(
        each for restriction in checked for each in inequalities_of(restriction, scope)
    )
    require_consistent(list(found), design.n)
    plan = Plan(design, checked, scope.shocks, tuple(in_blocks(list(found), scope)))
    if len(plan.of(Instrument)) + len(plan.of(Triangular)) > 1:
        raise ValueError(
            "A Proxy fixes its shock's impact, so it combines with no second Proxy and no "
            "Recursive: the shocks would not be uncorrelated. Use Correlated for further series."
        )
    return plan


def _name_shocks(restrictions: Sequence[Restriction], design: Design) -> tuple[str, ...]:
    orders = {shocks_named_by(r, design) for r in restrictions if isinstance(r, Recursive)}
    if len(orders) > 1:
        raise ValueError("Contradictory restrictions: two Recursive orders differ. Keep one.")
    if orders:
        return orders.pop()
    names = tuple(dict.fromkeys(name for r in restrictions for name in shocks_named_by(r, design)))
    if not names:
        raise ValueError("No restriction names a shock. Use Custom(function, shocks=[...]).")
    if len(names) > design.n:
        raise ValueError(
            f"The restrictions name {len(names)} shocks ({quoted(names)}), but {design.n} "
            f"variables have only {design.n}. Look for a misspelt name."
        )
    return names


class _Listing(list[Restriction]):
    """A list that prints a line for each entry, in a terminal and in Jupyter."""

    def __repr__(self) -> str:
        return "[" + ",\n ".join(map(repr, self)) + "]"


def describe(restrictions: Restrictions) -> list[Restriction]:
    """Make a list of restrictions print readably.

    Parameters
    ----------
    restrictions : Restriction or list of Restriction
        Lists within the list are flattened.

    Returns
    -------
    list of Restriction
        The same restrictions, in a list that prints each on a line of its own.
    """
    return _Listing(restriction_list(restrictions))


def restrictions_of(post: InferenceData) -> list[Restriction]:
    """Recover the restrictions that a result was identified with.

    Parameters
    ----------
    post : InferenceData
        A result, loaded or not.

    Returns
    -------
    list of Restriction
        Empty for a reduced-form fit. A `Custom` rule comes back with its description only, and
        cannot be evaluated.
    """
    records = json.loads(read(post).posterior.attrs.get(RECORD_KEY, "[]"))
    return _Listing(map(from_record, records))
