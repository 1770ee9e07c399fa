"""The figures of Fusari (2022), against an independent calculation on the same data."""

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from models import external_bounds
from models import external_constraints as paper
from tests.helpers import flat, identify, worth
from tests.replications.test_narrative_paper import INDEPENDENT_SIZE, assert_share, assert_written


@pytest.fixture(scope="module")
def fit():
    return paper.reduced_form()


@pytest.fixture(scope="module")
def signs(fit):
    return identify(fit, paper.SR, 20_000)


def assert_medians(post, expected, size):
    values = flat(sv.structural_equation(post, "monetary", "fed_funds").contemporaneous)
    error = 3 * 0.5 * np.sqrt(1 / size + 1 / worth(post))
    low, high = np.quantile(values, [0.5 - error, 0.5 + error], axis=0)
    assert ((low - 0.005 < expected) & (expected < high + 0.005)).all()


def test_table_2(signs):
    assert_medians(signs, [-0.35, 1.90, 0.10, 0.09, 0.04], INDEPENDENT_SIZE)


@pytest.mark.parametrize(("quantile", "expected"), [(0.75, 0.09), (0.90, 0.13), (0.99, 0.20)])
def test_correlation_percentiles(shared, signs, quantile, expected):
    either_side = [
        sv.Correlated("monetary", paper.surprises("ff4"), expected + x) for x in (0.005, -0.005)
    ]
    fewer, more = sv.audit(signs, either_side).probability[:2]
    error = 3 * np.sqrt(quantile * (1 - quantile) * (1 / INDEPENDENT_SIZE + 1 / worth(signs)))
    assert fewer - error < 1 - quantile < more + error


def test_table_3(shared, fit):
    listed = [*paper.SR, paper.correlated(0.99), paper.greenbook(by="meeting")]
    # One sign draw in 300 passes, so the paper's 100,000 leave about 300.
    assert_medians(identify(fit, listed, 400), [0.21, 1.12, 0.02, 0.01, -0.02], 300)


@pytest.mark.parametrize(
    ("inflation", "by", "expected"),
    [("cpi", "meeting", 0.52), ("defl", "meeting", 0.74), ("cpi", "base_quarter", 0.27)],
)
def test_the_greenbook_f_test(shared, signs, inflation, by, expected):
    """The last value is the paper's own."""
    found = sv.audit(signs, paper.greenbook(inflation, by)).probability["all"]
    assert_share(found, expected, signs, 0.005)


@pytest.mark.parametrize(("dated_by", "expected"), [("greenbook_date", 0.38), ("date", 0.17)])
def test_the_dating_of_appendix_a1(shared, signs, dated_by, expected):
    """The shares are among the top decile of correlations, so they rest on a tenth of the draws."""
    listed = [paper.correlated(0.9), paper.greenbook_by_meeting(dated_by)]
    found = 10 * sv.audit(signs, listed).probability["all"]
    error = np.sqrt(expected * (1 - expected) * (1 / INDEPENDENT_SIZE + 10 / worth(signs)))
    assert abs(found - expected) < 3 * error + 0.005


def test_the_policy_rule_has_a_positive_sigma(fit):
    rule = sv.structural_equation(identify(fit, paper.TR, 200), "monetary", "fed_funds")
    assert (rule.sigma > 0).all()
    assert (rule.contemporaneous.sel(series=["gdp", "deflator"]) > 0).all()


def test_share_prices_are_averaged_by_month(tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text("DATE,INDEX\n1990-01-03,1\n1990-01-17,3\n1990-02-07,4\n1990-03-14,5\n")
    expected = pd.Series(100 * np.log([2, 4, 5]), pd.period_range("1990-01", "1990-03", freq="M"))
    pd.testing.assert_series_equal(paper.read_share_prices(file), expected, check_names=False)
    for rows, message in [
        ("1990-01-01,1\n1990-02-01,-1", "positive"),
        ("1990Q1,1\n1990Q2,2", "skips"),
    ]:
        file.write_text(f"DATE,INDEX\n{rows}\n")
        with pytest.raises(ValueError, match=message):
            paper.read_share_prices(file)


@pytest.mark.slow
def test_the_script(shared, tmp_path):
    sv.datasets.load("us_monthly").cpi.to_csv(prices := tmp_path / "prices.csv")
    paper.main(50, output := tmp_path / "output", prices)
    assert_written(output, "1 2 3 4 A1 A2 A3 A4 A5 A6 A7 A8 A9", "1 2 3 4 5 6 A1 A2")
    f_test = pd.read_csv(output / "table_4.csv", index_col=0)
    np.testing.assert_allclose(f_test.loc["rejection"] + f_test.loc["acceptance"], 100, atol=0.1)


@pytest.mark.slow
def test_the_script_of_bounds(shared, tmp_path):
    external_bounds.main(16, tmp_path)
    assert_written(tmp_path, "5 6 7", "")
