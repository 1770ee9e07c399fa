"""A result is computed from the data that it carries, or else it is refused."""

import numpy as np
import pymc as pm
import pytest
from pymc.backends.arviz import find_constants, find_observations

import pmsvar as sv
from pmsvar.modeling.graphs.derived import require_no_stand_ins
from pmsvar.modeling.registry import require_original_data
from pmsvar.results.bridge import assemble
from tests.helpers import MARKET, flat, group, identify, replace, simulate
from tests.modeling.helpers import nuts
from tests.reference import lag_matrices

DATA, OTHER = simulate(40, n=2), simulate(40, seed=1, n=2)
HOLED = DATA.assign(prices=DATA.prices.mask(np.arange(40) % 9 == 4))
EXOG = OTHER.output.rename("x")
QUICK = {"chains": 2, "random_seed": 1, "progressbar": False}


def with_residuals(model):
    with model:
        residuals = pm.Deterministic("residuals", model["y"] - model["X"] @ model["B"])
        pm.Deterministic("level", model["y"].mean(axis=0), dims="series")
        if "impact" in model.named_vars:
            pm.Deterministic("shocks", residuals @ pm.math.matrix_inverse(model["impact"]).T)
    return model


def assert_residuals(fit):
    posterior, Y = fit["posterior"], flat(sv.imputed(fit))
    X = np.ones((len(Y), 39, 3))
    X[:, 0, :2], X[:, 1:, :2] = DATA.values[0], Y[:, :-1]
    expected = Y - X @ flat(posterior["B"])
    np.testing.assert_allclose(flat(posterior["residuals"]), expected, atol=1e-10)
    np.testing.assert_allclose(flat(posterior["level"]), Y.mean(axis=1))
    assert posterior["level"].dims[2:] == ("series",)


@pytest.mark.parametrize("data", [DATA, HOLED], ids=["complete", "holed"])
@pytest.mark.parametrize("structural", [False, True])
def test_deterministics_read_the_observed_data(data, structural):
    options = {"missing": "impute"} | ({"restrictions": MARKET} if structural else {})
    model = (sv.svar_model if structural else sv.var_model)(data, 1, **options)
    fit = sv.sample(with_residuals(model), 40, tune=20, **QUICK)
    assert_residuals(fit)
    if structural:
        assert "sample_stats" not in fit
        np.testing.assert_allclose(fit["posterior"]["shocks"], sv.shocks(fit), atol=1e-9)
    else:
        assert_residuals(identify(fit, MARKET, 10))


@pytest.mark.slow
def test_deterministics_read_other_observed_variables_and_missing_values_after_nuts():
    with pm.Model() as model:
        z = pm.Normal("z", pm.Normal("mu"), observed=np.arange(5.0))
        sv.var_model(HOLED, 1, missing="impute")
        pm.Deterministic("mixed", z.sum() + model["B"][0, 0])
    for method in ("auto", "nuts"):
        fit = nuts(with_residuals(model) if method == "auto" else model, 50, method=method)
        assert_residuals(fit)
        np.testing.assert_allclose(
            fit["posterior"]["mixed"], 10 + fit["posterior"]["B"][:, :, 0, 0]
        )


@pytest.mark.parametrize("kind", ["potential", "observed"])
def test_a_density_of_the_user_s_may_not_read_stand_ins(kind):
    def model(column):
        with sv.var_model(HOLED, 1, missing="impute") as built:
            residuals = built["y"][:, column] - built["X"][:, column] * built["B"][0, 0]
            if kind == "potential":
                pm.Potential("mine", -(residuals**2).sum())
            else:
                pm.Normal("mine", residuals, observed=np.zeros(39))
        return built

    with pytest.raises(ValueError, match="'mine' is computed from X or y where the data are miss"):
        sv.sample(model(1))
    require_no_stand_ins(model(0))


