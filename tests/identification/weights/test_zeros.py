import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from pmsvar.identification.weights import zeros
from pmsvar.identification.weights.omega import log_omega
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read, structure_of
from tests.helpers import AGREE, distance, estimate, flat, identify, replace, simulate, worth
from tests.zero_reference import log_weight, zero_rows

PATTERNS = {
    "impact": [[("response", 0, 0)], [], [], []],
    "two shocks": [[("response", 0, 0), ("response", 1, 3)], [("cumulative", 2, 4)], [], []],
    "long run": [[("response", 0, "long_run")], [("response", 1, "long_run")], [], []],
    "equation": [[("coefficient", 1, 0), ("response", 2, 1)], [("coefficient", 2, 0)], [], []],
}


def noise(n, rows=120):
    return pd.DataFrame(
        np.random.default_rng(n).standard_normal((rows, n)), columns=[*"stuvwxyz"[:n]]
    )


def restrictions(pattern):
    found = [sv.Sign(shock, "v", "+") for shock in "ab"]
    for shock, own in zip("ab", pattern, strict=False):
        for kind, i, h in own:
            if kind == "coefficient":
                found.append(sv.Coefficient(shock, "v", "stuv"[i], 0))
            else:
                found.append(sv.Zero(shock, "stuv"[i], h, kind == "cumulative"))
    return found


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.filterwarnings("ignore:The importance weights are heavy")
def test_zeros_hold_and_weights_equal_finite_differences(pattern):
    fit, own = sv.sample(sv.var_model(noise(4), 2), 1), PATTERNS[pattern]
    post = identify(fit, restrictions(own), 100, stable=True)
    draws = structure_of(read(post))
    for B, impact in zip(draws.B, draws.impact, strict=True):
        assert (
            max(np.abs(zero_rows(z, B, impact, 2)[:, j]).max(initial=0) for j, z in enumerate(own))
            < 1e-10
        )
    assert sv.audit(post, restrictions(own)).probability["all"] == 1
    some = draws[:: len(draws) // 6]
    ours = zeros.log_zero_weight(make_plan(restrictions(own), draws.design), some)
    slow = [log_weight(own, B, impact, 2) for B, impact in zip(some.B, some.impact, strict=True)]
    assert np.ptp(slow) > 0.01
    assert np.ptp(ours - slow) < 1e-5


def moments(post, shocks):
    return estimate(flat(post["posterior"]["impact"].sel(shock=shocks)), worth(post))


def test_the_posterior_does_not_depend_on_which_shock_is_built_first(fit, monkeypatch):
    def run(a, b):
        signs = [sv.Sign(a, "prices", "+"), sv.Sign(b, "rate", "+")]
        return moments(
            identify(fit, [*signs, sv.Zero(a, "output"), sv.Zero(b, "prices")], 10_000), [a, b]
        )

    assert distance(run("a", "b"), run("b", "a")) < AGREE
    monkeypatch.setattr(
        "pmsvar.identification.weights.importance.log_zero_weight", lambda *arguments: 0
    )
    assert distance(run("a", "b"), run("b", "a")) > 2 * AGREE


@pytest.mark.parametrize("stored", [False, True])
def test_the_shock_with_the_zeros_may_come_last_in_the_list(fit, stored):
    listed = [
        sv.Sign("a", "output", "+"),
        sv.Sign("z", "prices", "+"),
        sv.Zero("z", ["output", "rate"]),
    ]
    first = identify(replace(fit, conjugate=None) if stored else fit, listed, 1000)
    assert (
        distance(
            moments(first, ["a", "z"]), moments(identify(fit, listed[::-1], 4000, 2), ["a", "z"])
        )
        < AGREE
    )


@pytest.mark.parametrize("rotations", ["joint", "conditionally_uniform"])
def test_blanchard_quah_is_the_closed_form(rotations):
    fit = sv.sample(sv.var_model(simulate(200, n=2), 1), random_seed=1)
    pattern = [
        sv.Sign("supply", "output", "+", "long_run"),
        sv.Zero("demand", "output", "long_run"),
    ]
    pattern.append(sv.Sign("demand", "prices", "+", "long_run"))
    post = identify(fit, pattern, 400, stable=True, rotations=rotations)["posterior"]
    gap = np.eye(2) - flat(post["B"])[:, :2].mT
    total = np.linalg.inv(gap)
    expected = gap @ np.linalg.cholesky(total @ flat(post["Sigma"]) @ total.mT)
    np.testing.assert_allclose(flat(post["impact"]), expected, atol=1e-10)
    if rotations != "joint":
        assert distance(estimate(flat(post["B"])), estimate(flat(fit["posterior"]["B"]))) < AGREE


def test_zero_and_narrative_weights_multiply(fit):
    zero = [sv.Sign("a", "prices", "+"), sv.Zero("a", "output")]
    both = [*zero, sv.Contribution("a", "prices", "2002-05", "negligible")]
    post = identify(fit, both, 200)
    draws, found = structure_of(read(post)), post["identification"]

    plan = make_plan(both, draws.design)
    expected = zeros.log_zero_weight(plan, draws) - log_omega(plan.date_blocks, draws, None, 0.1)
    np.testing.assert_allclose(
        np.repeat(found["log_weight"].values, found["copies"].values), expected
    )


def test_an_impact_zero_with_five_periods_of_signs():
    fit = sv.sample(sv.var_model(sv.datasets.load("us_monetary"), 12), 1)
    listed = [
        sv.Zero("m", "gdp"),
        sv.Sign("m", "fed_funds", "+", range(5)),
        sv.Sign("m", "deflator", "-", range(5)),
    ]
    paths = flat(sv.irf(identify(fit, listed, 200), 4))[..., 0]
    assert np.abs(paths[:, 0, 0]).max() < 1e-10
    assert paths[:, :, 5].min() > 0 > paths[:, :, 1].max()
    assert len(np.unique(paths[:, 0, 5])) >= 200


def test_eight_variables():
    fit = sv.sample(sv.var_model(noise(8), 2), 1)
    listed = [sv.Zero(shock, [*"stu"[:k]], "long_run") for k, shock in enumerate("abc", 1)]
    listed += [sv.Sign(shock, ["y", "z"], "+") for shock in "abc"]
    post = identify(fit, listed, 100, stable=True)
    impact = flat(post["posterior"]["impact"])
    np.testing.assert_allclose(impact @ impact.mT, flat(post["posterior"]["Sigma"]))
    assert sv.audit(post, listed).probability["all"] == 1
    assert len(np.unique(impact[:, 7, 0])) >= 100


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ([sv.Zero("a", ["output", "prices", "rate"], 1)], "Too many zeros.*room for 2"),
        ([sv.Zero(shock, ["output", "prices"]) for shock in "ab"], "Too many zeros.*room for 1"),
        ([sv.Zero("a", "output"), sv.Sign("a", "output", "+", range(3))], "Contradictory"),
        ([sv.Coefficient("a", "rate", "output", s) for s in (0, "+")], "Contradictory"),
        ([sv.Coefficient("a", "rate", "output", s) for s in "+-"], "Contradictory"),
    ],
)
@pytest.mark.filterwarnings("ignore:No restriction fixes")
def test_impossible_zeros(fit, listed, message):
    with pytest.raises(ValueError, match=message):
        identify(fit, listed)


