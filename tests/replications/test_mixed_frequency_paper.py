import pytest

from models import nowcast

pytestmark = pytest.mark.slow


def test_the_fall_of_gdp_in_april_2020_is_that_of_chan(shared):
    april = nowcast.april_2020(shared / "us_mixed_frequency.csv", 500)
    lower, upper = april.quantile([0.05, 0.95]).values
    # His prior and vintage differ from ours, so each estimate need only lie in the other's band.
    assert lower < -8.0 < upper < 0
    assert -13.5 < april.mean() < -2.7
