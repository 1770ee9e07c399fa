"""Laws of models with aggregated series: all else works with them, and labels change nothing."""

import dataclasses

import numpy as np
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import AGREE, distance, identify
from tests.laws.economies import Economy
from tests.laws.features import (
    ALL_PRIORS,
    FEATURES,
    OF_THE_DATA,
    OF_THE_ERRORS,
    OF_THE_USER,
    OF_THE_VOLATILITY,
)
from tests.laws.identified import KINDS, cases
from tests.mixed_reference import assert_figures_hold, figures_of, fine_draws, published
from tests.modeling.helpers import at_random_point
from tests.scenarios.helpers import forecast

# The runs are too short for any diagnostic, and the economies have constant variances.
pytestmark = pytest.mark.filterwarnings(
    "ignore::pmsvar.SamplingWarning",
    "ignore:With aggregated series there is no test",
    "ignore:The restrictions do not single",
    "ignore:The data speak against",
    "ignore:The figures of 'b' say little",
    "ignore:The model has your own prior",
    "ignore:The errors' scale is",
)
ROWS = 80  # two months into a quarter


def kind_of(economy):
    return ("growth", "mean", "sum")[economy.seed % 3]


def build(economy, *features):
    """Build the model with these features, in which "b" is quarterly."""
    series = {"b": (kind_of(economy), 3)}
    options = {"data": economy.data, "lags": economy.lags, "aggregated": {"b": kind_of(economy)}}
    with pm.Model():
        for name in features:
            if name in ALL_PRIORS:
                options["prior"] = ALL_PRIORS[name](economy, options)
            elif name in OF_THE_USER:
                options |= OF_THE_USER[name](economy, options)
            else:
                options |= (OF_THE_DATA | OF_THE_ERRORS | OF_THE_VOLATILITY)[name](economy)
        data = options["data"] = published(options["data"], **series)
        model = (sv.svar_model if "restrictions" in options else sv.var_model)(**options)
    return model, options, lambda idata: assert_figures_hold(idata, data, series)


def sample(model, draws=5):
    return sv.sample(model, draws, chains=2, tune=5, random_seed=1, progressbar=False, cores=1)


def assert_meets_a_figure(economy, post, holds, *others, **options):
    """Put a condition on the quarter that has begun."""
    value = 0.5 * economy.scale[1]
    condition = sv.Aggregate("b", economy.dates[-1], value)
    result = forecast(post, 3, condition, *others, cores=1, **options)
    holds(result)
    found = figures_of(fine_draws(result, "b").T, kind_of(economy), 3)[economy.rows]
    np.testing.assert_allclose(found, value, rtol=1e-7)
    return result


FEEDBACK = {"feedback": True, "tune": 1, "chains": 1, "draws": 3}


@cases([*FEATURES, *OF_THE_VOLATILITY], quick=["exog", "common_paths"])
def test_each_feature_works_with_aggregated_series_or_is_refused_by_name(seed, kinds):
    economy = Economy(seed, lags=1, rows=ROWS)
    features = [kinds] if kinds in ALL_PRIORS else [kinds, "minnesota"]
    if kinds == "zero":
        with pytest.raises(ValueError, match="cannot truncate"):
            build(economy, *features)
        return
    model, options, holds = build(economy, *features)
    if only_blueprint(model).own:
        assert np.isfinite(at_random_point(model, [], [rv.name for rv in model.basic_RVs])[0])
        return
    post = fit = sample(model)
    holds(fit)
    if "restrictions" not in options:
        post = identify(fit, economy.restrictions(), 5)
    holds(post)
    parts = sv.historical_decomposition(post).sum("shock", skipna=False)
    np.testing.assert_allclose(parts, sv.imputed(post), atol=1e-8)
    exog = {"exog": dict.fromkeys(options["exog"], 0)} if "exog" in options else {}
    for each, more in [(post, {}), (post, FEEDBACK), (fit, FEEDBACK)]:
        assert_meets_a_figure(economy, each, holds, sv.Path("a", [1]), **exog, **more)


@cases(KINDS, quick=["correlated"])
def test_each_restriction_holds_before_and_after_a_revision(seed, kinds):
    economy = Economy(seed, lags=1, rows=ROWS)
    (model, _, holds), restrictions = build(economy, "minnesota"), economy.restrictions(kinds)
    post = identify(sample(model, 20), restrictions, 6, stable=True)
    holds(post)
    rules = {"restrictions": restrictions} if kinds == "custom" else {}
    for more in ({}, FEEDBACK | rules):
        result = assert_meets_a_figure(economy, post, holds, **more)
        assert sv.audit(result, restrictions).probability["all"] == 1


OPTIONS = {
    "kalman": {"solver": "kalman"},
    "volatility": {"volatility": [3, 2, 1]},
    "weights": {"weights": [2, 1]},
    "driving": {"driving": ["a", "b"]},
    "background": {"driving": ["a", "b"], "background": "zero"},
}


@cases(list(OPTIONS), quick=[])
@pytest.mark.parametrize("errors", ["plain", "student", "common_paths"])
def test_each_option_of_a_scenario_meets_a_figure(seed, kinds, errors):
    economy = Economy(seed, lags=1, rows=ROWS)
    model, _, holds = build(economy, errors, "minnesota")
    post = identify(sample(model), sv.Recursive(), 5)
    for more in ({}, FEEDBACK):
        if more and (errors, kinds) == ("common_paths", "volatility"):
            continue  # which has no feedback in any model
        assert_meets_a_figure(economy, post, holds, sv.Path("a", [1, 1]), **OPTIONS[kinds], **more)


@cases(["minnesota", "dummies", "cross", "student", "common_paths", "holes"], quick=["dummies"])
def test_units_and_calendar_change_no_draw(seed, kinds):
    economy, found = Economy(seed, lags=2, rows=ROWS), []
    other = dataclasses.replace(economy.rewritten(units=True), shift=-33)
    for each in (economy, other):
        model, _, holds = build(each, *[kinds, "minnesota"][: 2 - (kinds in ALL_PRIORS)])
        fit = sample(model)
        limit = sv.Range("c", lower=0) if kinds == "minnesota" else sv.Path("c", [each.scale[2]])
        now = assert_meets_a_figure(each, fit, holds, limit)
        found.append([each.plain(sv.imputed(x)) for x in (fit, now)][: 1 + (kinds != "minnesota")])
    np.testing.assert_allclose(*found, atol=1e-5)


@cases(["minnesota", "dummies"], quick=[])
def test_the_order_of_the_columns_changes_only_labels(seed, kinds):
    economy, found = Economy(seed, lags=2, rows=ROWS), []
    for each in (economy, economy.rewritten(order=True)):
        model = build(each, kinds)[0]
        fit = sv.sample(model, 20, chains=40, tune=60, random_seed=1, progressbar=False, cores=1)
        values = sv.imputed(fit).sel(series="b")[..., ::7]
        by_chain = np.concatenate([values, values**2], axis=2).mean(axis=1)
        found.append((by_chain.mean(axis=0), by_chain.std(axis=0, ddof=1) / np.sqrt(40)))
    assert distance(*found) < AGREE
