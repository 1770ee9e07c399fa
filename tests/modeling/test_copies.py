"""A VAR survives PyMC's copies of its model and takes new data, or is refused by name."""

import copy

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform import conditioning, optimization

import pmsvar as sv
from pmsvar.modeling.graphs.queries import starting_values
from pmsvar.modeling.graphs.substitution import tensors_in
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import AGREE, MARKET, distance, estimate, flat, group, simulate
from tests.modeling.helpers import at_random_point, evaluate, slow

ALL = simulate(70, n=2)
DATA, LATER = ALL[:40], ALL[10:60]
HOLED = DATA.assign(prices=DATA.prices.mask(np.arange(40) == 9))
NARRATIVE = [*MARKET, sv.ShockSign("demand", "2002-01", "+")]
QUICK = {"chains": 2, "random_seed": 1, "progressbar": False}

COPIES = {
    "method": lambda model: model.copy(),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
    "pickled copy": lambda model: cloudpickle.loads(cloudpickle.dumps(model.copy())),
    "copy of a copy": lambda model: model.copy().copy(),
    "empty do": lambda model: pm.do(model, {}),
    "same y": lambda model: pm.observe(model, {"y": model.rvs_to_values[model["y"]].data}),
    "no transforms": conditioning.remove_value_transforms,
    "frozen data": optimization.freeze_dims_and_data,
}
if hasattr(optimization, "freeze_model"):
    COPIES["frozen"] = optimization.freeze_model
MODELS = {
    "exact": lambda: sv.var_model(DATA, 1, prior=sv.Minnesota()),
    "missing": lambda: sv.var_model(HOLED, 1, missing="impute"),
    "structural": lambda: sv.svar_model(DATA, 1, NARRATIVE),
}


def hierarchical(builder=sv.var_model, data=DATA, **options):
    with pm.Model() as model:
        t = pm.Gamma("t", mu=0.3, sigma=0.2)
        builder(data, 1, prior=sv.Minnesota(pm.Deterministic("half", t / 2)), **options)
    return model


@pytest.fixture(scope="module")
def structural():
    return sv.svar_model(DATA, 1, MARKET, errors=sv.StudentT())


def assert_same_draws(first, second):
    first, second = (sv.sample(each, 10, tune=5, **QUICK) for each in (first, second))
    assert set(first) == set(second)
    for name in ("posterior", "observed_data"):
        assert group(first, name).equals(group(second, name))
    return first


@pytest.mark.parametrize("kind", ["exact", slow("missing"), slow("structural")])
def test_a_copy_gives_the_same_draws_by_the_same_route(kind):
    model = MODELS[kind]()
    for make in COPIES.values():
        fit = assert_same_draws(make(model), model)
        if kind == "structural":
            assert list(sv.restrictions_of(fit)) == NARRATIVE


@pytest.mark.parametrize(
    "how", [k if k in ("pickle", "copy of a copy") else slow(k) for k in COPIES]
)
def test_a_copy_s_record_points_into_its_own_graph(how):
    with pm.Model() as model:
        scale = pm.Deterministic("scale", pm.math.exp(pm.Normal("log_scale", shape=39)))
        A0 = pm.math.stack([[1, pm.HalfNormal("slope")], [1, -1]])
        options = {"A0": A0, "shocks": ["demand", "supply"], "errors": sv.StudentT()}
        sv.svar_model(DATA, 1, MARKET, volatility=scale, **options)
    twin = COPIES[how](model)
    assert {each.name for each in twin.deterministics} == {d.name for d in model.deterministics}
    ours, theirs = (
        starting_values(each, dict(enumerate(tensors_in(only_blueprint(each)))))
        for each in (model, twin)
    )
    assert len(ours) == len(theirs) > 10
    for key, value in ours.items():
        np.testing.assert_allclose(theirs[key], value, atol=1e-10)


FIXINGS = {
    "do": lambda model: pm.do(model, {"t": 0.02}),
    "constant": lambda model: pm.do(model, {"t": 0.02}, make_interventions_shared=False),
    "pruned": lambda model: pm.do(model, {"half": 0.01}, prune_vars=True),
    "observe": lambda model: pm.observe(model, {"t": 0.02}),
    "twice": lambda model: pm.do(pm.do(model, {"t": 1.0}), {"t": 0.02}),
    "after a copy": lambda model: pm.do(model.copy(), {"t": 0.02}),
}


@pytest.mark.parametrize("how", [k if k in ("do", "observe") else slow(k) for k in FIXINGS])
def test_a_fixed_hyperparameter_gives_the_closed_form_at_its_value(how):
    fit = sv.sample(FIXINGS[how](hierarchical()), 200, **QUICK)
    exact = sv.sample(sv.var_model(DATA, 1, prior=sv.Minnesota(0.01)), 2000, **QUICK)
    assert "diverging" not in fit.get("sample_stats", ())
    for name in ("B", "Sigma"):
        assert distance(*(estimate(flat(f["posterior"][name])) for f in (fit, exact))) < AGREE


def test_restrictions_survive_do():
    model = pm.do(hierarchical(sv.svar_model, restrictions=NARRATIVE), {"t": 0.4})
    post = sv.sample(model, 50, **QUICK)
    assert list(sv.restrictions_of(post)) == NARRATIVE
    assert sv.audit(post, NARRATIVE).probability["all"] == 1


@pytest.mark.filterwarnings("ignore:Intervention expression references")
def test_an_intervention_that_keeps_the_old_name_is_followed():
    with pm.Model() as model:
        t = pm.Gamma("t", mu=0.3, sigma=0.2)
        sv.var_model(DATA, 1, prior=sv.Minnesota(t))
    doubled = pm.do(model, {"t": 2 * t})
    tightness = only_blueprint(doubled).prior.tightness
    assert evaluate(tightness, [doubled["t"]], [0.25]) == 0.5
    assert only_blueprint(model).prior.tightness is t


