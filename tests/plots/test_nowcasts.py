import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import identify, simulate


@pytest.fixture(scope="module")
def data():
    data = simulate(83)  # which ends in November
    return data.assign(output=data["output"].rolling(3).mean().where(data.index.month % 3 == 0))


@pytest.fixture(scope="module")
def mixed(data):
    model = sv.var_model(data, 1, prior=sv.Minnesota(own_lag_mean=0), aggregated={"output": "mean"})
    return sv.sample(model, 25, random_seed=1, progressbar=False)


def line(ax, name):
    return next(each for each in ax.lines if each.get_label() == name).get_ydata()


def median(array):
    return array.sel(variable="output").median(("chain", "draw"))


def test_the_figure_shows_the_published_figures_and_then_the_nowcast(data, mixed):
    figures, months = sv.plot_nowcast(mixed, history=4, random_seed=2).axes
    np.testing.assert_allclose(line(figures, "published")[:-1], data["output"].dropna()[-4:])
    expected = median(sv.nowcast(mixed, random_seed=2))
    np.testing.assert_allclose(line(figures, "not yet published"), expected)
    assert "2006Q4" in [each.get_text() for each in figures.get_xticklabels()]
    np.testing.assert_allclose(
        line(months, "unobserved values")[:-1], median(sv.imputed(mixed))[-14:]
    )


@pytest.mark.parametrize(("origin", "spans"), [(None, 3), ("2006-04", 2)])
def test_a_forecast_shows_all_its_complete_spans(mixed, origin, spans):
    future = sv.forecast(mixed, 7, origin=origin, random_seed=1)
    shown = line(sv.plot_nowcast(future).axes[0], "not yet published")
    np.testing.assert_allclose(shown, median(sv.aggregated(future))[-spans:])


def test_other_figures_draw_the_imputed_median_in_place_of_the_data(mixed):
    ax = sv.plot_forecast(sv.forecast(mixed, 3, random_seed=1), history=5).axes[0]
    np.testing.assert_allclose(line(ax, "imputed median"), median(sv.imputed(mixed))[-5:])
    post = identify(mixed, sv.Recursive(), 10)
    ax = sv.plot_counterfactual(post, "rate", "2006-08").axes[0]
    np.testing.assert_allclose(line(ax, "imputed median"), median(sv.imputed(post))[-5:])
