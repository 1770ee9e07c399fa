"""Scenarios hold, do not depend on how they are written, and combine with everything."""

import itertools

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, flat, group, identify, replace
from tests.laws.economies import LIKELIHOODS, PRIORS, RESTRICTIONS, Economy, seeds
from tests.laws.scenarios import OPTIONS, H, Story, assert_holds, run, scenario
from tests.scenarios.helpers import fat_tailed, rows

# A floor beside an uncertain path often moves its mean. That warning has a test of its own.
pytestmark = pytest.mark.filterwarnings("ignore:The ranges cut off part:UserWarning")

REFUSALS = "Ranges need normal errors|cannot update the parameters: the result has no conjugate"
PLAIN = [name for name in OPTIONS if name != "feedback"]


def identified(economy, draws=8, kinds=("bound",), **model):
    return identify(economy.fit(draws=10, **model), economy.restrictions(*kinds), draws, cores=1)


def some_options(economy, among=PLAIN, count=3):
    return economy.rng("options").choice(among, count, replace=False).tolist()


@seeds(1, 3)
@pytest.mark.parametrize("fat_tails", [False, True])
def test_each_pair_of_options_holds_or_is_refused_by_name(economy, fat_tails):
    post, pairs = identified(economy), list(itertools.combinations(OPTIONS, 2))
    post = fat_tailed(post, 5) if fat_tails else post
    for pair in pairs if economy.seed else pairs[fat_tails::3]:
        arguments = scenario(economy, *pair)
        if fat_tails and {"floor", "feedback"} & set(pair):
            with pytest.raises(ValueError, match=REFUSALS):
                run(post, **arguments)
        else:
            assert_holds(economy, run(post, **arguments), arguments)


MODELS = [
    *({"prior": name} for name in PRIORS),
    *({"likelihood": name, "prior": "minnesota"} for name in LIKELIHOODS),
    *({"kinds": (name,)} for name in RESTRICTIONS),
]


@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=[pytest.mark.slow] * (k not in (7, 19))) for k in range(len(MODELS))],
    ids=[str(next(iter(model.values()))) for model in MODELS],
)
def test_each_option_works_with_each_prior_likelihood_and_restriction(economy):
    model = MODELS[economy.seed]
    post, restrictions = identified(economy, **model), None
    if "kinds" in model:
        restrictions = economy.restrictions(*model["kinds"])
    for name, feedback in itertools.product(PLAIN, [[], ["feedback"]]):
        arguments = scenario(economy, name, *feedback)
        if model.get("likelihood") == "exog":
            arguments["exog"] = {"x": 0.7}
        if model.get("likelihood") == "volatility":
            arguments.setdefault("volatility", 1)
        if feedback and model.get("kinds") == ("custom",):
            with pytest.raises(ValueError, match="Custom rule, so restrictions= is needed"):
                run(post, **arguments)
            arguments["restrictions"] = restrictions
        found = run(post, **arguments)
        assert_holds(economy, found, arguments)
        if feedback and restrictions and name == "shocks" and model["kinds"] != ("proxy",):
            assert sv.audit(found, restrictions).probability["all"] == 1


@seeds(3, 20)
def test_both_solvers_give_the_same_draws(economy):
    names = some_options(economy, [name for name in PLAIN if name != "kalman"])
    post, arguments = identified(economy), scenario(economy, *names)
    post = post if "floor" in names or economy.seed % 2 else fat_tailed(post, 4)
    direct, kalman = (run(post, solver=s, **arguments)["predictions"] for s in ("direct", "kalman"))
    for name in ("y", "shocks", "kl"):
        np.testing.assert_allclose(direct[name], kalman[name], atol=1e-6)


@seeds(3, 20)
def test_a_range_that_cannot_bind_changes_nothing(economy):
    names = some_options(economy, [name for name in PLAIN if name != "floor"])
    post, arguments = identified(economy), scenario(economy, *names)
    wide = [sv.Range(Story(economy).held, -1e6, 1e6), sv.Average("a", lower=-1e6)]
    without = run(post, **arguments)["predictions"]
    within = run(post, **arguments | {"conditions": arguments["conditions"] + wide})["predictions"]
    for name in ("y", "shocks", "kl", "miss"):
        np.testing.assert_allclose(without[name], within[name], atol=1e-7)


@seeds(3, 24)
def test_units_and_the_calendar_change_only_labels(economy):
    names, both = some_options(economy, list(OPTIONS), 4), []
    for each in (economy, economy.rewritten(units=True, shift=True)):
        post = identified(each)
        if economy.seed % 2 and not {"floor", "feedback"} & set(names):
            post = fat_tailed(post, 4)
        found = run(post, **scenario(each, *names))["predictions"]
        both.append([each.plain(found["y"]), found["shocks"], found["plausibility"]])
    for first, second in zip(*both, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-5)


def reordered(post, other):
    """Write the draws of ``post`` in the order of another result's variables."""
    own, labels = group(post, "posterior"), group(other, "posterior")
    picks = {dim: labels[dim].values for dim in ("series", "series_bis", "regressor")}
    return replace(other, posterior=own.sel(picks), conjugate=None)


@seeds(3, 16)
def test_the_order_of_variables_and_of_conditions_changes_only_labels(economy):
    names, other = some_options(economy), economy.rewritten(order=True)
    post, arguments = identified(economy, 600), scenario(economy, *names)
    first = run(post, **arguments)["predictions"]
    path, *rest = arguments["conditions"]
    arguments["conditions"] = [
        *rest[::-1],
        sv.Path(path.variable, dict([*path.values.items()][::-1])),
    ]
    if not isinstance(matrix := arguments.get("uncertainty", ""), str):
        arguments["uncertainty"] = matrix[::-1, ::-1]  # the two shocks have equal variances
    second = run(reordered(post, identified(other)), random_seed=2, **arguments)["predictions"]
    if "floor" not in names:
        np.testing.assert_allclose(first["y_mean"], other.plain(second["y_mean"]), atol=1e-8)
        np.testing.assert_allclose(first["kl"], second["kl"], rtol=1e-6)
    assert set(first["condition"].values) == set(second["condition"].values)
    values = (rows(each["y"].sel(series=economy.names)).round(8) for each in (first, second))
    assert distance(*map(estimate, values)) < AGREE


@seeds(1, 3)
def test_bands_cover_data_from_the_model(seed):
    """Each of many economies is cut short, and the rest of its data is the outcome.

    Given the future of one variable, the bands of the others must cover too.
    """
    count, inside = 60 if seed else 20, []
    for k in range(count):
        economy = Economy(1000 * seed + k, lags=1, rows=120 + H)
        past, future = economy.data[:-H], economy.data[-H:]
        fit = sv.sample(sv.var_model(past, 1), 400, chains=1, random_seed=k, progressbar=False)
        held = {"conditions": sv.Path("a", future["a"])}
        held |= {"feedback": True, "tune": 5} if seed % 2 else {}
        for arguments in ({}, held):
            y = flat(run(fit, random_seed=k, **arguments)["predictions"]["y"])[:, [0, -1], 1:]
            below = (y < future.to_numpy()[[0, -1], 1:]).mean(axis=0)
            inside.append([(np.abs(below - 0.5) < prob / 2).mean() for prob in (0.4, 0.68, 0.9)])
    inside = np.reshape(inside, (count, 2, 3))
    errors = inside.std(axis=0) / np.sqrt(count)
    assert (np.abs(inside.mean(axis=0) - [0.4, 0.68, 0.9]) < 3.5 * errors).all()
