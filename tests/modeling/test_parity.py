"""A table of the arguments of ``pm.sample`` and of PyMC's functions, by kinds of model."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.backends.base import MultiTrace
from pytensor.compile.ops import wrap_py
from scipy import stats

import pmsvar as sv
from pmsvar.kernels.rotation.bases import draw_bases
from pmsvar.results.bridge import groups_of
from tests.helpers import AGREE, MARKET, distance, estimate, flat, group, identify, simulate
from tests.modeling.helpers import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore::pmsvar.SamplingWarning",  # the runs are far too short to converge
    "ignore::RuntimeWarning",
    "ignore:The effect of Potentials",
    "ignore:.*is experimental",
)

DATA = simulate(30, n=2)
HOLED = DATA.assign(prices=DATA.prices.mask(np.arange(30) == 9))
TINY = {"draws": 4, "tune": 3, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
TINY |= {"compute_convergence_checks": False}
NUTS = {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 2}}


@pytest.fixture(autouse=True)
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def tightness():
    return sv.Minnesota(pm.Gamma("t", mu=0.3, sigma=0.2))


def labelled():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords(sv.var_coords(DATA, 1))
    spread = pmd.HalfNormal("t")
    beta = pmd.Normal("beta", 0, spread, dims=("series", "regressor"))
    pmd.Deterministic("total", beta.sum("regressor"))
    sv.var_model(DATA, 1, coefficients=beta)


def labelled_hyperprior():
    import pymc.dims as pmd

    sv.var_model(DATA, 1, prior=sv.Minnesota(pmd.HalfNormal("t", 0.3)))


def no_gradient():
    prior = tightness()
    pm.Potential("penalty", wrap_py([pt.dscalar], [pt.dscalar])(_negative)(prior.tightness))
    sv.var_model(DATA, 1, prior=prior)


def _negative(t):
    return np.asarray(-t)


KINDS = {
    "exact": lambda: sv.var_model(DATA, 1, prior=sv.Minnesota()),
    "data": lambda: sv.var_model(DATA, 1, prior=sv.Minnesota(pm.Data("t", 0.3))),
    "structural": lambda: sv.svar_model(DATA, 1, MARKET, prior=sv.Minnesota()),
    "missing": lambda: sv.var_model(HOLED, 1, missing="impute"),
    "hierarchical": lambda: sv.var_model(DATA, 1, prior=tightness()),
    "student": lambda: sv.var_model(DATA, 1, prior=sv.Minnesota(), errors=sv.StudentT()),
    "own": lambda: sv.var_model(DATA, 1, coefficients=pm.Normal("beta", shape=(3, 2))),
    "dims": labelled,
    "dims hyperprior": labelled_hyperprior,
    "no gradient": no_gradient,
}


def kinds(*by_default):
    return pytest.mark.parametrize("kind", [k if k in by_default else slow(k) for k in KINDS])


def build(kind):
    with pm.Model() as model:
        KINDS[kind]()
        pm.Deterministic("own", model["B"][0] * pm.Data("weights", [1.0, 2.0]))
    return model


def settings(kind):
    return TINY | (NUTS if kind in ("own", "dims") else {})


def layout(dataset):
    """Give each variable's dimensions with their labels."""
    return {
        name: [(dim, array[dim].values.astype(str).tolist()) for dim in array.dims if dim != "time"]
        for name, array in dataset.data_vars.items()
        if name != "data_checksum"
    }


@kinds("exact")
def test_the_result_is_laid_out_as_that_of_pm_sample(kind):
    extras = {"log_likelihood": True, "log_prior": True, "include_transformed": True}
    extras |= {"dims": {"own": ["side"], "weights": ["side"]}, "coords": {"side": ["a", "b"]}}
    model = build(kind)
    with model:
        ours = sv.sample(idata_kwargs=extras, **settings(kind))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        options = TINY | NUTS | {"nuts": dict(NUTS["nuts"]), "init": "adapt_diag"}
        theirs = pm.sample(model=model, idata_kwargs=extras, **options)
    for name, expected in groups_of(theirs).items():
        if name != "sample_stats":
            assert layout(group(ours, name)) == layout(expected), name

    # The transformed values are those of the same draws, and the densities those of the model.
    posterior = group(ours, "posterior").isel(chain=1, draw=2)
    point = {value.name: posterior[value.name].values for value in model.value_vars}
    densities = [*group(ours, "log_prior").values(), *group(ours, "log_likelihood").values()]
    total = sum(float(each.isel(chain=1, draw=2).sum()) for each in densities)
    logp = model.compile_logp(model.basic_RVs, jacobian=False)(point)
    assert total == pytest.approx(logp, rel=1e-8)
    if kind != "structural":
        assert identify(ours, sv.Recursive(), 4)["posterior"].sizes["shock"] == 2


