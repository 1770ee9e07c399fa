import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmsvar as sv
from pmsvar.core.structure import Structure
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read
from tests.helpers import MARKET, flat, identify

EVERY_KIND = [
    sv.Sign("a", ["output", "prices"], "+", horizons=range(3), cumulative=True),
    sv.Bound("a", "rate", upper=9.0, horizons="long_run"),
    sv.Elasticity("a", "output", "prices", lower=0.1),
    sv.ShockSign("b", [pd.Period("2003-05"), datetime.date(2004, 1, 31)], "+"),
    sv.Contribution("a", "rate", ["2001-01", "2002-01"], "negligible", end=["2001-03", "2002-01"]),
]


@pytest.mark.parametrize("restriction", [*EVERY_KIND, sv.Recursive(["b", "a"]), sv.Recursive()])
def test_restrictions_are_values(restriction):
    twin = eval(f"sv.{restriction!r}")
    assert twin == restriction
    assert hash(twin) == hash(restriction)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(restriction, dataclasses.fields(restriction)[0].name, "x")


def test_a_result_remembers_its_restrictions(fit):
    assert sv.restrictions_of(identify(fit, [EVERY_KIND[:2], EVERY_KIND[2:]], 8)) == EVERY_KIND
    assert sv.restrictions_of(fit) == []


