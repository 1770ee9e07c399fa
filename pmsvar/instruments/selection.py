"""The logit for the dates at which an instrument is observed."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from pmsvar.instruments.sample import basis_of

MODELS = ("constant", "logit", "quadratic")
_NEWTON_STEPS = 50  # a handful reach a maximum if there is one; this ends the search if not
_CONVERGED = 1e-10  # the size of a step, for regressors of unit scale
_RIDGE = 1e-12  # keeps the curvature invertible as probabilities reach 0 or 1
_LOSS_ROUND_OFF = 1e-9  # a step may raise the loss by this much, so that its halving ends
# Log odds beyond this suggest perfect separation. A linear programme then looks for a separating
# direction, whose total margin must exceed the solver's tolerance.
_EXTREME_ODDS, _SEPARATED = 15, 1e-6


def regressors(model: str, columns: np.ndarray) -> np.ndarray:
    """Span a constant, the columns and their products, as far as the model goes, at unit scale."""
    parts = [np.ones((len(columns), 1))]
    if model != "constant":
        parts.append(linear := basis_of(columns))
    if model == "quadratic":
        first, second = np.triu_indices(linear.shape[1])
        parts.append(linear[:, first] * linear[:, second])
    return basis_of(np.hstack(parts)) * np.sqrt(len(columns))


def at_random(d: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Give the coefficients under which all dates are equally likely to be observed."""
    return np.log(seen.mean() / (1 - seen.mean())) * d.mean(axis=0)


def fit_logit(d: np.ndarray, seen: np.ndarray, horizon: int) -> np.ndarray:
    """Maximise the likelihood by Newton's method, and refuse data for which there is no maximum."""
    signed = d * (2 * seen - 1)[:, None]
    gamma = at_random(d, seen)
    for _ in range(_NEWTON_STEPS):
        chance = expit(d @ gamma)
        curvature = (d.T * (chance * (1 - chance))) @ d + _RIDGE * np.eye(len(gamma))
        step, loss = (
            np.linalg.solve(curvature, d.T @ (seen - chance)),
            np.logaddexp(0, -signed @ gamma).sum(),
        )
        while np.logaddexp(0, -signed @ (gamma + step)).sum() > loss + _LOSS_ROUND_OFF:
            step /= 2
        gamma = gamma + step
        if np.abs(step).max() < _CONVERGED:
            break
    if np.abs(d @ gamma).max() > _EXTREME_ODDS:
        split = linprog(-signed.sum(axis=0), -signed, np.zeros(len(d)), bounds=(-1, 1))
        if split.status == 0 and -split.fun > _SEPARATED:
            raise ValueError(
                f"Perfect separation in the selection model at horizon {horizon}: the outcome, the "
                "treatment and the innovations tell exactly at which dates the instrument is "
                "observed, so the other dates have no counterpart. Use selection='constant', fewer "
                "innovations, or more observed dates."
            )
    return gamma