def test_redundant_and_ambiguous_zeros():
    fit, signs = sv.sample(sv.var_model(noise(4), 1), 1), [sv.Sign(k, "v", "+") for k in "ab"]
    with pytest.raises(ValueError, match="follows from the others"):
        identify(fit, [*signs, sv.Zero("a", "s", [0, 1]), sv.Zero("a", "s", 1, cumulative=True)])
    with pytest.raises(ValueError, match="order of the shocks"):
        identify(
            fit, [*signs, sv.Zero("a", "s"), sv.Zero("b", "t")], rotations="conditionally_uniform"
        )
    with pytest.raises(ValueError, match="cannot truncate"):
        sv.svar_model(noise(4), 1, [*signs, sv.Zero("a", "s")])


def test_explosive_draws_have_no_long_run():
    fit = sv.sample(sv.var_model(simulate(40).cumsum(), 2), 1)
    with pytest.warns(sv.SamplingWarning, match="explosive, have no long run"):
        B = flat(identify(fit, sv.Sign("a", "rate", "+", "long_run"), 50)["posterior"]["B"])
    assert (np.linalg.det(np.eye(3) - B[:, :3] - B[:, 3:6]) > 0).all()
    boom = sv.sample(sv.var_model(simulate(80).add(1.1 ** np.arange(80), axis=0), 1), 1)
    with pytest.raises(sv.NoDrawsError, match="no long run"):
        identify(boom, sv.Sign("a", "rate", "+", "long_run"), max_tries=200)


OPTIMISM = [sv.Sign("a", "prices", "+"), sv.Zero("a", "output")]


def test_the_paper_s_weight_warns_where_units_matter(data):
    fit = sv.sample(sv.var_model(data * [1, 1, 100], 2), 1, random_seed=1)
    with pytest.warns(UserWarning, match="units.*for 'rate'.*zero_weights='unit_free'") as caught:
        paper = identify(fit, OPTIMISM)
    free = identify(fit, OPTIMISM, zero_weights="unit_free")
    assert caught[0].filename.endswith("helpers.py")
    assert distance(moments(paper, ["a"]), moments(free, ["a"])) > AGREE
    assert not np.ptp(free["identification"]["log_weight"].values)
    assert "unit-free" in str(sv.summary(free)) and "unit-free" not in str(sv.summary(paper))


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_is_quiet_where_the_two_weights_agree():
    post = identify(
        sv.sample(sv.var_model(noise(3, 2000), 1), 1),
        [sv.Sign("a", "t", "+"), sv.Zero("a", "s")],
        4000,
    )
    assert post["identification"].attrs["zero_weights"] == "paper"


def test_the_choice_of_weight_carries_over_to_prior_draws_and_feedback(data, tmp_path):
    found = []
    for units in ([1, 1, 1], [1, 1, 100]):
        fit = sv.sample(sv.var_model(data * units, 2), 1, random_seed=1)
        post = identify(fit, OPTIMISM, 20, zero_weights="unit_free")
        post = sv.load(sv.save(post, tmp_path / "post.nc"))
        options = {"draws": 5, "tune": 2, "random_seed": 1, "progressbar": False}
        future = sv.forecast(post, 2, conditions=sv.Path("prices", [1.0]), feedback=True, **options)
        prior = sv.identify_prior(post, draws=50, random_seed=1)
        impacts = [flat(each["posterior"]["impact"])[..., 0] for each in (future, prior)]
        found.append(np.concatenate(impacts) / units)
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rotations": "conditionally_uniform", "zero_weights": "unit_free"},
            "zero_weights has no",
        ),
        ({"max_rotations": 10, "zero_weights": "unit_free"}, "max_rotations has no effect"),
    ],
)
def test_options_without_an_effect_say_so(fit, options, message):
    with pytest.warns(UserWarning, match=message):
        identify(fit, OPTIMISM, 20, **options)