def test_one_definition_serves_numpy_and_pytensor(fit):
    import pytensor
    import pytensor.tensor as pt

    posterior = identify(fit, MARKET, 4)["posterior"]
    B, impact = flat(posterior["B"])[0], flat(posterior["impact"])[0]
    plan, inputs = make_plan(EVERY_KIND, read(fit).design), [pt.matrix(), pt.matrix()]
    graph = [each.margin(Structure(plan.design, *inputs, xp=pt)) for each in plan.inequalities]
    found = pytensor.function(inputs, graph, mode="FAST_COMPILE")(B, impact)
    expected = [each.margin(Structure(plan.design, B, impact)) for each in plan.inequalities]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Sign("a", "x", "positive"), "'positive'"),
        (lambda: sv.Sign("a", "x", 1), r"'\+' or '-'"),
        (lambda: sv.ShockSign("a", "2001-01", "+-"), r"'\+' or '-'"),
        (lambda: sv.Sign("a", "x", "+", -1), "at least 0"),
        (lambda: sv.Sign("a", "x", "+", 1.5), "whole number"),
        (lambda: sv.Sign("a", "x", "+", range(0)), "empty"),
        (lambda: sv.Sign("a", "x", "+", "longrun"), "Did you mean 'long_run'"),
        (lambda: sv.Sign("a", [], "+"), "empty"),
        (lambda: sv.Sign(["a", "b"], "x", "+"), "one text"),
        (lambda: sv.Sign("baseline", "x", "+"), "reserved"),
        (lambda: sv.Bound("a", "x"), "lower, upper or both"),
        (lambda: sv.Bound("a", "x", 2, 1), "Contradictory"),
        (lambda: sv.Bound("a", "x", np.nan), "finite"),
        (lambda: sv.Elasticity("a", "x", "x", 0), "two variables"),
        (lambda: sv.Contribution("a", "x", "2001-01", "overwelming"), "mean 'overwhelming'"),
        (lambda: sv.Contribution("a", "x", [1, 2], "negligible", end=3), "one end for each"),
        (lambda: sv.ShockSign("a", 1979.1, "+"), "not a date"),
        (lambda: sv.Custom("rule"), "function"),
    ],
)
def test_bad_fields(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ([], "empty"),
        (["output"], "not a restriction"),
        (sv.Sign("a", "ouptut", "+"), "'ouptut'. Did you mean 'output'"),
        (sv.ShockSign("a", "2000-02", "+"), "2000-02 lies within the first 2 periods"),
        (sv.ShockSign("a", "1999-12", "+"), "outside the sample.*2000-03 to 2006-08"),
        (sv.ShockSign("a", "2006-09", "+"), "outside the sample"),
        (sv.ShockSign("a", "2003Q1", "+"), "whole quarter"),
        (sv.Contribution("a", "rate", "2003-05", "negligible", "2003-04"), "before it starts"),
        ([sv.Sign(name, "rate", "+") for name in "abcd"], "name 4 shocks"),
        (sv.Recursive(["rate", "output"]), "each of"),
        (sv.Recursive(["rate", "output", "prices", "rate"]), "each of"),
        ([sv.Recursive(), sv.Sign("demand", "rate", "+")], "Unknown shock 'demand'"),
        (sv.Custom(len), "names a shock"),
        (sv.Custom(lambda c: c.impact > 0, "a"), "one True or False"),
        (sv.Custom(lambda c: c.impact[:, 0, 0], "a"), "one True or False"),
        (sv.Custom(lambda c: c.shocks[:, 0, 0] > 0, "a"), "dates="),
    ],
)
def test_restrictions_that_do_not_fit_the_model(fit, restrictions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        identify(fit, restrictions)


def role(shock, name):
    return sv.Contribution(shock, "rate", "2003-05", name)


@pytest.mark.parametrize(
    "conflict",
    [
        [sv.Sign("a", "rate", "+", range(4)), sv.Sign("a", "rate", "-", 3)],
        [sv.Sign("a", "rate", "+"), sv.Bound("a", "rate", upper=-0.1)],
        [sv.Bound("a", "rate", lower=1), sv.Bound("a", "rate", upper=1)],
        [sv.Sign("a", "rate", "+", [0, 1]), sv.Sign("a", "rate", "-", 1, cumulative=True)],
        [sv.Sign("a", ["rate", "output"], "+"), sv.Elasticity("a", "rate", "output", upper=0)],
        [sv.ShockSign("a", "2003-05", "+"), sv.ShockSign("a", "2003M5", "-")],
        [role("a", "most_important"), role("b", "overwhelming")],
        [role("a", "overwhelming"), role("a", "negligible")],
        [role("a", "least_important"), role("b", "least_important")],
        [sv.Recursive(), sv.Sign("rate", "output", "+")],
        [sv.Recursive(), sv.Recursive(["rate", "prices", "output"])],
    ],
)
def test_contradictions_are_named(fit, conflict):
    with pytest.raises(ValueError, match="Contradictory") as caught:
        identify(fit, conflict)
    assert all(type(each).__name__ in str(caught.value) for each in conflict)


@settings(deadline=None, derandomize=True, max_examples=50)
@given(st.integers(0, 2**32), st.integers(-6, 6))
def test_restrictions_that_some_responses_satisfy_are_never_refused(fit, seed, power):
    rng, names = np.random.default_rng(seed), ["output", "prices"]
    paths, true = rng.standard_normal((3, 2)) * 10.0**power, []
    for h, i, cumulative in rng.integers([3, 2, 2], size=(5, 3)):
        value = paths[: h + 1, i].sum() if cumulative else paths[h, i]
        true.append(sv.Sign("a", names[i], "+" if value > 0 else "-", h, bool(cumulative)))
        true.append(sv.Bound("a", names[i], *sorted([0.9 * value, 2 * value]), h, bool(cumulative)))
    ratio = paths[0, 0] / paths[0, 1]
    true.append(sv.Elasticity("a", *names, ratio - 0.1, ratio + 0.1))
    assert make_plan(true, read(fit).design).shocks == ("a",)


def test_custom_rules_see_what_the_analysis_functions_report(fit):
    def rule(c):
        share = c.fevd(4).sel(horizon=4, variable="rate", shock="demand")
        late = c.irf(3).sel(horizon=3, variable="rate", shock="supply")
        lag = c.B.sel(regressor="L1.rate", variable="rate")
        calm = abs(c.shocks.sel(shock="demand")).max("time") < 2.7
        return (share > 0.2) & (late > 0) & (lag > 0.6) & calm & (c.Sigma[:, 0, 0] > 0)

    post = identify(fit, [*MARKET, sv.Custom(rule, weighted=False)], 100)
    assert sv.fevd(post, 4).sel(horizon=4, variable="rate", shock="demand").min() > 0.2
    assert sv.irf(post, 3).sel(horizon=3, variable="rate", shock="supply").min() > 0
    assert post["posterior"]["B"].sel(regressor="L1.rate", variable="rate").min() > 0.6
    assert abs(sv.shocks(post).sel(shock="demand")).max() < 2.7
