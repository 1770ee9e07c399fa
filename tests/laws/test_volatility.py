"""Laws of the models whose volatility changes, or whose shocks the data identify."""

import itertools
import warnings

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import AGREE, distance, estimate, flat, group, identify, worth
from tests.laws.economies import ZEROS, Economy
from tests.laws.features import FEATURES, OF_THE_VOLATILITY, build
from tests.laws.identified import KINDS, cases, moments
from tests.modeling.helpers import at_random_point

# The economies have constant variances, so restrictions do all the work, and the library says so.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data do not clearly tell",
    "ignore:The restrictions do not single",
    "ignore:The data speak against",
    "ignore:The importance weights are heavy",
)

BY_SHOCK = list(OF_THE_VOLATILITY)[1:]
EXACT = (*ZEROS, "proxy")
ALTERNATIVES = ("plain", "volatility", "estimated_volatility")
STRUCTURAL = ("signs", "narrative", "zero", "recursive", "A0")


def sample(model, draws, **options):
    return sv.sample(model, draws, **{"random_seed": 1, "progressbar": False, "cores": 1} | options)


PAIRS = [
    *itertools.product(OF_THE_VOLATILITY, [name for name in FEATURES if name not in ALTERNATIVES]),
    ("shock_tails", "volatility"),
    ("shock_tails", "estimated_volatility"),
    *((name, "shock_tails") for name in list(OF_THE_VOLATILITY)[:-1]),
]
PAIRS = [
    pair
    for pair in PAIRS
    if pair[0] != "shock_tails" or pair[1] not in ("student", "estimated_tails")
]
QUICK = [("common_paths", "signs"), ("regimes", "holes"), ("shock_paths", "A0")]


@cases(PAIRS, quick=[*QUICK, ("shock_tails", "covariance")])
def test_each_kind_works_with_each_feature_or_is_refused_by_name(seed, kinds, tmp_path):
    economy, refusal = Economy(seed, lags=1, rows=80), None
    if kinds[0] in BY_SHOCK and kinds[1] in (*STRUCTURAL, "covariance"):
        refusal = "no covariance= of your own|no scales or tails by shock"
    elif kinds[1] == "zero":
        refusal = "cannot truncate"
    if refusal:
        with pytest.raises(ValueError, match=refusal):
            build(economy, *kinds)
        return
    model = build(economy, *kinds)
    if kinds[1] in ("coefficients", "covariance", "A0"):
        assert np.isfinite(at_random_point(model, [], [rv.name for rv in model.basic_RVs])[0])
        return
    post = fit = sample(model, 20, chains=2, tune=10)
    assert fit["posterior"].attrs["pmsvar_route"].startswith("Gibbs")
    if kinds[1] not in STRUCTURAL:
        post = identify(fit, economy.restrictions(), 5)
    sv.save(post, tmp_path / "post.nc")
    loaded = sv.load(tmp_path / "post.nc")
    assert group(loaded, "posterior").identical(group(post, "posterior"))
    parts = sv.historical_decomposition(loaded).sum("shock", skipna=False)
    np.testing.assert_allclose(parts, sv.imputed(post), atol=1e-8)


RESTRICTED = list(itertools.product(OF_THE_VOLATILITY, KINDS))


@cases(RESTRICTED, quick=[("unlike_paths", "window"), ("known_scale", "proxy")])
def test_each_restriction_holds_in_every_draw_or_is_refused(seed, kinds):
    economy = Economy(seed, lags=1)
    fit = sample(build(economy, kinds[0], "minnesota"), 90, tune=20)
    restrictions = economy.restrictions(kinds[1])
    if kinds[0] in BY_SHOCK and kinds[1] in EXACT:
        with pytest.raises(ValueError, match="none is left to rotate"):
            identify(fit, restrictions, 5)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weight of zeros|The effective size is")
        post = identify(fit, restrictions, 5, stable=True)
    assert sv.audit(post, restrictions).probability["all"] == 1
    impact, Sigma = (flat(post["posterior"][name]) for name in ("impact", "Sigma"))
    np.testing.assert_allclose(impact @ impact.mT, Sigma, atol=1e-10)


@cases([kind for kind in KINDS if kind not in EXACT], quick=["window"])
def test_naming_shocks_of_constant_scales_is_rotating_them(seed, kinds):
    economy = Economy(seed, lags=1)
    options, restrictions = economy.arguments("minnesota"), economy.restrictions(kinds)
    ones = np.ones((economy.rows - economy.lags, economy.n))
    fits = [sample(sv.var_model(**options, volatility=each), 500) for each in (None, ones)]
    posts = [identify(fit, restrictions, 400, stable=True, max_tries=1e7) for fit in fits]
    assert distance(*(moments(economy, post) for post in posts)) < AGREE


@cases(list(OF_THE_VOLATILITY), quick=[])
def test_units_order_and_calendar_change_only_labels(seed, kinds):
    economy, found = Economy(seed, lags=1), []
    for each in (economy, economy.rewritten(units=True, order=True, shift=True)):
        fit = sample(build(each, kinds, "minnesota"), 500)
        post = identify(fit, each.restrictions("signs", "shock_sign"), 500)
        paths = (
            sv.irf(post, 2, date=str(each.dates[40])) if kinds != "shock_tails" else sv.irf(post, 2)
        )
        found.append(estimate(flat(each.plain(paths)), worth(post)))
    assert distance(*found) < AGREE
