"""`Domestic` and `Foreign`, against uniform rotations of textbook draws within each block."""

import functools

import numpy as np
import pytest
from scipy import stats

import pmsvar as sv
from tests.block_reference import Textbook, simulate_blocks
from tests.helpers import AGREE, distance, estimate, flat, identify, worth
from tests.modeling.constrained import assert_excluded, moments, sample
from tests.modeling.helpers import slow
from tests.reference import Literal, responses
from tests.scenarios.helpers import forecast

METHODS = ["accept_reject", slow("mcmc")]
DATE, OTHER_DATE = "2001-03", "2002-01"
BOTH = [
    sv.Domestic("home"),
    sv.Foreign("abroad"),
    sv.Sign("home", "a", "+", [0, 1]),
    sv.Sign("abroad", "b", "+"),
]


@functools.cache
def fitted(foreign):
    textbook = Textbook(simulate_blocks(foreign, rows=40), 2, tuple(foreign))
    return textbook, sample(sv.var_model(**textbook.arguments()))


def origins(kinds):
    return [(sv.Domestic if kind == "d" else sv.Foreign)(name) for name, kind in kinds.items()]


def rotated(textbook, kinds, size, rng):
    """Draw B and impact matrices with the named shocks first, and then any foreign ones."""
    (B, impact), f, n = textbook.draw(rng, size), len(textbook.foreign), len(textbook.data.T)
    for block in (slice(f), slice(f, n)):
        Q, R = np.linalg.qr(rng.standard_normal(impact[:, block, block].shape))
        impact[..., block] = impact[..., block] @ (Q * np.sign(np.diagonal(R, 0, 1, 2))[:, None])
    columns = {"f": list(range(f)), "d": list(range(f, n))}
    order = [columns[kind].pop(0) for kind in kinds.values()]
    return B, impact[..., order + columns["f"] + columns["d"]]


def watched(B, impact):
    values = np.hstack([B.reshape(len(B), -1), impact.reshape(len(B), -1)])
    return np.where(np.abs(values) < 1e-12, 0, values)


def of_posterior(post):
    return estimate(watched(*(flat(post["posterior"][k]) for k in ("B", "impact"))), worth(post))


CASES = {
    "signs": ("bd", {"home": "d", "abroad": "f"}, BOTH[2:]),
    "narrative": (
        "bd",
        {"abroad": "f", "home": "d"},
        [
            sv.Bound("abroad", "d", lower=0.4),  # which keeps the weights bounded
            sv.Bound("home", "c", lower=0.4),
            sv.ShockSign("home", DATE, "+"),
            sv.Contribution("abroad", "d", OTHER_DATE, "most_important"),
            sv.Contribution("home", "c", DATE, "most_important"),
        ],
    ),
    "all named": (
        "bd",
        {"x": "d", "y": "f", "z": "d", "w": "f"},
        [
            sv.Sign("x", "a", "+"),
            sv.Sign("y", ["b", "d"], "+"),
            sv.Sign("z", "c", "+"),
            sv.Sign("w", "d", "+"),
        ],
    ),
    "only foreign": ("bc", {"x": "f"}, [sv.Sign("x", ["b", "a"], "+", [0, 1])]),
    "one foreign": (
        "c",
        {"x": "d", "y": "f", "z": "d"},
        [sv.Sign("x", ["a", "b"], "+"), sv.Sign("y", "c", "-"), sv.Sign("z", ["a", "d"], "+")],
    ),
    "one domestic": (
        "abd",
        {"x": "f", "y": "d", "z": "f"},
        [
            sv.Sign("x", ["a", "b"], "+"),
            sv.Sign("y", "c", "+"),
            sv.Sign("z", ["a", "d"], "+"),
            sv.Bound("x", "a", lower=0.4),
            sv.Contribution("x", "a", DATE, "overwhelming"),
        ],
    ),
}


