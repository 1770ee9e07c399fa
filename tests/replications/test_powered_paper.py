from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from benchmarks import powered_size
from models import innovation_powered as paper
from models import romer_shocks
from tests.powered_reference import Literal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:models")


@pytest.fixture(scope="module")
def monthly(shared):
    return paper.monthly_data()


def test_the_counts(monthly):
    assert (monthly["shock"].notna().sum(), monthly["shock"].isna().sum()) == (156, 593)


@pytest.mark.parametrize(
    ("outcome", "horizon", "conventional", "powered"),
    [
        ("unemployment", 30, (0.5, 8), (0.5, 5)),
        ("inflation", 48, (-12, -0.5), (-3.5, 1)),
        ("inflation", 24, (-6, 7), (-5, 11.5)),
    ],
)
def test_sets_equal_an_independent_search_on_a_grid_of_halves(
    monthly, outcome, horizon, conventional, powered
):
    found = paper.estimate(monthly, outcome, horizon, levels=0.95, statistic="null_variance")
    for name, expected in {"conventional": conventional, "estimates": powered}.items():
        assert (
            np.ceil(2 * found[name]["lower"].item()) / 2,
            np.floor(2 * found[name]["upper"].item()) / 2,
        ) == expected


def test_a_second_minimum_is_flagged_and_a_wide_search_finds_it(monthly):
    with pytest.warns(UserWarning, match="second, lower minimum"):
        local = sv.innovation_powered(
            monthly, "unemployment", "fed_funds", "shock", horizons=30, lags=12, search="local"
        )
    assert list(local["estimates"]["fragile"].values[0]) == [0, 1]
    wide = paper.estimate(monthly, "unemployment", 30, search="wide")["estimates"].sel(level=0.95)
    assert np.isinf(wide["length"].item())
    assert Literal(monthly, "unemployment", "fed_funds", "shock", 30, 12).statistic(1e4, 2) < 3.84


def test_the_default_shortens_the_unemployment_sets_as_in_figure_1(monthly):
    found = paper.estimate(monthly, "unemployment", range(0, 49, 4))["estimates"]
    assert (found["kind"] == "interval").all()
    assert (found["length_ratio"].sel(level=0.95) < 1).all()
    lower = found["lower"].sel(horizon=32, level=0.95).item()
    literal = Literal(monthly, "unemployment", "fed_funds", "shock", 32, 12)
    assert lower > 0
    assert literal.statistic(lower, reading="plug_in") == pytest.approx(3.841459)


def test_the_scripts(shared, tmp_path):
    romer_shocks.main(tmp_path / "romer")
    paper.figures(tmp_path, [0, 24])
    for folder, count in [(tmp_path / "romer", 2), (tmp_path, 3)]:
        names = {file.name for file in folder.glob("*.png")}
        assert names == {f"figure_{k + 1}.png" for k in range(count)}
    assert paper.table_1().to_numpy().tolist() == [[852, 842, 99]]


@pytest.mark.filterwarnings("ignore:At the horizons:UserWarning")
@pytest.mark.filterwarnings("ignore:The sample is short:UserWarning")
@pytest.mark.parametrize("is_monthly", [False, True])
def test_the_batches_of_table_2_equal_the_public_function(is_monthly):
    design, records, runs = paper.Design(is_monthly), [(False, 0.3), (True, 4)], range(3, 5)
    rows, (series, draws) = paper.replicate(design, records, runs).sort_index(), design.draw(runs)
    options = {"lags": "aic", "controls": "inflation", "levels": 0.95, "small_sample": False}
    outcome, truth = design.names[0], design.truth[:, None]
    for k, record in enumerate(records):
        data = pd.DataFrame(series[k], columns=design.names)
        arguments = data.assign(z=paper.narrative(draws[k], *record)), outcome, "fed_funds", "z"
        rate, output = (
            sv.innovation_powered(*arguments, horizons=design.horizons, innovations=v, **options)
            for v in ("fed_funds", outcome)
        )
        for method, own in [
            ("conventional", rate["conventional"]),
            ("powered by rate", rate["estimates"]),
            ("powered by output", output["estimates"]),
        ]:
            own = own.sel(level=0.95)
            inside = (own["piece_lower"] <= truth) & (truth <= own["piece_upper"])
            expected = np.c_[own["theta"] - design.truth, ~inside.any("piece"), own["length"]]
            np.testing.assert_allclose(rows.loc[k, method, :, runs[k]], expected, rtol=1e-6)


@pytest.mark.slow
def test_the_simulation_does_not_depend_on_the_executor():
    with ThreadPoolExecutor(2) as executor:
        assert paper.simulation(2, executor).equals(paper.simulation(2))


@pytest.mark.slow
def test_table_2():
    runs = 2000
    table = paper.simulation(runs).loc["quarterly", "stated noise"].query("horizon > 0")
    # The paper's quarterly rejection rates run from 3.9% to 7.6%.
    error = 4 * np.sqrt(0.06 * 0.94 / runs)
    assert table["rejection_rate"].between(0.039 - error, 0.076 + error).all()
    for measure in ("median_absolute_error", "median_length"):
        own = table[measure].unstack("method")
        assert (own["powered by rate"] < 0.8 * own["conventional"]).all()
        assert (own["powered by output"] > 0.85 * own["conventional"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:benchmarks")
@pytest.mark.parametrize("design", [name for name in powered_size.DESIGNS if "outcome" not in name])
def test_the_default_rejects_no_more_often_than_the_papers_test(design):
    runs = 600
    rejected = powered_size.study(design, runs, ["plug_in"]).loc["plug_in", "rejected"]
    error = 3 * np.sqrt(0.06 * 0.94 / runs)
    assert 0.039 - error < rejected < 0.076 + error


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_pieces_stay_in_order_where_the_verdict_changes_near_infinity(monthly):
    sized = paper.taylor_residuals(monthly)[monthly["shock"].abs() > 0]
    found = paper.estimate(
        monthly.assign(shock=sized), "unemployment", range(0, 49, 2), search="local"
    )["estimates"]
    assert not (found["piece_lower"] >= found["piece_upper"]).any()
    assert (
        ((found["piece_lower"] <= found["theta"]) & (found["theta"] <= found["piece_upper"]))
        .any("piece")
        .all()
    )
