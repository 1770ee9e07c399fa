import pytest

import pmsvar as sv
from models import forward_guidance, stress_test
from tests.helpers import identify


def test_a_financial_recession_hurts_bank_returns_more(shared):
    post = identify(stress_test.reduced_form(), stress_test.FINANCIAL, 200)
    with pytest.warns(UserWarning, match="over-determined"):
        both = stress_test.recessions(post, feedback=False, progressbar=False)
    table = sv.risk_table(both, at_risk={"returns": stress_test.bank_returns}, quantile=0.5)
    assert table.loc["Financial", "returns"] < table.loc["Non-financial", "returns"] - 2
    assert table.loc["Financial", "plausibility"] > table.loc["Non-financial", "plausibility"]


@pytest.mark.slow
def test_a_dovish_path_lowers_inflation_as_a_forecast_and_raises_it_as_policy(shared):
    post = identify(
        forward_guidance.reduced_form(), forward_guidance.restrictions(), 400, stable=True
    )
    assert sv.audit(post, forward_guidance.restrictions()).probability["all"] == 1
    shifts = forward_guidance.directions(forward_guidance.scenarios(post, feedback=False))
    assert shifts["Conditional forecast"]["inflation"] < 0 < shifts["Odyssean"]["inflation"]
    assert shifts["Delphic"]["gdp"] < 0 < shifts["Odyssean"]["gdp"]
