"""Whether a shock's contribution plays a role, and how often it does under fresh shocks.

`accept_reject` compiles `plays_role` into its cache: after editing it, delete ``__pycache__``.
"""

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, OVERWHELMING
from pmsvar.kernels.rotation.gram_schmidt import inline


@inline
def plays_role(n: int, parts: np.ndarray, shock: int, role: int) -> bool:
    """Compare the shock's part with the others, in absolute value."""
    own = abs(parts[shock])
    largest, smallest, total = 0.0, np.inf, 0.0
    for j in range(n):
        if j != shock:
            size = abs(parts[j])
            largest = max(largest, size)
            smallest = min(smallest, size)
            total += size
    if role == MOST_IMPORTANT:
        return own > largest
    if role == LEAST_IMPORTANT:
        return own < smallest
    return own > total if role == OVERWHELMING else own < total


@kernel(error_model="numpy")
def simulate_contributions(
    rng: np.random.Generator,
    paths: np.ndarray,
    signs: np.ndarray,
    scales: np.ndarray,
    df: np.ndarray,
    checks: np.ndarray,
    wanted: int,
    limit: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw fresh shocks for each draw until all contribution ``checks`` held ``wanted`` times.

    ``paths`` holds responses (draws, horizon, variable, shock). Where ``signs`` (date, shock) is
    not zero the shock has that sign. Shocks are ``scales`` (draws, date, shock) times normal ones
    if ``df`` has no column, multivariate t ones if it has one, and else independent t ones. Returns
    the trials, at most ``limit``, and the successes.
    """
    dates, n = signs.shape
    trials = np.zeros(len(paths), np.int64)
    hits = np.zeros(len(paths), np.int64)
    shocks = np.empty((dates, n))
    parts = np.empty(n)
    for d in range(len(paths)):
        while hits[d] < wanted and trials[d] < limit:
            trials[d] += 1
            for t in range(dates):
                size = 1.0
                for j in range(n):
                    if j < df.shape[1]:
                        size = np.sqrt((df[d, j] - 2) / rng.chisquare(df[d, j]))
                    z = size * scales[d, t, j] * rng.standard_normal()
                    shocks[t, j] = z if signs[t, j] == 0 else signs[t, j] * abs(z)
            holds = True
            for c in range(len(checks)):
                check = checks[c]
                for j in range(n):
                    parts[j] = 0.0
                    for t in range(check.start, check.stop):
                        parts[j] += paths[d, check.stop - 1 - t, check.variable, j] * shocks[t, j]
                if not plays_role(n, parts, check.column, check.role):
                    holds = False
                    break
            hits[d] += holds
    return trials, hits
