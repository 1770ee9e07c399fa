"""Laws of models: their routes agree, labels change nothing, and features combine."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.gibbs.recipe import Recipe
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.likelihoods.base import FREE
from pmsvar.likelihoods.missing import missing_prior
from pmsvar.modeling.graphs.derived import as_function
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import AGREE, distance, estimate, flat, identify, worth
from tests.laws.economies import PRIORS, Economy, seeds
from tests.laws.features import ALL_PRIORS, FEATURES, OF_THE_DATA, OF_THE_ERRORS, build
from tests.modeling.helpers import at_random_point, chain_estimate, nuts


def some(combinations, quick):
    """Parametrize over combinations, each with its own seed; a random few run by default."""
    combinations = list(combinations)
    chosen = np.random.default_rng(0).choice(len(combinations), quick, replace=False)
    cases = [
        pytest.param(k, each, id="-".join(each), marks=[] if k in chosen else pytest.mark.slow)
        for k, each in enumerate(combinations)
    ]
    return pytest.mark.parametrize(("seed", "features"), cases)


def log_density(model):
    """Give the density that pm.sample sees, as a function of the variables' own values."""
    total = sum(pm.logp(rv, rv).sum() for rv in model.basic_RVs)
    stand_ins = {rv.name: model.rvs_to_values[rv].data for rv in model.observed_RVs}
    given = [rv.name for rv in model.basic_RVs] + ["X"]
    names, function = as_function(model, [total], given)
    data = stand_ins | {"X": model["X"].get_value()}
    return lambda values: float(function(*((values | data)[name] for name in names))[0])


def points(model, rng, count=3):
    """Yield values of a model's free variables, near its posterior."""
    part = only_blueprint(model)
    for B, chol in zip(*part.guide.draw(rng, count), strict=True):
        centre = missing_prior(part.design)[0]
        others = {"tightness": 0.3, "scale": 2, "error_df_above_two": 5}
        yield {name: np.array(value * rng.uniform(0.5, 2)) for name, value in others.items()} | {
            "B": B,
            "Sigma": chol @ chol.T,
            "y_missing": centre + rng.standard_normal(len(centre)),
        }


@some(itertools.product(PRIORS, OF_THE_DATA), quick=2)
def test_the_closed_form_is_the_density_that_pm_sample_sees(economy, features):
    model = build(economy, *features)
    part, density, gaps = only_blueprint(model), log_density(model), []
    for point in points(model, economy.rng("points")):
        posterior, rest = part.guide, 0
        if len(part.design.holes):
            sampler = GibbsSampler(part.design, Recipe.of_closed_form(part.design, part.start))
            state = {"y_missing": point["y_missing"][None], FREE: np.empty((1, 0))}
            posterior = sampler.closed_form(state)[0][0]
            centre, precision = missing_prior(part.design)
            rest = posterior.log_volume - precision @ (point["y_missing"] - centre) ** 2 / 2
        rows = posterior.row_factor @ posterior.row_factor.T
        exact = stats.matrix_normal(posterior.mean, rows, point["Sigma"]).logpdf(point["B"])
        exact += stats.invwishart(posterior.df, posterior.scale).logpdf(point["Sigma"])
        gaps.append(density(point) - exact - rest)
    assert np.ptp(gaps) < 1e-6


def rewrite(point, plain, other, scale):
    """Express values of one design's parameters in the units and the order of another."""
    columns = [plain.variables.index(name) for name in other.variables]
    rows = [plain.regressors.index(name) for name in other.regressors]
    per = np.r_[np.tile(scale, plain.lags), np.ones(len(rows) - plain.n * plain.lags)]
    values = plain.values
    values.flat[plain.holes] = point["y_missing"]
    return point | {
        "B": (point["B"] * scale / per[:, None])[np.ix_(rows, columns)],
        "Sigma": (point["Sigma"] * np.outer(scale, scale))[np.ix_(columns, columns)],
        "y_missing": (values * scale)[:, columns].flat[other.holes],
    }


