import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from models import forward_guidance, guidance_history, stress_test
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


def test_the_surveys_revisions_have_one_factor(shared):
    figure, explained, correlation = forward_guidance.figure_g1()
    drawn = figure.axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, sv.datasets.load("spf_tbill").loc["1981Q4":"2019Q4"].surprise)
    assert explained > 0.9 and correlation > 0.99


def test_the_surprise_reveals_most_of_the_news():
    alone, both = (forward_guidance.recoverable_news(each)["recoverable"] for each in (False, True))
    assert alone.sel(shock="anticipated") < 0.5 < 0.9 < both.sel(shock="anticipated")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Under these zeros", "ignore:The scenario is over-determined")
@pytest.mark.parametrize(
    ("script", "figures"),
    [
        (forward_guidance, "1 2 3 4 6 G1 G2 J1 J2"),
        (guidance_history, "5 H1"),
        (stress_test, "7 8"),
    ],
)
def test_the_scripts_write_their_figures_with_feedback(script, figures, shared, tmp_path):
    script.main(400, 1024, tmp_path, feedback=True)
    assert {file.stem for file in tmp_path.glob("*.png")} == {
        f"figure_{k}" for k in figures.split()
    }
    assert pd.read_csv(tmp_path / "in_the_text.csv")["pmsvar"].notna().all()
    if script is forward_guidance:
        table = pd.read_csv(tmp_path / "table_2.csv").query("source == 'pmsvar'")
        unconditional, certain, dovish, target = table["plausibility"]
        assert unconditional == 0.5 < target < dovish < certain == 1