def as_pymc_returns(model, fit):
    """Put the data that pm.sample would take from a model beside some draws."""
    held = {"constant_data": find_constants(model), "observed_data": find_observations(model)}
    groups = {"posterior": group(fit, "posterior")}
    for name, arrays in held.items():
        own = {key: (model.named_vars_to_dims[key], value) for key, value in arrays.items()}
        groups[name] = group(fit, name).assign(own)
    return assemble(groups)


def changed(model, change):
    X, Y = lag_matrices(OTHER, 1, True)
    old = model["X"].get_value()
    lags, exog = np.column_stack([X, old[:, 3]]), np.column_stack([old[:, :3], 2 * old[:, 3]])
    if change == "observe y":
        return pm.observe(model, {"y": Y})
    if change == "do X":
        return pm.do(model, {"X": lags})
    values = {"exog": {"X": exog}, "scale": {"error_scale": np.linspace(1, 9, 39)}}
    pm.set_data(values.get(change, {"X": lags}), model=model)
    return pm.observe(model, {"y": Y}) if change == "X and y" else model


@pytest.mark.parametrize("change", ["observe y", "set X", "do X", "exog", "scale", "X and y"])
@pytest.mark.parametrize("prior", [sv.Flat(), sv.Minnesota()], ids=repr)
def test_changed_data_are_refused_wherever_the_result_would_be_stale(change, prior):
    model = sv.var_model(DATA, 1, prior=prior, exog=EXOG, volatility={"2001-01": 2})
    fit = sv.sample(model, 5, **QUICK)
    post = identify(fit, MARKET, 10)
    assert sv.forecast(as_pymc_returns(model, fit), 1, origin="2002-01", exog=EXOG) is not None
    model = changed(model, change)
    theirs = as_pymc_returns(model, fit)
    if isinstance(prior, sv.Flat) and change in ("exog", "scale", "X and y"):
        # Nothing else in this model knows the old data, so pm.sample is right.
        assert identify(theirs, sv.Recursive(), 5)["posterior"].sizes["draw"]
        return
    for call in (
        lambda: sv.sample(model),
        lambda: sv.log_marginal_likelihood(model),
        lambda: sv.identify_prior(post, model=model),
        lambda: sv.identify(theirs, MARKET),
        lambda: sv.forecast(theirs, 2),
    ):
        with pytest.raises(ValueError, match=r"pm\.(set_data|observe).*uild a new model"):
            call()


def test_a_copy_with_holes_or_restrictions_notices_new_data():
    for model in (
        sv.var_model(HOLED, 1, exog=EXOG, missing="impute"),
        sv.svar_model(DATA, 1, [*MARKET, sv.ShockSign("demand", "2001-01", "+")], exog=EXOG),
    ):
        require_original_data(model.copy())
        with pytest.raises(ValueError, match="set up for other data"):
            sv.sample(changed(model.copy(), "exog"))


def test_a_result_whose_data_were_edited_is_refused(fit):
    edited = replace(fit, observed_data=100 * group(fit, "observed_data"))
    with pytest.raises(ValueError, match="X does not hold the lags of y"):
        sv.identify(edited, MARKET)


def test_prior_draws_need_the_model_of_the_same_data():
    post = identify(sv.sample(sv.var_model(DATA, 1, prior=sv.Minnesota()), 1), MARKET, 10)
    with pytest.raises(ValueError, match="not the model of this posterior"):
        sv.identify_prior(post, model=sv.var_model(100 * DATA, 1, prior=sv.Minnesota()))


def test_a_hyperparameter_in_pm_data_is_read_when_the_model_is_sampled():
    with pm.Model() as model:
        sv.var_model(DATA, 1, prior=sv.Minnesota(pm.Data("tightness", 1.0)))
        pm.set_data({"tightness": 1e-6})
    post = identify(sv.sample(model, 20, **QUICK), MARKET, 10)
    assert np.abs(flat(post["posterior"]["B"])[:, :2] - np.eye(2)).max() < 1e-4