@kinds("structural")
def test_pymc_s_functions_take_the_model_and_its_result(kind):
    model = build(kind)
    fit, quiet = sv.sample(model, **settings(kind)), {"model": model, "progressbar": False}
    assert all(np.isfinite(list(model.point_logps().values())))
    pm.compute_log_likelihood(fit, **quiet)
    pm.stats.compute_log_prior(fit, **quiet)
    pm.sample_posterior_predictive(fit, extend_inferencedata=True, random_seed=1, **quiet)
    assert fit["log_likelihood"]["y"].shape == (2, 4, 29)
    assert set(fit["log_prior"].data_vars) == {rv.name for rv in model.free_RVs}
    assert fit["posterior_predictive"]["y"].shape == (2, 4, 29, 2)
    whole = sv.sample(model, idata_kwargs={"include_transformed": True}, **settings(kind))
    again = pm.compute_deterministics(group(whole, "posterior"), **quiet)
    for variable in model.deterministics:
        np.testing.assert_allclose(again[variable.name], fit["posterior"][variable.name], atol=1e-9)
    assert "Sigma" in model.str_repr()
    if kind in ("exact", "data", "hierarchical", "student", "structural"):  # proper priors
        assert "Sigma" in pm.model_to_graphviz(model).source
        prior = pm.sample_prior_predictive(3, model=model, random_seed=1)
        assert prior["prior_predictive"]["y"].shape == (1, 3, 29, 2)


@kinds("exact")
def test_a_multitrace_holds_the_same_draws(kind):
    model = build(kind)
    fit = sv.sample(model, **settings(kind))
    trace = sv.sample(model, return_inferencedata=False, **settings(kind))
    assert isinstance(trace, MultiTrace)
    assert set(trace.varnames) == {each.name for each in model.unobserved_value_vars}
    np.testing.assert_array_equal(trace[1:]["B"], flat(fit["posterior"]["B"][:, 1:]))
    converted = pm.to_inference_data(trace, model=model)
    assert layout(group(converted, "posterior")).items() >= layout(group(fit, "posterior")).items()
    with pytest.raises(TypeError, match="without return_inferencedata"):
        sv.identify(trace, MARKET)


def test_the_model_may_come_from_the_context_and_the_seed_from_a_list():
    with build("exact") as model:
        inside = sv.sample(5, chains=None, random_seed=[1, 2])
    assert group(inside, "posterior").equals(
        group(sv.sample(draws=5, model=model, random_seed=[1, 2]), "posterior")
    )
    assert inside["posterior"]["own"].shape == (4, 5, 2)
    with pytest.raises(TypeError, match="needs a model"):
        sv.sample()


