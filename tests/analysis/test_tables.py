import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from tests.helpers import flat, identify, simulate

NAMES = ["PIB réel", "US$/€ & $x_1$ 5%", "=1+1"]
INDEXES = {
    "annual": pd.period_range("1940", periods=60, freq="Y"),
    "quarter ends": pd.DatetimeIndex(pd.date_range("1990-03-31", periods=60, freq="QE").values),
    "weekly": pd.period_range("2020-01-01", periods=60, freq="W-WED"),
    "integers": pd.RangeIndex(60),
}


def test_a_tidy_table_has_the_quantiles(post):
    table = sv.tidy(sv.irf(post, 3), prob=0.9)
    assert list(table)[:6] == ["horizon", "variable", "shock", "lower", "median", "upper"]
    assert list(table)[6:] == ["mcse_lower", "mcse_median", "mcse_upper"]
    row = table.query("horizon == 2 and variable == 'rate' and shock == 'supply'").iloc[0, 3:6]
    np.testing.assert_allclose(
        row.to_numpy(float), np.quantile(flat(sv.irf(post, 3))[:, 2, 2, 1], [0.05, 0.5, 0.95])
    )
    assert sv.tidy(post, prob=0.9).equals(table)
    assert len(sv.tidy(sv.irf(post, 3).sel(variable="rate", shock="supply", horizon=1))) == 1


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_calendar_and_any_names_go_through_everything(index, tmp_path):
    data = simulate(60).set_axis(index).set_axis(NAMES, axis=1)
    y, p, r = NAMES
    shock, quiet = "choc $/é", {"random_seed": 1, "progressbar": False}

    def reloaded(result):
        return sv.load(sv.save(result, tmp_path / "result.nc"))

    fit = reloaded(sv.sample(sv.var_model(data, 1), 20, random_seed=1))
    signs = [sv.Sign(shock, [y, p], "+"), sv.ShockSign(shock, index[20], "+")]
    post = reloaded(identify(fit, [*signs, sv.Correlated(shock, data[y].diff())], 20))
    future = reloaded(sv.forecast(post, 2, conditions=sv.Path(p, [1.0]), tune=1, **quiet))
    past = sv.forecast(
        post, 2, conditions=sv.Path(p, data[p].iloc[31:33]), origin=index[30], **quiet
    )
    bounds = reloaded(
        sv.robust_bounds(fit, signs, shock=shock, variable=p, horizon=1, draws=5, **quiet)
    )
    projection = reloaded(sv.local_projection(data, y, p, r, horizons=[0, 1], lags=1))
    drawn = reloaded(sv.shock_projection(post, data, horizons=[0, 1], shock_lags=1))
    arrays = [
        sv.shocks(post),
        sv.historical_decomposition(post),
        sv.structural_equation(post, shock, p),
    ]
    for each in (fit, post, future, bounds, projection, drawn, *arrays):
        assert len(sv.tidy(each))
    for each in (fit, post, future, bounds, projection, drawn):
        assert p in str(sv.summary(each))
    for figure in (
        sv.plot_irf(post, 2, variable=p),
        sv.plot_counterfactual(post, shock, variable=p),
        sv.plot_forecast({"a$b$": future, "past": past}, variable=p),
        sv.plot_robust_bounds(bounds),
        sv.plot_projection(projection),
        sv.plot_shock_projection(drawn),
    ):
        figure.canvas.draw()
        titles = [figure.get_suptitle(), *(ax.get_title() for ax in figure.axes)]
        assert any(p.replace("$", r"\$") in title for title in titles)


def test_tables_give_the_monte_carlo_errors_of_independent_draws(fit):
    """The error of a normal median is 1.253 standard deviations over the root of the draws."""
    table = sv.tidy(fit)
    expected = np.sqrt(np.pi / 2 / 4000) * flat(fit["posterior"]["B"]).std(axis=0).ravel()
    ratios = table["mcse_median"] / expected
    # Each error spans 63 order statistics, and so is itself right to one in the root of that.
    assert abs(ratios.mean() - 1) < 4 / np.sqrt(63 * 21)
    for band in ("equal_tailed", "hdi"):
        assert (sv.summary(fit, band=band).table.filter(like="mcse") > 0).all(axis=None)


def test_arguments_without_an_effect_say_so(data, fit, post, tmp_path):
    target = {"shock": "a", "variable": "rate", "horizon": 1, "draws": 4, "progressbar": False}
    with pytest.warns(UserWarning, match="cores has no effect without an executor"):
        bounds = sv.robust_bounds(fit, sv.Sign("a", "output", "+"), **target, cores=2)
    projection = sv.local_projection(data, "output", "rate", horizons=[0], lags=1)
    for function in (sv.tidy, sv.summary):
        with pytest.warns(UserWarning, match="band has no effect on robust bounds"):
            function(bounds, band="hdi")
        with pytest.warns(UserWarning, match="pass levels="):
            function(projection, prob=0.9)
    with pytest.warns(UserWarning, match="scale_by has no effect"):
        sv.irf(post, 1, scale_by="median")
    with pytest.warns(UserWarning, match="digits has no effect"):
        sv.write_table(post, tmp_path / "table.csv", digits=2)


def test_tidy_takes_events_and_refuses_stacked_draws(post):
    rises = sv.irf(post, 0).sel(variable="output") > 0
    assert sv.tidy(rises)["median"].tolist() == [1, 1]
    with pytest.raises(ValueError, match="stacked"):
        sv.tidy(rises.stack(sample=["chain", "draw"]))
