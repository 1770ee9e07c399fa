"""Small random economies, with priors, likelihoods and restrictions that suit them.

A seed fixes an economy. ``units``, ``order`` and ``shift`` only change how it is written down, so
two economies with one seed must give the same answers under other labels. A new feature joins the
laws through an entry in `PRIORS`, `LIKELIHOODS` or `RESTRICTIONS`.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import pmsvar as sv

SHOCKS = ("first", "second")


def seeds(quick, full):
    """Parametrize over seeds, of which the first ``quick`` run by default."""
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, full)]
    return pytest.mark.parametrize("seed", [*range(quick), *slow])


@dataclass(frozen=True)
class Economy:
    """A stable VAR with a constant, and monthly data from it.

    ``units`` multiplies the variables, ``order`` lists them as the data's columns do, and ``shift``
    moves the calendar by that many months. True values are in the order of ``names``.
    """

    seed: int
    n: int = 3
    lags: int = 2
    rows: int = 150
    units: tuple = ()
    order: tuple = ()
    shift: int = 0

    def rng(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    def rewritten(self, units=False, order=False, shift=False):
        """The same economy in random other units, in another order or at other dates."""
        rng, changes = self.rng("rewritten"), {}
        if units:
            changes["units"] = tuple(10.0 ** rng.uniform(-4, 4, self.n))
        if order:
            changes["order"] = tuple(np.roll(np.arange(self.n), 1 + self.seed % (self.n - 1)))
        if shift:
            changes["shift"] = int(rng.integers(-600, 600))
        return dataclasses.replace(self, **changes)

    @property
    def names(self):
        return list("abcdefgh"[: self.n])

    @property
    def scale(self):
        return np.array(self.units or [1.0] * self.n)

    @cached_property
    def _plain(self):
        rng, n, lags = self.rng("truth"), self.n, self.lags
        A = rng.standard_normal((lags, n, n)) * 0.3 / np.sqrt(n * lags)
        A[0] += np.diag(rng.uniform(0.2, 0.6, n))
        companion = np.eye(n * lags, k=-n)
        companion[:n] = np.hstack(A)
        shrink = min(1, 0.75 / np.abs(np.linalg.eigvals(companion)).max())
        A *= shrink ** np.arange(1, lags + 1)[:, None, None]
        chol = np.eye(n) + np.tril(rng.uniform(-0.6, 0.6, (n, n)), -1)
        impact = chol @ np.linalg.qr(rng.standard_normal((n, n)))[0]
        constant, shocks = rng.uniform(-0.5, 0.5, n), rng.standard_normal((self.rows + 50, n))
        y = np.zeros((self.rows + 50, n))
        for t in range(lags, len(y)):
            y[t] = constant + sum(A[k] @ y[t - 1 - k] for k in range(lags)) + impact @ shocks[t]
        return A, impact, shocks[50:], y[50:]

    @property
    def lag_matrices(self):
        """(lag, equation, variable)."""
        return self._plain[0] * self.scale[:, None] / self.scale

    @property
    def impact(self):
        return self._plain[1] * self.scale[:, None]

    @property
    def shocks(self):
        """(row of the data, shock)."""
        return self._plain[2]

    @cached_property
    def dates(self):
        return pd.period_range("1990-01", periods=self.rows, freq="M") + self.shift

    @property
    def columns(self):
        return [self.names[i] for i in self.order or range(self.n)]

    @property
    def data(self):
        return pd.DataFrame(self._plain[3] * self.scale, self.dates, self.names)[self.columns]

    def arguments(self, prior="flat", likelihood="plain"):
        """Give the arguments of ``var_model``. ``likelihood`` may be several names."""
        found = {"data": self.data, "lags": self.lags}
        for name in [likelihood] if isinstance(likelihood, str) else likelihood:
            found |= LIKELIHOODS[name](self)
        return found | {"prior": PRIORS[prior](self, found)}

    def fit(self, prior="flat", likelihood="plain", draws=100, **options):
        model = sv.var_model(**self.arguments(prior, likelihood))
        return sv.sample(model, draws, **{"random_seed": self.seed, "progressbar": False} | options)

    def restrictions(self, *kinds):
        """Give signs that orient the shocks, and restrictions of these kinds, that can all hold."""
        truth = Truth(self, kinds)
        found = [each for kind in kinds for each in RESTRICTIONS[kind](truth)]
        named = {name for each in found for name in vars(each).values() if isinstance(name, str)}
        return [truth.orient(j) for j, name in enumerate(SHOCKS) if name in named or not j] + found

    def plain(self, array):
        """Take the units and the order out of responses or data, which are by ``series``."""
        array = array.sel(series=self.names)
        return array / array["series"].copy(data=self.scale)


def _inverse_wishart(e, options):
    scale = pd.Series(e.scale, e.names)[e.columns].to_numpy()
    others = options.get("constant", True) + ("exog" in options)
    spread = np.r_[np.tile(0.5 / scale, e.lags), [10.0] * others]
    mean = np.zeros((len(spread), e.n))
    return sv.NormalInverseWishart(mean, np.diag(spread**2), np.diag(scale**2), e.n + 2)


PRIORS = {
    "flat": lambda e, _: sv.Flat(),
    "jeffreys": lambda e, _: sv.Jeffreys(),
    "minnesota": lambda e, _: sv.Minnesota(0.5, own_lag_mean=0),
    "dummies": lambda e, _: sv.Minnesota(0.5, sum_of_coefficients=5, initial_observation=5),
    "inverse_wishart": _inverse_wishart,
}
"""The conjugate priors, which need no compiler."""


def _holes(e):
    data, rng = e.data, e.rng("holes")
    for row in rng.choice(np.arange(e.lags, e.rows), 5, replace=False):
        data.loc[e.dates[row], e.names[rng.integers(e.n)]] = np.nan
    return {"data": data, "missing": "impute"}


def _volatility(e):
    rng = e.rng("volatility")
    rows = rng.choice(np.arange(e.lags, e.rows), e.rows // 5, replace=False)
    return {"volatility": {str(e.dates[row]): rng.uniform(0.7, 2) for row in rows}}


LIKELIHOODS = {
    "plain": lambda e: {},
    "no_constant": lambda e: {"constant": False},
    "exog": lambda e: {"exog": pd.DataFrame({"x": e.rng("exog").normal(size=e.rows)}, e.dates)},
    "volatility": _volatility,
    "holes": _holes,
}
"""The options of the likelihood that need no compiler."""


class Truth:
    """The economy's shocks, turned so that the zeros among ``kinds`` hold.

    Restrictions are read off it with room to spare, so that any of them can be combined.
    """

    def __init__(self, economy, kinds):
        self.economy, self.names, self.scale = economy, economy.names, economy.scale
        A, impact, shocks, _ = economy._plain
        n, self.row = economy.n, int(economy.rng("date").integers(economy.lags + 3, economy.rows))
        long_run = np.linalg.solve(np.eye(n) - A.sum(axis=0), impact)
        zeros = [[], []]
        zeros[0] += [impact[-1]] * ("zero" in kinds)
        zeros[0] += [np.linalg.inv(impact)[:, 1]] * ("zero_coefficient" in kinds)
        zeros[1] += [long_run[0]] * ("long_run_zero" in kinds)
        Q = np.empty((0, n))
        for j in range(n):
            basis = null_space(np.vstack([Q, *(zeros[j] if j < 2 else []), np.zeros(n)]))
            column = basis @ basis[j]
            Q = np.vstack([Q, column / np.linalg.norm(column)])
        paths = [impact @ Q.T]
        for _ in range(6):
            paths.append(sum(a @ past for a, past in zip(A, paths[::-1], strict=False)))
        self.paths, self.long_run, self.shocks = np.array(paths), long_run @ Q.T, shocks @ Q.T
        # The variables by the size of their impact response to each shock, largest first.
        self.ranked = np.argsort(-np.abs(self.paths[0]), axis=0).T

    def date(self, offset=0):
        return str(self.economy.dates[self.row + offset])

    def orient(self, j):
        i = self.ranked[j, 0]
        return sv.Sign(SHOCKS[j], self.names[i], _sign(self.paths[0, i, j]))

    def outside(self, loading, purpose):
        noise = self.economy.rng(purpose).standard_normal(len(self.shocks))
        return pd.Series(loading * self.shocks[:, 0] + noise, self.economy.dates, name=purpose)


def _sign(value):
    return "+" if value > 0 else "-"


def _signs(t):
    i = t.ranked[1, 0]
    return [sv.Sign("second", t.names[i], _sign(t.paths[:2, i, 1].sum()), 1, cumulative=True)]


def _long_run(t):
    i = np.abs(t.long_run[:, 0]).argmax()
    return [sv.Sign("first", t.names[i], _sign(t.long_run[i, 0]), "long_run")]


def _bound(t):
    i = t.ranked[0, 1]
    limits = (t.paths[0, i, 0] + np.array([-0.4, 0.4])) * t.scale[i]
    return [sv.Bound("first", t.names[i], *limits)]


def _elasticity(t):
    """Its denominator is not the variable that orients the shock, so it can take either sign."""
    top, bottom = t.ranked[0, :2]
    ratio = t.paths[0, top, 0] / t.paths[0, bottom, 0] * t.scale[top] / t.scale[bottom]
    return [sv.Elasticity("first", t.names[top], t.names[bottom], *sorted([ratio / 4, ratio * 4]))]


def _signed_elasticity(t):
    bottom, top = t.ranked[0, :2]
    ratio = t.paths[0, top, 0] / t.paths[0, bottom, 0] + np.array([-0.3, 0.3])
    limits = ratio * t.scale[top] / t.scale[bottom]
    return [sv.Elasticity("first", t.names[top], t.names[bottom], *limits)]


def _coefficient(t):
    weights = np.linalg.inv(t.paths[0])[0]
    sign = _sign(-weights[0] * weights[-1])
    return [sv.Coefficient("first", t.names[0], t.names[-1], sign)]


def _equation_sign(t):
    weights = np.linalg.inv(t.paths[0])[0]
    i = np.abs(weights).argmax()
    return [sv.EquationSign("first", t.names[i], _sign(weights[i]))]


def _ranking(t):
    per = np.abs(t.paths[0, :, :2]).min(axis=1).argmax()
    i = (per + 1) % len(t.names)
    first, second = t.paths[0, i, :2] / t.paths[0, per, :2]
    return [sv.Ranking(*SHOCKS[:: 1 if first > second else -1], t.names[i], t.names[per])]


def _swing(t):
    per, i = t.ranked[0, :2]
    upper = (np.ptp(np.r_[0, t.paths[:4, i, 0]]) + 0.3) * t.scale[i]
    size = abs(t.paths[0, per, 0]) * t.scale[per]
    return [sv.PeakToTrough("first", t.names[i], upper, (t.names[per], size), horizon=3)]


def _share(t):
    i, parts = t.ranked[0, 0], (t.paths[:3] ** 2).sum(axis=0)
    return [sv.VarianceShare("first", t.names[i], 0.6 * parts[i, 0] / parts[i].sum(), horizons=2)]


def _shock_sign(t):
    row = 5 + np.abs(t.shocks[5:, 0]).argmax()
    return [sv.ShockSign("first", str(t.economy.dates[row]), _sign(t.shocks[row, 0]))]


def _contribution(t):
    parts = np.abs(t.shocks * t.paths[0, t.ranked[0, 0]])
    row = 5 + (2 * parts[5:, 0] - parts[5:].sum(axis=1)).argmax()
    date = str(t.economy.dates[row])
    return [sv.Contribution("first", t.names[t.ranked[0, 0]], date, "overwhelming")]


def _window(t):
    i = t.ranked[1, 0]
    parts = np.abs(t.shocks[:-1] * t.paths[1, i] + t.shocks[1:] * t.paths[0, i])
    row = 5 + (parts[5:, 1] - np.delete(parts[5:], 1, axis=1).max(axis=1)).argmax()
    first, last = map(str, t.economy.dates[row : row + 2])
    return [sv.Contribution("second", t.names[i], first, "most_important", end=last)]


def _custom(t):
    name = t.names[t.ranked[0, 0]]
    floor = 0.5 * t.paths[0, t.ranked[0, 0], 0] ** 2 / (t.paths[0, t.ranked[0, 0]] ** 2).sum()

    def matters(c):
        return c.fevd(0).sel(horizon=0, variable=name, shock="first") > floor

    return [sv.Custom(matters, shocks="first")]


RESTRICTIONS = {
    "signs": _signs,
    "long_run": _long_run,
    "bound": _bound,
    "elasticity": _elasticity,
    "signed_elasticity": _signed_elasticity,
    "coefficient": _coefficient,
    "ranking": _ranking,
    "swing": _swing,
    "share": _share,
    "shock_sign": _shock_sign,
    "contribution": _contribution,
    "window": _window,
    "zero": lambda t: [sv.Zero("first", t.names[-1])],
    "zero_coefficient": lambda t: [sv.Coefficient("first", t.names[0], t.names[1], 0)],
    "long_run_zero": lambda t: [sv.Zero("second", t.names[0], "long_run")],
    "correlated": lambda t: [sv.Correlated("first", t.outside(1, "related"), above=0.3)],
    "unpredictable": lambda t: [sv.Unpredictable("first", t.outside(0, "unrelated"), 0.001)],
    "proxy": lambda t: [sv.Proxy("first", t.outside(2, "instrument"))],
    "custom": _custom,
    "equation_sign": _equation_sign,
    "predictable": lambda t: [sv.Predictable("first", t.outside(1, "telling"), 1e-4)],
}
"""Each kind of restriction, on the shocks in `SHOCKS`."""

ZEROS = ("zero", "zero_coefficient", "long_run_zero")