@some(itertools.product(ALL_PRIORS, OF_THE_DATA | OF_THE_ERRORS), quick=2)
def test_units_order_and_calendar_change_nothing_but_labels(economy, features):
    other = economy.rewritten(units=True, order=True, shift=True)
    models = [build(each, *features) for each in (economy, other)]
    (first, second), designs = map(log_density, models), [only_blueprint(m).design for m in models]
    gaps = [
        first(point) - second(rewrite(point, *designs, other.scale))
        for point in points(models[0], economy.rng("points"))
    ]
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "features"), [(0, ("hyperprior", "dummy_dates")), (1, ("flat", "late_start"))]
)
def test_sv_sample_and_pm_sample_agree(seed, features):
    model = build(Economy(seed, n=2, lags=1, rows=60), *features)
    ours = nuts(model, 1500)
    theirs = pm.sample(
        1500, chains=2, model=model, random_seed=1, nuts_sampler="nutpie", quiet=True
    )
    for rv in model.free_RVs:
        assert distance(chain_estimate(ours, rv.name), chain_estimate(theirs, rv.name)) < AGREE
    assert sv.audit(identify(theirs, sv.Recursive(), 20), sv.Recursive()).probability["all"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "features"),
    list(
        enumerate(
            [
                ("hyperprior",),
                ("cross", "holes"),
                ("flat", "estimated_tails"),
                ("jeffreys", "student", "volatility"),
                ("dummies", "estimated_volatility", "late_start"),
                ("hyperprior", "estimated_tails", "estimated_volatility", "holes", "exog"),
            ]
        )
    ),
)
def test_the_gibbs_sampler_and_nuts_agree(seed, features):
    model = build(Economy(seed, n=2, lags=2, rows=60), *features)
    ours, theirs = (nuts(model, 3000, method=method) for method in ("auto", "nuts"))
    assert ours["posterior"].attrs["pmsvar_route"].startswith("Gibbs")
    assert set(ours["posterior"].variables) == set(theirs["posterior"].variables)
    for rv in model.free_RVs:
        assert distance(chain_estimate(ours, rv.name), chain_estimate(theirs, rv.name)) < AGREE


@some(itertools.product(["cross", "hyperprior", "flat"], [*OF_THE_ERRORS, "late_start"]), quick=1)
def test_the_gibbs_sampler_gives_one_answer_in_any_units(economy, features):
    found = []
    for each in (economy, economy.rewritten(units=True, order=True, shift=True)):
        fit = nuts(build(each, *features), 250, chains=8, tune=None)
        post = identify(fit, sv.Recursive(each.names), 500)
        found.append(estimate(flat(each.plain(sv.irf(post, 2))), worth(post)))
    assert distance(*found) < AGREE


KINDS = ("signs", "elasticity", "share", "contribution", "window", "ranking", "custom", "bound")


def first_shock(post):
    return estimate(flat(post["posterior"]["impact"].sel(shock="first")), worth(post))


@seeds(quick=1, full=len(KINDS))
def test_svar_model_and_identify_agree(economy):
    assert_agrees_with_identify(economy)


@pytest.mark.slow
def test_svar_model_by_nuts_and_identify_agree():
    economy = Economy(KINDS.index("elasticity"), lags=1)
    assert_agrees_with_identify(economy, method="nuts", target_accept=0.97)


def assert_agrees_with_identify(economy, **settings):
    seed = economy.seed
    options = economy.arguments(list(PRIORS)[seed % 5], ("exog", "volatility", "holes")[seed % 3])
    restrictions = economy.restrictions(KINDS[seed])
    model = sv.svar_model(restrictions=restrictions, **options)
    post = nuts(model, 500, tune=200, **settings)
    fit = sv.sample(sv.var_model(**options), 500, tune=100, random_seed=seed, progressbar=False)
    assert sv.audit(post, restrictions).probability["all"] == 1
    assert distance(first_shock(post), first_shock(identify(fit, restrictions, 500, seed))) < AGREE


def _alternatives(pair):
    return set(pair) <= set(ALL_PRIORS) or "plain" in pair


REFUSALS = {
    ("recursive", "A0"): "as A0 does",
    ("covariance", "A0"): "Give each once",
    ("late_start", "dummy_dates"): "only at dates with missing values",
}


@some([p for p in itertools.combinations(FEATURES, 2) if not _alternatives(p)], quick=4)
def test_each_pair_of_features_works_or_is_refused_by_name(seed, features):
    economy = Economy(seed, lags=1, rows=80)
    refusal = REFUSALS.get(features)
    if "zero" in features and "recursive" not in features:
        refusal = "cannot truncate"
    if refusal:
        with pytest.raises(ValueError, match=refusal):
            build(economy, *features)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model has your own prior")
        model = build(economy, *features)
    part = only_blueprint(model)
    if part.own:
        own = [rv.name for rv in model.basic_RVs]
        assert np.isfinite(at_random_point(model, [], own)[0])
        return
    fit = sv.sample(model, 20, chains=2, tune=10, random_seed=seed, progressbar=False)
    post = fit if part.truncation else identify(fit, sv.Recursive(), 10)
    parts = sv.historical_decomposition(post).sum("shock", skipna=False)
    np.testing.assert_allclose(parts, sv.imputed(post), atol=1e-8)
