"""Laws of exogenous blocks and steady states: features combine, and labels change nothing."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytest

import pmsvar as sv
from pmsvar.modeling.registry import only_blueprint
from tests.helpers import AGREE, distance, estimate, flat, worth
from tests.laws.economies import RESTRICTIONS, SHOCKS, Economy
from tests.laws.features import (
    ALL_PRIORS,
    FEATURES,
    OF_THE_DATA,
    OF_THE_ERRORS,
    OF_THE_USER,
    OF_THE_VOLATILITY,
)
from tests.laws.identified import cases, identify
from tests.modeling.constrained import assert_excluded, route, sample
from tests.modeling.helpers import at_random_point

KINDS = ("block", "steady", "both")
EVERY = [*FEATURES, *OF_THE_VOLATILITY]


def build(economy, kind, feature):
    """Give a model a block, a steady state or both, and one more feature."""
    options = {"data": economy.data, "lags": economy.lags}
    with pm.Model():
        if kind != "steady":
            options["exogenous_block"] = "b"
        if kind != "block":
            target = pm.Normal("target", 0.5 * economy.scale[0], economy.scale[0])
            options |= {
                "steady_state": {"a": target, "b": 0.1 * economy.scale[1]},
                "prior": sv.Minnesota(own_lag_mean=0),
            }
        if feature in ALL_PRIORS:
            options["prior"] = ALL_PRIORS[feature](economy, options)
        elif feature in OF_THE_USER:
            options |= OF_THE_USER[feature](economy, options)
        else:
            options |= (OF_THE_DATA | OF_THE_ERRORS | OF_THE_VOLATILITY)[feature](economy)
        return (sv.svar_model if "restrictions" in options else sv.var_model)(**options)


WITHOUT_MEANS = {
    "no_constant": "constant=True",
    "flat": "proper prior",
    "jeffreys": "proper prior",
    "dummies": "unit roots",
    "hyperprior": "unit roots",
    "inverse_wishart": "Leave 'const' out",
    "coefficients": "your own coefficients",
}


def refusal(kind, feature):
    if kind != "steady" and feature in list(OF_THE_VOLATILITY)[1:]:
        return "exogenous_block cannot be combined"
    if feature == "zero":
        return "cannot truncate"
    return None if kind == "block" else WITHOUT_MEANS.get(feature)


PAIRS = list(itertools.product(KINDS, EVERY))


@cases(PAIRS, quick=[("both", "late_start"), *(pair for pair in PAIRS[::3] if refusal(*pair))])
def test_each_feature_works_or_is_refused_by_name(seed, kinds):
    economy, kind = Economy(seed, lags=1, rows=80), kinds[0]
    if refusal(*kinds):
        with pytest.raises(ValueError, match=refusal(*kinds)):
            build(economy, *kinds)
        return
    model = build(economy, *kinds)
    if (part := only_blueprint(model)).own:
        assert np.isfinite(at_random_point(model, [], [rv.name for rv in model.basic_RVs])[0])
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if part.design.by_shock else "error", sv.SamplingWarning)
        fit = sample(model, 20, chains=2, **{"tune": 10} if not part.exact else {})
    assert not route(fit).startswith("NUTS")
    post = fit if part.truncation or part.design.by_shock else identify(fit, sv.Recursive(), 10)
    parts = sv.historical_decomposition(post).sum("shock", skipna=False)
    np.testing.assert_allclose(parts, sv.imputed(post), atol=1e-8)
    if kind != "steady":
        assert_excluded(post, "b", 1)
    if kind != "block":
        B, means = (flat(post["posterior"][name]) for name in ("B", "steady_state"))
        np.testing.assert_allclose(B[:, 3], means - (means[:, None] @ B[:, :3])[:, 0], atol=1e-4)


REWRITTEN = [
    *itertools.product(KINDS, ["minnesota", "cross", "holes", "exog", "student", "common_paths"]),
    *itertools.product(["block"], ["flat", "hyperprior", "inverse_wishart"]),
]


@cases(REWRITTEN, quick=[("both", "minnesota")])
def test_units_order_and_calendar_change_nothing_but_labels(seed, kinds):
    found, economy = [], Economy(seed, rows=80)
    for each in (economy, economy.rewritten(units=True, order=True, shift=True)):
        fit = sample(build(each, *kinds), 400)
        post = identify(fit, sv.Recursive(["b", "a", "c"]), 500)
        exog = {"x": [1.0] * 8} if "exog" in kinds else None
        arrays = [
            sv.irf(post, 2),
            sv.forecast(post, 8, exog=exog, random_seed=1)["predictions"]["y"],
        ]
        values = [flat(each.plain(array)).reshape(flat(array).shape[0], -1) for array in arrays]
        found.append(estimate(np.arcsinh(np.hstack(values)).round(10), worth(post)))
    assert distance(*found) < AGREE


RESTRICTED = list(itertools.product(["Domestic", "Foreign"], RESTRICTIONS))


@cases(RESTRICTED, quick=RESTRICTED[1::6])
def test_each_restriction_works_within_a_block_or_is_refused_by_name(seed, kinds):
    """The economy's variables form one block, and one unrelated variable forms the other."""
    economy, (origin, kind) = Economy(seed, lags=1 + seed % 2), kinds
    data = economy.data.assign(z=economy.rng("unrelated").standard_normal(economy.rows))
    foreign = ["z"] if origin == "Domestic" else economy.names
    fit = sample(sv.var_model(data, economy.lags, exogenous_block=foreign), 100)
    restrictions = economy.restrictions(kind)
    named = [name for name in SHOCKS if repr(name) in repr(restrictions)]
    restrictions.append(getattr(sv, origin)(named))
    if kind == "proxy":
        with pytest.raises(ValueError, match=r"Proxy.*cannot be combined"):
            identify(fit, restrictions, 20)
        return
    for method in ("accept_reject", "mcmc")[: 1 if seed % 6 == 1 else 2]:
        post = identify(fit, restrictions, 20, method=method)
        assert sv.audit(post, restrictions).probability["all"] == 1
        impact, Sigma = (flat(post["posterior"][name]) for name in ("impact", "Sigma"))
        np.testing.assert_allclose(impact @ impact.mT, Sigma, atol=1e-8)