@pytest.mark.filterwarnings("ignore:Intervention expression references")
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("B", lambda m: pm.do(m, {"B": np.zeros((3, 2))})),
        ("B", lambda m: pm.do(m, {"B": m["B"] / 2})),
        ("B", lambda m: pm.observe(m, {"B": np.zeros((3, 2))})),
        ("Sigma", lambda m: pm.do(m, {"Sigma": np.eye(2)})),
        ("impact", lambda m: pm.do(m, {"impact": m["Sigma"] @ np.eye(2)})),
        ("error_df", lambda m: pm.do(m, {"error_df": 5.0})),
        ("restrictions", lambda m: pm.do(m, {"restrictions": np.float32(0)})),
        ("y", lambda m: pm.do(m, {"y": DATA.values[1:]})),
        ("y", lambda m: pm.observe(m, {"y": np.vstack([DATA.values[1:-1], [9, 9]])})),
    ],
)
def test_a_change_to_the_var_itself_is_refused_by_name(name, change, structural):
    with pytest.raises(ValueError, match=f"'{name}'.*Build a new model"):
        sv.sample(change(structural))


def test_a_copy_takes_another_var_and_leaves_the_original_alone():
    model = sv.var_model(DATA, 1, name="us")
    with model.copy() as twin:
        sv.var_model(LATER, 1, name="uk")
    assert {"us::B", "uk::B"} <= set(sv.sample(twin, 2, **QUICK)["posterior"].data_vars)
    assert set(sv.sample(model, 2, **QUICK)["posterior"].data_vars) == {"us::B", "us::Sigma"}


def with_everything(data):
    with pm.Model(coords=sv.var_coords(data, 1)) as model:
        spread = pm.HalfNormal("spread", pm.Data("width", 2.0))
        beta = pm.Normal("beta", 0, spread, dims=("regressor", "series"))
        volatility = {"2002-01": 1 + pm.Exponential("excess", 1)}
        options = {"coefficients": beta, "errors": sv.StudentT(), "volatility": volatility}
        sv.svar_model(data, 1, NARRATIVE, prior=sv.Minnesota(), **options)
        residuals = model["y"] - model["X"] @ model["B"]
        pm.Deterministic("residuals", residuals, dims=("time", "series"))
        pm.Potential("belief", -(model["residuals"] ** 2).mean() * model["impact"][0, 0] ** 2)
    return model


@pytest.mark.parametrize("copied", [slow(False), True])
def test_new_data_give_the_model_that_was_written_for_them(copied):
    old, written = with_everything(DATA), with_everything(LATER)
    new = sv.with_data(old.copy() if copied else old, LATER)
    assert set(new.named_vars) == set(written.named_vars)
    assert new.coords == written.coords
    assert set(new.named_vars.values()).isdisjoint(old.named_vars.values())
    point = written.initial_point(0)
    logps = [
        evaluate(each.logp(), each.value_vars, [point[v.name] for v in each.value_vars])
        for each in (new, written)
    ]
    assert np.isfinite(logps[0])
    assert logps[0] == pytest.approx(logps[1], rel=1e-10)
    assert at_random_point(old, ["residuals"])[1].shape == (39, 2)


def test_new_data_set_the_prior_s_scales_and_meet_exog_by_date():
    trend = pd.Series(np.arange(70.0) ** 2, ALL.index, name="trend")
    options = {"prior": sv.Minnesota(), "exog": trend}
    model = sv.var_model(DATA, 1, **options)
    assert_same_draws(sv.with_data(model, 100 * LATER), sv.var_model(100 * LATER, 1, **options))
    options["exog"] = np.sqrt(trend)
    changed = sv.with_data(model, LATER, exog=options["exog"])
    assert_same_draws(changed, sv.var_model(LATER, 1, **options))


def test_new_data_go_to_named_vars_by_name():
    def both(us, uk):
        with pm.Model() as model:
            prior = sv.Minnesota(pm.Data("t", 0.1))
            sv.var_model(us, 1, prior=prior, name="us")
            sv.var_model(uk, 2, prior=prior, name="uk")
        return model

    assert_same_draws(sv.with_data(both(DATA, DATA), {"uk": LATER}), both(DATA, LATER))
    with pytest.raises(ValueError, match="dict of data by name"):
        sv.with_data(both(DATA, DATA), LATER)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda m: pm.Normal("z", dims="time"), "'z' has a value for each date"),
        (lambda m: pm.Normal("z", observed=np.ones(3)), "'z' is observed"),
        (lambda m: pm.Normal("z", m["B"][0, 0]), "'z' is a random variable"),
        (lambda m: pm.Deterministic("z", np.ones(39) @ m["X"]), "'z' cannot be computed"),
    ],
)
def test_what_belongs_to_the_old_sample_is_refused_by_name(add, message):
    with sv.var_model(DATA, 1) as model:
        add(model)
    with pytest.raises(ValueError, match=message):
        sv.with_data(model, LATER)


def test_new_data_must_suit_the_arguments():
    with pytest.raises(ValueError, match="volatility has a value for each row"):
        sv.with_data(sv.var_model(DATA, 1, volatility=np.ones(39)), ALL[5:45])
    with pytest.raises(ValueError, match="'output', 'prices', in that order"):
        sv.with_data(sv.var_model(DATA, 1), LATER[["prices", "output"]])
    with pytest.raises(ValueError, match="2002-01 is outside the sample"):
        sv.with_data(MODELS["structural"](), ALL[30:])
    with pytest.raises(ValueError, match="Did you mean 'exog'"):
        sv.with_data(sv.var_model(DATA, 1), LATER, exogs=None)
