"""Small VAR(1) models with volatility or tails, and draws from their joint law in plain NumPy.

Only `Economy.build` uses the library. Arrays have a leading axis of independent draws.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pmsvar as sv

SCALES, OWN, CONSTANT, CROSS = np.array([1.3, 0.7, 1.0]), 0.3, 0.8, 0.4
HOLES = (1, 0), (2, 0), (2, -1), (-1, 1)
"""The missing cells by (date, variable), not counting the presample."""


class _Variables:
    """Makes PyMC variables, and leaves the library's defaults to it."""

    exp = staticmethod(pm.math.exp)

    def __call__(self, name, kind, *parameters, shape=(), default=False):
        return None if default else getattr(pm, kind)(name, *parameters, shape=shape)

    def rows(self, value):
        return value


class _Draws(dict):
    """Draws the same variables, with a last axis that broadcasts against the shocks."""

    exp = staticmethod(np.exp)

    def __init__(self, rng, size):
        self.rng, self.size = rng, size

    def __call__(self, name, kind, *parameters, shape=(), default=False):
        rng, size = self.rng, (self.size, *(shape or (1,)))
        draw = {
            "Beta": lambda a, b: rng.beta(a, b, size),
            "Gamma": lambda a, rate: rng.gamma(a, 1 / rate, size),
            "HalfNormal": lambda sigma: np.abs(rng.normal(0, sigma, size)),
            "LogNormal": lambda mu, sigma: rng.lognormal(mu, sigma, size),
            "MvNormal": lambda mu, cov: rng.multivariate_normal(mu, cov, self.size),
            "Normal": lambda mu, sigma: rng.normal(mu, sigma, size),
            "Uniform": lambda low, high: rng.uniform(low, high, size),
        }
        self[name] = draw[kind](*parameters)
        return self[name]

    def rows(self, value):
        return value[:, None]


