"""Telling whether the data tell two shocks apart."""

import numpy as np
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.identification.separation import _p_value, _spans
from tests.helpers import IMPACT, flat
from tests.heteroskedastic import BREAK, quiet_sample, regimes_fit, sample, simulate

KINDS = {
    "paths": {"volatility": sv.ShockVolatility()},
    "regimes": {"volatility": sv.Regimes(BREAK)},
    "tails": {"errors": sv.StudentT(by_shock=True)},
}


def test_distinct_volatilities_are_told_apart():
    table = sv.shock_separation(regimes_fit())
    assert table["told_apart"].all() and table.index[0] == ("shock_1", "shock_2")
    assert sv.summary(regimes_fit()).facts["Told apart"].count("yes") == 3


@pytest.mark.parametrize(
    "kind", ["regimes", *(pytest.param(k, marks=pytest.mark.slow) for k in ("paths", "tails"))]
)
def test_constant_variances_give_a_warning_and_wide_bands(kind):
    with pytest.warns(UserWarning, match="do not clearly tell apart shock_1 from shock_2"):
        fit = sample(sv.var_model(simulate("constant")[0], 1, **KINDS[kind]), 90)
    with pytest.warns(UserWarning, match="do not clearly tell apart"):
        assert "yes" not in sv.summary(fit).facts["Told apart"]
    assert (sv.shock_separation(fit)["angle"] > 10).all()
    # Known rotations would leave errors of about 0.06.
    assert flat(fit["posterior"]["impact"]).std(axis=0).max() > 0.25


@pytest.mark.slow
def test_only_the_pair_with_proportional_volatilities_is_reported():
    model = sv.var_model(simulate("proportional", 600)[0], 1, **KINDS["paths"])
    fit = quiet_sample(model, 200, tune=None)
    columns = np.linalg.solve(IMPACT, flat(fit["posterior"]["impact"]).mean(axis=0))
    third, table = f"shock_{np.abs(columns[2]).argmax() + 1}", sv.shock_separation(fit)
    assert table["told_apart"].tolist() == [third in pair for pair in table.index]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Gibbs sampler mixes slowly")  # each outlier makes a mode
@pytest.mark.parametrize(("truth", "apart"), [("tails", True), ("shared_tails", False)])
def test_outliers_that_all_shocks_share_identify_nothing(truth, apart):
    fit = quiet_sample(sv.var_model(simulate(truth, 1000)[0], 1, **KINDS["tails"]), tune=None)
    assert (sv.shock_separation(fit)["told_apart"] == apart).all()


@pytest.mark.parametrize("model", ["paths", "regimes", "tails"])
def test_the_test_holds_its_level_whatever_the_common_volatility(model):
    rng, found = np.random.default_rng(0), []
    paths = {"paths": rng.standard_normal((60, 150, 2)), "regimes": rng.normal(size=(60, 1, 2))}
    paths["regimes"] = paths["regimes"] * (np.arange(150)[:, None] // 75 - 0.5)
    spans = _spans(paths[model]) if model in paths else []
    for _ in range(300):
        scale = np.exp(np.cumsum(rng.normal(0, 0.1, (150, 1)), 0) + rng.normal(0, 0.5, (150, 1)))
        pair = scale * rng.standard_normal((150, 2)) @ [[1, 0.3], [0, 2]]
        found.append(_p_value(pair, spans, model == "tails"))
    assert stats.binomtest(int((np.array(found) < 0.1).sum()), 300, 0.1, "greater").pvalue > 1e-3
    assert np.mean(np.array(found) < 0.1) > 0.02


def test_other_models_are_refused():
    fit = sv.sample(sv.var_model(simulate("constant")[0], 1), 5)
    with pytest.raises(ValueError, match="only restrictions tell the shocks apart"):
        sv.shock_separation(fit)
