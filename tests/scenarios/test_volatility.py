"""Forecasts with changing volatility and tails by shock, for parameters that are known."""

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, IMPACT, distance, estimate, flat, identify
from tests.scenarios import volatility_reference as reference
from tests.scenarios.helpers import forecast, rows
from tests.scenarios.volatility_reference import World, dense, drawn

COMMON = (1.3,), (0.9,), (0.5,)
BY_SHOCK = (1.5, 0.7, 1.0), (0.95, 0.8, 0.9), (0.4, 0.7, 0.5)
WORLDS = {
    "common": World(*COMMON),
    "by_shock": World(*BY_SHOCK),
    "regimes": World((2.0, 0.5, 1.2)),
    "independent_t": World(df=(4, 12, 6)),
    "common_t": World(*COMMON, (6,)),
    "common_independent_t": World(*COMMON, (4, 12, 6)),
    "by_shock_t": World(*BY_SHOCK, (6,)),
    "by_shock_independent_t": World(*BY_SHOCK, (4, 12, 6)),
    "regimes_independent_t": World((2.0, 0.5, 1.2), df=(4, 12, 6)),
}
PATHS, NORMAL = ["common", "by_shock"], ["common", "by_shock", "regimes"]
H, RATE = 3, np.arange(2, 120, 3)  # the rate's place among the stacked variables


def worlds(*quick, among=WORLDS):
    """Parametrize over worlds, of which some run by default, and with fewer draws."""
    slow = [pytest.param(WORLDS[k], 4000, id=k, marks=pytest.mark.slow) for k in among]
    default = [pytest.param(WORLDS[k], 1000, id=f"{k}, quick") for k in quick]
    return pytest.mark.parametrize(("world", "size"), default + slow)


@pytest.fixture(scope="module")
def ordered(data):
    return identify(sv.sample(sv.var_model(data, 1), 4, random_seed=1), sv.Recursive(), 4)


def statistics(shocks, scales):
    """Bounded or nearly normal ones. The sums over the steps show a small bias that all share."""
    parts = np.tanh(shocks / 2), np.log(scales), np.tanh(shocks * scales / 6)
    sums = [each.reshape(len(each), -1, 3).mean(axis=1) for each in (*parts, parts[0] ** 2)]
    return np.hstack([*parts, *sums]).round(7)


def gap(found, world, shocks, scales, weights=None):
    assert weights is None or weights.sum() ** 2 / (weights**2).sum() > 500
    wanted = estimate(statistics(shocks, scales), weights=weights)
    found = estimate(statistics(*drawn(found, world)))
    return distance((found[0].round(9), found[1]), (wanted[0].round(9), wanted[1]))


def assert_coherent(found, world, data):
    """The shocks and scales give the paths, and the means are the means of the draws."""
    predictions, (shocks, scales) = found["predictions"], drawn(found, world)
    b, Mt = dense(data, predictions.sizes["horizon"])
    np.testing.assert_allclose(rows(predictions["y"]), b + shocks * scales @ Mt.T, atol=1e-6)
    for name in ("y", "shocks") if "y_mean" in predictions else ():
        gaps = rows(predictions[name] - predictions[f"{name}_mean"])
        assert (
            np.abs(gaps.mean(axis=0)) < AGREE * gaps.std(axis=0) / len(gaps) ** 0.5 + 1e-7
        ).all()


def path(data, sizes, horizon=H):
    """Give a path of the rate so many ordinary standard deviations off, with its D and gaps."""
    b, Mt = dense(data, horizon)
    cells = RATE[np.array(list(sizes)) - 1]
    gaps = np.array(list(sizes.values())) * np.linalg.norm(Mt[cells], axis=1)
    return sv.Path("rate", dict(zip(sizes, b[cells] + gaps, strict=True))), Mt[cells], gaps


@worlds(*WORLDS)
def test_unconditional_forecasts_simulate_the_model(ordered, data, world, size):
    found = forecast(world.result(ordered, 2 * size), 5)
    assert gap(found, world, *world.simulate(np.random.default_rng(0), 4 * size, 5)) < AGREE
    assert_coherent(found, world, data)
    assert not found["predictions"]["kl"].any()


