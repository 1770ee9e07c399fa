"""What volatility= takes, and what it refuses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.modeling.priors.scales import residual_scales
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import simulate

DATA = simulate(60)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sv.Regimes("1999-01"), "does not lie inside the sample, which is 2000-02 to 2004"),
        (lambda: sv.Regimes("2000-02"), "choose one after the sample's first date"),
        (lambda: sv.Regimes(["2002-01", "2005-01"]), "2005-01 does not lie inside"),
        (lambda: sv.Regimes(["2003-01", "2002-01"]), "List each once, in order"),
        (lambda: sv.Regimes(["2002-01", "2002-04"]), "2002-01 to 2002-03 is too short.*at least 4"),
        (lambda: sv.Regimes("2004-11"), "too short to estimate.*Move or drop a break"),
        (lambda: sv.Regimes([]), "at least one later regime"),
        (lambda: sv.Regimes("2002-01", np.ones((2, 3))), r"need \(1, 3\): a row for each break"),
        (lambda: sv.Regimes("2002-01", [1, 0, 2]), "must be positive"),
        (lambda: np.ones((60, 3)), r"needs \(59, 3\).*leaves out the first lags"),
        (lambda: pm.LogNormal("s", shape=(3, 59)), r"shape \(3, 59\).*a column for each shock"),
        (lambda: np.ones((59, 3, 1)), r"or the shape \(59, 3\)"),
        (lambda: -np.ones((59, 3)), "must be positive"),
        (lambda: pd.DataFrame(1.0, DATA.index[5:], range(3)), "one row for each date"),
        (lambda: sv.CommonVolatility(1), "explosive.*such as 0.98"),
        (lambda: sv.ShockVolatility([0.9, 0.9, -1.2]), "explosive"),
        (lambda: sv.ShockVolatility(pm.Normal("rho", 1.05, 0.1)), "explosive.*pm.Beta"),
        (lambda: sv.ShockVolatility([0.9, 0.9]), "or 3: one for each shock"),
        (lambda: sv.CommonVolatility([0.9] * 3), "Give one number"),
        (lambda: sv.CommonVolatility(step=0), "leave out volatility"),
        (lambda: sv.CommonVolatility(step="small"), "a number, a PyMC variable or None"),
        (lambda: sv.ShockVolatility, "with the parentheses"),
        (lambda: sv.ShockVolatility(step=pm.HalfNormal("shock_step")), "Rename it"),
    ],
)
def test_bad_volatility_is_refused_before_the_model_is_touched(make, words):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=words):
        sv.var_model(DATA, 1, volatility=make())
    assert "B" not in model.named_vars


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([5, 6, 7],), "needs by_shock=True"),
        (([5, 2, 7], True), "above 2"),
        (([5, 6], True), "or 3"),
    ],
)
def test_bad_degrees_of_freedom_are_refused(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sv.var_model(DATA, 1, errors=sv.StudentT(*arguments))


def test_a_table_of_scales_is_matched_by_date():
    scales = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (60, 3)), DATA.index)
    model = sv.var_model(DATA, 1, volatility=scales[::-1])
    np.testing.assert_array_equal(only_blueprint(model).parts[0].value, scales[1:])


def test_flat_gives_way_only_where_the_level_is_estimated():
    priors = [
        only_blueprint(sv.var_model(DATA, 1, volatility=each)).describe()
        for each in (sv.CommonVolatility(), sv.Regimes("2002-01"), np.ones((59, 3)))
    ]
    assert priors == [
        "Flat() for B, and the prior of Minnesota() for Sigma",
        "Jeffreys()",
        "Flat()",
    ]


@pytest.mark.filterwarnings("ignore:The data do not clearly")
def test_the_default_prior_holds_the_level_of_a_very_persistent_path():
    model = sv.var_model(DATA, 1, volatility=sv.ShockVolatility(0.9999, 0.5))
    fit = sv.sample(model, 50, tune=20, random_seed=1, progressbar=False)
    variances = (
        np.diagonal(fit["posterior"]["Sigma"], 0, 2, 3)
        / residual_scales(only_blueprint(model).design) ** 2
    )
    # The data cannot tell the level, so it is the prior's.
    assert 0.5 < np.median(variances) < 3 and variances.max() < 1e4
    assert np.isfinite(sv.forecast(fit, 2)["predictions"]["y"]).all()


@pytest.mark.parametrize("prior", [sv.Flat(), sv.Minnesota(own_lag_mean=0, cross=0.5)], ids=repr)
def test_default_priors_leave_constant_variances_at_a_scale_of_one(prior):
    noise = (
        np.random.default_rng(0).normal(size=(250, 6)) @ np.linalg.cholesky(0.7 + 0.3 * np.eye(6)).T
    )
    model = sv.var_model(pd.DataFrame(noise), 1, prior=prior, volatility=sv.CommonVolatility())
    Sigma = sv.sample(model, 60, random_seed=1, progressbar=False)["posterior"]["Sigma"]
    np.testing.assert_allclose(np.median(Sigma, (0, 1)), np.cov(noise.T), rtol=0.1)


def test_a_prior_that_displaces_the_level_warns():
    prior = sv.Minnesota(own_lag_mean=0, scales=[0.1] * 3)
    model = sv.var_model(DATA, 1, prior=prior, volatility=sv.CommonVolatility(0.999, 0.1))
    with pytest.warns(UserWarning, match="typical scale in the sample is .* for the errors"):
        sv.sample(model, 20, tune=30, random_seed=1, progressbar=False)


@pytest.mark.parametrize("prior", [sv.Flat(), sv.Minnesota()], ids=repr)
def test_a_volatility_that_cannot_move_leaves_the_prior_as_it_is(prior):
    plain, still = (
        only_blueprint(sv.var_model(DATA, 1, prior=prior, volatility=each)).guide
        for each in (None, sv.CommonVolatility(0.5, 1e-4))
    )
    np.testing.assert_array_equal(still.triangle, plain.triangle)
    assert still.df == plain.df


def test_labels_of_shocks_give_way_and_dimensions_are_read_by_name():
    import pymc.dims as pmd

    with pm.Model(coords={"shock": list("xyz"), "era": range(2)}) as model:
        scales = pmd.LogNormal("s", dims=("shock", "era"))
        with pytest.warns(UserWarning, match="'x', 'y', 'z' of 'shock' are replaced"):
            sv.var_model(DATA, 1, volatility=sv.Regimes(["2001-06", "2003-01"], scales))
    assert model.coords["shock"] == ("shock_1", "shock_2", "shock_3")


def test_a_series_that_stays_constant_for_years_warns(recwarn):
    data = DATA.copy()
    data.loc["2002-01":"2003-12", "rate"] = 0.125
    for safe in (sv.ShockVolatility(step=0.3), sv.CommonVolatility()):
        sv.var_model(data, 1, volatility=safe)
    assert not recwarn
    for volatility in (sv.ShockVolatility(), sv.Regimes("2002-02")):
        with pytest.warns(UserWarning, match="'rate' does not change from 2002-02 to 2003-12"):
            sv.var_model(data, 1, volatility=volatility)


def test_many_variables_of_single_shocks_keep_the_gibbs_sampler_and_a_whole_path_does_not():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 15)))
    options = {"prior": sv.Minnesota(), "errors": sv.StudentT(by_shock=True)}
    model = sv.var_model(wide, 1, volatility=sv.ShockVolatility(), **options)
    assert str(sv.sampling_route(model)).startswith("Gibbs")
    with pm.Model() as model:
        sv.var_model(DATA, 1, volatility=pm.LogNormal("s", shape=(59, 3)))
    assert str(sv.sampling_route(model)).startswith("NUTS, because its own variables hold 177")


def test_a_model_moves_to_new_data():
    model = sv.with_data(sv.var_model(DATA, 1, volatility=sv.Regimes("2002-01")), simulate(80))
    assert np.bincount(model["volatility_regime"].get_value()).tolist() == [23, 56]
