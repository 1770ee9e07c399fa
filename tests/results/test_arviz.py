"""A table of ArviZ's and xarray's operations, by kinds of result."""

import copy
import functools
import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.results.bridge import groups_of
from tests.helpers import MARKET, flat, group, identify, replace, simulate
from tests.modeling.helpers import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore:The effective size is", "ignore::RuntimeWarning", "ignore::FutureWarning"
)

OLD = az.__version__.startswith("0.")
DATA = simulate(40, n=2)
HOLED = DATA.assign(prices=DATA.prices.mask(np.arange(40) == 9))


def sampled(model, seed, **options):
    return sv.sample(model, 20, chains=2, tune=10, random_seed=seed, progressbar=False, **options)


def analysed(seed):
    post = sampled(sv.svar_model(DATA, 1, MARKET), seed)
    for compute in (sv.irf, sv.fevd):
        compute(post, 2)
    sv.shocks(post), sv.historical_decomposition(post, "2003-01")
    sv.counterfactual(post, "demand", "2003-01")
    return post


def with_deterministic(seed):
    with sv.var_model(DATA, 1) as model:
        pm.Deterministic("own", model["B"][0, 0])
    return sampled(model, seed)


def scenario(seed, value=1.0):
    path = sv.Path("output", [value])
    return sv.forecast(
        made("fit", seed), 2, conditions=path, feedback=False, progressbar=False, random_seed=1
    )


KINDS = {
    "fit": lambda seed: sampled(sv.var_model(DATA, 1), seed),
    "missing": lambda seed: sampled(sv.var_model(HOLED, 1, missing="impute"), seed),
    "deterministic": with_deterministic,
    "structural": analysed,
    "scenario": scenario,
}


@functools.cache
def made(kind, seed=1):
    return KINDS[kind](seed)


def join(first, second, dim="chain"):
    if OLD:
        return az.concat(first, second, dim=dim)
    # ArviZ 1 leaves this to xarray, for which the diagnostics of two runs differ in length.
    return xr.concat([replace(each, identification=None) for each in (first, second)], dim)


def responses(result):
    """Use a result's draws and its data."""
    if "impact" not in result["posterior"]:
        assert np.isfinite(sv.irf(identify(result, MARKET, 5), 1)).all()
    assert sv.summary(result) is not None
    return sv.forecast(result, 1, random_seed=1, progressbar=False)["predictions"]["y_mean"]


@pytest.mark.parametrize("kind", KINDS)
def test_summary_takes_every_group_of_draws(kind, tmp_path):
    for result in (made(kind), sv.load(sv.save(made(kind), tmp_path / "result.nc"))):
        for name, dataset in groups_of(result).items():
            if "draw" in dataset.dims:
                table = az.summary(result, group=name, kind="stats", round_to=8)
                means = [each.mean(("chain", "draw")).values.ravel() for each in dataset.values()]
                np.testing.assert_allclose(table["mean"], np.concatenate(means), atol=1e-7)
    if kind == "scenario":
        assert len(az.summary(result["predictions"], group="predictions")) == len(
            az.summary(result, group="predictions")
        )
        assert result["predictions"]["y"]["time"].dims == ("horizon",)


@pytest.mark.parametrize("dim", ["chain", slow("draw")])
@pytest.mark.parametrize("kind", KINDS)
def test_joined_runs_are_one_result(kind, dim, tmp_path):
    first, second = made(kind), made(kind, 2)
    names, joined = set(groups_of(first)), join(first, second, dim)
    assert set(groups_of(first)) == names
    expected = np.concatenate([responses(first), responses(second)], ["chain", "draw"].index(dim))
    np.testing.assert_allclose(responses(joined), expected)
    np.testing.assert_allclose(responses(sv.load(sv.save(joined, tmp_path / "both.nc"))), expected)
    if kind == "structural":
        assert list(sv.restrictions_of(joined)) == MARKET
    if kind == "scenario" and OLD:
        assert sv.plot_forecast(joined).axes


