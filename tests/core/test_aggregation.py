"""Reading ``aggregated=``, and what a prior takes from a series that is seen only as figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pmsvar as sv
from pmsvar.core.intake import build_design
from pmsvar.likelihoods.missing import missing_prior
from pmsvar.modeling.priors.scales import residual_scales
from tests.laws.economies import Economy
from tests.mixed_reference import published

FINE = Economy(0, rows=62).data
DATA = published(FINE, a=("mean", 3))
WEEKS = pd.period_range("2000-01-03", periods=62, freq="W")


def without(data, name, rows):
    return data.assign(**{name: data[name].mask(data.index.isin(data.index[rows]))})


MEAN = {"a": "mean"}
FAULTS = {
    "first months": (
        DATA.assign(a=DATA["a"].shift(-2)),
        MEAN,
        "'a' has a value in 1990-01.*join_f",
    ),
    "one stray": (DATA.assign(a=DATA["a"].fillna(FINE["a"][7:8])), MEAN, "1990-08.*last month"),
    "Januaries": (published(FINE, a=("mean", 12, 1)), MEAN, r"of a year.*\('mean', 12\)"),
    "filled": (DATA.ffill(), MEAN, "not the last month of a quarter.*NaN in the others"),
    "filled, with a span": (DATA.ffill(), {"a": ("mean", 3)}, "whole spans.*NaN in the others"),
    "zeros": (DATA.fillna(0), MEAN, "NaN in the others"),
    "half years": (published(FINE, a=("mean", 6)), MEAN, r"6 months apart.*\('mean', 6\)"),
    "weeks": (DATA.set_axis(WEEKS), MEAN, r"Cannot tell the span.*\('mean', 3\)"),
    "unknown name": (DATA, {"gdp": "mean"}, "'gdp'.*'a'"),
    "unknown kind": (DATA, {"a": "average"}, "'average'.*'mean'"),
    "span of one": (DATA, {"a": ("mean", 1)}, "span of 'a'"),
    "two figures": (DATA[:8], MEAN, "2 usable figures.*longer sample"),
    "two usable figures": (DATA[:10], {"a": "growth"}, "2 usable figures"),
    "not listed": (DATA, None, "'a' at 1990-01.*aggregated="),
    "one of two listed": (published(DATA, b=("sum", 3)), MEAN, "'b' at 1990-01.*aggregated="),
    "a gap elsewhere": (without(DATA, "b", [9]), MEAN, "'b' at 1990-10.*impute"),
    "constant": (DATA.assign(a=0 * DATA["a"] + 1), MEAN, "'a' of data is constant"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_input_is_refused_with_its_cause_and_remedy(fault):
    data, aggregated, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        sv.var_model(data, 1, prior=sv.Minnesota(), aggregated=aggregated)


@pytest.mark.parametrize("aggregated", ["a", ["a"]])
def test_names_alone_do_not_say_how_to_aggregate(aggregated):
    with pytest.raises(TypeError, match="must be a dict"):
        sv.var_model(DATA, 1, aggregated=aggregated)


def test_imputing_figures_as_if_they_were_single_periods_warns():
    with pytest.warns(UserWarning, match="'a'.*every 3.*aggregated="):
        sv.var_model(DATA, 1, prior=sv.Minnesota(), missing="impute")


@pytest.mark.parametrize("prior", [sv.Flat(), sv.Jeffreys()])
def test_flat_priors_warn_or_are_refused(prior):
    with pytest.warns(UserWarning, match="within a span.*sv.Minnesota") as caught:
        sv.var_model(DATA, 2, prior=prior, aggregated=MEAN)
    assert len(caught) == 1
    with pytest.raises(ValueError, match=r"needs 22 figures of 'a'.*Minnesota"):
        sv.var_model(DATA, 6, prior=prior, aggregated=MEAN)


def test_a_ragged_end_and_gaps_between_figures_need_no_option():
    data = without(without(DATA, "b", [-2, -1]), "a", [2, 29])
    (found,) = build_design(data, 1, aggregated=MEAN).aggregations
    np.testing.assert_array_equal(found.figures, data["a"].dropna())


def autoregression(root, seed, rows=360):
    values = lfilter([1], [1, -root], np.random.default_rng(seed).normal(0.1, 1, (rows, 2)), axis=0)
    return pd.DataFrame(values, pd.period_range("1990-01", periods=rows, freq="M"), ["a", "b"])


@pytest.mark.parametrize(("kind", "root"), [("mean", 1), ("growth", 0.5), ("sum", 0.9)])
def test_the_prior_scale_is_that_of_the_innovations_behind_the_figures(kind, root):
    samples = (published(autoregression(root, seed), a=(kind, 3)) for seed in range(4))
    scales = [residual_scales(build_design(each, 2, aggregated={"a": kind}))[0] for each in samples]
    # A deviation from 119 figures has a relative error of 6.5%, and estimating the root adds some.
    assert abs(np.mean(scales) - 1) < 3 * 0.08 / np.sqrt(4)


@pytest.mark.parametrize("kind", ["mean", "growth"])
def test_what_a_prior_reads_follows_units_and_ignores_order_and_calendar(kind):
    data = published(autoregression(0.8, 0, 90), a=(kind, 3))
    other = (1e5 * data + 1e7)[["b", "a"]].set_axis(pd.RangeIndex(7, 97))
    first, second = (build_design(each, 4, aggregated={"a": kind}) for each in (data, other))
    np.testing.assert_allclose(residual_scales(second)[::-1], 1e5 * residual_scales(first))
    np.testing.assert_allclose(1e10 * missing_prior(second)[1], missing_prior(first)[1])


def test_the_presample_of_a_trending_level_stays_near_its_figures():
    fine = autoregression(1, 0) + np.arange(360)[:, None]
    design = build_design(published(fine, a=("mean", 3)), 12, aggregated=MEAN)
    centre, precision = (each[:12] for each in missing_prior(design))
    assert (np.abs(fine["a"][:12] - centre) < 2 * precision**-0.5).all()
    assert (precision**-0.5 < fine["a"].std() / 10).all()
