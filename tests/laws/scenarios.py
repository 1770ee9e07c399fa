"""Scenarios for a random economy, and a check of their draws that shares no code with the solver.

A new option of `forecast` joins the laws through an entry in `OPTIONS`.
"""

import numpy as np
import pandas as pd

import pmsvar as sv
from tests.helpers import flat
from tests.scenario_reference import stacked

H = 4


class Story:
    """Conditions about an economy's future, in its units and at its dates.

    The paths lie about one standard deviation from the data's mean.
    """

    def __init__(self, economy):
        self.economy, rng = economy, economy.rng("story")
        self.held, self.other, self.third = rng.permutation(economy.names)[:3].tolist()
        self.unit = dict(zip(economy.names, economy.scale, strict=True))
        self.dates = [str(economy.dates[-1] + step) for step in range(1, H + 1)]
        self.steps, self.sizes = rng.permutation(H)[:2], rng.uniform(-1, 1, 4)

    def level(self, name, k):
        values = self.economy.data[name]
        return values.mean() + self.sizes[k] * values.std()

    def path(self):
        values = {self.dates[step]: self.level(self.held, k) for k, step in enumerate(self.steps)}
        return sv.Path(self.held, values)

    def average(self):
        return sv.Average(self.other, self.level(self.other, 2), self.dates[1], self.dates[3])

    def spread(self):
        names = self.other, self.third
        weights = {
            (v, self.dates[3]): s / self.unit[v] for v, s in zip(names, (1, -1), strict=True)
        }
        return sv.Combination(weights, 0.5)

    def floor(self):
        return sv.Range(self.third, lower=self.level(self.third, 3), end=self.dates[2])

    def shocks(self):
        return sv.ShockPath("first", {self.dates[1]: 2.5, self.dates[0]: -2.0})

    def covariance(self):
        return np.array([[1.0, 0.3], [0.3, 0.25]]) * self.unit[self.held] ** 2


# Each is added to the path. Conditions are in a list.
OPTIONS = {
    "exact": lambda s: ([], {}),
    "sums": lambda s: ([s.average(), s.spread()], {}),
    "floor": lambda s: ([s.floor()], {}),
    "shocks": lambda s: ([s.shocks()], {}),
    "driving": lambda s: ([], {"non_driving": "first"}),
    "background": lambda s: ([], {"non_driving": "first", "background": "zero"}),
    "mean_only": lambda s: ([], {"uncertainty": "mean_only"}),
    "unconditional": lambda s: ([], {"uncertainty": "unconditional"}),
    "covariance": lambda s: ([], {"uncertainty": s.covariance()}),
    "volatility": lambda s: ([], {"volatility": {s.dates[1]: 3.0}}),
    "last": lambda s: ([], {"volatility": "last"}),
    "kalman": lambda s: ([], {"solver": "kalman"}),
    "feedback": lambda s: ([], {"feedback": True, "draws": 4, "chains": 2, "tune": 1}),
}


