import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmsvar as sv
from pmsvar.kernels.projection.powering import objective, profiles
from tests.helpers import group, identify
from tests.powered_reference import Literal

STATISTICS = ["plug_in", "null_variance", "estimate_variance"]


def sample(size=400, share=0.3, noise=0.5, seed=0):
    """The paper's static example, with an effect of 0.5 and some persistence."""
    rng = np.random.default_rng(seed)
    policy, other, error = rng.standard_normal((3, size))
    data = pd.DataFrame({"p": policy + 0.3 * other, "y": 0.5 * policy + other})
    data = data.ewm(alpha=0.6, adjust=False).mean()
    return data.assign(z=np.where(rng.uniform(size=size) < share, policy + noise * error, np.nan))


def powered(data, **options):
    return sv.innovation_powered(data, "y", "p", "z", **({"horizons": 1, "lags": 2} | options))


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("selection", ["constant", "logit", "quadratic"])
def test_estimates_and_end_points_equal_the_literal_equations(selection, statistic):
    data = sample()
    found, literal = (
        powered(data, selection=selection, statistic=statistic)["estimates"].sel(horizon=1),
        Literal(data, "y", "p", "z", 1, 2, selection=selection),
    )
    best = optimize.minimize(
        lambda x: literal.objective(x[1:], x[0]), np.r_[0, literal.start], tol=1e-9
    )
    assert float(found["theta"]) == pytest.approx(best.x[0], abs=1e-5)
    for level in (0.67, 0.95):
        for end in ("lower", "upper"):
            value = literal.statistic(float(found[end].sel(level=level)), 1, statistic)
            assert value == pytest.approx(stats.chi2.ppf(level, 1), abs=1e-6)
    y, p, z, weight = literal.y, literal.p, literal.z, literal.weight
    simple = (
        p @ y / (p @ p)
        + (weight * z) @ y / ((weight * z) @ p)
        - (weight * p) @ y / ((weight * p) @ p)
    )
    assert float(found["theta_simple"]) == pytest.approx(simple)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_so_they_do_with_two_innovations_and_corrected_critical_values(statistic):
    data = sample(seed=1).assign(ahead=lambda own: own["y"].shift(-3))
    options = {"hac_lags": 3, "small_sample": True, "levels": 0.9, "statistic": statistic}
    found = powered(data, innovations=["p", "ahead"], **options)["estimates"]
    literal = Literal(data, "y", "p", "z", 1, 2, hac_lags=3, also="ahead")
    assert found["theta"].item() == pytest.approx(literal.estimate)
    assert found["critical_value"].item() > stats.chi2.ppf(0.9, 1)
    for end in ("lower", "upper"):
        value = literal.statistic(found[end].item(), 1, statistic)
        assert value == pytest.approx(found["critical_value"].item(), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "statistic", "search"),
    [
        ({}, "plug_in", "none"),
        ({"search": "local"}, "null_variance", "local"),
        ({"search": "wide"}, "null_variance", "wide"),
        ({"statistic": "estimate_variance"}, "estimate_variance", "local"),
    ],
)
def test_the_statistic_is_chosen_recorded_and_shown(options, statistic, search, tmp_path):
    data = sample(150, 0.5)
    sv.save(powered(data, **options), tmp_path / "powered.nc")
    found = sv.load(tmp_path / "powered.nc")
    own = found["estimates"]
    assert (own.attrs["statistic"], own.attrs["search"]) == (statistic, search)
    np.testing.assert_allclose(
        own["upper"], powered(data, statistic=statistic)["estimates"]["upper"], rtol=1e-6
    )
    assert statistic in str(sv.summary(found))
    np.testing.assert_array_equal(sv.tidy(found)["upper"], own["upper"][0])
    assert sv.plot_projection(found, conventional=True).axes[0].patches


def test_a_result_that_records_no_statistic_had_the_first_one():
    found = powered(sample())
    del found["estimates"].attrs["statistic"]
    assert "null_variance" in str(sv.summary(found))


def test_the_plug_in_keeps_its_size_where_the_innovation_is_endogenous():
    """The variance of the first moment conditional on the others would be far too small here."""
    runs, rejected = 100, 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        policy, other, error = rng.standard_normal((3, 600))
        z = np.where(rng.uniform(size=600) < 0.25, policy, np.nan)
        data = pd.DataFrame({"p": policy + 2 * other, "y": other + 0.5 * error, "z": z})
        found = powered(data, horizons=0, lags=0, levels=0.67)["estimates"]
        rejected += not found["lower"].item() <= 0 <= found["upper"].item()
    assert rejected / runs == pytest.approx(0.33, abs=3 * np.sqrt(0.33 * 0.67 / runs))


