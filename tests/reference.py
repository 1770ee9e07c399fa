"""Algorithm 1 as the paper states it, one candidate at a time, sharing no code with pmsvar.

Only the public fields of the restriction objects are read.
"""

import numpy as np
import pandas as pd


def listed(value):
    return list(value) if isinstance(value, tuple) else [value]


def lag_matrices(data, lags, constant):
    columns = [data.shift(lag) for lag in range(1, lags + 1)]
    X = pd.concat(columns, axis=1).to_numpy()[lags:]
    return (np.column_stack([X, np.ones(len(X))]) if constant else X), data.to_numpy()[lags:]


def responses(B, impact, lags, horizon):
    n, paths = len(impact), [impact]
    for h in range(1, horizon + 1):
        paths.append(sum(B[k * n : (k + 1) * n].T @ paths[h - 1 - k] for k in range(min(h, lags))))
    return np.array(paths)


class Literal:
    """The posterior under Uhlig's flat prior."""

    def __init__(self, data, lags, restrictions, constant=True):
        self.X, self.Y = lag_matrices(data, lags, constant)
        self.lags, self.n, self.restrictions = lags, data.shape[1], restrictions
        self.variables, self.dates = list(data.columns), list(data.index[lags:].astype(str))
        self.shocks = list(dict.fromkeys(r.shock for r in restrictions))
        pseudo_inverse = np.linalg.pinv(self.X)
        self.B_hat = pseudo_inverse @ self.Y
        residuals = self.Y - self.X @ self.B_hat
        self.precision_factor = np.linalg.cholesky(np.linalg.inv(residuals.T @ residuals))
        self.row_factor = np.linalg.qr(pseudo_inverse.T, mode="r").T
        self.narrative = [r for r in restrictions if hasattr(r, "date")]
        self.traditional = [r for r in restrictions if not hasattr(r, "date")]
        self.windows = {r: self._windows(r) for r in self.narrative}
        self.rows = sorted({t for ws in self.windows.values() for w in ws for t in w})
        self.horizon = max(
            [h for r in restrictions for h in listed(getattr(r, "horizons", 0))]
            + [getattr(r, "horizon", 0) for r in restrictions]
            + [len(w) - 1 for ws in self.windows.values() for w in ws]
        )

    def _windows(self, r):
        ends = listed(getattr(r, "end", None) or r.date)
        row = self.dates.index
        return [range(row(a), row(b) + 1) for a, b in zip(listed(r.date), ends, strict=True)]

    def reduced_form(self, rng):
        n, T = self.n, len(self.Y)
        bartlett = np.tril(rng.standard_normal((n, n)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(T - np.arange(n))))
        factor = self.precision_factor @ bartlett
        chol = np.linalg.cholesky(np.linalg.inv(factor @ factor.T))
        return self.B_hat + self.row_factor @ rng.standard_normal(self.B_hat.shape) @ chol.T, chol

    def rotation(self, rng):
        Q, R = np.linalg.qr(rng.standard_normal((self.n, self.n)))
        return Q * np.sign(np.diag(R))

    def traditional_holds(self, paths):
        for r in self.traditional:
            own = paths[:, :, self.shocks.index(r.shock)]
            if hasattr(r, "numerator"):
                top, bottom = map(self.variables.index, (r.numerator, r.denominator))
                values = own[r.horizon, top] / own[r.horizon, bottom]
            else:
                own = own.cumsum(axis=0) if r.cumulative else own
                rows = [self.variables.index(name) for name in listed(r.variable)]
                values = own[listed(r.horizons)][:, rows]
            if hasattr(r, "sign"):
                lower, upper = (0, None) if r.sign == "+" else (None, 0)
            else:
                lower, upper = r.lower, r.upper
            if lower is not None and not (values > lower).all():
                return False
            if upper is not None and not (values < upper).all():
                return False
        return True

    def narrative_holds(self, paths, shocks):
        """``shocks`` is (..., restricted date, shock)."""
        holds = np.ones(shocks.shape[:-2], bool)
        for r in self.narrative:
            j = self.shocks.index(r.shock)
            for window in self.windows[r]:
                at = [shocks[..., self.rows.index(t), :] for t in window]
                if hasattr(r, "sign"):
                    holds &= (at[0][..., j] > 0) == (r.sign == "+")
                    continue
                i = self.variables.index(r.variable)
                H = np.abs(sum(paths[k, i] * at[-1 - k] for k in range(len(at))))
                own, others = H[..., j], np.delete(H, j, axis=-1)
                if r.role.endswith("important"):
                    most = r.role == "most_important"
                    holds &= own > others.max(axis=-1) if most else own < others.min(axis=-1)
                else:
                    holds &= (own > others.sum(axis=-1)) == (r.role == "overwhelming")
        return holds

    def holds(self, B, impact):
        paths = responses(B, impact, self.lags, self.horizon)
        if not self.traditional_holds(paths):
            return False
        residuals = self.Y[self.rows] - self.X[self.rows] @ B
        return bool(self.narrative_holds(paths, np.linalg.solve(impact, residuals.T).T))

    def omega(self, B, impact, rng, simulations):
        paths = responses(B, impact, self.lags, self.horizon)
        fresh = rng.standard_normal((simulations, len(self.rows), self.n))
        return self.narrative_holds(paths, fresh).mean()

    def run(self, rng, candidates, simulations=4000, retries=1):
        """Return B, impact and the weights of the candidates that pass."""
        kept = []
        for _ in range(candidates):
            B, chol = self.reduced_form(rng)
            for _ in range(retries):
                impact = chol @ self.rotation(rng)
                if self.holds(B, impact):
                    omega = self.omega(B, impact, rng, simulations) if self.narrative else 1.0
                    kept.append((B, impact, 1 / omega))
                    break
        return tuple(map(np.array, zip(*kept, strict=True))) if kept else ((), (), ())
