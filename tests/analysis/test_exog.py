import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from tests.helpers import MARKET, flat, identify, simulate

START, ROW = "2003-01", 36
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def inputs():
    data = simulate()
    exog = pd.DataFrame(np.random.default_rng(5).normal(1, 1, (80, 2)), data.index, ["oil", "tax"])
    return data + np.outer(exog["oil"], [-2, 1, 0.5]), exog


@pytest.fixture(scope="module")
def fit(inputs):
    return sv.sample(sv.var_model(inputs[0], 2, exog=inputs[1]), 10, random_seed=1)


@pytest.fixture(scope="module")
def post(fit):
    return identify(fit, MARKET, 20)


def replay(idata, inputs, oil):
    """Run the first draw's equations from START on, with its own errors and other oil prices."""
    B, (data, exog) = flat(idata["posterior"]["B"])[0], (each.to_numpy() for each in inputs)
    y = data.copy()
    for t in range(ROW, len(y)):
        error = data[t] - np.r_[data[t - 1], data[t - 2], 1, exog[t]] @ B
        y[t] = np.r_[y[t - 1], y[t - 2], 1, oil[t], exog[t, 1]] @ B + error
    return y[ROW:]


@pytest.mark.parametrize("which", ["fit", "post"])
def test_against_simulation(which, inputs, request):
    idata, oil, actual = request.getfixturevalue(which), inputs[1]["oil"].values, inputs[0][ROW:]
    pulse = replay(idata, inputs, oil + (np.arange(80) == ROW)) - actual
    np.testing.assert_allclose(sv.irf(idata, 43, shock="oil")[0, 0, ..., 0], pulse, atol=1e-10)
    step = replay(idata, inputs, oil + 1) - actual
    summed = sv.irf(idata, 43, shock="oil", cumulative=True)
    np.testing.assert_allclose(summed[0, 0, ..., 0], step, atol=1e-10)
    without = replay(idata, inputs, 0 * oil)
    np.testing.assert_allclose(sv.counterfactual(idata, "oil", START)[0, 0], without, atol=1e-10)
    parts = sv.historical_decomposition(idata, START, exog="oil")[0, 0]
    np.testing.assert_allclose(parts.sel(shock="oil"), actual - without, atol=1e-10)
    np.testing.assert_allclose(parts.sum("shock"), actual, atol=1e-10)


def test_shocks_and_exog_in_one_list(post):
    names = ["tax", "supply", "oil", "demand"]
    mixed = sv.irf(post, 4, shock=names)
    assert list(mixed.shock.values) == names and "one unit of tax, oil" in mixed.shock_size
    for name in names:
        np.testing.assert_allclose(mixed.sel(shock=[name]), sv.irf(post, 4, shock=name))
    assert list(sv.irf(post, 4).shock.values) == ["demand", "supply"]


def test_entries_leave_only_the_baseline(post):
    plain, parts = (sv.historical_decomposition(post, START, exog=each) for each in (None, True))
    shocks, rest = ["demand", "supply", "unidentified"], ["oil", "tax", "baseline"]
    assert list(parts.shock.values) == shocks + rest
    np.testing.assert_allclose(parts.sel(shock=shocks), plain.drop_sel(shock="baseline"))
    np.testing.assert_allclose(parts.sel(shock=rest).sum("shock"), plain.sel(shock="baseline"))
    named = sv.historical_decomposition(post, START, shock=rest[::-1])
    np.testing.assert_allclose(named, parts.sel(shock=rest[::-1]))
    alone = sv.historical_decomposition(post, START, shock="baseline", exog=True)
    np.testing.assert_allclose(alone, parts.sel(shock=["baseline"]))
    left = parts.drop_sel(shock=["tax", "demand"]).sum("shock")
    np.testing.assert_allclose(sv.counterfactual(post, ["tax", "demand"], START), left)


def test_sizes(inputs):
    data, exog = inputs
    model = sv.var_model(data, 1, exog=exog * 1e12, volatility={START: 3})
    post = identify(sv.sample(model, 10, random_seed=1), MARKET, 10)
    plain = sv.irf(post, 3, shock=["oil", "demand"])
    dated = sv.irf(post, 3, shock=["oil", "demand"], date=START)
    np.testing.assert_allclose(dated, plain * [1, 3])
    scaled = sv.irf(post, 3, shock=["oil", "demand"], scale_to=("output", 2))
    np.testing.assert_allclose(scaled, 2 * plain.values / plain.values[:, :, :1, :1])
    with pytest.warns(UserWarning, match="date has no effect on responses to exog"):
        sv.irf(post, 3, shock="oil", date=START)


def test_a_name_that_is_both_stays_the_shock(fit):
    post = identify(fit, sv.Sign("oil", "prices", "+"), 10)
    default = sv.irf(post, 2)
    sv.plot_irf(post, 2, variable="rate")  # calls that name nothing do not warn
    sv.historical_decomposition(post)
    with pytest.warns(UserWarning, match="both a shock and an exog variable"):
        np.testing.assert_array_equal(sv.irf(post, 2, shock="oil"), default)
    np.testing.assert_array_equal(default[:, :, 0, :, 0], post["posterior"]["impact"][..., 0])
    with pytest.raises(ValueError, match="Rename the shock"):
        sv.historical_decomposition(post, exog="oil")


def test_figures(fit, post):
    figure = sv.plot_irf({"fit": fit, "post": post}, 4, shock=["demand", "oil"], variable="rate")
    assert [ax.get_title() for ax in figure.axes] == [
        "demand shock\nrate",
        "oil impulse (exog)\nrate",
    ]
    expected = sv.bands(sv.irf(fit, 4, shock="oil").sel(shock="oil", variable="rate"))["median"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected)
    figure = sv.plot_historical_decomposition(
        post, "2006-01", variable="rate", exog="oil", labels={"oil": "Oil"}
    )
    entries = {text.get_text() for text in figure.legends[0].get_texts()}
    assert entries == {"demand", "supply", "Oil", "unidentified", "data less baseline"}
    figure = sv.plot_counterfactual(post, ["oil", "demand"], START, variable="rate")
    assert figure.get_suptitle() == "Without demand shocks and with oil at zero"


def test_bad_input(fit, post, data):
    for idata in (fit, post):
        for function in (sv.fevd, sv.plot_fevd):
            with pytest.raises(ValueError, match="takes its path as known"):
                function(idata, 4, shock="oil")
    for shock in (None, "demand", ["oil", "demand"], "oill"):
        with pytest.raises(ValueError, match=r"reduced-form fit.*'oil', 'tax'"):
            sv.irf(fit, 4, shock=shock)
    for function in (sv.historical_decomposition, sv.plot_historical_decomposition, sv.plot_irf):
        with pytest.raises(ValueError, match="reduced-form fit"):
            function(fit)
    for name in ("const", "L1.output", "oill"):
        with pytest.raises(ValueError, match=f"Unknown shock '{name}'"):
            sv.irf(post, 4, shock=name)
    with pytest.raises(ValueError, match="Unknown exog 'demand'"):
        sv.historical_decomposition(post, exog="demand")
    with pytest.warns(UserWarning, match="exog has no effect"):
        sv.historical_decomposition(post, shock="demand", exog="oil")
    with pytest.raises(ValueError, match="has no exog variables"):
        sv.historical_decomposition(sv.sample(sv.var_model(data, 1), 2), exog=True)
