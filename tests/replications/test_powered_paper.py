from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pmsvar as sv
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
    found = paper.estimate(monthly, outcome, horizon, levels=0.95)
    for name, expected in {"conventional": conventional, "estimates": powered}.items():
        assert (
            np.ceil(2 * found[name]["lower"].item()) / 2,
            np.floor(2 * found[name]["upper"].item()) / 2,
        ) == expected


def test_a_second_minimum_is_flagged_and_a_wide_search_finds_it(monthly):
    with pytest.warns(UserWarning, match="second, lower minimum"):
        local = sv.innovation_powered(
            monthly, "unemployment", "fed_funds", "shock", horizons=30, lags=12
        )
    assert list(local["estimates"]["fragile"].values[0]) == [0, 1]
    wide = paper.estimate(monthly, "unemployment", 30, search="wide")["estimates"].sel(level=0.95)
    assert np.isinf(wide["length"].item())
    assert Literal(monthly, "unemployment", "fed_funds", "shock", 30, 12).statistic(1e4, 2) < 3.84


def test_the_scripts(shared, tmp_path):
    romer_shocks.main(tmp_path)
    paper.figures(tmp_path, [0, 24])
    assert len(list(tmp_path.glob("*.png"))) == 9


@pytest.mark.slow
def test_the_simulation_does_not_depend_on_the_executor():
    with ThreadPoolExecutor(2) as executor:
        assert paper.simulation(2, executor).equals(paper.simulation(2))


@pytest.mark.slow
def test_table_2():
    table = paper.simulation(1000, noisy=False)  # with noise there is no gain to find
    error = 4 * np.sqrt(0.06 * 0.94 / 1000)
    assert table["rejection_rate"].between(0.04 - error, 0.08 + error).all()
    errors = table["median_error"].unstack("method").query("horizon > 0")
    assert (errors["rate"] < 0.8 * errors["IV"]).all()
    assert (errors["output"] > 0.85 * errors["IV"]).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_pieces_stay_in_order_where_the_verdict_changes_near_infinity(monthly):
    sized = paper.taylor_residuals(monthly)[monthly["shock"].abs() > 0]
    found = paper.estimate(monthly.assign(shock=sized), "unemployment", range(0, 49, 2))[
        "estimates"
    ]
    assert not (found["piece_lower"] >= found["piece_upper"]).any()
    assert (
        ((found["piece_lower"] <= found["theta"]) & (found["theta"] <= found["piece_upper"]))
        .any("piece")
        .all()
    )
