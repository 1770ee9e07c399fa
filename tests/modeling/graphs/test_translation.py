"""Formulas against SciPy and NumPy. `translate` itself checks them against PyTensor."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmsvar.kernels.formulas import Formulas, function_named
from pmsvar.modeling.graphs.translation import Untranslatable, translate

PRIORS = {
    "gamma": (lambda: pm.Gamma("x", 3, 2), stats.gamma(3, scale=0.5)),
    "inverse gamma": (lambda: pm.InverseGamma("x", 2, 1), stats.invgamma(2)),
    "lognormal": (lambda: pm.LogNormal("x", 0, 0.5), stats.lognorm(0.5)),
    "half normal": (lambda: pm.HalfNormal("x", 2), stats.halfnorm(0, 2)),
    "half Cauchy": (lambda: pm.HalfCauchy("x", 1), stats.halfcauchy()),
    "beta": (lambda: pm.Beta("x", 2, 3), stats.beta(2, 3)),
    "uniform": (lambda: pm.Uniform("x", 0.25, 2), stats.uniform(0.25, 1.75)),
    "Pareto": (lambda: pm.Pareto("x", 2, 1), stats.pareto(2)),
    "Weibull": (lambda: pm.Weibull("x", 2, 1), stats.weibull_min(2)),
    "truncated": (lambda: pm.TruncatedNormal("x", 1, 1, lower=0), stats.truncnorm(-1, np.inf, 1)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_hyperprior_has_its_textbook_density(name):
    with pm.Model() as model:
        x = PRIORS[name][0]()
    outputs = {"x": model.replace_rvs_by_values([x])[0], "density": model.logp()}
    formulas = translate({"free": model.value_vars[0]}, outputs, {"free": np.array([0.0, 0.3])})
    free = np.linspace(-3, 3, 13)
    found, above, below = (formulas({"free": free + h}, *outputs) for h in (0, 1e-6, -1e-6))
    jacobian = np.log(np.abs(above["x"] - below["x"]) / 2e-6)
    expected = PRIORS[name][1].logpdf(found["x"]) + jacobian
    np.testing.assert_allclose(found["density"], expected, atol=1e-6)


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Normal("spread", 1, 1))
    inputs = {each.name: each for each in model.value_vars}
    formulas = translate(inputs, {"p": model.logp()}, dict.fromkeys(inputs, np.ones(1)))
    assert formulas({"spread": -np.ones(1), "x": np.ones(1)}, "p")["p"] == -np.inf


def companion(B, xp):
    return xp.concatenate([B[:4].T, np.eye(2, 4)])


EXPRESSIONS = {
    "entry": lambda B, S, xp: B[0, 1] * 2 - S[1, 1],
    "deviations": lambda B, S, xp: xp.sqrt(xp.diag(S)),
    "sums": lambda B, S, xp: B[:4].reshape((2, 2, 2)).sum(axis=0),
    "long run": lambda B, S, xp: xp.linalg.solve(np.eye(2) - B[:2].T, B[-1]),
    "precision": lambda B, S, xp: xp.linalg.inv(S),
    "fitted": lambda B, S, xp: np.arange(15.0).reshape(3, 5) @ B,
    "root": lambda B, S, xp: xp.abs(xp.linalg.eig(companion(B, xp))[0]).max(),
    "factor": lambda B, S, xp: xp.linalg.cholesky(S),
    "power": lambda B, S, xp: xp.linalg.matrix_power(companion(B, xp), 5),
    "running": lambda B, S, xp: xp.cumsum(B, axis=0),
    "spread": lambda B, S, xp: B.std(axis=0),
    "choice": lambda B, S, xp: xp.where((B > 0) & (B < 0.3), B, xp.clip(B, -0.1, 0.1)),
    "stack": lambda B, S, xp: xp.stack([B, 2 * B]) @ S,
    "picked": lambda B, S, xp: xp.tril(B[[3, 0]]).T,
}


def matrices(seed, size=3):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, 2, 2))
    return {"B": 0.3 * rng.standard_normal((size, 5, 2)), "S": root @ root.mT + np.eye(2)}


@pytest.fixture(scope="module")
def translated():
    inputs = {"B": pt.matrix(), "S": pt.matrix()}
    outputs = {name: each(*inputs.values(), pt) for name, each in EXPRESSIONS.items()}
    return translate(inputs, outputs, matrices(0))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 10**6), st.integers(1, 5), st.sampled_from(list(EXPRESSIONS)))
def test_expressions_agree_with_numpy_in_any_batch(translated, seed, size, name):
    points = matrices(seed, size)
    expected = [EXPRESSIONS[name](B, S, np) for B, S in zip(*points.values(), strict=True)]
    for formulas in (translated, pickle.loads(pickle.dumps(translated))):
        np.testing.assert_allclose(formulas(points, name)[name], expected, atol=1e-12)


def test_one_singular_matrix_spoils_only_its_own_draw(translated):
    points = matrices(1)
    points["S"][1] = 0
    found = translated(points, "precision", "factor")
    for values in found.values():
        assert np.isnan(values).all(axis=(1, 2)).tolist() == [False, True, False]


def test_formulas_know_which_inputs_an_output_reads(translated):
    assert np.flatnonzero(translated.reads("entry")).tolist() == [1, 13]


@pytest.mark.parametrize(
    ("expression", "reason"),
    [
        (lambda B: B[pt.argmax(B[:, 0])], "Argmax"),
        (lambda B: B + pm.Normal.dist(), "a random draw"),
        (lambda B: pt.linalg.eig(B[:2])[1], "eigenvectors"),
    ],
)
def test_what_has_no_formula_is_refused_by_name(expression, reason):
    B = pt.matrix()
    with pytest.raises(Untranslatable, match=reason):
        translate({"B": B}, {"out": expression(B)}, matrices(0))


def test_a_record_can_name_only_arithmetic(translated):
    assert function_named("load") is None
    record = translated.record()
    record["steps"][0][0] = "load"
    with pytest.raises(ValueError, match="Unknown function 'load'"):
        Formulas.restored(record)
