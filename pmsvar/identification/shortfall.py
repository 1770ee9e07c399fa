"""How far draws are from satisfying the restrictions, from the inequalities' own margins."""

from collections.abc import Sequence

import numpy as np

from pmsvar.kernels.dynamics import responses
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.ratios import with_units
from pmsvar.restrictions.structure import Structure

_SHORT = 6


class Shortfall:
    """Adds up the negative parts of the margins, each in units of its spread in ``sample``.

    ``inequalities`` have no ratios, since their margins must show the way to the admissible set.
    Trial runs on blanked draws tell what each inequality reads, so a new kind needs no entry here.
    """

    def __init__(self, inequalities: Sequence[Inequality], sample: Structure, named: int) -> None:
        self.inequalities = with_units(sorted(inequalities, key=repr), sample)
        self.needs_B = self.needs_unnamed = False
        margins = np.array([each.margin(sample) for each in self.inequalities]).reshape(
            -1, len(sample)
        )
        spread = np.median(np.abs(margins - np.median(margins, axis=1, keepdims=True)), axis=1)
        self._units = np.where(spread > 0, spread, 1.0)

        one, n = sample[:1], sample.design.n
        partial = np.where(np.arange(n) < named, one.impact, np.nan)
        stages: dict[int, list[tuple[int, int]]] = {}
        for k, each in enumerate(self.inequalities):
            without_B = Structure(one.design, np.nan * one.B, one.impact, one.latent)
            opaque = isinstance(each, Rule)
            reads_B = opaque or bool(np.isnan(each.margin(without_B)).any())
            self.needs_B |= reads_B
            self.needs_unnamed |= opaque or bool(
                np.isnan(each.margin(one.with_impact(partial))).any()
            )
            stage = 3 if opaque else 2 if without_B.reach > _SHORT else int(reads_B)
            stages.setdefault(stage, []).append((k, without_B.reach))
        self._stages = []
        for _, members in sorted(stages.items()):
            dates = sorted({date for k, _ in members for date in self.inequalities[k].dates})
            self._stages.append(
                ([k for k, _ in members], max(reach for _, reach in members), dates)
            )
        self.dates = sorted({date for each in self.inequalities for date in each.dates})
        self.short_reach = max((reach for _, reach in stages.get(1, [])), default=0)

    def __call__(self, structure: Structure, limit: float) -> np.ndarray:
        """Give each draw's shortfall, or a lower bound on it once that exceeds ``limit``."""
        total, alive = np.zeros(len(structure)), np.arange(len(structure))
        for members, reach, dates in self._stages:
            if not (within := total[alive] <= limit).all():
                structure, alive = structure[within], alive[within]
            if not len(alive):
                break
            if reach > 1:
                lags = min(structure.design.lags, reach)
                structure.preset(responses(structure.B, lags, structure.impact, reach))
            if dates:
                shocks = structure.shocks(dates).swapaxes(0, 1)
                structure = structure.with_shocks(dict(zip(dates, shocks, strict=True)))
            margins = np.array([self.inequalities[k].margin(structure) for k in members])
            short = np.where(margins > 0, 0, 1e-100 - margins)
            total[alive] += (1 / self._units[members]) @ short
        return np.where(np.isnan(total), np.inf, total)
