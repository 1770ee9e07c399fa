"""A VAR with an exogenous block or a steady state as textbook regressions, by normal equations.

It shares no code with pmsvar. A steady state is taken off the data, which leaves no constant.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pmsvar as sv

OWN_LAG, DUMMY = 0.5, 2.0


class Regression(NamedTuple):
    """Y on X. The prior is given by dummy observations, which an improper one lacks."""

    X: np.ndarray
    Y: np.ndarray
    dummy_X: np.ndarray
    dummy_Y: np.ndarray
    df: float

    def moments(self, updated=True):
        """Give the mean, the covariance among rows, the scale and the degrees of freedom."""
        rows = len(self.X) * updated
        X, Y = np.vstack([self.dummy_X, self.X[:rows]]), np.vstack([self.dummy_Y, self.Y[:rows]])
        among = np.linalg.inv(X.T @ X)
        residuals = Y - X @ (mean := among @ X.T @ Y)
        return mean, among, residuals.T @ residuals, self.df + rows

    def log_density(self, B, Sigma):
        """Give the log of the prior times the likelihood."""
        log = stats.multivariate_normal(cov=Sigma).logpdf(self.Y - self.X @ B).sum()
        if not len(self.dummy_X):
            return log - (self.df + sum(B.shape) + 1) / 2 * np.linalg.slogdet(Sigma)[1]
        mean, among, scale, df = self.moments(False)
        log += stats.matrix_normal(mean, among, Sigma).logpdf(B)
        return log + stats.invwishart(df, scale).logpdf(Sigma)

    def log_evidence(self):
        n, logs = self.Y.shape[1], []
        for _, among, scale, df in map(self.moments, (False, True)):
            log = n * np.linalg.slogdet(among)[1] - df * np.linalg.slogdet(scale)[1]
            logs.append(special.multigammaln(df / 2, n) + log / 2)
        return logs[1] - logs[0] - self.Y.size / 2 * np.log(np.pi)

    def draw(self, rng, size, updated=True):
        mean, among, scale, df = self.moments(updated)
        Sigma = stats.invwishart(df, scale).rvs(size, rng).reshape(size, *scale.shape)
        noise = np.linalg.cholesky(among) @ rng.standard_normal((size, *mean.shape))
        return mean + noise @ np.linalg.cholesky(Sigma).mT, Sigma


@dataclass(frozen=True)
class Textbook:
    """``prior`` is "flat", "jeffreys", "minnesota" or "dummies", with scales of one."""

    data: pd.DataFrame
    lags: int
    foreign: tuple = ()
    prior: str = "minnesota"
    exog: pd.DataFrame | None = None

    def arguments(self, tightness=0.4, **more):
        """Give the same model as arguments of ``var_model``."""
        if self.prior == "dummies":
            more |= {"sum_of_coefficients": DUMMY, "initial_observation": DUMMY}
        prior = {"flat": sv.Flat(), "jeffreys": sv.Jeffreys()}.get(self.prior) or sv.Minnesota(
            tightness, own_lag_mean=OWN_LAG, **{"scales": np.ones(self.data.shape[1])} | more
        )
        options = {"exog": self.exog, "exogenous_block": list(self.foreign) or None}
        return {"data": self.data, "lags": self.lags, "prior": prior} | options

    def _whole(self, names, tightness, means):
        """Give the VAR of some variables."""
        y, p, n = (self.data - means)[names].to_numpy(), self.lags, len(names)
        outside = np.ones((len(y) - p, int(np.ndim(means) == 0)))
        outside = outside if self.exog is None else np.c_[outside, self.exog.to_numpy()[p:]]
        X = np.hstack([*(y[p - k : -k] for k in range(1, p + 1)), outside])
        m = X.shape[1]
        if self.prior in ("flat", "jeffreys"):
            return Regression(X, y[p:], X[:0], y[:0], -m * (self.prior == "jeffreys"))
        sizes = np.sqrt((outside**2).mean(axis=0))
        root = np.diag(np.r_[np.repeat(np.arange(1, p + 1), n) / tightness, sizes / 1000])
        rows = np.block([[root, OWN_LAG * root[:, :n]], [np.zeros((n, m)), np.eye(n)]])
        if self.prior == "dummies":
            level = y[:p].mean(axis=0)
            sums = np.hstack([*[np.diag(level)] * p, np.zeros((n, 1)), np.diag(level)])
            rows = np.vstack([rows, OWN_LAG * sums / DUMMY, np.r_[*[level] * p, 1, level] / DUMMY])
        return Regression(X, y[p:], rows[:, :m], rows[:, m:], len(rows) - m + 2)

    @property
    def masks(self):
        """Whether each variable is foreign, and whether each is domestic."""
        return (foreign := self.data.columns.isin(self.foreign)), ~foreign

    def regressions(self, tightness=0.4, means=0):
        """Give the foreign block's own VAR, and the others' regression on it; or the whole VAR."""
        whole, (f, d) = self._whole(list(self.data), tightness, means), self.masks
        if not self.foreign:
            return [whole]
        given = (np.c_[X, Y[:, f]] for X, Y in (whole[:2], whole[2:4]))
        domestic = Regression(
            next(given), whole.Y[:, d], next(given), whole.dummy_Y[:, d], whole.df
        )
        own = self._whole(list(self.data.columns[f]), tightness, means)
        if self.prior == "dummies":  # its Sigma has the degrees of freedom of the whole's corner
            own = own._replace(df=whole.df - d.sum())
        return [own, domestic]

    def _own_rows(self, m):
        return (
            np.r_[np.tile(self.masks[0], self.lags), [True] * (m - self.lags * len(self.data.T))]
            > 0
        )

    def parameters(self, B, Sigma):
        """Give the coefficients and the covariance of each regression."""
        if not self.foreign:
            return [(B, Sigma)]
        f, d = self.masks
        effects = np.linalg.solve(Sigma[f][:, f], Sigma[f][:, d])
        given = np.vstack([B[:, d] - B[:, f] @ effects, effects])
        own = B[self._own_rows(len(B))][:, f], Sigma[f][:, f]
        return [own, (given, Sigma[d][:, d] - Sigma[d][:, f] @ effects)]

    def log_evidence(self, tightness=0.4, means=0):
        return sum(each.log_evidence() for each in self.regressions(tightness, means))

    def draw(self, rng, size, tightness=0.4, means=0, updated=True):
        """Draw B, without any tied constant, and an impact matrix that is triangular by block."""
        draws = [each.draw(rng, size, updated) for each in self.regressions(tightness, means)]
        if not self.foreign:
            return draws[0][0], np.linalg.cholesky(draws[0][1])
        ((own, first), (given, second)), (f, d) = draws, map(np.flatnonzero, self.masks)
        m, n = given.shape[1] - len(f), len(f) + len(d)
        B, impact = np.zeros((size, m, n)), np.zeros((size, n, n))
        B[:, np.flatnonzero(self._own_rows(m))[:, None], f] = own
        B[..., d] = given[:, :m] + B[..., f] @ given[:, m:]
        impact[:, f, : len(f)] = np.linalg.cholesky(first)
        impact[:, d, : len(f)] = given[:, m:].mT @ impact[:, f, : len(f)]
        impact[:, d, len(f) :] = np.linalg.cholesky(second)
        return B, impact


def simulate_blocks(foreign, names="abcd", rows=70, seed=0, leak=0.0):
    """Simulate a VAR(1) in which domestic lags enter foreign equations only by the ``leak``."""
    rng, f = np.random.default_rng(seed), np.isin(list(names), list(foreign))
    n, barred = len(f), np.outer(f, ~f)
    A = np.where(barred, leak, 0.5 * np.eye(n) + rng.uniform(-0.2, 0.2, (n, n)))
    impact = np.where(barred, 0, np.eye(n) + rng.uniform(-0.5, 0.5, (n, n)))
    y, means = np.zeros((rows, n)), 1 + np.arange(n)
    for t in range(1, rows):
        y[t] = A @ y[t - 1] + impact @ rng.standard_normal(n)
    return pd.DataFrame(y + means, pd.period_range("2000-01", periods=rows, freq="M"), list(names))
