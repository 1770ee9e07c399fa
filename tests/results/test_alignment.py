"""One order and sign for the shocks, in all draws and chains."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmsvar as sv
from pmsvar.kernels.rotation.matching import arranged, match
from pmsvar.results.alignment import ALIGNED_KEY, in_model_order, reordered
from tests.helpers import AGREE, IMPACT, flat, group, replace
from tests.heteroskedastic import BREAK, NAMES, regimes_fit, sample, simulate


def scrambled(rng, size, n):
    return np.argsort(rng.uniform(size=(size, n))), rng.choice([-1.0, 1.0], (size, n))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 7), st.integers(0, 1000))
def test_matching_undoes_any_order_and_signs_in_any_units(n, seed):
    rng = np.random.default_rng(seed)
    truth = 10.0 ** rng.uniform(-4, 4, (n, 1)) * rng.standard_normal((n, n))
    draws = truth @ (np.eye(n) + 0.05 * rng.standard_normal((30, n, n)))
    draws = arranged(draws, *scrambled(rng, 30, n))
    found = np.linalg.solve(truth, arranged(draws, *match(draws)))
    assert np.ptp(np.round(found), axis=0).max() == 0


def test_chains_agree_and_the_most_volatile_shock_comes_first():
    model = sv.var_model(simulate("regimes")[0], 1, volatility=sv.Regimes(BREAK))
    posterior = group(sample(model, 400, tune=None), "posterior")
    assert az.rhat(posterior[["impact", "regime_scale"]]).to_array().max() < 1.05
    ratios = posterior["regime_scale"].median(("chain", "draw")).values[0]
    np.testing.assert_allclose(ratios, [4, 1 / 3, 1], rtol=0.3)
    assert "shock_origin" not in posterior


@pytest.mark.slow
def test_the_labels_do_not_depend_on_the_order_or_units_of_the_variables():
    data = simulate("regimes")[0][NAMES[::-1]] * [1e3, 1, 1e-3]
    other = sample(sv.var_model(data, 1, volatility=sv.Regimes(BREAK)), 150)
    theirs = flat(other["posterior"]["impact"].sel(series=NAMES)) * np.array([[1e3], [1], [1e-3]])
    ours = flat(regimes_fit()["posterior"]["impact"])
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < AGREE * ours.std(0) / np.sqrt(100)).all()


@pytest.mark.parametrize("note", [None, 300], ids=["from pm.sample", "from two runs"])
def test_draws_that_were_not_aligned_together_are_aligned_when_read(note):
    fit = regimes_fit()
    mixed = reordered(group(fit, "posterior"), *scrambled(np.random.default_rng(0), 600, 3))
    mixed.attrs = {} if note is None else {ALIGNED_KEY: note}
    found, wanted = (
        flat(sv.irf(each, 1, extend_inferencedata=False))
        for each in (replace(fit, posterior=mixed), fit)
    )
    order = np.argsort(found[0, 0, 2])[np.argsort(np.argsort(wanted[0, 0, 2]))]
    np.testing.assert_allclose(found[..., order], wanted)


@pytest.mark.parametrize("alike", [True, False])
def test_the_users_variables_stay_true_to_the_scales(alike):
    data, _, scales = simulate("regimes")
    with pm.Model(coords={"shock": range(3)}) as model:
        logs = pm.Normal("logs", 0 if alike else [0, 0, 0.01], 1, shape=(1, 3))
        ratio = pm.Deterministic("ratio", pm.math.exp(2 * logs[0]), dims="shock")
        sv.var_model(data, 1, volatility=ratio ** ((scales[:, :1] > 1) / 2))
        pm.Deterministic("corner", model["impact"][0, 0])
    posterior = group(sample(model, 40), "posterior")
    assert ("shock_origin" in posterior) != alike
    np.testing.assert_allclose(posterior["ratio"], posterior["shock_scale"].isel(time=-1) ** 2)
    assert np.log(posterior["ratio"]).std(("chain", "draw")).max() < 0.4
    own = in_model_order(posterior)
    np.testing.assert_allclose(np.exp(2 * own["logs"][:, :, 0]), own["ratio"])
    np.testing.assert_allclose(own["corner"], own["impact"][..., 0, 0])


@pytest.mark.slow
def test_named_vars_are_aligned_each_on_its_own():
    with pm.Model() as model:
        for seed, name in enumerate(["us", "uk"]):
            data = simulate("regimes", seed=seed)[0]
            sv.var_model(data, 1, volatility=sv.Regimes(BREAK), name=name)
    fit = sample(model)
    for name in ("us", "uk"):
        one = sv.select_var(fit, name)
        assert az.rhat(group(one, "posterior")["impact"].to_dataset())["impact"].max() < 1.1
        assert sv.irf(one, 1).sizes["shock"] == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not clearly")
def test_signs_that_the_model_reads_are_kept_and_nuts_warns_of_them():
    with pm.Model() as model:
        sv.var_model(simulate("regimes")[0], 1, volatility=sv.Regimes(BREAK))
        pm.Potential("belief", pm.logp(pm.Normal.dist(-1, 0.2), model["impact"][0, 0]))
    with pytest.warns(sv.SamplingWarning, match="NUTS cannot move from one order or sign"):
        fit = sample(model, 100, tune=200, chains=1, initvals={"impact": -IMPACT})
    assert (fit["posterior"]["impact"][..., 0, 0] < 0).all()
