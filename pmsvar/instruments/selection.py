"""The logit for the dates at which an instrument is observed."""

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

from pmsvar.instruments.sample import basis_of

MODELS = ("constant", "logit", "quadratic")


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
    for _ in range(50):
        chance = expit(d @ gamma)
        curvature = (d.T * (chance * (1 - chance))) @ d + 1e-12 * np.eye(len(gamma))
        step, loss = (
            np.linalg.solve(curvature, d.T @ (seen - chance)),
            np.logaddexp(0, -signed @ gamma).sum(),
        )
        while np.logaddexp(0, -signed @ (gamma + step)).sum() > loss + 1e-9:
            step /= 2
        gamma = gamma + step
        if np.abs(step).max() < 1e-10:
            break
    if np.abs(d @ gamma).max() > 15:
        split = linprog(-signed.sum(axis=0), -signed, np.zeros(len(d)), bounds=(-1, 1))
        if split.status == 0 and -split.fun > 1e-6:
            raise ValueError(
                f"Perfect separation in the selection model at horizon {horizon}: the outcome, the "
                "treatment and the innovations tell exactly at which dates the instrument is "
                "observed, so the other dates have no counterpart. Use selection='constant', fewer "
                "innovations, or more observed dates."
            )
    return gamma
