"""The weight of Arias, Rubio-Ramírez and Waggoner (2018) by finite differences."""

import numpy as np
from scipy.linalg import null_space

from tests.reference import responses


def zero_rows(zeros, B, impact, lags):
    """Evaluate zeros, given as (kind, variable, horizon), for every shock."""
    n, rows = len(impact), []
    for kind, i, h in zeros:
        if kind == "coefficient":
            rows.append(np.linalg.inv(impact)[:, i])
        elif h == "long_run":
            total = B[: n * lags].reshape(lags, n, n).sum(axis=0).T
            rows.append(np.linalg.solve(np.eye(n) - total, impact)[i])
        else:
            paths = responses(B, impact, lags, h)[:, i]
            rows.append(paths.sum(axis=0) if kind == "cumulative" else paths[h])
    return np.reshape(rows, (-1, n))


def log_weight(zeros, B, impact, lags):
    """``zeros`` has a list for each column of ``impact``, the longest first."""
    (m, n), filler = B.shape, np.random.default_rng(0).standard_normal((len(impact),) * 3)

    def unpack(theta):
        A0, A_plus = theta[: n * n].reshape(n, n), theta[n * n :].reshape(m, n)
        return A_plus @ np.linalg.inv(A0), np.linalg.inv(A0).T

    def restrictions(theta):
        return np.concatenate(
            [zero_rows(z, *unpack(theta), lags)[:, j] for j, z in enumerate(zeros)]
        )

    def spheres(theta):
        B, impact = unpack(theta)
        chol = np.linalg.cholesky(impact @ impact.T)
        Q, parts = np.linalg.solve(chol, impact), [B.ravel(), (chol @ chol.T).ravel()]
        for j, own in enumerate(zeros):
            known = np.vstack([Q[:, :j].T, zero_rows(own, B, chol, lags)])
            K, R = np.linalg.qr(np.vstack([known, filler[j, len(known) :]]).T)
            parts.append((K * np.sign(np.diag(R)))[:, len(known) :].T @ Q[:, j])
        return np.concatenate(parts)

    A0 = np.linalg.inv(impact).T
    theta = np.r_[A0.ravel(), (B @ A0).ravel()]

    def derivative(f, step=1e-6):
        return np.transpose([f(theta + e) - f(theta - e) for e in step * np.eye(len(theta))]) / (
            2 * step
        )

    JN = derivative(spheres) @ null_space(derivative(restrictions))
    return -(2 * n + m + 1) * np.linalg.slogdet(A0)[1] - np.linalg.slogdet(JN.T @ JN)[1] / 2
