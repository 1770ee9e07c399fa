"""The figures of Antolín-Díaz and Rubio-Ramírez (2018).

The expected values come from an independent NumPy calculation on the same data. Its size is not
recorded; the tolerances take it to be worth 2,000 draws, and add our own error and the rounding.
"""

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from models import oil, volcker
from tests.helpers import AGREE, distance, estimate, flat, heavy_weights, identify, worth

INDEPENDENT_SIZE = 2000


def assert_share(found, expected, post, rounding):
    error = np.sqrt(expected * (1 - expected) * (1 / INDEPENDENT_SIZE + 1 / worth(post)))
    assert abs(found - expected) < 3 * error + rounding


@pytest.fixture(scope="module")
def monetary():
    return volcker.reduced_form()


@pytest.fixture(scope="module")
def signs(monetary):
    return identify(monetary, volcker.UHLIG, 20_000)


@pytest.mark.parametrize(
    ("restrictions", "expected"),
    [
        (sv.ShockSign("monetary", "1979-10", "-"), 0.121),
        (volcker.VOLCKER, 0.098),
        (volcker.TYPE_A, 0.223),
    ],
)
def test_shares_of_the_sign_draws(signs, restrictions, expected):
    assert_share(sv.audit(signs, restrictions).probability["all"], expected, signs, 0.0005)


def test_october_1979(monetary):
    post = identify(monetary, volcker.UHLIG + volcker.VOLCKER, 10_000)
    shock = sv.shocks(post, start="1979-10", end="1979-10").values
    parts = sv.historical_decomposition(post, "1979-10", "1979-10")
    effect = 100 * parts.sel(variable="fed_funds", shock="monetary").values
    for values, level, expected, rounding in [
        (shock, 0.025, 2.7, 0.05),
        (shock, 0.975, 4.3, 0.05),
        (effect, 0.16, 102, 0.5),
        (effect, 0.84, 139, 0.5),
    ]:
        error = 3 * np.sqrt(level * (1 - level) * (1 / INDEPENDENT_SIZE + 1 / worth(post)))
        low, high = np.quantile(values, [level - error, level + error])
        assert low - rounding < expected < high + rounding
    assert (sv.irf(post, 24).sel(variable="gdp", horizon=24) < 0).mean() > 0.8


@pytest.fixture(scope="module")
def baseline(shared):
    return identify(oil.reduced_form(), oil.BASELINE, 10_000)


def test_oil_table_2(baseline):
    table = oil.violations(baseline)
    for episode, column, expected, rounding in [
        ("Iranian revolution", "Restriction 1", 0.20, 0.005),
        ("Iraq war", "Restriction 1", 0.43, 0.005),
        ("Libyan civil war", "Restriction 1", 0.015, 0.0005),
        ("Iraq war", "Restriction 2", 0.20, 0.005),
        ("Iran-Iraq war", "Restriction 3", 0.46, 0.005),
        ("Gulf war", "Restriction 3", 0.91, 0.005),
        ("Any", "Any", 0.97, 0.005),
    ]:
        assert_share(table.loc[episode, column], expected, baseline, rounding)


def test_a_window_is_not_its_months(baseline):
    months = sv.Contribution(
        "aggregate_demand", oil.PRICE, ["1980-09", "1980-10"], "least_important"
    )
    assert_share(1 - sv.audit(baseline, months).probability["all"], 0.72, baseline, 0.005)


def test_both_readings_of_the_iranian_revolution(baseline):
    """Contributions are summed here from shocks and responses, not taken from a restriction."""
    shocks = flat(sv.shocks(baseline, start="1978-12", end="1979-01"))
    paths = flat(sv.irf(baseline, 1, variable=oil.PRODUCTION))[:, :, 0]
    window = np.abs((paths[:, ::-1] * shocks).sum(axis=1)).argmax(axis=1) > 0
    months = (np.abs(paths[:, :1] * shocks).argmax(axis=2) > 0).any(axis=1)
    wrong_sign = (shocks[:, :, 0] < 0).any(axis=1)
    for narrative, fails in [(oil.NARRATIVE, window), (oil.BY_MONTH, months)]:
        listed = [narrative[f"Restriction {k}"][oil.IRAN] for k in (1, 2)]
        found = 1 - sv.audit(baseline, listed).probability["all"]
        assert found == pytest.approx(np.mean(fails | wrong_sign))


def test_one_oil_rotation_in_47000_passes(baseline):
    odds = 1 / float(baseline["identification"]["acceptance_probability"])
    assert odds == pytest.approx(47_000, rel=3 * np.sqrt(1 / INDEPENDENT_SIZE + 1e-4) + 0.01)


def assert_written(folder, figures, tables):
    assert {file.stem for file in folder.glob("*.png")} == {f"figure_{k}" for k in figures.split()}
    expected = {"in_the_text", *(f"table_{k}" for k in tables.split())}
    assert {file.stem for file in folder.glob("*.csv")} == expected


@heavy_weights
def test_the_volcker_script_runs_offline(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PMSVAR_DATA", str(tmp_path))
    volcker.main(20, tmp_path)
    assert "Figure C.1 is left out. PMSVAR_DATA" in capsys.readouterr().out
    assert_written(tmp_path, "5 6 B1 B2 C2", "3")
    table = pd.read_csv(tmp_path / "table_3.csv", keep_default_na=False)
    assert list(table.monetary) == ["", "-", "-", "", "-", "+"]
    assert sv.restrictions_of(sv.load(tmp_path / "volcker.nc")) == volcker.UHLIG + volcker.VOLCKER


@pytest.mark.slow
def test_the_chronology_has_the_paper_s_residual_of_december_1988(shared):
    dates, values = volcker.chronology().axes[1].lines[0].get_data()
    assert pd.Series(values, dates)["1988-12-01"] == pytest.approx(0.44, abs=0.05)


@pytest.mark.slow
@heavy_weights
def test_the_oil_script(shared, tmp_path):
    oil.main(30, tmp_path)
    assert_written(tmp_path, "1 2 3 4 A1 A2", "1 2")
    assert sv.audit(sv.load(tmp_path / "oil.nc"), oil.ALL_EPISODES).probability["all"] == 1


@pytest.mark.parametrize("paper", ["volcker", "oil"])
def test_mcmc_agrees_with_accept_reject(paper, request):
    if paper == "oil":
        request.getfixturevalue("shared")
        fit, restrictions = oil.reduced_form(), oil.BASELINE + oil.GULF_TYPE_A
    else:
        fit, restrictions = volcker.reduced_form(), volcker.UHLIG + volcker.VOLCKER
    both = [identify(fit, restrictions, 500, method=method) for method in ("mcmc", "accept_reject")]
    responses = [
        estimate(flat(sv.irf(post, 24).sel(horizon=[0, 6, 24])), worth(post)) for post in both
    ]
    assert distance(*responses) < AGREE