@worlds("common", "by_shock_independent_t")
def test_mild_conditions_update_the_volatility(ordered, data, world, size):
    condition, D, gaps = path(data, {1: 0.2, 2: -0.5, 3: 2.5})
    found = forecast(world.result(ordered, size), H, condition)
    assert gap(found, world, *reference.given_conditions(world, D, gaps, 15 * size)) < AGREE
    assert_coherent(found, world, data)
    assert np.isinf(found["predictions"]["kl"]).all()
    assert not found["predictions"]["miss"].any()


@worlds("by_shock")
@pytest.mark.parametrize("sizes", [{3: 10}, {3: -20}, {1: 8, 3: -12}], ids=str)
def test_extreme_conditions_find_each_explanation(ordered, data, world, size, sizes):
    condition, D, gaps = path(data, sizes)
    found = forecast(world.result(ordered, size), H, condition)
    assert gap(found, world, *reference.given_conditions(world, D, gaps, 60 * size)) < AGREE
    assert_coherent(found, world, data)


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("horizon", [12, 40])
def test_a_long_flat_path_is_evidence_of_calm(ordered, data, name, horizon):
    world, (b, Mt), cells = WORLDS[name], dense(data, horizon), RATE[:horizon]
    level = data["rate"].iloc[-1]
    found = forecast(world.result(ordered, 2000), horizon, sv.Path("rate", [level] * horizon))
    wanted = reference.given_many_conditions(world, Mt[cells], level - b[cells], 60_000)
    assert gap(found, world, *wanted) < AGREE + 0.3 * (horizon > 12)  # for thrice the moments
    assert np.median(drawn(found, world)[1][:, -1]) < 0.7