CHANGING = {
    "common": lambda e: {"volatility": sv.CommonVolatility()},
    "by_shock": lambda e: {"volatility": sv.ShockVolatility()},
    "regimes": lambda e: {"volatility": sv.Regimes(str(e.dates[e.rows // 2]))},
    "independent_t": lambda e: {"errors": sv.StudentT(by_shock=True)},
    "common_t": lambda e: {"volatility": sv.CommonVolatility(), "errors": sv.StudentT(6)},
    "by_shock_independent_t": lambda e: {
        "volatility": sv.ShockVolatility(),
        "errors": sv.StudentT(6, by_shock=True),
    },
}
"""The models with changing volatility or tails by shock, as further arguments of `var_model`."""


def scenario(economy, *names):
    """Combine options into the arguments of `forecast`."""
    story = Story(economy)
    conditions, options = [story.path()], {}
    for name in names:
        more, own = OPTIONS[name](story)
        conditions, options = conditions + more, options | own
    if not isinstance(options.get("uncertainty", ""), str):
        sizes = {
            sv.Average: [story.unit[story.other]],
            sv.Combination: [1.0],
            sv.ShockPath: [1.0, 1.0],
        }
        rest = [size**2 for each in conditions for size in sizes.get(type(each), [])]
        matrix = np.diag([0.0, 0.0, *rest])
        matrix[:2, :2] = options["uncertainty"]
        options["uncertainty"] = matrix
    return {"conditions": conditions} | options


def run(post, horizon=H, **arguments):
    defaults = {"feedback": False, "random_seed": 1, "progressbar": False, "cores": 1}
    return sv.forecast(post, horizon, **defaults | arguments)


def by_date(found, name="y"):
    """The draws (draw, date, column), as a function of a column's name and a date."""
    array = found["predictions"][name]
    dates = pd.PeriodIndex(array["time"].values, freq="M").astype(str).tolist()
    columns, values = array[array.dims[-1]].values.tolist(), flat(array)
    return lambda column, date: values[:, dates.index(date), columns.index(column)]


def dense(found, draw, exog=0.0, scale=None):
    """Give b and M' for one draw of a result, after that draw's own completed data."""
    posterior, lags = found["posterior"], int(found["constant_data"]["lags"].item())
    B, impact = (flat(posterior[name])[draw] for name in ("B", "impact"))
    data = (
        flat(sv.imputed(found))[draw] if "y_missing" in posterior else found["observed_data"]["y"]
    )
    others = posterior["regressor"].values[lags * len(impact) :]
    extra = np.tile([1.0 if name == "const" else exog for name in others], (H, 1))
    return stacked(B, impact, np.asarray(data)[-lags:], H, extra, scale)


def future_scale(found, volatility, dates):
    """Give the last draw's scale at each step, and check any that the forecast reports."""
    known, reported = found["constant_data"].get("error_scale"), None
    last = 1 if known is None else float(known[-1])
    for name in {"error_scale", "shock_scale"} & set(found["posterior"].data_vars):
        last = flat(found["posterior"][name])[-1, -1]
        reported = flat(found["predictions"][name])[-1] if name in found["predictions"] else None
    scale = [last if "volatility_regime" in found["constant_data"] else 1] * H
    scale = scale if reported is None else reported
    if volatility == "last":
        scale = [last] * H
    elif isinstance(volatility, dict):
        scale = [volatility.get(date, own) for date, own in zip(dates, scale, strict=True)]
    for own, wanted in zip(() if reported is None else reported, scale, strict=False):
        np.testing.assert_allclose(own, wanted)
    return scale


def assert_holds(economy, found, arguments):
    """Check the conditions in the draws, and that the reported shocks give the reported paths."""
    y, shocks, dates = by_date(found), by_date(found, "shocks"), Story(economy).dates
    unit = Story(economy).unit
    assert np.isfinite(found["predictions"]["y"]).all()
    exact = "uncertainty" not in arguments
    for each in arguments["conditions"]:
        if isinstance(each, sv.Range):
            least = min(y(each.variable, date).min() for date in dates if date <= each.end)
            assert least >= each.lower - 1e-8 * unit[each.variable]
        elif exact and isinstance(each, sv.ShockPath):
            for date, value in each.values.items():
                np.testing.assert_allclose(shocks(each.shock, date), value, atol=1e-8)
        elif exact and isinstance(each, sv.Path):
            for date, value in each.values.items():
                np.testing.assert_allclose(y(each.variable, date), value)
        elif exact and isinstance(each, sv.Average):
            window = [y(each.variable, date) for date in dates if each.start <= date <= each.end]
            np.testing.assert_allclose(np.mean(window, axis=0), each.value)
        elif exact:
            np.testing.assert_allclose(
                sum(w * y(*at) for at, w in each.weights.items()), each.value
            )
    if arguments.get("background") == "zero":
        assert not shocks("first", dates[3]).any()

    scale = future_scale(found, arguments.get("volatility", {}), dates)
    b, Mt = dense(found, -1, arguments.get("exog", {}).get("x"), scale)
    drawn = [flat(found["predictions"][name])[-1] for name in ("y", "shocks")]
    gaps = (b + Mt @ drawn[1].ravel()).reshape(H, -1) - drawn[0]
    assert np.abs(gaps / [unit[name] for name in economy.columns]).max() < 1e-7