@dataclass(frozen=True)
class Economy:
    """A model in words, which `_parameters` spells out."""

    words: str
    n: int = 3
    dates: int = 8

    def has(self, *words):
        return any(word in self.words.split() for word in words)

    @property
    def by_shock(self):
        return self.has("shock", "regimes", "own", "tilt", "known", "t", "t_unequal", "t_shared")

    @property
    def holes(self):
        missing = np.zeros((self.dates, self.n), bool)
        for cell in HOLES * self.has("holes"):
            missing[cell] = True
        return missing

    @property
    def regime(self):
        return (np.arange(self.dates) * 3) // self.dates

    def _process(self, new):
        has, n = self.has, self.n
        whose, shape = ("shock", (n,)) if has("shock") else ("error", ())
        if has("negative"):
            persistence = new("persistence", "Uniform", -0.95, 0.1, shape=shape)
        elif has("shared"):
            persistence = new("persistence", "Beta", 6, 4)
        elif has("unequal"):
            persistence = np.array([0.9, -0.4, 0.5])[:n]
        elif has("default"):
            persistence = new(f"{whose}_persistence", "Beta", 9, 1.5, shape=shape, default=True)
        else:  # among thousands of draws, the default has scales too far apart for round-off
            persistence = new("persistence", "Beta", 10, 4, shape=shape)
        if has("pooled"):
            step = new("step", "LogNormal", new("typical", "Normal", -0.7, 0.4), 0.3, shape=shape)
        elif has("tied"):
            logs = new("logs", "MvNormal", np.full(n, -0.5), 0.05 * np.eye(n) + 0.1, shape=shape)
            step = new.exp(logs)
        elif has("unequal"):
            step = new("step", "Gamma", 4, np.array([12, 4, 6])[:n], shape=shape)
        elif has("negative", "shared"):
            step = new("step", "Gamma", 4, 5, shape=shape)
        else:
            step = new(f"{whose}_step", "HalfNormal", 0.5, shape=shape, default=True)
        return {"persistence": persistence, "step": step}

    def _parameters(self, new):
        has, n, found = self.has, self.n, {"tightness": 0.3, "prior_df": self.n + 4.0}
        trend, loadings = np.linspace(-1, 1, self.dates)[:, None], np.linspace(1, -1, n)
        if has("tight"):  # a longer sample must not explode
            found["tightness"] = 0.05
        if has("tightness"):
            found["tightness"] = new("tightness", "Gamma", 5, 16)
        if has("parent"):
            centre = new("centre", "Normal", -1.3, 0.3)
            found["tightness"] = new("tightness", "LogNormal", centre, 0.3)
        if has("prior_df"):
            found["prior_df"] = n + 2 + new("extra", "Gamma", 3, 1)
        if has("cross"):
            found["cross"] = new("cross", "Beta", 3, 3) if has("tightness") else CROSS
        if has("common", "shock"):
            found |= self._process(new)
        if has("regimes") and has("unequal"):
            found["later"] = new("later", "LogNormal", 0.7 * loadings, 0.5, shape=(2, n))
        elif has("regimes"):
            found["later"] = new("regime_scale", "LogNormal", 0, 1, shape=(2, n), default=True)
        if has("own"):
            found["scale"] = new.exp(trend * new.rows(new("slope", "Normal", 0, 1, shape=(n,))))
        if has("tilt"):
            found["scale"] = new.exp(trend * loadings * new.rows(new("slope", "Normal", 0.5, 0.7)))
        if has("known"):
            found["scale"] = np.exp(trend * loadings)
        if has("dated"):
            peak = new("peak", "LogNormal", 0.7, 0.5)
            found["dated"] = 1 + (peak - 1) * (np.arange(self.dates) == 3)
        if has("mvt"):
            found["df"] = 2 + new("above", "Gamma", 3, 1)
        if has("mvt_known"):
            found["df"] = 4.0
        if has("t"):
            found["shock_df"] = 2 + new("above", "Gamma", 3, 1, shape=(n,))
        if has("t_shared"):
            found["shock_df"] = 2 + new("above", "Gamma", 3, 1)
        if has("t_unequal"):
            found["shock_df"] = np.array([2.5, 20, 5])[:n]
        return found

    def frame(self, Y):
        index = pd.period_range("2000Q1", periods=self.dates + 1, freq="Q")
        values = np.vstack([np.ones(self.n), np.where(self.holes, np.nan, Y)])
        return pd.DataFrame(values, index, list("abc")[: self.n])

    def build(self, Y, **options):
        """Give the library's model of one sample."""
        data, n = self.frame(Y), self.n
        with pm.Model() as model:
            p = self._parameters(_Variables())
            prior = sv.Minnesota(
                p["tightness"],
                own_lag_mean=OWN,
                exog_scale=CONSTANT,
                scales=SCALES[:n],
                df=p["prior_df"],
                cross=p.get("cross"),
            )
            if self.has("niw"):
                moments = np.eye(n + 1, n) * OWN, self._among_rows(), self._scale(), p["prior_df"]
                prior = sv.NormalInverseWishart(*moments)
            volatility = p.get("scale", p.get("dated"))
            if "step" in p:
                kind = sv.ShockVolatility if self.has("shock") else sv.CommonVolatility
                volatility = kind(p["persistence"], p["step"])
            if "later" in p:
                breaks = data.index[np.flatnonzero(np.diff(self.regime)) + 2]
                volatility = sv.Regimes(list(breaks), p["later"])
            errors = sv.StudentT(p["df"]) if "df" in p else None
            if "shock_df" in p:
                errors = sv.StudentT(p["shock_df"], by_shock=True)
            options = {"prior": prior, "missing": "impute"} | options
            sv.var_model(data, 1, volatility=volatility, errors=errors, **options)
        return model

    def _among_rows(self):
        return 0.06 * np.eye(self.n + 1) + 0.03

    def _scale(self):
        return np.diag(SCALES[: self.n] ** 2) + 0.4 * self.has("niw")

    def draw(self, rng, size):
        """Give the model's own variables, and all parameters under the names that a fit uses."""
        new, n = _Draws(rng, size), self.n
        p, found = self._parameters(new), {}
        Sigma = inverse_wishart(rng, self._scale(), p["prior_df"] * np.ones((size, 1)))
        chol = np.linalg.cholesky(Sigma)
        noise, tightness = (
            rng.standard_normal((size, n + 1, n)),
            p["tightness"] * np.ones((size, 1)),
        )
        rows = np.hstack([tightness / SCALES[:n], np.full((size, 1), CONSTANT)])[..., None]
        if self.has("cross"):
            others = np.vstack([1 - np.eye(n), np.zeros(n)])
            gaps = noise * rows * SCALES[:n] * np.reshape(p["cross"], (-1, 1, 1)) ** others
        elif self.has("niw"):
            gaps = np.linalg.cholesky(self._among_rows()) @ noise @ chol.mT
        else:
            gaps = rows * noise @ chol.mT
        found["B"], found["impact"] = np.eye(n + 1, n) * OWN + gaps, chol
        if self.by_shock:
            Q, R = np.linalg.qr(rng.standard_normal((size, n, n)))
            found["impact"] = chol @ Q * np.sign(np.diagonal(R, 0, 1, 2))[:, None]
        if "step" in p:
            whose, width = ("shock", n) if self.has("shock") else ("error", 1)
            laws = [p[name] * np.ones((size, width)) for name in ("persistence", "step")]
            arrays = *laws, np.exp(log_variances(rng, *laws, self.dates) / 2)
            for name, values in zip(("persistence", "step", "scale"), arrays, strict=True):
                found[f"{whose}_{name}"] = values if self.has("shock") else values[..., 0]
        if "later" in p:
            found["shock_scale"] = np.hstack([np.ones((size, 1, n)), p["later"]])[:, self.regime]
        if "scale" in p:
            found["shock_scale"] = p["scale"] * np.ones((size, 1, 1))
        if "dated" in p:
            found["error_scale"] = p["dated"]
        if "df" in p:
            found["error_df"] = np.ravel(p["df"]) * np.ones(size)
        if "shock_df" in p:
            found["shock_df"] = p["shock_df"] * np.ones((size, n))
        return dict(new), found

    def scale(self, p):
        """Give the whole scale by (draw, date, shock)."""
        total = np.ones((len(p["B"]), self.dates, self.n)) * p.get("shock_scale", 1)
        return total * p["error_scale"][..., None] if "error_scale" in p else total

    def data(self, rng, p):
        """Draw a sample for each set of parameters, after a presample of ones."""
        shocks = rng.standard_normal((len(p["B"]), self.dates, self.n))
        for name in {"error_df", "shock_df"} & set(p):
            df = p[name].reshape(len(shocks), 1, -1)
            shocks *= np.sqrt((df - 2) / rng.chisquare(df, (*shocks.shape[:2], df.shape[2])))
        Y, last = (self.scale(p) * shocks) @ p["impact"].mT, np.ones((len(shocks), self.n))
        for t in range(self.dates):
            Y[:, t] += np.einsum("ki,kij->kj", last, p["B"][:, :-1]) + p["B"][:, -1]
            last = Y[:, t]
        return Y

    def residuals(self, p, Y):
        lagged = np.hstack([np.ones((len(Y), 1, self.n)), Y[:, :-1]])
        return Y - lagged @ p["B"][:, :-1] - p["B"][:, -1:]

    def shocks(self, p, Y):
        return np.linalg.solve(p["impact"], self.residuals(p, Y).mT).mT / self.scale(p)

    def log_likelihood(self, p, Y):
        """Give the log density of each (draw, date), by SciPy."""
        if "shock_df" in p:
            df = p["shock_df"][:, None]
            logs = stats.t.logpdf(self.shocks(p, Y), df, scale=np.sqrt(1 - 2 / df))
            volume = np.linalg.slogdet(p["impact"][:, None] * self.scale(p)[:, :, None])[1]
            return logs.sum(axis=2) - volume
        residuals, scale = self.residuals(p, Y), self.scale(p)
        logs = np.empty(residuals.shape[:2])
        for k, t in np.ndindex(logs.shape):
            root, u = p["impact"][k] * scale[k, t], residuals[k, t]
            if "error_df" in p:
                df = p["error_df"][k]
                logs[k, t] = stats.multivariate_t.logpdf(u, None, root @ root.T * (1 - 2 / df), df)
            else:
                logs[k, t] = stats.multivariate_normal.logpdf(u, None, root @ root.T)
        return logs


def inverse_wishart(rng, scale, df):
    """Draw by Bartlett's decomposition, for a column of degrees of freedom."""
    n = len(scale)
    factor = np.tril(rng.standard_normal((len(df), n, n)), -1)
    factor += np.sqrt(rng.chisquare(df - np.arange(n)))[..., None] * np.eye(n)
    factor = np.linalg.cholesky(np.linalg.inv(scale)) @ factor
    return np.linalg.inv(factor @ factor.mT)


def log_variances(rng, persistence, step, dates):
    """Draw stationary paths (draw, date, shock)."""
    h = [rng.normal(0, step / np.sqrt(1 - persistence**2))]
    while len(h) < dates:
        h.append(rng.normal(persistence * h[-1], step))
    return np.stack(h, axis=1)


def path_covariance(persistence, step, dates):
    lags = np.abs(np.subtract.outer(np.arange(dates), np.arange(dates)))
    return step**2 / (1 - persistence**2) * persistence**lags
