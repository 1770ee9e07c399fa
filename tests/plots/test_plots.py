import io

import matplotlib.dates as mdates
import numpy as np
import pytest

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import MARKET, identify


@pytest.fixture
def both(fit, post):
    return {"one shock": identify(fit, MARKET[:1], 100), "two shocks": post}


def line(ax, name):
    return next(each for each in ax.lines if each.get_label() == name).get_ydata()


def median(array, **where):
    return array.sel(where).median(("chain", "draw"))


@pytest.mark.parametrize(("plot", "compute"), [(sv.plot_irf, sv.irf), (sv.plot_fevd, sv.fevd)])
def test_overlaid_panels_show_their_own_medians_and_bands(both, post, plot, compute):
    figure = plot(both, horizon=8, labels={"prices": "CPI"})
    assert [text.get_text() for text in figure.legends[0].texts] == list(both)
    assert set(groups_of(post)).isdisjoint({"irf", "fevd"})
    ax, array = figure.axes[3], compute(post, 8).sel(variable="prices", shock="supply")
    assert ax.get_title() == "supply shock\nCPI"
    np.testing.assert_allclose(line(ax, "two shocks"), median(array))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float(array.quantile(0.84, ("chain", "draw")).max()))


def test_stacked_bars_add_up_to_the_line(post):
    ax = sv.plot_historical_decomposition(post, "2003-01", "2003-12", variable="rate").axes[0]
    total = np.sum([bars.datavalues for bars in ax.containers], axis=0)
    np.testing.assert_allclose(total, line(ax, "unexpected change"))


def test_decomposition_bands_and_counterfactuals(both, post):
    ax = sv.plot_historical_decomposition(both, "2003-01", variable="rate").axes[1]
    parts = sv.historical_decomposition(post, "2003-01")
    np.testing.assert_allclose(
        line(ax, "two shocks"), median(parts, variable="rate", shock="supply")
    )
    ax = sv.plot_counterfactual(both, "demand", "2003-01", band="hdi", prob=[0.5, 0.9]).axes[2]
    expected = median(sv.counterfactual(post, "demand", "2003-01"), variable="rate")
    np.testing.assert_allclose(line(ax, "two shocks"), expected)


def test_shock_figures(both, post):
    ax = sv.plot_shock_distribution(post, "demand", "2003-05").axes[0]
    values, x = sv.shocks(post).sel(shock="demand", time="2003-05"), ax.patches[0].get_xy()[:, 0]
    assert (x.min(), x.max()) == pytest.approx((float(values.min()), float(values.max())))
    marks = [each for each in sv.plot_shocks(both).axes[0].lines if each.get_linestyle() == ":"]
    assert [mdates.num2date(m.get_xydata()[0, 0]).strftime("%Y-%m") for m in marks] == ["2003-05"]
    assert (
        sv.plot_shocks(post, events={"2002-01": "strike"}).axes[0].texts[0].get_text() == "strike"
    )


def test_names_are_not_read_as_mathematics(data):
    fit = sv.sample(sv.var_model(data.rename(columns={"rate": "US$_^ per A$"}), 1), 5)
    figure = sv.plot_irf(identify(fit, sv.Recursive(), 20), 0)
    figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes) == 9


def test_bad_requests(both, post):
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        sv.plot_irf(post, variable="rates")
    with pytest.raises(TypeError, match="name them"):
        sv.plot_irf([post, post])
    with pytest.raises(ValueError, match="Only one result"):
        sv.plot_historical_decomposition(both, kind="stacked")


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (sv.plot_irf, {"labels": {"rate": "Rate", "price": "CPI"}}, "labels for 'price' are not"),
        (sv.plot_irf, {"scale_by": "median"}, "without scale_to"),
        (sv.plot_historical_decomposition, {"prob": 0.9}, "no effect on stacked"),
        (sv.plot_shocks, {"start": "2003-01", "events": ["2002-01"]}, "2002-01 are not marked"),
    ],
)
def test_arguments_without_effect_warn(post, plot, options, message):
    with pytest.warns(UserWarning, match=message):
        plot(post, **options, **{"shock": "demand"} if plot is sv.plot_irf else {})


def test_every_label_and_caption_is_shown(post):
    labels = {"demand": "AD", "supply": "AS"}
    figure = sv.plot_counterfactual(post, list(labels), variable="rate", labels=labels)
    assert figure.get_suptitle() == "Without AD, AS shocks"
    events = {"2002-01-03": "strike", "2002-01-20": "storm"}
    assert sv.plot_shocks(post, events=events).axes[0].texts[0].get_text() == "strike; storm"