@functools.cache
def by_the_book(case):
    (foreign, kinds, restrictions), rng = CASES[case], np.random.default_rng(0)
    textbook, kept = fitted(foreign)[0], []
    literal = Literal(textbook.data, 2, restrictions)
    B, impact = rotated(textbook, kinds, 6000 if case == "signs" else 60_000, rng)
    for pair in zip(B, impact, strict=True):
        if literal.holds(*pair):
            kept.append((*pair, 1 / literal.omega(*pair, rng, 4000) if literal.narrative else 1))
    B, impact, weights = map(np.array, zip(*kept, strict=True))
    return estimate(watched(B, impact), weights=weights)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["signs", *map(slow, list(CASES)[1:])])
def test_rotations_are_uniform_within_blocks(case, method):
    foreign, kinds, restrictions = CASES[case]
    post = identify(fitted(foreign)[1], origins(kinds) + restrictions, 1500, method=method)
    assert distance(of_posterior(post), by_the_book(case)) < AGREE
    assert_excluded(post, foreign, 2)
    impact = post["posterior"]["impact"].sel(series=list(foreign))
    assert (impact == 0).all(["chain", "draw", "series"]).sum() == 4 - len(foreign)
    moves = sv.irf(post, 30).sel(series=list(foreign)).any(["chain", "draw", "horizon", "series"])
    assert moves.values.tolist() == [kind == "f" for kind in kinds.values()]


def test_the_blocks_alone_weigh_nothing():
    with pytest.warns(sv.SamplingWarning, match="No restriction fixes the sign"):
        post = identify(fitted("bd")[1], sv.Domestic("home"), 200)
    assert np.ptp(post["identification"]["log_weight"].values) == 0


def _response(variable, shock, horizon):
    def zero(B, impact):
        A, B = B[..., :4, :].mT, B[..., 4:8, :].mT
        total = np.linalg.inv(np.eye(4) - A - B) if horizon == "long_run" else np.eye(4)
        return ((A if horizon == 1 else total) @ impact)[..., variable, shock]

    return zero, lambda impact: np.linalg.norm(impact[:, variable], axis=-1)


def _coefficient(variable, shock):
    def zero(B, impact):
        return np.linalg.inv(impact)[..., shock, variable]

    return zero, lambda impact: 1 / np.linalg.norm(impact[:, variable], axis=-1)


ZEROS = {
    "domestic": ("b", [(sv.Zero("home", "c", 1), *_response(2, 0, 1))]),
    "foreign on domestic": ("bcd", [(sv.Zero("abroad", "a"), *_response(0, 1, 0))]),
    "long run": ("bcd", [(sv.Zero("abroad", "a", "long_run"), *_response(0, 1, "long_run"))]),
    "equation": ("b", [(sv.Coefficient("home", "a", "b", 0), *_coefficient(1, 0))]),
    "both": (
        "bd",
        [
            (sv.Zero("home", "c", 1), *_response(2, 0, 1)),
            (sv.Zero("abroad", "a", 1), *_response(0, 1, 1)),
        ],
    ),
}


