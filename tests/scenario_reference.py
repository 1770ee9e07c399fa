"""Equations (3) and (10) to (16) of Antolín-Díaz, Petrella and Rubio-Ramírez (2021), as printed."""

import numpy as np


def stacked(B, impact, history, horizon, extra=None, scale=None):
    """Give b and M' of equation (3). ``history`` holds the last observations, oldest first."""
    lags, n = history.shape
    A = [B[lag * n : (lag + 1) * n].T for lag in range(lags)]
    extra = np.ones((horizon, len(B) - n * lags)) if extra is None else extra
    path, theta = list(history), [impact]
    for t in range(horizon):
        path.append(extra[t] @ B[n * lags :] + sum(A[k] @ path[-1 - k] for k in range(lags)))
        theta.append(sum(A[k] @ theta[-1 - k] for k in range(min(lags, len(theta)))))
    column, Mt = np.vstack(theta[:horizon]), np.zeros((n * horizon, n * horizon))
    for s in range(horizon):
        Mt[s * n :, s * n : (s + 1) * n] = column[: (horizon - s) * n] * (
            1 if scale is None else scale[s]
        )
    return np.concatenate(path[lags:]), Mt


def moments(b, Mt, C, f, Omega, weights=None):
    """Give the mean and covariance of the shocks and of the data, and the KL divergence."""
    D, identity = C @ Mt, np.eye(len(b))
    root = np.ones(len(D)) if weights is None else np.sqrt(weights)
    star = np.linalg.pinv(root[:, None] * D, rcond=1e-12) * root
    Omega = D @ D.T if Omega is None else Omega
    mean = star @ (f - C @ b)
    covariance = star @ Omega @ star.T + identity - star @ D @ D.T @ star.T
    sign, log_determinant = np.linalg.slogdet(covariance)
    kl = (np.trace(covariance) + mean @ mean - len(b) - log_determinant) / 2
    return mean, covariance, b + Mt @ mean, Mt @ covariance @ Mt.T, kl if sign > 0 else np.inf


def scenario(b, Mt, C, f, fixed, uncertainty, background=1.0, weights=None):
    """Stack the conditions on observables and on the ``fixed`` shocks, as in equation (15)."""
    k, on_shocks = len(C), np.linalg.inv(Mt)[fixed] if fixed.any() else C[:0]
    Omega = None
    if not (isinstance(uncertainty, str) and uncertainty == "mean_only"):
        Omega = background * np.eye(k + len(on_shocks))
        if isinstance(uncertainty, str):
            uncertainty = C @ Mt @ Mt.T @ C.T * (uncertainty == "unconditional")
        Omega[:k, :k] = uncertainty
    weights = None if weights is None else np.r_[weights, np.ones(len(on_shocks))]
    return moments(b, Mt, np.vstack([C, on_shocks]), np.r_[f, on_shocks @ b], Omega, weights)
