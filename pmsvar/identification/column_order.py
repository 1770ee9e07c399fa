"""The order in which samplers build the columns of a rotation, and what constrains each."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.identification.weights.zeros import zero_kinds, zeros_by_shock
from pmsvar.restrictions.inequalities import Inequality, ResponseInequality
from pmsvar.restrictions.plan import Plan


class ColumnOrder:
    """A proxy's shock comes first, then those with zeros, then the likeliest to fail.

    ``order`` lists the shocks and ``place`` is its inverse. The first ``fixed`` columns are built
    to satisfy the proxy and the zeros, and ``tested`` are all the other inequalities. The first
    ``moving`` columns hold those and all the named ones.
    """

    def __init__(self, plan: Plan) -> None:
        n, self._zeros = plan.design.n, zeros_by_shock(plan)
        self._plan = plan
        self._built = [plan.ordering, plan.instrument, *itertools.chain(*self._zeros.values())]
        self.tested = [each for each in plan.inequalities if each not in self._built]
        self.fixed = len(self._zeros)
        counts = [len(zeros) for zeros in self._zeros.values()] + [0] * (n - self.fixed)
        self.edges = np.cumsum([plan.instrument is not None, *counts])
        on_impact = [
            e.shock for e in plan.of(ResponseInequality) if e.horizon == 0 and not e.long_run
        ]
        named = sorted(range(len(plan.shocks)), key=lambda j: (-on_impact.count(j), plan.shocks[j]))
        self.order = np.array(list(dict.fromkeys([*self._zeros, *named, *range(n)])))
        self.place = np.argsort(self.order)
        self.moving = max(self.fixed, int(self.place[: len(named)].max()) + 1)

    @cached_property
    def split(self) -> list[Inequality]:
        """The tested inequalities with their ratios split, for methods that follow margins."""
        return [each for each in self._plan.split if each not in self._built]

    @property
    def may_split(self) -> bool:
        """Whether a shock's admissible columns can lie in separate regions of the sphere.

        They are taken not to if every inequality fixes the sign, as a cap of the sphere does.
        """
        return not all(each.fixes_sign for each in self.split)

    def turnable(self, named: int) -> list[range]:
        """List runs of columns that can be rotated into each other and keep their constraints."""
        kinds = zero_kinds(self._zeros.values())
        alike = not self.edges[0] and all(kind == kinds[0] for kind in kinds)
        return [range(self.fixed * alike), range(self.fixed, named)]

    def constraints(self, forms: Structure, pinned: Any) -> Any:
        """Stack a proxy's column and the zeros' weights, for forms with Cholesky factors."""
        rows = [] if pinned is None else [pinned]
        rows += [each.row(forms) for zeros in self._zeros.values() for each in zeros]
        if not rows:
            return np.empty((len(forms), 0, forms.design.n))
        return np.stack([row / np.linalg.norm(row, axis=1, keepdims=True) for row in rows], axis=1)
