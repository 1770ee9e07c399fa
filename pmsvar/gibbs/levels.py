"""Trading the level of a stochastic volatility against the size of its shock.

Multiplying a shock's scale by g and dividing its impact by g leaves the likelihood as it is, so
only the priors have a say. A conjugate prior ties B to that impact, and given B the level can
hardly move. So it also moves with B integrated out.
"""

import numpy as np

from pmsvar.core.design import PROCESS, Design
from pmsvar.gibbs.metropolis import humped_steps
from pmsvar.likelihoods.base import State

_STEP = 2.0  # standard deviations


def path_prior(
    paths: np.ndarray, persistence: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the slope and curvature, in log g, of the log prior of log variances (..., date)."""
    unit, ends = (1 - persistence) / step**2, paths[..., 0] + paths[..., -1]
    slope = -2 * unit * ((1 - persistence) * (paths.sum(axis=-1) - ends) + ends)
    return slope, 4 * unit * ((1 - persistence) * (paths.shape[-1] - 2) + 2)


def propose_levels(
    design: Design, state: State, prior_df: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give log g by (chain, shock), or by (chain, 1), and the log ratio of the paths' priors."""
    assert design.stochastic is not None
    paths = 2 * np.log(np.atleast_3d(state[design.stochastic])).mT
    laws = (state[name].reshape(len(paths), -1) for name in PROCESS[design.stochastic])
    slope, bend = path_prior(paths, *laws)
    # Each coefficient that the prior pins down counts as one more of its degrees of freedom.
    df = prior_df[:, None] * (1 + len(design.regressors) / prior_df[:, None]) ** rng.uniform()
    logs = _STEP * humped_steps(slope.shape, rng) / np.sqrt(bend + 2 * df * design.n / len(bend.T))
    return logs, slope * logs - bend * logs**2 / 2


def at_levels(design: Design, state: State, logs: np.ndarray) -> State:
    """Give the scale, once it has been multiplied by g."""
    name = str(design.stochastic)
    return {name: state[name] * np.exp(logs if state[name].ndim == 2 else logs[:, None])}