def test_a_hyperparameter_in_pm_data_follows_set_data():
    model = build("data")
    for value in (0.3, 0.01):
        pm.set_data({"t": value}, model=model)
        fit = sv.sample(model, 200, random_seed=1, chains=2)
        exact = sv.sample(sv.var_model(DATA, 1, prior=sv.Minnesota(value)), random_seed=2)
        assert distance(*(estimate(flat(f["posterior"]["B"])) for f in (fit, exact))) < AGREE
        assert fit["constant_data"]["t"] == value


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"idata_kwargs": {"sample_dims": ["a"]}}, UserWarning, "no use of 'sample_dims'"),
        ({"idata_kwargs": {"coords": {"sid": [1]}}}, UserWarning, "no use of 'sid'"),
        ({"idata_kwargs": {"coords": {"series": [1, 2]}}}, UserWarning, "relabels 'series'"),
        ({"idata_kwargs": {"save_warmup": True}}, UserWarning, "no use of 'discard_tuned"),
        ({"idata_kwargs": {"log_prior": ["y"]}}, ValueError, "free variable"),
        ({"return_inferencedata": False, "idata_kwargs": {"log_prior": 1}}, UserWarning, "Multi"),
        ({"initvals": {"b": 0}}, ValueError, "variable 'b'"),
        ({"initvals": [{}]}, ValueError, "1 entries for 2 chains"),
        ({"drawz": 3}, ValueError, "Did you mean 'draws'"),
    ],
)
def test_no_argument_is_ignored_in_silence(options, kind, message):
    with (pytest.warns if kind is UserWarning else pytest.raises)(kind, match=message):
        sv.sample(build("exact"), **TINY | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initvals", "expected"),
    [
        ({"t": 0.7}, [0.7, 0.7]),
        ({"t_log__": np.log(0.7)}, [0.7, 0.7]),
        ([{"t": 0.7}, {"t": 0.1}], [0.7, 0.1]),
    ],
)
def test_chains_start_at_their_initvals(initvals, expected):
    options = {"init": "adapt_diag", "nuts": {"step_scale": 1e-9, "max_treedepth": 1}, "tune": 0}
    fit = sv.sample(build("hierarchical"), **TINY | options, initvals=initvals)
    np.testing.assert_allclose(fit["posterior"]["t"][:, 0], expected, rtol=1e-6)


@pytest.mark.slow
def test_initvals_for_variables_that_are_drawn_exactly_are_named():
    starts = [{"t": 0.2, "B": np.zeros((3, 2))}, None]
    with pytest.warns(UserWarning, match="no use of initvals for 'B'"):
        sv.sample(build("hierarchical"), **TINY | NUTS, initvals=starts)


@pytest.mark.slow
def test_the_warm_up_is_kept_on_request():
    fit = sv.sample(build("own"), **TINY | NUTS, discard_tuned_samples=False, var_names=["beta"])
    assert layout(group(fit, "warmup_posterior")).keys() == {"beta"}
    assert fit["warmup_posterior"]["beta"].shape == (2, 3, 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exact", "hierarchical"])
def test_a_step_of_the_user_s_is_taken(kind):
    with build(kind):
        fit = sv.sample(step=pm.Metropolis(), **TINY)
    assert "accepted" in fit["sample_stats"]
    assert fit["posterior"]["own"].shape == (2, 4, 2)


@pytest.mark.slow
def test_a_step_that_would_meet_the_restrictions_is_refused():
    with build("structural") as model, pytest.raises(ValueError, match="Metropolis for 'Sigma_"):
        sv.sample(step=pm.Metropolis([model["Sigma"]]), **TINY)


@pytest.mark.slow
def test_a_model_without_gradients_gets_pymc_s_choice_of_step():
    with pytensor.config.change_flags(mode="NUMBA"):
        fit = sv.sample(build("no gradient"), **TINY)
    assert "nstep_in" in fit["sample_stats"]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
@pytest.mark.parametrize("kind", ["hierarchical", "missing"])
def test_other_samplers_fits_are_read(kind, sampler, tmp_path):
    pytest.importorskip(sampler)
    model, options = build(kind), TINY | {"nuts_sampler": sampler, "tune": 30, "chains": 1}
    ours = sv.sample(model, method="nuts", idata_kwargs={"log_prior": True}, **options)
    assert "B" in ours["log_prior"]
    for fit in (ours, pm.sample(model=model, **options)):
        post = identify(sv.load(sv.save(fit, tmp_path / "fit.nc")), sv.Recursive(), 4)
        assert str(sv.shocks(post)["time"].values[0]).startswith("2000-02")
        assert np.isfinite(sv.forecast(fit, 2, progressbar=False)["predictions"]["y"]).all()


def test_a_rotation_s_normal_matrix_has_the_model_s_distribution():
    """Weigh standard normal matrices by the model's potential, which reads their first length."""
    rng = np.random.default_rng(0)
    lengths = np.sqrt(stats.chi2(2).ppf(1 - np.geomspace(1e-16, 1, 4000, endpoint=False)))
    weights = lengths**20 * np.geomspace(1e-16, 1, 4000, endpoint=False)
    bases = draw_bases(stats.ortho_group(2).rvs(4000, random_state=rng), rng)
    squares = (bases**2).sum(axis=1)
    expected = [np.average(lengths**2, weights=weights), 2]
    assert np.abs(stats.ttest_1samp(squares, expected).statistic).max() < AGREE
