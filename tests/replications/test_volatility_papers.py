import arviz as az
import numpy as np
import pytest

import pmsvar as sv
from models import volatility
from tests.helpers import group

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The data do not clearly")]


def test_variance_ratios_after_1979_are_those_of_two_free_covariances(shared):
    pytest.importorskip("rdata")
    table = volatility.variance_ratios(2000)
    # A ratio's posterior deviation is 25%, and the weights leave several hundred effective draws.
    np.testing.assert_allclose(table.iloc[2], [0.19, 0.40, 1.13], rtol=0.06)


def test_the_common_scale_is_least_in_2018_and_largest_in_2020(shared):
    scale = volatility.common_scale(shared / "chan_sv_macro5.csv", 500)
    assert (str(scale.idxmin()), str(scale.idxmax())) == ("2018Q2", "2020Q2")


@pytest.mark.parametrize("kind", [sv.CommonVolatility, sv.ShockVolatility])
@pytest.mark.parametrize("prior", [sv.Flat(), sv.Minnesota(own_lag_mean=[0, 0, 1, 1, 1])], ids=repr)
def test_default_chains_agree_on_data_with_2020(shared, kind, prior):
    model = sv.var_model(
        sv.read_table(shared / "chan_sv_macro5.csv"), 4, prior=prior, volatility=kind()
    )
    r_hats = az.rhat(group(sv.sample(model, random_seed=1, progressbar=False), "posterior"))
    assert max(float(each.max()) for each in r_hats.values()) < 1.01


def test_2020_triples_the_bands_of_constant_variances_and_not_those_of_changing_ones():
    widths = volatility.what_2020_does(volatility.monthly_fits(80))["68% band, one month ahead"]
    assert widths["Constant"] > 2.5 * widths["Constant, to 2019"]
    assert (widths.iloc[2:] < 1.25 * widths["Constant, to 2019"]).all()