def test_joined_runs_of_different_models_are_refused():
    other = sampled(sv.var_model(2 * DATA, 1), 1)
    with pytest.raises(ValueError, match="different data"):
        sv.identify(join(made("fit"), other), MARKET)
    if OLD:
        signs = [sv.Sign("demand", "output", "+"), sv.Sign("supply", "prices", "+")]
        posts = [sampled(sv.svar_model(DATA, 1, each), 1) for each in (MARKET, signs)]
        with pytest.raises(ValueError, match="different restrictions"):
            sv.irf(join(*posts), 1)
        with pytest.raises(ValueError, match="different scenarios"):
            sv.plot_forecast(join(made("scenario"), scenario(1, 2.0)))


def put_back(result, draws):
    fewer = result.copy()
    fewer["posterior"] = draws
    return fewer


def stacked(result):
    if OLD:
        return result.stack(sample=("chain", "draw"), groups="posterior")
    return put_back(result, group(result, "posterior").stack(sample=("chain", "draw")))


SELECTIONS = {
    "sel": (lambda r: r.sel(draw=slice(5, None)), lambda a: a[:, 5:]),
    "isel": (lambda r: r.isel(chain=[1], draw=[2, 7]), lambda a: a[1:, [2, 7]]),
    "one chain": (lambda r: r.sel(chain=1), lambda a: a[1:]),
    "stack": (stacked, lambda a: a),
    "extract": (lambda r: put_back(r, az.extract(r)), lambda a: a),
    "part of a stack": (
        lambda r: put_back(r, az.extract(r).isel(sample=[25, 3, 3])),
        lambda a: flat(a)[None, [25, 3, 3]],
    ),
    "pickle": (lambda r: pickle.loads(pickle.dumps(r)), lambda a: a),
    "deepcopy": (copy.deepcopy, lambda a: a),
}
if not OLD:
    SELECTIONS["thin"] = (lambda r: put_back(r, az.thin(r, factor=2)), lambda a: a[:, ::2])


@pytest.mark.parametrize("how", SELECTIONS)
@pytest.mark.parametrize("kind", ["fit", slow("missing"), slow("structural")])
def test_selected_draws_give_their_part_of_the_answer(kind, how):
    select, part = SELECTIONS[how]
    np.testing.assert_allclose(responses(select(made(kind))), part(responses(made(kind))))


def test_draws_without_their_data_are_told_what_to_pass():
    fit = made("fit")
    for draws in [az.extract(fit), fit["posterior"], *([] if OLD else [az.thin(fit, factor=2)])]:
        with pytest.raises((TypeError, ValueError), match=r"fewer\['posterior'\] = draws"):
            sv.identify(draws, MARKET)


def test_bands_take_stacked_draws():
    post = made("structural")
    xr.testing.assert_allclose(
        sv.bands(az.extract(post, group="irf", var_names="irf")), sv.bands(post["irf"]["irf"])
    )


def test_loo_pit_gives_each_series_its_leave_one_out_probability():
    """Under Jeffreys's prior a date that is left out has a Student-t predictive density."""
    model = sv.var_model(DATA, 1, prior=sv.Jeffreys())
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        fit = sv.sample(model, 500, random_seed=1, idata_kwargs={"log_likelihood": True})
        options = {"extend_inferencedata": True, "progressbar": False, "random_seed": 1}
        pm.sample_posterior_predictive(fit, model=model, **options)
    pit = az.loo_pit(fit, y="y") if OLD else az.loo_pit(fit)["y"].values
    X, Y = fit["constant_data"]["X"].values, DATA.values[1:]
    expected, df = [], 38 - 3 - 1
    for t in range(39):
        x, y = np.delete(X, t, 0), np.delete(Y, t, 0)
        B, squares = np.linalg.lstsq(x, y)[:2]
        spread = np.sqrt(squares / df * (1 + X[t] @ np.linalg.solve(x.T @ x, X[t])))
        expected.append(stats.t(df).cdf((Y[t] - X[t] @ B) / spread))
    # 2,000 weighted draws estimate a probability with a standard error of about 0.012.
    np.testing.assert_allclose(pit, expected, atol=0.05)
    assert fit["log_likelihood"]["y"].dims == ("chain", "draw", "time")
    assert az.loo(fit, pointwise=True).pareto_k.shape == (39,)