@worlds("common")
def test_averages_sums_and_combinations_even_if_they_repeat(ordered, data, world, size):
    (b, Mt), C = dense(data, H), np.zeros((3, 3 * H))
    C[0, 0::3], C[1, [4, 7]], C[2, [8, 3]] = 1 / 3, 1, (1, -2)
    gaps = [4, -1, 2] * np.linalg.norm(C @ Mt, axis=1)
    values = C @ b + gaps
    conditions = [
        sv.Average("output", values[0]),
        sv.Sum("prices", values[1], 2, 3),
        sv.Combination({("rate", 3): 1, ("output", 2): -2}, values[2]),
        sv.Sum("output", 3 * values[0]),
    ]
    found = forecast(world.result(ordered, size), H, *conditions)
    wanted = reference.given_conditions(world, C @ Mt, gaps, size**2 // 30)
    assert gap(found, world, *wanted) < AGREE
    np.testing.assert_allclose(rows(found["predictions"]["y"]) @ C.T - values, 0, atol=1e-8)


@worlds("common")
@pytest.mark.parametrize("driving", [["rate"], ["output", "rate"]], ids=str)
def test_non_driving_shocks_keep_their_distribution(ordered, data, world, size, driving):
    condition, D, gaps = path(data, {1: 2, 3: 3})
    found = forecast(world.result(ordered, size), H, condition, driving=driving)
    moving = np.tile(data.columns.isin(driving), H)
    assert (
        gap(found, world, *reference.given_the_rest(world, D, [gaps] * (size // 2), moving)) < AGREE
    )
    assert_coherent(found, world, data)


@worlds("common")
def test_a_background_of_zero(ordered, data, world, size):
    condition, D, gaps = path(data, {1: 2, 3: 5})
    options = {"non_driving": "prices", "background": "zero"}
    found = forecast(world.result(ordered, size), H, condition, **options)
    zeros = np.tile([np.nan, 0, np.nan], H)
    wanted = reference.given_conditions(world, D, gaps, 30 * size, zeros, seen=False)
    assert gap(found, world, *wanted) < AGREE
    assert_coherent(found, world, data)


@worlds("by_shock")
def test_uncertain_targets_are_drawn_and_then_update_the_volatility(ordered, data, world, size):
    (condition, D, gaps), covariance = path(data, {1: 1, 3: 3}), np.array([[1, 1], [1, 9.0]])
    found = forecast(world.result(ordered, size), H, condition, uncertainty=covariance)
    gaps = np.random.default_rng(1).multivariate_normal(gaps, covariance, size // 2)
    assert gap(found, world, *reference.given_the_rest(world, D, gaps, np.ones(9, bool))) < AGREE
    assert_coherent(found, world, data)
    means = flat(found["predictions"]["y_mean"])[:, [0, 2], 2]
    np.testing.assert_allclose(means - list(condition.values.values()), 0, atol=1e-8)
    assert np.isfinite(found["predictions"]["kl"]).all()


@worlds()
def test_targets_with_their_own_distribution_change_nothing(ordered, data, world, size):
    condition = path(data, {1: 0, 2: 0, 3: 0})[0]
    found = forecast(world.result(ordered, size), H, condition, uncertainty="unconditional")
    assert gap(found, world, *world.simulate(np.random.default_rng(0), 4 * size, H)) < AGREE


@worlds("by_shock", "common_independent_t")
def test_mean_only_shifts_the_shocks_and_leaves_the_volatility(ordered, data, world, size):
    condition, D, gaps = path(data, {1: 1, 3: 6})
    found = forecast(world.result(ordered, size), H, condition, uncertainty="mean_only")
    (shocks, scales), means = drawn(found, world), rows(found["predictions"]["shocks_mean"])
    np.testing.assert_allclose(means, np.linalg.pinv(D * scales[:, None]) @ gaps, atol=1e-8)
    np.testing.assert_allclose(flat(found["predictions"]["kl"]), (means**2).sum(axis=1) / 2)
    both = (shocks - means, scales), world.simulate(np.random.default_rng(0), 4 * size, H)
    assert distance(*(estimate(statistics(*each)) for each in both)) < AGREE


@worlds("by_shock_independent_t")
def test_conditions_on_shocks_alone_leave_the_volatility(ordered, data, world, size):
    found = forecast(world.result(ordered, size), H, sv.ShockPath("prices", [5, -3]))
    imposed = np.full(9, np.nan)
    imposed[[1, 4]] = 5, -3
    wanted = reference.given_conditions(world, np.zeros((0, 9)), np.zeros(0), 30 * size, imposed)
    assert gap(found, world, *wanted) < AGREE
    assert_coherent(found, world, data)


@worlds("by_shock")
@pytest.mark.parametrize(
    "values", [pytest.param([3, -1], marks=pytest.mark.slow), [3, -1, 2]], ids=str
)
def test_conditions_on_shocks_and_variables(ordered, data, world, size, values):
    """The variables also tell of the volatility of a shock whose every value is imposed."""
    condition, D, gaps = path(data, {1: 3, 3: 4})
    found = forecast(world.result(ordered, size), H, sv.ShockPath("rate", values), condition)
    imposed = np.full(9, np.nan)
    imposed[RATE[: len(values)]] = values
    wanted = reference.given_conditions(world, D, gaps, 30 * size, imposed)
    assert gap(found, world, *wanted) < AGREE
    assert_coherent(found, world, data)


@worlds("by_shock", among=NORMAL)
@pytest.mark.parametrize(
    ("horizon", "lower", "upper"),
    [
        (3, 1, np.inf),
        pytest.param(1, 4, np.inf, marks=pytest.mark.slow),
        pytest.param(12, -1, np.inf, marks=pytest.mark.slow),
        pytest.param(12, -1.5, 1.5, marks=pytest.mark.slow),
        pytest.param(12, 2, np.inf, marks=pytest.mark.slow),
    ],
)
def test_ranges_agree_with_rejection(ordered, data, world, size, horizon, lower, upper):
    rng, (b, Mt), cells = np.random.default_rng(0), dense(data, horizon), RATE[:horizon]
    limits = {"lower": b[2] + lower, "upper": b[2] + upper}
    kept = []
    while sum(each.shape[1] for each in kept) < size:
        shocks, scales = world.simulate(rng, 40_000, horizon)
        y = b[cells] + shocks * scales @ Mt[cells].T
        inside = ((y > limits["lower"]) & (y < limits["upper"])).all(axis=1)
        kept.append(np.stack([shocks[inside], scales[inside]]))
    limits = {name: value for name, value in limits.items() if np.isfinite(value)}
    found = forecast(world.result(ordered, size // 2), horizon, sv.Range("rate", **limits))
    assert gap(found, world, *np.hstack(kept)) < AGREE
    assert flat(found["predictions"]["y"])[..., 2].min() > limits["lower"] - 1e-8
    assert_coherent(found, world, data)


@worlds("common", among=NORMAL)
def test_a_range_beside_a_path(ordered, data, world, size):
    (condition, D, gaps), (b, Mt) = path(data, {1: 0.5, 3: 3}), dense(data, H)
    found = forecast(world.result(ordered, size // 2), H, condition, sv.Range("prices", upper=b[1]))
    shocks, scales, weights = reference.given_conditions(world, D, gaps, 60 * size)
    inside = (b[1::3] + shocks * scales @ Mt[1::3].T < b[1]).all(axis=1)
    assert gap(found, world, shocks, scales, weights * inside) < AGREE
    assert_coherent(found, world, data)


@worlds(among=NORMAL)
def test_a_range_that_only_some_shocks_drive(ordered, data, world, size):
    (condition, D, gaps), (b, Mt) = path(data, {2: 2}), dense(data, H)
    floor, moving = sv.Range("output", lower=b[0] - 1), np.tile([True, False, True], H)
    found = forecast(world.result(ordered, size // 2), H, condition, floor, non_driving="prices")

    def keep(impulses):
        return (b[::3] + impulses @ Mt[::3].T > b[0] - 1).all(axis=1)

    wanted = reference.given_the_rest(world, D, [gaps] * (size // 4), moving, 6000, keep)
    assert gap(found, world, *wanted) < AGREE


@worlds("common", among=PATHS)
def test_a_range_that_cannot_bind_leaves_the_update_as_it_is(ordered, data, world, size):
    post, condition = world.result(ordered, size // 2), path(data, {1: 4, 2: 0, 3: 4})[0]
    wide = sv.Range("output", lower=-1e6)
    found, without = (
        forecast(post, H, condition, *more, driving="rate", random_seed=len(more))
        for more in ([wide], [])
    )
    assert gap(found, world, *drawn(without, world)) < AGREE


@worlds("by_shock", "regimes")
def test_a_given_volatility_sets_all_scales_and_the_process_goes_on(ordered, data, world, size):
    (condition, D, gaps), post = path(data, {1: 3, 3: 4}), world.result(ordered, size)
    found = forecast(post, H, condition, volatility={2: 3.0})
    wanted = reference.given_conditions(world, D, gaps, 30 * size, given={1: 3.0})
    if not world.step:  # such forecasts do not hold their scale
        wanted = wanted[0], np.resize(world.last, 9) + 0 * wanted[1], wanted[2]
    assert gap(found, world, *wanted) < AGREE


@pytest.mark.parametrize("name", NORMAL)
@pytest.mark.parametrize("volatility", [2.5, "last"])
def test_a_volatility_for_all_steps_leaves_nothing_to_update(ordered, data, name, volatility):
    world, (condition, D, gaps) = WORLDS[name], path(data, {1: 3, 3: 9})
    found = forecast(world.result(ordered, 4), H, condition, volatility=volatility)
    scales, (b, Mt) = np.resize(world.last if volatility == "last" else 2.5, 9), dense(data, H)
    means = np.linalg.pinv(D * scales) @ gaps
    np.testing.assert_allclose(rows(found["predictions"]["shocks_mean"])[0], means, atol=1e-8)
    np.testing.assert_allclose(rows(found["predictions"]["y_mean"])[0], b + Mt @ (scales * means))
    if world.step:
        np.testing.assert_allclose(drawn(found, world)[1][0], scales)


@pytest.mark.parametrize("name", WORLDS)
def test_replaying_the_shocks_gives_back_the_data(ordered, data, name):
    world, post = WORLDS[name], WORLDS[name].result(ordered, 400)
    past = flat(sv.shocks(post))[0, -45:]
    replay = [sv.ShockPath(shock, past[:, j]) for j, shock in enumerate(data.columns)]
    few = forecast(world.result(ordered, 2), 45, *replay, origin=data.index[-46])
    np.testing.assert_allclose(flat(few["predictions"]["y"])[1], data[-45:], atol=1e-8)
    shocks, scales = drawn(forecast(post, 4, origin=data.index[-3]), world)
    wanted = statistics(*world.simulate(np.random.default_rng(0), 4000, 2))
    assert distance(estimate(statistics(shocks[:, 6:], scales[:, 6:])), estimate(wanted)) < AGREE


@pytest.mark.parametrize("name", WORLDS)
def test_both_solvers_give_the_same_draws(ordered, data, name):
    post, condition = WORLDS[name].result(ordered, 20), path(data, {1: 2, 3: 5})[0]
    direct, kalman = (
        forecast(post, 4, condition, non_driving="prices", solver=solver)["predictions"]
        for solver in ("direct", "kalman")
    )
    for each in direct.data_vars:
        np.testing.assert_allclose(direct[each], kalman[each], atol=1e-6)


@worlds("common")
@pytest.mark.parametrize("case", ["one shock", "all shocks", "no shock left", "contradiction"])
def test_an_over_determined_scenario_reports_its_misses(ordered, data, world, size, case):
    b, post = dense(data, 2)[0], world.result(ordered, size // 2)
    conditions = [sv.Path("rate", b[2::3] + 4), sv.Path("output", b[::3] + 2)]
    cells, targets, options = [2, 5, 0, 3], np.r_[b[2::3] + 4, b[::3] + 2], {"driving": "rate"}
    if case in ("all shocks", "no shock left"):
        conditions, options = (
            conditions
            + [sv.ShockPath(name, [1] * (1 + (case == "no shock left"))) for name in data],
            {},
        )
    elif case == "contradiction":
        conditions, options = [*conditions, sv.Path("rate", [b[2] + 6])], {"weights": [1, 1, 3]}
    with pytest.warns(UserWarning, match="over-determined"):
        found = forecast(post, 2, *conditions, **options)
    means, misses = rows(found["predictions"]["y_mean"]), rows(found["predictions"]["miss"])
    np.testing.assert_allclose(means[:, cells] - targets, misses[:, :4], atol=1e-6)
    assert_coherent(found, world, data)
    if case == "contradiction":
        gaps = np.array([5.5, 4, 2, 2])
        wanted = reference.given_conditions(world, dense(data, 2)[1][cells], gaps, 60 * size)
        assert gap(found, world, *wanted) < AGREE


@pytest.mark.parametrize("name", ["common", "by_shock", "independent_t"])
@pytest.mark.parametrize("horizon", [4, 8, 24])
def test_explosive_shocks_still_hold_the_path_and_stay_in_sight(ordered, data, name, horizon):
    world, post = WORLDS[name], WORLDS[name].result(ordered, 20)
    impact = IMPACT * [[1, 1, 1], [1, 1, 1], [1, 0.1, 1]]
    post["posterior"]["impact"].values[:] = impact
    found = forecast(post, horizon, sv.Path("rate", [9.0] * horizon), driving="prices")
    (shocks, scales), y = drawn(found, world), flat(found["predictions"]["y"])
    impulses = (shocks * scales).reshape(y.shape)
    errors = y[:, 1:] - y[:, :-1] @ reference.B[:3] - reference.B[3] - impulses[:, 1:] @ impact.T
    assert (np.abs(errors).max(axis=(1, 2)) < 1e-6 * np.abs(impulses).max(axis=(1, 2))).all()
    assert np.median(np.abs(shocks).max(axis=1)) > 50


@pytest.mark.parametrize("name", PATHS)
def test_tilts_tables_and_figures_take_such_forecasts(ordered, data, name):
    world = WORLDS[name]
    plain = forecast(world.result(ordered, 3000), H)
    low = float(plain["predictions"]["y"][..., -1, 0].quantile(0.05))

    def slump(y):
        return y.sel(variable="output", horizon=H) < low

    tilted = sv.tilt(plain, [(slump, 0.3)], random_seed=1)
    (shocks, scales), (b, Mt) = drawn(tilted, world), dense(data, H)
    np.testing.assert_allclose(rows(tilted["predictions"]["y"]), b + shocks * scales @ Mt.T)
    assert np.log(scales).mean() > np.log(drawn(plain, world)[1]).mean()
    held = forecast(world.result(ordered, 50), H, path(data, {2: 3})[0], driving="rate")
    forecasts = {"plain": plain, "tilted": tilted, "held": held}
    table = sv.risk_table(forecasts, events={"slump": slump})
    np.testing.assert_allclose(table.filter(like="slump").to_numpy()[:2, 0], [0.05, 0.3], atol=0.01)
    assert "rate" in str(sv.summary(held))
    if name == "by_shock":
        sv.plot_forecast(forecasts)
        sv.plot_implied_shocks(held)
