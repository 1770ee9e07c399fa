"""The order in which samplers build the columns of a rotation, and what constrains each."""

import itertools

import numpy as np

from pmsvar.identification.zeros import zero_kinds, zeros_by_shock
from pmsvar.restrictions.inequalities import ResponseInequality
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure


class Layout:
    """A proxy's shock comes first, then those with zeros, then the likeliest to fail.

    ``order`` lists the shocks and ``place`` is its inverse. The first ``fixed`` columns are built
    to satisfy ``built``, and ``tested`` are all the other inequalities.
    """

    def __init__(self, plan: Plan) -> None:
        n, self._zeros = plan.design.n, zeros_by_shock(plan)
        built = [plan.ordering, plan.instrument, *itertools.chain(*self._zeros.values())]
        self.tested = [each for each in plan.inequalities if each not in built]
        self.fixed = len(self._zeros)
        counts = [len(zeros) for zeros in self._zeros.values()] + [0] * (n - self.fixed)
        self.edges = np.cumsum([plan.instrument is not None, *counts])
        on_impact = [
            e.shock for e in plan.of(ResponseInequality) if e.horizon == 0 and not e.long_run
        ]
        named = sorted(range(len(plan.shocks)), key=lambda j: (-on_impact.count(j), plan.shocks[j]))
        self.order = np.array(list(dict.fromkeys([*self._zeros, *named, *range(n)])))
        self.place = np.argsort(self.order)

    def turnable(self, named: int) -> list[range]:
        """List runs of columns that can be rotated into each other and keep their constraints."""
        kinds = zero_kinds(self._zeros.values())
        alike = not self.edges[0] and all(kind == kinds[0] for kind in kinds)
        return [range(self.fixed * alike), range(self.fixed, named)]

    def constraints(self, forms: Structure, pinned: np.ndarray | None) -> np.ndarray:
        """Stack a proxy's column and the zeros' weights, for forms with Cholesky factors."""
        rows = [] if pinned is None else [pinned]
        rows += [each.row(forms) for zeros in self._zeros.values() for each in zeros]
        stacked = np.empty((len(forms), len(rows), forms.design.n))
        for k, row in enumerate(rows):
            stacked[:, k] = row / np.linalg.norm(row, axis=1, keepdims=True)
        return stacked
