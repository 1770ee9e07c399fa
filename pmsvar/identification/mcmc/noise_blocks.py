"""Blocks of the standard normals behind B, such that restrictions bind few of them.

B is its posterior mean plus a linear function of standard normals, the *noise*. Each block of the
noise gets its own step size. So a block on which the restrictions hardly depend can take long
steps, and one on which they do not depend at all need not move. The split affects only speed.
"""

import numpy as np

from pmsvar.core.structure import LONG_RUN, Structure
from pmsvar.identification.mcmc.traced_forms import sum_of_lags
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.restrictions.plan import Plan

_SHORT = 6  # the lags up to here matter most to responses
_PERSISTENT = (1, 3)  # a few directions make up nearly all of the long run, and one the most


def split_noise(
    plan: Plan, stable: bool, reach: int, source: Conjugate, forms: Structure
) -> tuple[np.ndarray, list[int]]:
    """Give an orthogonal matrix that rotates the rows of the noise, and the edges of the blocks.

    The blocks serve the sum of the lags, the residuals at restricted dates, the first lags, the
    others up to ``reach``, and the rest. ``forms`` is a sample of reduced forms.
    """
    design, m = plan.design, len(plan.design.regressors)
    factor = source.row_factor.reshape(-1, m, m).mean(axis=0)
    sums = [sum_of_lags(design)[: design.n * stable] @ factor]
    if plan.long_run:
        effects = sums[0].T @ forms.response(LONG_RUN)
        effects /= np.linalg.norm(effects, axis=(1, 2), keepdims=True)
        axes = np.linalg.svd(np.hstack(list(effects)), full_matrices=False)[0]
        sums = np.split(axes.T[: design.n], _PERSISTENT)
    dates = sorted({date for each in plan.inequalities for date in each.dates})
    lags = np.split(factor[: design.n * reach], [design.n * _SHORT])
    groups = [*sums, design.interpolated.X[dates] @ factor, *lags]
    basis = np.linalg.qr(np.vstack(groups).T, mode="complete")[0]
    return basis, np.unique(np.minimum(np.cumsum([0, *map(len, groups), m]), m)).tolist()
