import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import pmsvar as sv
from benchmarks import checks as study
from pmsvar.analysis.residual_checks import checks_of
from pmsvar.kernels.diagnostics import discrepancies
from pmsvar.results.reading import Result, read
from tests.helpers import flat, group, replace
from tests.heteroskedastic import quiet_sample, regimes_fit

COLUMNS = ["autocorrelation", "changing_variance", "fat_tails"]
# The faults, and the one check that each should set off.
FAULTS = {
    "second lag of -0.5 left out": "autocorrelation",
    "prior too tight": "autocorrelation",
    "break in variance": "changing_variance",
    "stochastic volatility": "changing_variance",
    "one large shock": "fat_tails",
    "fall and rebound": "fat_tails",
    "misprint in 800 dates": "fat_tails",
}
REMEDIES = {
    "autocorrelation": "more lags than",
    "changing_variance": "volatility=sv.CommonVolatility()",
    "fat_tails": "errors=sv.StudentT()",
}


def fitted(model, draws=50):
    return sv.sample(model, draws, chains=2, random_seed=1, progressbar=False)


def line(idata, heading="Checks"):
    return " ".join(sv.summary(idata).facts[heading].split())


def at_most(count, size, rate):
    """Allow a count that a binomial of this rate passes once in a thousand times."""
    return count <= stats.binom.ppf(0.999, size, rate)


def test_the_table(fit):
    table = sv.residual_checks(fit)
    assert list(table.columns) == COLUMNS and list(table.index) == ["output", "prices", "rate"]
    assert table.attrs == {"threshold": 0.05 / 9, "draws": 200}
    assert ((table > table.attrs["threshold"]) & (table <= 1)).all(axis=None)
    pd.testing.assert_frame_equal(table, sv.residual_checks(fit))
    assert not table.equals(sv.residual_checks(fit, random_seed=5))
    assert line(fit).startswith("no autocorrelation") and "200 draws spread over" in line(fit)


def test_autocorrelation_is_ljung_and_boxs_under_constant_variance():
    series = np.random.default_rng(0).standard_normal(20_000)
    series[1:] += 0.03 * series[:-1]
    Q = acorr_ljungbox(series, 6)["lb_stat"].to_numpy()
    expected = stats.norm.isf(stats.chi2.sf(Q, np.arange(1, 7))).max()
    # Wilson and Hilferty's approximation is good to a tenth this far in the tail.
    assert discrepancies.autocorrelation(series, 6) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gets_its_own_remedy_and_no_other(name):
    said = line(fitted(study.WRONG[name](0)))
    assert [check for check, remedy in REMEDIES.items() if remedy in said] == [FAULTS[name]]
    assert ("shrinks less" in said) == (name == "prior too tight")


@pytest.mark.parametrize("name", ["known volatility", "dummies for an outlier"])
def test_a_fault_that_the_model_allows_for_is_none(name):
    assert line(fitted(study.RIGHT[name](0))).startswith("no autocorrelation")


def test_scales_by_shock_are_allowed_for():
    assert line(regimes_fit()).startswith("no autocorrelation")


