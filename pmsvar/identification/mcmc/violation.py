"""How far draws are from satisfying the restrictions, from the inequalities' own margins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.external import ExternalInequality
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.ratios import with_units

_TINY = 1e-100  # the inequalities are strict, so a margin of zero must count as violated


class Violation:
    """Adds up the negative parts of the margins, each in units of its spread in ``sample``.

    ``inequalities`` have no ratios, since their margins must show the way to the admissible set.
    A user's rules cannot be recorded for a tape, so they are kept apart and count one each.
    """

    def __init__(self, inequalities: Sequence[Inequality], sample: Structure) -> None:
        ordered = with_units(sorted(inequalities, key=repr), sample)
        self.rules = [each for each in ordered if isinstance(each, Rule)]
        self.inequalities = [each for each in ordered if not isinstance(each, Rule)]
        margins = np.reshape([each.margin(sample) for each in self.inequalities], (-1, len(sample)))
        spread = np.median(np.abs(margins - np.median(margins, axis=1, keepdims=True)), axis=1)
        self._units = np.where(spread > 0, spread, 1.0)
        incomplete = sample.design.incomplete
        self.reading_missing = [
            k
            for k, each in enumerate(self.inequalities)
            if incomplete[list(each.dates)].any() or isinstance(each, ExternalInequality)
        ]

    def __call__(self, structure: Structure, own: list[int] | None = None) -> Any:
        """Give each draw's violation without the rules, or that of some of the inequalities."""
        own = list(range(len(self.inequalities))) if own is None else own
        if not own:
            return 0 * structure.impact[:, 0, 0]
        margins = np.stack([self.inequalities[k].margin(structure) for k in own])
        return (1 / self._units[own]) @ np.where(margins > 0, 0, _TINY - margins)

    def of_rules(self, structure: Structure) -> np.ndarray:
        """Count the rules that each draw breaks."""
        return np.sum([~(each.margin(structure) > 0) for each in self.rules], axis=0)