def test_too_many_innovations_for_the_plug_in_warn():
    data = sample(200, 0.2)
    useless = [pd.Series(each) for each in np.random.default_rng(1).standard_normal((10, 200))]
    with warnings.catch_warnings(action="error", category=UserWarning):
        powered(data, selection="constant")
    with pytest.warns(UserWarning, match="horizons 1 few observed dates decide"):
        powered(data, selection="constant", innovations=["p", *useless])


@pytest.mark.parametrize("anchor", [None, 0.7])
def test_profiles_give_the_objective_at_any_effect(anchor):
    rng = np.random.default_rng(0)
    pair, gamma = rng.standard_normal((60, 2)), 0.3 * rng.standard_normal(3)
    z, v, d = np.split(rng.standard_normal((4, 60)), [1, 2])
    data = z[0], (rng.uniform(size=60) < 0.5) * 1.0, v, d, 4
    ((q, m_y, m_p, s_yy, s_yp, s_pp),) = profiles(gamma[None], pair, anchor, *data)
    for effect in (-2, 5):
        error = pair @ [1, -(effect if anchor is None else anchor)]
        value = q + (m_y - effect * m_p) ** 2 / (s_yy - 2 * effect * s_yp + effect**2 * s_pp)
        assert value == pytest.approx(
            objective(gamma, error, pair @ [1, -effect] - error, *data)[0]
        )


