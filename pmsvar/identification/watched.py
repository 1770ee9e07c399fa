"""The impulse responses on which both samplers measure their effective size."""

import numpy as np

from pmsvar.kernels.regression.dynamics import responses

# Neighbouring horizons move together, so a few that double stand for all.
HORIZONS = (0, 1, 2, 4, 8, 16)
# A response this small against its variable's residual is the round-off of a zero restriction.
_ROUND_OFF = 1e-9
_CLIPPED_AT = (0.01, 0.99)  # removes the rare explosive draw, and leaves any usual band as it is
_QUANTILE_DRAWS = 2000  # enough to place those two roughly, without sorting all draws


def watched_responses(B: np.ndarray, impact: np.ndarray, lags: int, named: int) -> np.ndarray:
    """Give the named shocks' responses (draw, horizon, variable, shock), with exact zeros."""
    paths = responses(B, lags, impact[..., :named], HORIZONS[-1])[:, HORIZONS]
    paths[np.abs(paths) < _ROUND_OFF * np.linalg.norm(impact, axis=-1)[:, None, :, None]] = 0
    return paths


def clipped(values: np.ndarray) -> np.ndarray:
    """Pull in each column's outer percentiles.

    At distant horizons one nearly explosive draw can make up most of a response's variance. An
    effective size would then only count that draw's repeats.
    """
    thinned = values[:: len(values) // _QUANTILE_DRAWS + 1]
    return np.clip(values, *np.quantile(thinned, _CLIPPED_AT, axis=0))
