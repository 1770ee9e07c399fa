"""With changing volatility, feedback is the posterior reweighted by the conditions' density."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.results.alignment import is_aligned
from tests.helpers import AGREE, distance, flat, identify
from tests.scenarios.helpers import forecast

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The data do not clearly tell apart"),
    pytest.mark.filterwarnings("ignore:The restrictions do not single out"),
    pytest.mark.filterwarnings("ignore:The errors' scale is .* holds it there"),
]

T = 40
KNOWN = np.exp(np.linspace(-1, 1, T)[:, None] * [0.25, -0.25])
SIGNS = [sv.Sign("demand", "a", "+"), sv.Sign("demand", "b", "+")]
STORY = [*SIGNS, sv.Contribution("demand", "a", "2007Q3", "most_important")]
LOOSE = [sv.Sign("demand", "a", "+")]  # either shock meets it


def economy(holes=False):
    rng, y = np.random.default_rng(3), np.zeros((T + 1, 2))
    scales = np.exp(np.sin(np.arange(T + 1) / 8)[:, None] * [-0.6, 0.3])
    for t in range(1, T + 1):
        y[t] = 0.5 * y[t - 1] + [[1, -0.5], [0.6, 1]] @ (scales[t] * rng.standard_normal(2))
    if holes:
        y[[12, 13, -1], [1, 1, 0]] = np.nan
    return pd.DataFrame(y, pd.period_range("2000Q1", periods=T + 1, freq="Q"), ["a", "b"])


def hierarchical():
    tightness = pm.Gamma("tightness", mu=0.4, sigma=0.2)
    pm.Deterministic("twice", 2 * tightness)
    prior = sv.Minnesota(tightness, own_lag_mean=0)
    return {"data": economy(holes=True), "missing": "impute", "prior": prior}


def unequal():
    step = pm.Gamma("steps", mu=np.array([0.2, 0.6]), sigma=0.1)
    return {"volatility": sv.ShockVolatility([0.9, 0.6], step)}


MODELS = {
    "common": lambda: {"volatility": sv.CommonVolatility()},
    "common, t, holes": lambda: (
        hierarchical() | {"volatility": sv.CommonVolatility(), "errors": sv.StudentT(5)}
    ),
    "by shock": lambda: {"volatility": sv.ShockVolatility()},
    "by shock, holes": lambda: (
        hierarchical()
        | {"volatility": sv.ShockVolatility(0.8, pm.HalfNormal("steps", 0.5, shape=2))}
    ),
    "unequal": unequal,
    "regimes": lambda: {"volatility": sv.Regimes("2007Q1")},
    "independent t": lambda: {"errors": sv.StudentT(by_shock=True)},
    "known": lambda: {"volatility": KNOWN},
}


def sampled(name, draws, chains=8):
    with pm.Model() as model:
        defaults = {"data": economy(), "lags": 1, "prior": sv.Minnesota(0.5, own_lag_mean=0)}
        sv.var_model(**defaults | MODELS[name]())
    options = {"random_seed": 1, "progressbar": False, "quiet": True, "cores": 1}
    return sv.sample(model, draws, chains=chains, **options)


def arrays(result):
    found = {name: flat(values) for name, values in result["posterior"].data_vars.items()}
    found.setdefault("impact", np.linalg.cholesky(found["Sigma"]))
    scale = found.get("shock_scale", found.get("error_scale", np.ones((len(found["B"]), T))))
    return found | {"scale": np.atleast_3d(scale)}


def density(result, level, impulse=None, inner=100):
    """Give that of a two-step path of `a`, averaged over simulated volatility and tails."""
    own, rng = arrays(result), np.random.default_rng(0)
    A, constant, impact = own["B"][:, :2].mT, own["B"][:, 2], own["impact"]
    last = flat(sv.imputed(result))[:, -1] if "y_missing" in own else economy().to_numpy()[-1]
    first = (A @ last[..., None])[..., 0] + constant
    gaps = level - first[:, 0], level - (A[:, 0] * first).sum(axis=1) - constant[:, 0]
    now, next_ = impact[:, 0], (A @ impact)[:, 0]
    kind = "shock" if "shock_step" in own else "error"
    laws = [own.get(f"{kind}_{k}", np.full(1, v)) for k, v in (("persistence", 1), ("step", 0))]
    persistence, step = (each.reshape(len(each), -1) for each in laws)
    df = own.get("shock_df", np.full((len(A), 1), 5.0) * ("error_df" in result["constant_data"]))
    free, total = np.ones(2), 0.0
    if impulse is not None:  # the first shock's first value, under a scale that stays
        size, free = impulse * own["scale"][:, -1, 0], np.array([0, 1])
        gaps = gaps[0] - now[:, 0] * size, gaps[1] - next_[:, 0] * size
    for _ in range(inner):
        log, variances = 2 * np.log(own["scale"][:, -1]), []
        for _ in range(2):
            log = persistence * log + step * rng.standard_normal(log.shape)
            variances.append(np.exp(log) * ((df - 2) / rng.chisquare(df) if df.any() else 1))
        a, b, c = ((free * variances[0] * x).sum(axis=1) for x in (now**2, now * next_, next_**2))
        c += (variances[1] * now**2).sum(axis=1)
        squares = c * gaps[0] ** 2 - 2 * b * gaps[0] * gaps[1] + a * gaps[1] ** 2
        total += np.exp(-squares / (a * c - b**2) / 2) / np.sqrt(a * c - b**2)
    return total


def statistics(result, named):
    """Those that no order of the shocks changes, and those of a named shock."""
    own = arrays(result)
    latest = own["impact"] * own["scale"][:, -1:]
    covariance = latest @ latest.mT
    parts = [own["B"], np.log(covariance[:, [0, 1], [0, 1]]), np.arcsinh(covariance[:, 0, 1])]
    parts += [own[k] for k in ("tightness", "y_missing", "error_persistence") if k in own]
    parts += [np.log(own[k]) for k in ("error_step", "steps") if k in own and own[k].ndim == 1]
    by_shock = [np.log(own[k]) for k in ("shock_step", "shock_df") if k in own]
    parts += [np.sort(each) for each in by_shock] + [np.sort(np.log(own["scale"][:, -1]))]
    if named:
        parts += [np.arcsinh(latest[..., 0]), *(each[:, 0] for each in by_shock)]
        parts += [np.log(own["scale"][:, [0, 30, -1], 0])]
    return np.hstack([each.reshape(len(each), -1) for each in parts])


def batched(values, weights=None, batches=40):
    """Means and variances, with standard errors that allow for autocorrelation."""
    weights = np.ones(len(values)) if weights is None else weights
    weights = weights / weights.sum()
    values = np.hstack([values, np.abs(values - weights @ values)])
    terms = weights[:, None] * (values - weights @ values)
    sums = np.array([each.sum(axis=0) for each in np.array_split(terms, batches)])
    return (weights @ values).round(9), np.sqrt((sums**2).sum(axis=0) * batches / (batches - 1))


@pytest.mark.parametrize(
    ("name", "restrictions"),
    [
        ("common", None),
        ("common", STORY),
        ("common, t, holes", None),
        ("by shock", None),
        ("by shock", STORY),
        ("by shock, holes", SIGNS),
        ("unequal", None),
        ("unequal", LOOSE),
        ("regimes", None),
        ("regimes", STORY),
        ("independent t", None),
        ("independent t", SIGNS),
        ("known", None),
        ("known", LOOSE),
    ],
    ids=lambda x: x if isinstance(x, str) else f"{len(x or [])} restrictions",
)
def test_feedback_agrees_with_reweighting(name, restrictions):
    post, named, level = sampled(name, 1500), restrictions is not None, 4.0
    post = identify(post, restrictions, 6000, cores=1) if named else post
    options = {"feedback": True, "draws": 1000, "chains": 2, "cores": 1}
    found = forecast(post, 3, sv.Path("a", [level] * 2), **options)
    plain = statistics(post, named)
    wanted = batched(plain, density(post, level))
    assert distance(batched(statistics(found, named)), wanted) < AGREE
    assert distance(batched(plain), wanted) > 1.5 * AGREE  # the weights matter

    own, old = arrays(found), arrays(post)
    assert set(old) <= set(own) <= {*old, "shock_origin"}
    if named:
        assert sv.audit(found, restrictions).probability["all"] == 1
    if "twice" in own:
        np.testing.assert_allclose(own["twice"], 2 * own["tightness"])
    if "steps" in own:
        steps = np.take_along_axis(own["steps"], own["shock_origin"], axis=1)
        np.testing.assert_allclose(steps, own["shock_step"])
    if name == "known":
        np.testing.assert_allclose(own["shock_scale"], KNOWN.T[own["shock_origin"]].mT)
    if name == "regimes":
        np.testing.assert_allclose(own["regime_scale"][:, 0], own["shock_scale"][:, -1])
    if restrictions is LOOSE:  # each walker visits both of the model's shocks
        assert own["shock_origin"][:, 0].reshape(16, -1).std(axis=1).all()

    # Each future belongs to its own draw, in that draw's order of the shocks.
    predictions = found["predictions"]
    later = predictions.get("shock_scale", predictions.get("error_scale"))
    scale = own["scale"][:, -1:] if later is None else np.atleast_3d(flat(later))
    y, impulses = flat(predictions["y"]), flat(predictions["shocks"]) * scale
    errors = y[:, 1:] - y[:, :-1] @ own["B"][:, :2] - own["B"][:, 2:]
    np.testing.assert_allclose(errors, impulses[:, 1:] @ own["impact"].mT, atol=1e-7)


def test_regimes_take_conditions_on_shocks_and_variables():
    post = identify(sampled("regimes", 1500), SIGNS, 6000, cores=1)
    conditions = sv.Path("a", [4.0] * 2), sv.ShockPath("demand", [1.5])
    found = forecast(post, 2, *conditions, feedback=True, draws=1000, chains=2, cores=1)
    wanted = batched(statistics(post, True), density(post, 4.0, 1.5, inner=1))
    assert distance(batched(statistics(found, True)), wanted) < AGREE
    assert sv.audit(found, SIGNS).probability["all"] == 1


@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_what_feedback_cannot_do_is_refused_by_name():
    fit, path = sampled("by shock", 50, 2), sv.Path("a", [1.0])
    post, uniform = (
        identify(fit, SIGNS, 20, rotations=each) for each in ("joint", "conditionally_uniform")
    )
    for result, conditions, options, words in [
        (post, [path], {"volatility": {2: 2.0}}, "volatility= sets aside"),
        (post, [path], {"volatility": "last"}, "volatility= sets aside"),
        (post, [path, sv.ShockPath("demand", {2: 1})], {}, "no known density"),
        (post, [path], {"origin": "2008Q1"}, "inside the sample"),
        (uniform, [path], {}, "conditionally_uniform"),
    ]:
        with pytest.raises(ValueError, match=words):
            forecast(result, 2, *conditions, feedback=True, **options)
        found = forecast(result, 2, *conditions, feedback=None, **options)
        assert words in found["predictions"].attrs["sampler"]
    with pytest.raises(ValueError, match="Feedback by MCMC needs"):
        forecast(post, 2, path, feedback=True, method="mcmc")


@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
@pytest.mark.parametrize("name", ["common", "by shock, holes", "regimes", "independent t"])
def test_the_draws_do_not_depend_on_how_they_are_run_or_kept(name, tmp_path):
    fit, path = sampled(name, 150, 2), sv.Path("a", [3.0, 2.0])
    post = identify(fit, SIGNS, 300, cores=1)
    sv.save(post, tmp_path / "post.nc")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for k, options in enumerate([{}, {"feedback": True, "draws": 4, "chains": 2, "tune": 1}]):
            first = forecast(post, 3, path, cores=1, **options)
            sv.save(first, tmp_path / f"{k}.nc")
            journal = {"checkpoint": tmp_path / f"journal {k}"}
            ways = {"cores": 2}, {"executor": pool}, journal, journal
            others = [forecast(post, 3, path, **options, **way) for way in ways]
            others += [forecast(sv.load(tmp_path / "post.nc"), 3, path, **options)]
            for other in [*others, sv.load(tmp_path / f"{k}.nc")]:
                for part in ("predictions", "posterior"):
                    for each in first[part].data_vars:
                        np.testing.assert_array_equal(first[part][each], other[part][each])
            assert "a" in str(sv.summary(first))


@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")
def test_more_draws_than_the_fit_has_keep_its_order_of_the_shocks():
    fit = sampled("regimes", 20, 2)
    found = forecast(fit, 2, sv.Path("a", [1.0]), feedback=True, draws=30, tune=1)
    assert is_aligned(found["posterior"])
