"""Equations (17) and (20) of Barnichon and Mesters (2024), as printed, with SciPy's BFGS."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, logit


class Literal:
    """The baseline: the treatment's innovation, a logit, zeros filled before projecting."""

    def __init__(
        self, data, outcome, treatment, instrument, horizon, lags, hac_lags=6, selection="logit"
    ):
        table = data[[treatment]].assign(
            y=data[outcome].shift(-horizon),
            z=data[instrument].fillna(0),
            s=data[instrument].notna() * 1.0,
            constant=1.0,
        )
        for lag in range(1, lags + 1):
            table[[f"y{lag}", f"p{lag}"]] = data[[outcome, treatment]].shift(lag)
        table = table.dropna().to_numpy()
        X, self.s, self.hac_lags = table[:, 4:], table[:, 3], hac_lags
        self.p, self.y, self.z = (table[:, :3] - X @ np.linalg.lstsq(X, table[:, :3])[0]).T
        y, p = self.y / self.y.std(), self.p / self.p.std()
        self.d = np.column_stack([1 + 0 * y, y, p, y * y, y * p, p * p])[
            :, : {"constant": 1, "logit": 3, "quadratic": 6}[selection]
        ]
        fit = sm.Logit(self.s, self.d).fit(disp=0, tol=1e-12)
        self.weight = self.s / fit.predict()
        self.start = np.r_[sm.WLS(self.z, self.p, self.weight).fit().params, fit.params]

    def moments(self, theta, gamma):
        chance, error, fitted = (
            expit(self.d @ gamma[1:]),
            self.y - theta * self.p,
            gamma[0] * self.p,
        )
        first = self.s * self.z * error / chance + (1 - self.s / chance) * fitted * error
        second = self.s * self.p * (self.z - fitted) / chance
        return np.column_stack([first, second, self.d * (self.s - chance)[:, None]])

    def objective(self, gamma, theta):
        g = self.moments(theta, gamma)
        total, g = g.sum(axis=0), g - g.mean(axis=0)
        omega = g.T @ g
        for lag in range(1, self.hac_lags + 1):
            product = g[lag:].T @ g[:-lag]
            omega += (1 - lag / (self.hac_lags + 1)) * (product + product.T)
        return total @ np.linalg.solve(omega, total)

    def statistic(self, theta, starts=1):
        """Minimise from the estimate, and from no innovation with selection at random."""
        plain = np.eye(len(self.start))[1] * logit(self.s.mean())
        runs = [
            optimize.minimize(self.objective, x, (theta,)) for x in (self.start, plain)[:starts]
        ]
        return min(run.fun for run in runs)

    def end_points(self, grid, levels):
        """Give by level the midpoints of the grid's steps over which the verdict changes."""
        values = np.array([self.statistic(theta) for theta in grid])
        middles = (grid[1:] + grid[:-1]) / 2
        return [middles[np.diff(values <= stats.chi2.ppf(level, 1))] for level in levels]