def test_the_gradient_equals_finite_differences():
    rng = np.random.default_rng(0)
    fixed = (
        *rng.standard_normal((3, 60)),
        (rng.uniform(size=60) < 0.5) * 1.0,
        rng.standard_normal((2, 60)),
        rng.standard_normal((3, 60)),
        4,
    )
    gamma = 0.3 * rng.standard_normal(5)
    numeric = optimize.approx_fprime(gamma, lambda x: objective(x, *fixed)[0], 1e-7)
    np.testing.assert_allclose(objective(gamma, *fixed)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_weak_instrument_gives_unbounded_sets_that_the_literal_statistic_confirms(statistic):
    data = sample(noise=30, seed=2)
    options = {"statistic": statistic, "search": None if statistic == "plug_in" else "wide"}
    found = powered(data, levels=[0.5, 0.67, 0.95], **options)["estimates"].sel(horizon=1)
    assert set(found["kind"].values) - {"interval"}
    literal = Literal(data, "y", "p", "z", 1, 2)
    for theta in [-100, -20, -3, -1, 0, 0.5, 1, 3, 20]:
        inside = ((found["piece_lower"] <= theta) & (theta <= found["piece_upper"])).any("piece")
        np.testing.assert_array_equal(
            inside, literal.statistic(theta, 2, statistic) <= stats.chi2.ppf(found["level"], 1)
        )


@pytest.mark.parametrize("lags", [0, 2])
def test_with_nothing_missing_it_is_ordinary_iv(lags):
    data = sample(share=1)
    found = powered(data, lags=lags, horizons=[0, 2])
    plain = sv.local_projection(data, "y", "p", "z", horizons=[0, 2], lags=lags, hac_lags=6)
    for name in ("theta", "lower", "upper"):
        np.testing.assert_allclose(found["estimates"][name], plain["estimates"][name], rtol=1e-9)
    np.testing.assert_allclose(found["estimates"]["length_ratio"], 1)
    if not lags:
        cov = data.cov()
        assert float(found["estimates"]["theta"][0]) == pytest.approx(cov.z.y / cov.z.p)


@pytest.mark.parametrize("small_sample", [False, True])
def test_with_nothing_missing_the_variance_at_the_estimate_gives_walds_interval(small_sample):
    found = powered(sample(share=1), statistic="estimate_variance", small_sample=small_sample)
    own, plain = found["estimates"], found["conventional"]
    usual = powered(sample(share=1), small_sample=False)["conventional"]
    reach = (np.sqrt(own["critical_value"]) * usual["standard_error"]).values
    np.testing.assert_allclose(own["lower"], plain["wald_lower"])
    np.testing.assert_allclose(own["upper"], own["theta"].item() + reach)


def test_the_conventional_set_fills_zeros():
    data = sample()
    plain = sv.local_projection(data.fillna(0), "y", "p", "z", horizons=1, lags=2, hac_lags=6)
    np.testing.assert_allclose(powered(data)["conventional"]["upper"], plain["estimates"]["upper"])


@pytest.mark.parametrize("projection", ["filled", "observed", "none"])
def test_it_is_consistent_where_least_squares_is_not(projection):
    data = sample(5000)
    found = powered(data, horizons=0, lags=1, levels=0.999, projection=projection)["estimates"]
    biased = sv.local_projection(data, "y", "p", horizons=0, lags=1)["estimates"]["theta"].item()
    assert found["lower"].item() < 0.5 < found["upper"].item() < biased


@pytest.mark.parametrize("statistic", STATISTICS)
def test_units_do_not_matter(statistic):
    first = powered(sample(), statistic=statistic)["estimates"]
    second = powered(sample() * [1e-3, 1e4, 50] + [5, 0, 0], statistic=statistic)["estimates"]
    np.testing.assert_allclose(second["upper"], 1e7 * first["upper"], rtol=1e-6)


def test_all_ways_to_give_the_same_innovation_agree():
    data = sample()
    post = identify(sv.sample(sv.var_model(data[["y", "p"]], 2), random_seed=1), sv.Recursive(), 20)
    mean = sv.shocks(post).mean(["chain", "draw"])
    for first, second in [
        (None, data["p"] * 3),
        (sv.Innovation("y", lead=3), data["y"].shift(-3)),
        (sv.shocks(post).sel(shock="p"), mean.sel(shock="p").to_series()),
        (post, ["p", "y"]),
        (["y", sv.Innovation("p", given="y")], ["p", "y"]),
    ]:
        both = [group(powered(data, innovations=each), "estimates") for each in (first, second)]
        np.testing.assert_allclose(both[0]["upper"], both[1]["upper"], rtol=1e-6)


def test_warnings():
    data = sample()
    few = data["z"] * 0
    few.iloc[[50, 100, 150]] = 1
    with pytest.warns(UserWarning) as caught:
        powered(data.assign(z=few))
    assert "very few events: 3" in str(caught[0].message)
    rng = np.random.default_rng(0)
    seen = (data["p"] + 0.1 * rng.standard_normal(400) > 0.3) | (data["p"] == data["p"].min())
    with pytest.warns(UserWarning) as caught:
        powered(data.assign(z=sample(share=1)["z"].where(seen)), lags=0)
    assert "probabilities are extreme" in str(caught[0].message)


def test_options_that_have_no_effect_warn():
    with pytest.warns(UserWarning, match="missing at no date"):
        powered(sample(share=1), innovations="y")


def test_a_search_that_does_not_settle_is_flagged(monkeypatch):
    monkeypatch.setattr(
        "pmsvar.instruments.nuisance_search._MARGIN", 1.5
    )  # so that every end seems missed
    with pytest.warns(UserWarning, match="did not settle"):
        assert powered(sample(100, 0.5), search="wide")["estimates"]["fragile"].all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(z=np.nan), {}, "missing at every date"),
        (lambda d: d.assign(z=d.z * 0 + 1), {}, "constant where it is observed"),
        (lambda d: d.assign(z=d.y.where(d.p > 0)), {"lags": 0}, "Perfect separation"),
        (lambda d: d, {"horizons": 400}, "horizon 400 is too long"),
        (lambda d: d.assign(p=d.p.mask(d.index == 99)), {}, "missing for the projection at 99"),
        (lambda d: d.assign(old=d.p.shift()), {"innovations": "old"}, "controls explain it wholly"),
        (lambda d: d, {"selection": "probit"}, "Unknown selection"),
        (lambda d: d, {"statistic": "wald"}, "Unknown statistic"),
        (lambda d: d, {"search": "none"}, "Unknown search"),
        (lambda d: d, {"statistic": "plug_in", "search": "local"}, "search='local' cannot be used"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        powered(change(sample()), **options)


@pytest.mark.parametrize("seed", range(12))
def test_a_subset_holds_its_estimate_and_is_unbounded_if_the_first_stage_is_insignificant(seed):
    with warnings.catch_warnings(action="ignore"):
        found = powered(
            sample(200, 0.2, noise=3, seed=seed),
            levels=0.95,
            projection="none",
            lags=0,
            search="local",
        )
    own = found["estimates"].sel(horizon=1, level=0.95)
    assert ((own["piece_lower"] <= own["theta"]) & (own["theta"] <= own["piece_upper"])).any()
    if found["conventional"]["effective_F"].item() < 2:
        assert own["kind"] != "interval"
