"""Integrating the latest imputed values out of each draw's predictive distribution.

Given those values, the figure of a span that is nearly over is all but known. Each draw's
distribution is then narrow, and few of them give the outcome any density. But the values are normal
given the rest of the draw, and a forecast is linear in them.
"""

import dataclasses

import numpy as np

from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.evaluation.predictive import Mixture, means_of
from pmsvar.kernels.formulas import Formulas
from pmsvar.likelihoods.completion import CompletedData
from pmsvar.likelihoods.missing import Missing, missing_given
from pmsvar.parallel.seeds import stream
from pmsvar.scenarios.window import ForecastWindow

_CHUNK_NUMBERS = 2**22  # of the completed data that are held at once: 32 MB


def over_imputed(
    found: Mixture, structure: Structure, window: ForecastWindow, seed: int
) -> Mixture:
    """Widen the distributions of single variables. The joint density stays as it is."""
    design, steps = structure.design, len(found.outcomes)
    reach = max([design.lags, *(len(each.weights) - 1 for each in design.aggregations)])
    read = np.flatnonzero(design.holes >= (len(design.values) - reach) * design.n)
    if not len(read):
        return found
    data = CompletedData(design, Formulas.of_constants({}, **Missing().settings(design)))
    units, rng = np.zeros((len(read), len(design.holes))), stream(seed, "imputed")
    units[np.arange(len(read)), read] = 1
    sizes, gaps = window.units[design.holes[read] % design.n], found.gaps.copy()
    variances, chunk = found.deviations**2, _CHUNK_NUMBERS // design.X.size + 1
    for own in (slice(at, at + chunk) for at in range(0, len(gaps), chunk)):
        part = structure[own]
        state, now = part.latent | {"B": part.B, "chol": part.impact}, part.latent[MISSING]
        given = missing_given(data, state | data.refreshed(state, rng, data.parts))
        moved = (
            part.with_latent(part.latent | {MISSING: now + row}) for row in units * sizes[:, None]
        )
        slopes = np.stack([means_of(each, window, steps) for each in moved], axis=-1)
        slopes = (slopes - means_of(part, window, steps)[..., None]) / sizes
        loadings = given.loadings(np.broadcast_to(units, (len(part), *units.shape)))
        root = np.linalg.qr(loadings.mT, mode="r")
        gaps[own] -= (slopes @ (given.mean - now)[:, None, read, None])[..., 0]
        variances[own] += ((slopes @ np.asarray(root).mT[:, None]) ** 2).sum(axis=-1)
    return dataclasses.replace(found, gaps=gaps, deviations=np.sqrt(variances))
