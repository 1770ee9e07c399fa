"""Equations (17) and (20) of Barnichon and Mesters (2024), as printed, with SciPy's BFGS."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, logit


class Literal:
    """The baseline: the treatment's innovation, a logit, zeros filled before projecting.

    ``also`` names a column that is a second innovation.
    """

    def __init__(
        self,
        data,
        outcome,
        treatment,
        instrument,
        horizon,
        lags,
        hac_lags=6,
        selection="logit",
        also=None,
    ):
        table = data[[treatment]].assign(
            y=data[outcome].shift(-horizon),
            z=data[instrument].fillna(0),
            s=data[instrument].notna() * 1.0,
            v=data[also or treatment],
            constant=1.0,
        )
        for lag in range(1, lags + 1):
            table[[f"y{lag}", f"p{lag}"]] = data[[outcome, treatment]].shift(lag)
        table = table.dropna().to_numpy()
        X, self.s, self.hac_lags = table[:, 5:], table[:, 3], hac_lags
        self.p, self.y, self.z, _, v = (table[:, :5] - X @ np.linalg.lstsq(X, table[:, :5])[0]).T
        self.v = np.column_stack([self.p, v] if also else [self.p])
        y, p = self.y / self.y.std(), self.p / self.p.std()
        self.d = np.column_stack([1 + 0 * y, y, p, y * y, y * p, p * p])[
            :, : {"constant": 1, "logit": 3, "quadratic": 6}[selection]
        ]
        if also:
            assert selection == "logit"
            self.d = np.column_stack([self.d, v / v.std()])
        fit = sm.Logit(self.s, self.d).fit(disp=0, tol=1e-12)
        self.weight = self.s / fit.predict()
        self.start = np.r_[sm.WLS(self.z, self.v, self.weight).fit().params, fit.params]
        at_zero, at_one = (self.moments(theta, self.start)[:, 0].sum() for theta in (0, 1))
        self.estimate = at_zero / (at_zero - at_one)

    def moments(self, theta, gamma):
        k = self.v.shape[1]
        chance, error, fitted = (
            expit(self.d @ gamma[k:]),
            self.y - theta * self.p,
            self.v @ gamma[:k],
        )
        first = self.s * self.z * error / chance + (1 - self.s / chance) * fitted * error
        second = self.v * (self.s * (self.z - fitted) / chance)[:, None]
        return np.column_stack([first, second, self.d * (self.s - chance)[:, None]])

    def omega(self, theta, gamma):
        g = self.moments(theta, gamma)
        g = g - g.mean(axis=0)
        omega = g.T @ g
        for lag in range(1, self.hac_lags + 1):
            product = g[lag:].T @ g[:-lag]
            omega += (1 - lag / (self.hac_lags + 1)) * (product + product.T)
        return omega

    def objective(self, gamma, theta, reading="null_variance"):
        total = self.moments(theta, gamma).sum(axis=0)
        at = {"null_variance": theta, "estimate_variance": self.estimate}[reading]
        return total @ np.linalg.solve(self.omega(at, gamma), total)

    def statistic(self, theta, starts=1, reading="null_variance"):
        """Minimise from the estimate, and from no innovation with selection at random."""
        if reading == "plug_in":
            first = self.moments(theta, self.start)[:, 0].sum()
            return first**2 / self.omega(theta, self.start)[0, 0]
        plain = np.eye(len(self.start))[self.v.shape[1]] * logit(self.s.mean())
        runs = [
            optimize.minimize(self.objective, x, (theta, reading))
            for x in (self.start, plain)[:starts]
        ]
        return min(run.fun for run in runs)

    def end_points(self, grid, levels, reading="null_variance"):
        """Give by level the midpoints of the grid's steps over which the verdict changes."""
        values = np.array([self.statistic(theta, 1, reading) for theta in grid])
        middles = (grid[1:] + grid[:-1]) / 2
        return [middles[np.diff(values <= stats.chi2.ppf(level, 1))] for level in levels]