@functools.cache
def in_a_band(case):
    """Keep the draws whose zeros nearly hold, and weigh them both ways.

    The paper's weight turns the band's volume into area, among the parameters that the model has.
    """
    (foreign, zeros), rng, kept = ZEROS[case], np.random.default_rng(0), []
    textbook, width = fitted(foreign)[0], 0.01 if len(zeros) == 1 else 0.015
    while sum(len(B) for B, _ in kept) < 2000:
        B, impact = rotated(textbook, {"home": "d", "abroad": "f"}, 100_000, rng)
        impact[..., :2] *= np.sign(impact[:, [0, 1], [0, 1]])[:, None]
        near = np.all([abs(zero(B, impact)) < width * unit(impact) for _, zero, unit in zeros], 0)
        B, impact = B[near], impact[near]
        companion = np.hstack([B[:, :8].mT, np.tile(np.eye(4, 8), (len(B), 1, 1))])
        stable = np.abs(np.linalg.eigvals(companion)).max(axis=1) < 1
        kept.append((B[stable], impact[stable]))
    B, impact = map(np.concatenate, zip(*kept, strict=True))
    theta = np.hstack([A0 := np.linalg.inv(impact).mT, B @ A0])

    def values(theta):
        inverse = np.linalg.inv(theta[:, :4])
        return np.transpose([zero(theta[:, 4:] @ inverse, inverse.mT) for _, zero, _ in zeros])

    steps = np.eye(theta[0].size)[np.abs(theta).max(axis=0).ravel() > 1e-9].reshape(-1, 13, 4)
    slopes = np.stack([values(theta + 1e-6 * e) - values(theta - 1e-6 * e) for e in steps], -1)
    area = np.sqrt(np.linalg.det(slopes @ slopes.mT))
    paper = area / np.prod([unit(impact) for *_, unit in zeros], axis=0)
    both = {"unit_free": None, "paper": paper}
    return {name: estimate(watched(B, impact), weights=each) for name, each in both.items()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Under these zeros", "ignore:The importance weights are heavy")
@pytest.mark.parametrize("method", ["accept_reject", "mcmc"])
@pytest.mark.parametrize("weights", ["paper", "unit_free"])
@pytest.mark.parametrize("case", ZEROS)
def test_further_zeros_are_the_limit_of_a_thin_band(case, weights, method):
    foreign, zeros = ZEROS[case]
    restrictions = [*BOTH[:2], sv.Sign("home", "a", "+"), BOTH[3], *(each[0] for each in zeros)]
    options = {"zero_weights": weights, "method": method, "stable": True}
    post = identify(fitted(foreign)[1], restrictions, 1500, **options)
    named = np.r_[np.ones(36, bool), np.tile([True, True, False, False], 4)]
    ours, theirs = (
        np.array(x)[:, np.tile(named, 2)] for x in (of_posterior(post), in_a_band(case)[weights])
    )
    held = ours[1] > 0  # a band only brings the zeros near zero
    assert distance(ours[:, held], theirs[:, held]) < AGREE


@pytest.mark.parametrize("zero", [[], [sv.Zero("abroad", "d", 1)]])
def test_conditionally_uniform_rotations_keep_every_reduced_form(zero):
    textbook, fit = fitted("bcd")
    signs = [sv.Sign("home", "a", "+"), sv.Sign("abroad", "b", "+")]
    post = identify(fit, [*BOTH[:2], *signs, *zero], rotations="conditionally_uniform")
    B, impact = textbook.draw(np.random.default_rng(0), 5000)
    ours, theirs = (flat(post["posterior"][k]) for k in ("B", "Sigma")), (B, impact @ impact.mT)
    assert distance(estimate(watched(*ours), worth(post)), estimate(watched(*theirs))) < AGREE


def test_a_recursive_order_with_the_foreign_block_first_has_both_kinds():
    kinds = [sv.Domestic(["a", "c"]), sv.Foreign("d")]
    post = identify(fitted("bd")[1], [sv.Recursive(list("dbca")), *kinds], 50)
    assert not sv.irf(post, 20).sel(shock=["a", "c"], series=["b", "d"]).any()
    assert sv.audit(post, kinds).probability.min() == 1


@pytest.mark.parametrize(
    ("shock", "variable", "others"),
    [
        ("home", "c", []),
        ("home", "b", []),
        ("abroad", "a", []),
        pytest.param("home", "c", BOTH[1::2], marks=pytest.mark.slow),
        pytest.param("abroad", "a", BOTH[::2], marks=pytest.mark.slow),
    ],
)
def test_robust_bounds_range_over_the_circle_of_a_block(shock, variable, others):
    textbook, fit = fitted("bd")
    own, options = BOTH[shock == "abroad" :: 2], {"random_seed": 1, "progressbar": False}
    found = sv.robust_bounds(
        fit, own + others, shock=shock, variable=variable, horizon=2, draws=8, **options
    )["posterior"]
    assert found.attrs["method"] == ("optimised" if others else "exact")
    angle, order = np.linspace(0, 2 * np.pi, 100_000), [1, 3, 0, 2]
    for B, Sigma, *bounds in zip(
        *(flat(found[k]) for k in ("B", "Sigma", "lower", "upper")), strict=True
    ):
        chol = np.linalg.cholesky(Sigma[order][:, order])[np.argsort(order)]
        block = responses(B, chol, 2, 2)[..., slice(2, 4) if shock == "home" else slice(2)]
        paths = block @ [np.cos(angle), np.sin(angle)]
        inside = (paths[:2, 0] > 0).all(axis=0) if shock == "home" else paths[0, 1] > 0
        chosen = paths[:, list(textbook.data).index(variable), inside]
        np.testing.assert_allclose(bounds, [chosen.min(axis=1), chosen.max(axis=1)], atol=2e-4)
        assert chosen.any() or not np.any(bounds)


@pytest.mark.parametrize(
    ("foreign", "shock", "variable"), [("b", "abroad", "b"), ("bcd", "home", "a")]
)
@pytest.mark.parametrize("both", [False, slow(True)])
def test_a_block_of_one_has_its_shock_identified(foreign, shock, variable, both):
    restrictions = BOTH if both else BOTH[shock == "abroad" :: 2]
    options = {"shock": shock, "variable": variable, "horizon": 2, "progressbar": False}
    found = sv.robust_bounds(fitted(foreign)[1], restrictions, draws=4, random_seed=1, **options)
    np.testing.assert_allclose(found["posterior"]["lower"], found["posterior"]["upper"], atol=1e-8)
    assert (found["posterior"]["lower"].sel(horizon=0) > 0).all()


@pytest.fixture(scope="module")
def post():
    return identify(fitted("bd")[1], BOTH, 200)


def test_results_keep_and_report_the_blocks(post, tmp_path):
    sv.save(post, tmp_path / "post.nc")
    loaded = sv.load(tmp_path / "post.nc")
    assert sv.restrictions_of(loaded) == BOTH
    for words in ("Exogenous block", "b, d", "Domestic('home')", "Foreign('abroad')"):
        assert words in str(sv.summary(loaded))
    wrong = [sv.Foreign("home"), sv.Domestic("abroad"), sv.Sign("home", "b", "+", 3)]
    wrong += [sv.Sign("home", "d", "+", "long_run"), sv.Coefficient("abroad", "b", "a", "+")]
    found = sv.audit(loaded, BOTH + wrong).probability
    assert found.tolist() == [1] * len(BOTH) + [0] * (len(wrong) + 1)
    assert not sv.fevd(loaded, 8).sel(shock="home", series=["b", "d"]).any()
    assert not sv.historical_decomposition(loaded).sel(shock="home", series=["b", "d"]).any()


def test_a_saved_fit_draws_more_of_the_same_model(tmp_path):
    sv.save(fitted("bd")[1], tmp_path / "fit.nc")
    post = identify(sv.load(tmp_path / "fit.nc"), BOTH, 2500)
    assert post["identification"].attrs["reduced_forms"] == "fresh"
    assert_excluded(post, "bd", 2)
    assert distance(of_posterior(post), by_the_book("signs")) < AGREE


@pytest.mark.parametrize("whole", [False, slow(True)])
def test_the_prior_rotates_within_blocks(post, whole):
    model = sv.var_model(**fitted("bd")[0].arguments()) if whole else None
    drawn = sv.identify_prior(post, model=model, draws=400, random_seed=1)
    impact, Sigma = (flat(drawn["posterior"][name]) for name in ("impact", "Sigma"))
    assert not impact[:, [1, 3], 0].any()
    # Given its sign, a uniform angle's cosine is the share of the shock in the first variable.
    angle = np.arccos(impact[:, 1, 1] / np.sqrt(Sigma[:, 1, 1]))
    assert stats.kstest(np.unique(angle), stats.uniform(0, np.pi / 2).cdf).pvalue > 0.001


@pytest.mark.parametrize("feedback", [False, True])
def test_a_domestic_driver_cannot_move_a_foreign_path(post, feedback):
    options = {"driving": "home", "feedback": feedback}
    with pytest.raises(ValueError, match="cannot move b at"):
        forecast(post, 3, sv.Path("b", [np.nan, np.nan, 3]), **options)
    options |= {"chains": 2, "draws": 200, "tune": 5} if feedback else {}
    found = forecast(post, 3, sv.ShockPath("home", [2, 2]), sv.Path("a", {3: 1.5}), **options)
    assert_excluded(found, "bd", 2)
    assert not flat(found["posterior"]["impact"])[:, [1, 3], 0].any()
    ours, plain = (x["predictions"]["y"].sel(series=["b", "d"]) for x in (found, forecast(post, 3)))
    assert distance(*(estimate(flat(each), worth(post)) for each in (ours, plain))) < AGREE


@pytest.mark.slow
def test_feedback_from_a_whole_future_is_the_posterior_of_the_longer_sample():
    textbook, fit = fitted("bd")
    data = simulate_blocks("bd", rows=48)
    data.iloc[40:] += 1.5
    longer = sample(sv.var_model(**textbook.arguments() | {"data": data}))
    paths = [sv.Path(name, data[name][40:]) for name in data]
    found = forecast(identify(fit, BOTH), 8, *paths, feedback=True, chains=4, draws=1000)
    theirs = identify(longer, BOTH, 4000)
    assert distance(*(moments(each, "B", "impact") for each in (found, theirs))) < AGREE


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ([sv.Foreign("home")], "'home' is Domestic and Foreign"),
        ([sv.Sign("other", "a", "+")], r"Add sv.Domestic\('other'\)"),
        ([sv.Domestic(["x", "y"])], "3 shocks are Domestic.*'a', 'c'"),
        ([sv.Foreign(["x", "y"])], "3 shocks are Foreign.*'b', 'd'"),
        ([sv.Sign("home", "b", "+")], "Contradictory.*Domestic"),
        ([sv.Sign("home", "b", "+", 4)], "Contradictory.*Domestic"),
        ([sv.Sign("home", "b", "+", "long_run")], "Contradictory.*Domestic"),
        ([sv.Elasticity("home", "a", "b", 0, 1, horizon=2)], "Contradictory.*Domestic"),
        ([sv.Contribution("home", "b", DATE, "least_important")], "Contradictory.*Domestic"),
        ([sv.Coefficient("abroad", "b", "a", "+")], "Contradictory.*(Domestic|Foreign)"),
        ([sv.Coefficient("abroad", "a", "b", "+")], "Contradictory.*(Domestic|Foreign)"),
        ([sv.EquationSign("abroad", "a", "+")], "Contradictory.*(Domestic|Foreign)"),
        ([sv.Coefficient("abroad", "b", "a", 0)], "follows from the others"),
        ([sv.Zero("home", "b", 2)], "follows from the others"),
        ([sv.Zero("home", "c", [0, 1])], "Too many zeros.*'home'"),
        ([sv.Zero("abroad", ["a", "c"])], "Too many zeros.*'abroad'"),
        ([sv.Proxy("home", simulate_blocks("b", rows=40)["a"])], "Use Correlated"),
    ],
    ids=lambda each: repr(each[0])[:60] if isinstance(each, list) else "",
)
@pytest.mark.filterwarnings("ignore:No restriction fixes")
def test_contradictions_are_named(more, message):
    with pytest.raises(ValueError, match=message):
        identify(fitted("bd")[1], BOTH + more, 10, max_tries=10_000, method="accept_reject")


@pytest.mark.parametrize(
    "more", [sv.VarianceShare("home", "b", 0.1), sv.Contribution("home", "b", DATE, "overwhelming")]
)
def test_what_only_the_draws_rule_out_is_named_too(more):
    with pytest.raises(sv.NoDrawsError, match=rf"100.000%  {type(more).__name__}"):
        identify(fitted("bd")[1], [*BOTH, more], 10, max_tries=1000, method="accept_reject")


@pytest.mark.parametrize("kind", [sv.Domestic("c"), sv.Foreign("d"), sv.Foreign("a")])
def test_so_is_an_order_that_puts_a_shock_in_the_wrong_block(kind):
    with pytest.raises(ValueError, match=r"Contradictory.*Recursive"):
        identify(fitted("bd")[1], [sv.Recursive(), kind], 10)


def test_they_need_a_block_and_identify(fit):
    with pytest.raises(ValueError, match="Build it with exogenous_block"):
        identify(fit, sv.Domestic("home"))
    with pytest.raises(ValueError, match=r"cannot truncate.*sv.identify"):
        sv.svar_model(**fitted("bd")[0].arguments(), restrictions=BOTH)
