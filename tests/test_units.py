"""Results follow the units of the data, from fractions to dollars, with the same seed."""

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import MARKET, flat, identify, simulate
from tests.scenarios.helpers import forecast

UNITS = [(1e7, 1e-3, 1.0), (1e-3, 1e12, 1e-2), (1e-9, 1e-9, 1e-9)]


class Economy:
    def __init__(self, units):
        self.units = np.array(units)
        self.output, self.prices, _ = units
        self.fit = sv.sample(sv.var_model(simulate(120) * self.units, 2), 25, random_seed=1)
        self.post = identify(self.fit, MARKET, 100)
        self.paths = sv.Path("output", [self.output] * 2), sv.Path("prices", [self.prices] * 2)

    def future(self, *conditions, **options):
        found = forecast(self.post, 6, *conditions, **options)["predictions"]
        return np.r_[(found["y"].values / self.units).ravel(), found["kl"].values.ravel()]

    def restricted(self):
        more = [
            sv.Contribution("demand", "prices", "2003-01", "overwhelming"),
            sv.Elasticity("demand", "output", "prices", upper=2 * self.output / self.prices),
            sv.Bound("supply", "prices", upper=-0.2 * self.prices),
        ]
        impact = flat(identify(self.fit, MARKET + more, 50)["posterior"]["impact"])
        return impact / self.units[:, None]

    def bounds(self):
        options = {"horizon": 3, "draws": 6, "random_seed": 1, "progressbar": False}
        found = sv.robust_bounds(self.fit, MARKET[:1], shock="demand", variable="prices", **options)
        report = sv.robust_summary(found)
        return np.r_[report["means"] / self.prices, report["above"], report["below"]]

    def scenario(self):
        return self.future(*self.paths, driving=["demand", "supply"], uncertainty="unconditional")

    def given_covariance(self):
        deviations = np.repeat([self.output, self.prices], 2)
        covariance = (0.1 * np.eye(4) + 0.05) * np.outer(deviations, deviations)
        return self.future(*self.paths, uncertainty=covariance)

    def ranges(self):
        return self.future(sv.Range("prices", lower=1.5 * self.prices))

    def tilted(self):
        held = sv.Sum("output", 0)
        moments = [held, sv.Path("prices", [self.prices])]
        found = sv.tilt(forecast(self.post, 4, held), moments, random_seed=1)
        return found["predictions"]["y"].values / self.units


@pytest.fixture(scope="module")
def plain():
    return Economy((1.0, 1.0, 1.0))


@pytest.fixture(scope="module", params=UNITS, ids=str)
def scaled(request):
    return Economy(request.param)


@pytest.mark.parametrize(
    "output", ["restricted", "bounds", "scenario", "given_covariance", "ranges", "tilted"]
)
def test_units_do_not_matter(plain, scaled, output):
    expected = getattr(plain, output)()
    np.testing.assert_allclose(getattr(scaled, output)(), expected, rtol=1e-6, atol=1e-6)


def test_contradictions_are_found_in_any_units(scaled):
    values = np.array([0.1, 0.7, 1.3]) * scaled.prices
    path = sv.Path("prices", values)
    agreed = forecast(scaled.post, 3, path, sv.Average("prices", values.mean()))
    np.testing.assert_allclose(flat(agreed["predictions"]["y"])[0, :, 1], values)
    with pytest.raises(ValueError, match="Contradictory"):
        forecast(scaled.post, 3, path, sv.Average("prices", 1.01 * values.mean()))


def test_a_negative_variance_is_refused_in_any_units(scaled):
    variances = np.repeat([scaled.output**2, -(scaled.prices**2)], 2)
    with pytest.raises(ValueError, match="positive semi-definite"):
        scaled.future(*scaled.paths, uncertainty=np.diag(variances))


def test_a_variance_of_zero_may_carry_round_off(scaled):
    variances = np.repeat([scaled.output**2, -1e-17 * scaled.prices**2], 2)
    found = forecast(scaled.post, 2, *scaled.paths, uncertainty=np.diag(variances))
    y = flat(found["predictions"]["y"]) / scaled.units
    np.testing.assert_allclose(y[..., 1], 1)
    assert abs(y[..., 0].std() - 1) < 4 / np.sqrt(2 * y[..., 0].size)