@pytest.mark.parametrize("by_shock", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_replicates_have_the_tails_of_the_model(by_shock):
    """At the true parameters p-values are uniform, and they are not under other tails."""
    errors = sv.StudentT(3.0, by_shock)
    data, found = study.simulate(0, rows=201), {3.0: [], 100.0: []}
    fit = quiet_sample(sv.var_model(data, 1, errors=errors), 10, chains=1, tune=5)
    result = read(fit)
    impact = np.eye(3) + 0.5 * np.tri(3, k=-1)
    for seed in range(15):
        shocks = study.student(np.random.default_rng(seed), (201, 3), 3, by_shock)
        for df, p_values in found.items():
            p_values.append(
                _at_the_truth(result, shocks @ impact.T, impact, df)["fat_tails"].iloc[2]
            )
    assert stats.kstest(found[3.0], "uniform").pvalue > 0.001
    assert np.median(found[100.0]) < 0.02


def _at_the_truth(result, values, impact, df):
    posterior, design = result.posterior.copy(deep=True), result.design.with_values(values)
    known = {"B": 0, "Sigma": impact @ impact.T, "impact": impact, "shock_df": df}
    for name in known.keys() & set(posterior):
        posterior[name].values[:] = known[name]
    if not design.by_shock:
        design = dataclasses.replace(design, known={"error_df": np.array(df)})
    return checks_of(Result({}, posterior, design), seed=int(values[0, 0] ** 2 * 1e6))


def test_remedies_name_only_what_the_model_lacks_and_can_take():
    data = study.simulate(0, study.moderation)
    said = line(fitted(sv.var_model(data, 1, exogenous_block="y1")))
    assert "CommonVolatility" in said and "ShockVolatility" not in said
    still = sv.CommonVolatility(0.5, 0.01)
    said = line(quiet_sample(sv.var_model(data, 1, volatility=still), 25, chains=2, tune=10))
    assert "ShockVolatility" in said and "CommonVolatility" not in said
    model = sv.var_model(study.simulate(0, study.large_shock), 1, errors=sv.StudentT(50))
    said = line(quiet_sample(model, 25, chains=2, tune=10))
    assert "fewer degrees of freedom" in said and "sv.StudentT()" not in said


def test_a_dummy_for_the_fall_alone_leaves_the_rebound():
    data = study.simulate(0, rows=600)
    data.iloc[-20] -= 60
    dummy = pd.Series(np.eye(600)[-20], data.index, name="fall")
    assert "try dummies also for the dates" in line(fitted(sv.var_model(data, 1, exog=dummy)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_residuals_that_are_exactly_zero():
    changes = pd.DataFrame({"peg": np.zeros(400)})
    changes.iloc[[100, 101, 300], 0] = 1, 0.5, -2
    assert "fat tails in peg" in line(fitted(sv.var_model(changes, 1, constant=False)))


def test_the_share_of_explosive_draws(data):
    fit = fitted(sv.var_model(data.cumsum(), 2), 100)
    share = np.mean(flat(sv.roots(fit))[:, 0] >= 1)
    assert 0 < share < 1
    assert line(fit, "Explosive").startswith(f"{100 * share:.3g}% of 200 draws; sv.identify(")
    post = sv.identify(fit, sv.Recursive(), draws=20, stable=True, random_seed=1, progressbar=False)
    assert line(post, "Explosive").startswith("none of") and "stable" not in line(post, "Explosive")


def test_all_chains_count():
    fit = fitted(study.RIGHT["3 variables, 2 lags"](0), 400)
    posterior = group(fit, "posterior").copy(deep=True)
    posterior["B"].values[0, :, :6] = 0  # this chain leaves strong autocorrelation
    halved = sv.residual_checks(replace(fit, posterior=posterior))["autocorrelation"]
    assert (halved > 0.01).all() and (halved <= 0.51).all()


def test_draws_from_the_prior_are_not_checked(post):
    prior = sv.identify_prior(post, draws=20, random_seed=1)
    assert {"Checks", "Explosive"}.isdisjoint(sv.summary(prior).facts)
    with pytest.raises(ValueError, match="come from the rotation prior"):
        sv.residual_checks(prior)


def test_bad_input(fit, data):
    short = fitted(sv.var_model(data[:20], 1, prior=sv.Minnesota()))
    assert line(short).startswith("not made")
    with pytest.raises(ValueError, match="has 19 dates"):
        sv.residual_checks(short)
    with pytest.raises(ValueError, match="draws must be at least 1"):
        sv.residual_checks(fit, draws=0)
    with pytest.raises(TypeError, match="random_seed must be"):
        sv.residual_checks(fit, random_seed="a")
    posterior = group(fit, "posterior").copy(deep=True)
    posterior["B"].values[0, 0] = np.nan
    broken = replace(fit, posterior=posterior)
    assert line(broken).startswith("not made")
    for function in (sv.residual_checks, sv.roots):
        with pytest.raises(ValueError, match="NaN or infinite draws"):
            function(broken)


@pytest.mark.slow
@pytest.mark.parametrize("name", study.RIGHT)
def test_false_alarms_stay_below_the_level(name):
    gibbs = name.startswith("gibbs")
    found = study.failures(study.RIGHT[name], range(1000, 1008 if gibbs else 1040), gibbs)
    assert at_most(found["any"].sum(), len(found), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_found_and_told_apart(name):
    found = study.failures(study.WRONG[name], range(1000, 1040))
    assert at_most((~found[FAULTS[name]]).sum(), len(found), 0.1)
    for other in set(COLUMNS) - {FAULTS[name]}:
        assert at_most(found[other].sum(), len(found), 0.05)
