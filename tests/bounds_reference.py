"""Bounds by SLSQP from many starts, sharing no code with pmsvar."""

import numpy as np
from scipy.optimize import minimize


def slsqp_column(objective, A, rng, starts):
    """Maximise objective @ q over unit q with A q >= 0."""
    constraints = [
        {"type": "ineq", "fun": lambda q: A @ q, "jac": lambda q: A},
        {"type": "eq", "fun": lambda q: q @ q - 1, "jac": lambda q: 2 * q},
    ]
    best = -np.inf
    for start in rng.standard_normal((starts, len(objective))):
        q = minimize(
            lambda q: -objective @ q,
            start / np.linalg.norm(start),
            jac=lambda q: -objective,
            constraints=constraints,
            method="SLSQP",
            tol=1e-10,
        ).x
        if abs(q @ q - 1) < 1e-7 and (A @ q).min() > -1e-8:
            best = max(best, objective @ q)
    return best


def slsqp_rotation(objective, margins, zeros, starts):
    """Maximise objective(Q) over orthogonal Q with margins(Q) >= 0 and zeros(Q) = 0."""
    best, n = -np.inf, starts.shape[1]
    for start in starts:

        def at(x, start=start):
            skew = np.zeros((n, n))
            skew[np.triu_indices(n, 1)] = x
            return start @ np.linalg.solve(np.eye(n) - skew + skew.T, np.eye(n) + skew - skew.T)

        constraints = [{"type": "ineq", "fun": lambda x: margins(at(x))}]
        constraints += [{"type": "eq", "fun": lambda x: zeros(at(x))}] * bool(len(zeros(start)))
        x = minimize(
            lambda x: -objective(at(x)),
            np.zeros(n * (n - 1) // 2),
            constraints=constraints,
            bounds=[(-2, 2)] * (n * (n - 1) // 2),
            options={"maxiter": 40},
            tol=1e-10,
        ).x
        if min(margins(at(x))) > -1e-8 and np.abs(zeros(at(x))).max(initial=0) < 1e-8:
            best = max(best, objective(at(x)))
    return best
