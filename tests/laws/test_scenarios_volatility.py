"""The laws of scenarios, for models with changing volatility or tails by shock."""

import itertools

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, group, identify, replace
from tests.laws.economies import Economy
from tests.laws.scenarios import CHANGING, OPTIONS, Story, assert_holds, run, scenario
from tests.scenarios.helpers import repeated, rows

# The economies have constant variances, and the chains are short.
pytestmark = [
    pytest.mark.filterwarnings("ignore:The ranges cut off part:UserWarning"),
    pytest.mark.filterwarnings("ignore:The data do not clearly tell apart"),
    pytest.mark.filterwarnings("ignore:The restrictions do not single out"),
    pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning"),
]

PLAIN = [name for name in OPTIONS if name != "feedback"]


def identified(economy, name):
    model = sv.var_model(**economy.arguments("minnesota"), **CHANGING[name](economy))
    fit = sv.sample(model, 20, chains=2, tune=50, random_seed=1, progressbar=False, cores=1)
    return identify(fit, economy.restrictions(), 8, cores=1)


@pytest.fixture(
    scope="module",
    params=[pytest.param(k, marks=[pytest.mark.slow] * (k != "by_shock")) for k in CHANGING],
)
def case(request):
    economy = Economy(list(CHANGING).index(request.param), rows=60)
    return economy, request.param, identified(economy, request.param)


def refusal(name, options):
    tails, paths = name.endswith("_t"), name.startswith(("common", "by_shock"))
    if tails and "floor" in options:
        return "Ranges need normal errors"
    if paths and "feedback" in options and {"volatility", "last"} & set(options):
        return "volatility= sets aside"
    return "no known density" * ((tails or paths) and set(options) == {"shocks", "feedback"})


@pytest.mark.parametrize("part", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_each_pair_of_options_holds_or_is_refused_by_name(case, part):
    economy, name, post = case
    for pair in list(itertools.combinations(OPTIONS, 2))[part::3]:
        arguments = scenario(economy, *pair)
        if words := refusal(name, pair):
            with pytest.raises(ValueError, match=words):
                run(post, **arguments)
            continue
        found = run(post, **arguments)
        assert_holds(economy, found, arguments)
        assert sv.audit(found, economy.restrictions()).probability["all"] == 1


def in_units(post, other, economy):
    """Write the draws of ``post`` in the units of another result, which are the economy's."""
    own, units = group(post, "posterior").copy(deep=True), economy.scale
    own["B"].values *= units / np.r_[np.tile(units, economy.lags), 1][:, None]
    own["Sigma"].values *= np.outer(units, units)
    own["impact"].values *= units[:, None]
    if "time" in own.dims:
        own = own.assign_coords(time=other["posterior"]["time"].values)
    return replace(other, posterior=own, gibbs=None)


@pytest.mark.slow
def test_units_and_the_calendar_change_only_labels(case):
    economy, name, post = case
    other = economy.rewritten(units=True, shift=True)
    rewritten = in_units(post, identified(other, name), other)
    for option in (each for each in PLAIN if not refusal(name, [each])):
        first, second = (
            run(repeated(result, 500), random_seed=k, **scenario(each, option))["predictions"]
            for k, (each, result) in enumerate([(economy, post), (other, rewritten)])
        )
        pairs = (first["y"], other.plain(second["y"])), (first["shocks"], second["shocks"])
        for pair in pairs:
            assert distance(*(estimate(np.arcsinh(rows(x)).round(6)) for x in pair)) < AGREE


@pytest.mark.slow
def test_a_range_that_cannot_bind_changes_no_distribution(case):
    economy, name, post = case
    wide = [sv.Range(Story(economy).held, -1e6, 1e6), sv.Average("a", lower=-1e6)]
    for option in () if refusal(name, ["floor"]) else ("exact", "driving", "covariance", "shocks"):
        arguments, found = scenario(economy, option), []
        for more in ([], wide):
            given = {"conditions": arguments["conditions"] + more, "random_seed": len(more)}
            shocks = run(repeated(post, 1000), **arguments | given)["predictions"]["shocks"]
            found.append(estimate(np.tanh(rows(shocks) / 2).round(6)))
        assert distance(*found) < AGREE
