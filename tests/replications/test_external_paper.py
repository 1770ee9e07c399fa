"""The figures of Fusari (2022), against an independent calculation on the same data."""

import numpy as np
import pytest

import pmsvar as sv
from models import external_constraints as paper
from tests.helpers import flat, identify, worth
from tests.replications.test_narrative_paper import INDEPENDENT_SIZE, assert_share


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


@pytest.mark.slow
def test_the_script(shared, tmp_path, capsys):
    paper.main(50, 4, tmp_path)
    assert capsys.readouterr().out.count("Table ") == 10
    assert len(list(tmp_path.glob("*.png"))) == 7
