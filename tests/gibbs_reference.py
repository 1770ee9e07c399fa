"""A small VAR(1) with every part, and its posterior by importance sampling on the textbook density.

The reference shares no code with the sampler. Only its proposal comes from the sampler's draws,
which can make it noisy but not wrong.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import special, stats

import pmsvar as sv
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes
from tests.helpers import simulate

SCALES, OWN, PRIOR_DF, EXOG_SCALE = np.array([1.1, 0.8]), 0.5, 7, 2.0
ROWS, OUTLIER, HOLES = 26, 14, ((13, 1), (25, 0))
"""Rows of the data: their number, the one with an estimated scale, and the missing cells."""


@dataclass(frozen=True)
class SmallModel:
    """``features`` are among tightness, cross, own_cross, tails, student, scale and holes."""

    features: tuple

    @cached_property
    def data(self):
        data = simulate(ROWS, seed=3, n=2)
        data.iloc[OUTLIER] += [3, 2]
        for cell in HOLES * ("holes" in self.features):
            data.iloc[cell] = np.nan
        return data

    def build(self):
        has, prior, options = self.features.__contains__, {}, {}
        with pm.Model() as model:
            if has("tightness"):
                prior["tightness"] = pm.Gamma("tightness", 4, 10)
            if has("cross") or has("own_cross"):
                prior["cross"] = pm.LogNormal("cross", -0.5, 0.6) if has("own_cross") else 0.5
            if has("tails") or has("student"):
                df = 2 + pm.Gamma("above_two", 6, 1.5) if has("tails") else 5
                options["errors"] = sv.StudentT(df)
            if has("scale"):
                date = str(self.data.index[OUTLIER])
                options["volatility"] = {date: pm.LogNormal("scale", 0.5, 0.5)}
            fixed = {
                "own_lag_mean": OWN,
                "scales": SCALES,
                "df": PRIOR_DF,
                "exog_scale": EXOG_SCALE,
            }
            prior = sv.Minnesota(**fixed, **prior)
            sv.var_model(self.data, 1, prior=prior, missing="impute", **options)
        return model

    @property
    def positive(self):
        """The names of the user's variables."""
        pairs = {"tightness": "tightness", "own_cross": "cross", "tails": "above_two"}
        return [v for k, v in (pairs | {"scale": "scale"}).items() if k in self.features]

    def coordinates(self, posterior):
        """Give (chain, draw, coordinate): B, Sigma's log-Cholesky factor, logs, missing values."""
        chol = np.linalg.cholesky(posterior["Sigma"].values)
        columns = [np.log(chol[..., 0, 0]), np.log(chol[..., 1, 1]), chol[..., 1, 0]]
        columns += [np.log(posterior[name].values) for name in self.positive]
        parts = [posterior["B"].values.reshape(*chol.shape[:2], 6), np.stack(columns, -1)]
        parts += [posterior["y_missing"].values] if "holes" in self.features else []
        return np.concatenate(parts, axis=-1)

    def unpack(self, x):
        chol = np.zeros((len(x), 2, 2))
        chol[:, 0, 0], chol[:, 1, 1], chol[:, 1, 0] = np.exp(x[:, 6]), np.exp(x[:, 7]), x[:, 8]
        own = dict(zip(self.positive, np.exp(x[:, 9:].T), strict=False))
        y = np.tile(self.data.to_numpy(), (len(x), 1, 1))
        for k, cell in enumerate(HOLES * ("holes" in self.features)):
            y[:, *cell] = x[:, k - len(HOLES)]
        B = x[:, :6].reshape(-1, 3, 2)
        df = 2 + own["above_two"] if "above_two" in own else np.full(len(x), 5.0)
        fat = {"tails", "student"} & set(self.features)
        residuals = y[:, 1:] - y[:, :-1] @ B[:, :2] - B[:, 2:]
        return own | {"B": B, "chol": chol, "y": y, "u": residuals, "df": df if fat else None}

    def log_density(self, x):
        p = self.unpack(x)
        B, whiten = p["B"], np.linalg.inv(p["chol"])
        half_log_det = x[:, 6] + x[:, 7]
        total = 3 * x[:, 6] + 2 * x[:, 7]  # the Jacobian of Sigma
        priors = {
            "tightness": stats.gamma(4, scale=0.1),
            "cross": stats.lognorm(0.6, scale=np.exp(-0.5)),
            "above_two": stats.gamma(6, scale=1 / 1.5),
            "scale": stats.lognorm(0.5, scale=np.exp(0.5)),
        }
        total += sum(priors[name].logpdf(p[name]) + np.log(p[name]) for name in self.positive)
        total -= (PRIOR_DF + 3) * half_log_det + ((whiten * SCALES) ** 2).sum(axis=(1, 2)) / 2
        by_row = np.full((len(x), 3, 1), EXOG_SCALE)
        by_row[:, :2, 0] = np.reshape(p.get("tightness", 0.2), (-1, 1)) / SCALES
        gaps = B - OWN * np.eye(3, 2)
        if {"cross", "own_cross"} & set(self.features):
            others = np.array([[0, 1], [1, 0], [0, 0]])
            spread = by_row * SCALES * np.reshape(p.get("cross", 0.5), (-1, 1, 1)) ** others
            total += stats.norm.logpdf(gaps, 0, spread).sum(axis=(1, 2))
        else:
            total -= ((gaps / by_row @ whiten.mT) ** 2).sum(axis=(1, 2)) / 2
            total -= 2 * np.log(by_row).sum(axis=(1, 2)) + 3 * half_log_det
        scale = np.ones((len(x), ROWS - 1))
        scale[:, OUTLIER - 1] = p.get("scale", 1)
        squares = ((p["u"] @ whiten.mT) ** 2).sum(axis=2) / scale**2
        total -= (ROWS - 1) * half_log_det + 2 * np.log(scale).sum(axis=1)
        if (df := p["df"]) is None:
            return total - squares.sum(axis=1) / 2
        height = special.gammaln(df / 2 + 1) - special.gammaln(df / 2) - np.log(df - 2)
        tails = np.log1p(squares / (df[:, None] - 2)).sum(axis=1)
        return total + (ROWS - 1) * height - (df / 2 + 1) * tails

    def _stretched(self, x, power):
        """Scale the lags by their spread given the tightness, which removes a funnel."""
        if "tightness" not in self.features:
            return x, 0
        spread, centre = (np.exp(-2 * x[:, 9:10]) + 20) ** -0.5, OWN * np.eye(2).ravel()
        lags = centre + (x[:, :4] - centre) * spread**power
        return np.hstack([lags, x[:, 4:]]), 4 * np.log(spread[:, 0])

    def weighted_draws(self, posterior, size=150_000):
        """Give coordinates and their weights."""
        near = self.coordinates(posterior)
        near = self._stretched(near.reshape(-1, near.shape[-1]), -1)[0]
        proposal = stats.multivariate_t(near.mean(axis=0), 1.2 * np.cov(near.T), df=7, seed=0)
        z = proposal.rvs(size)
        x, log_jacobian = self._stretched(z, 1)
        logs = self.log_density(x) + log_jacobian - proposal.logpdf(z)
        return x, np.exp(logs - logs.max())

    def restrictions(self):
        """Narrative restrictions at a date that a missing value enters, and a bound."""
        date = str(self.data.index[OUTLIER])
        return [
            sv.Sign("demand", "prices", "+"),
            sv.Bound("demand", "output", lower=1.0),
            sv.ShockSign("demand", date, "+"),
            sv.Contribution("demand", "prices", date, "most_important"),
        ]

    def rotated(self, x):
        """Give a uniformly rotated impact column, and the restrictions' factor on its weight."""
        p, angle = self.unpack(x), np.random.default_rng(1).uniform(0, 2 * np.pi, len(x))
        Q = np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1)
        impact = p["chol"] @ Q.reshape(-1, 2, 2)
        shocks = np.linalg.solve(impact, p["u"][:, OUTLIER - 1, :, None])[..., 0]
        first, second = np.abs(impact[:, 1] * shocks).T
        holds = (
            (impact[:, 1, 0] > 0) & (impact[:, 0, 0] > 1) & (shocks[:, 0] > 0) & (first > second)
        )
        omega = np.arctan(np.abs(impact[:, 1, 0] / impact[:, 1, 1])) / np.pi
        return impact[..., 0], holds / omega

    def density_of_next(self, x, level):
        """Give the density that the first variable has this level at the next date."""
        p = self.unpack(x)
        mean = (p["y"][:, -1] * p["B"][:, :2, 0]).sum(axis=1) + p["B"][:, 2, 0]
        spread, df = p["chol"][:, 0, 0], p["df"]
        if df is None:
            return stats.norm.pdf(level, mean, spread)
        return stats.t.pdf(level, df, mean, spread * np.sqrt((df - 2) / df))


def chain_moments(values):
    """Means and second moments of (chain, draw, quantity), with errors from autocorrelations."""
    both = np.concatenate([values, values**2], axis=-1)
    flat = both.reshape(-1, both.shape[-1])
    return flat.mean(axis=0), flat.std(axis=0) / np.sqrt(effective_sizes(both))
