"""The unobserved values given the parameters, against dense algebra and a Kalman smoother."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from pmsvar.core.intake import build_design
from pmsvar.kernels.regression.imputation import conditional, equations_of
from pmsvar.kernels.regression.null_space import NullSpace, matrix_of, nearest_solution
from pmsvar.likelihoods.missing import missing_prior
from tests import mixed_reference as reference
from tests.laws.economies import Economy

# The frequency of the rows, and the aggregated series.
CASES = {
    "mean": ("M", {"a": ("mean", 3)}),
    "sum": ("M", {"b": ("sum", 3)}),
    "growth": ("M", {"c": ("growth", 3)}),
    "years in quarters": ("Q", {"a": ("growth", 4), "c": ("mean", 4)}),
    "years in months": ("M", {"b": ("growth", 12)}),
    "two spans": ("M", {"a": ("sum", 12), "b": ("growth", 3)}),
    "explicit": ("M", {"a": ("growth", 2, 1), "c": ("mean", 5, 2)}),
    "all series": ("M", {"a": ("mean", 3), "b": ("growth", 3), "c": ("sum", 3)}),
    "only holes": ("M", {}),
}


def problem(case, lags, untidy, scales):
    """Give the data, their design, the parameters, and our distribution of the missing values."""
    (frequency, series), economy = CASES[case], Economy(lags, lags=lags, rows=86)
    data = economy.data.set_axis(pd.period_range("1990-01", periods=86, freq=frequency))
    data, rng = reference.published(data, **series), economy.rng(case)
    if untidy or not series:
        data.iloc[:13, 0] = data.iloc[-4:, 1] = data.iloc[-1:, 2] = data.iloc[46:49] = np.nan
    how = {name: each[:2] if len(each) > 2 else each[0] for name, each in series.items()}
    design = build_design(data, lags, missing="impute", aggregated=how)
    B = np.vstack([*economy.lag_matrices.mT, rng.normal(size=3)])
    scale = rng.uniform(0.5, 3, (86 - lags, scales))
    prior = missing_prior(design)
    X, Y = design.regression(slice(None), prior[0])
    job = np.arange(len(Y)), (Y - X @ B)[None], 1 / scale[None]
    equations = equations_of(B[None], economy.impact[None], lags)
    ours = conditional(design.holes, design.freedom, prior, *job, equations)
    return data, design, (B, economy.impact, scale, *reference.presample(design, *prior)), ours


def covariance_of(found):
    scores = np.eye(found.roots.shape[1])
    scores -= 0 if found.held is None else found.held[0].T @ found.held[0]
    moves = np.vstack([found.moves(each[None]) for each in scores])
    return moves.T @ moves


def smoothed(data, series, B, impact, scale, start, spread):
    """Smooth a state of the last 24 rows. The presample enters as shocks without dynamics."""
    (lags, n), rows, depth = start.shape, len(data), 24
    model, size = KalmanSmoother(n, n * depth, n), n * depth
    seen, loadings = data.to_numpy().copy(), np.eye(n, size)
    for name, (kind, span, *_) in series.items():
        i, weights = data.columns.get_loc(name), reference.weights_of(kind, span, depth)
        loadings[i] = np.kron(weights[-1, ::-1], np.eye(n)[i])
        seen[:depth][np.isnan(weights[:, 0]), i] = np.nan
    seen[:lags][spread == 0] = np.nan
    model.bind(np.ascontiguousarray(seen))
    transition = np.repeat(np.eye(size, k=-n)[..., None], rows, axis=2)
    transition[:n, : n * lags, lags - 1 :] = B[:-1].T[..., None]
    means = np.vstack([start, np.tile(B[-1], (rows + 1 - lags, 1))])
    roots = np.array([*map(np.diag, spread), *(impact * s for s in scale), impact])
    model["design"], model["transition"], model["selection"] = loadings, transition, np.eye(size, n)
    model["state_intercept"] = np.eye(size, n) @ means[1:].T
    model["state_cov"] = (roots @ roots.mT)[1:].transpose(1, 2, 0).copy()
    first = np.eye(size, n) @ roots[0]
    model.initialize_known(np.eye(size, n) @ means[0], first @ first.T)
    found = model.smooth()
    return found.smoothed_state[:n].T.ravel(), np.diagonal(found.smoothed_state_cov)[:, :n].ravel()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("lags", "untidy", "scales"), [(1, False, 1), (2, True, 3), (7, True, 1), (13, False, 3)]
)
def test_means_and_covariances_are_those_of_dense_conditioning(case, lags, untidy, scales):
    data, design, model, ours = problem(case, lags, untidy, scales)
    known = reference.observations(data, CASES[case][1])
    mean, loadings = reference.conditioned(*reference.simulated(*model), *known)
    loadings = loadings[design.holes]
    np.testing.assert_allclose(ours.mean[0], mean[design.holes], atol=1e-9)
    np.testing.assert_allclose(covariance_of(ours), loadings @ loadings.T, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("lags", "untidy", "scales"), [(1, True, 1), (7, False, 3)])
def test_means_and_variances_are_those_of_the_kalman_smoother(case, lags, untidy, scales):
    data, design, model, ours = problem(case, lags, untidy, scales)
    mean, variance = smoothed(data, CASES[case][1], *model)
    np.testing.assert_allclose(ours.mean[0], mean[design.holes], atol=1e-8)
    np.testing.assert_allclose(np.diag(covariance_of(ours)), variance[design.holes], atol=1e-8)


def test_further_conditions_may_repeat_each_other():
    data, design, model, ours = problem("two spans", 2, True, 3)
    rows = np.random.default_rng(0).normal(size=(2, len(design.holes)))
    rows, values = np.vstack([rows, 1e6 * rows.sum(axis=0)]), np.array([1.0, 2.0, 3e6])
    found = ours.given(rows[None], values[None])
    known = reference.observations(data, CASES["two spans"][1])
    mean, loadings = reference.conditioned(*reference.simulated(*model), *known)
    mean, loadings = mean[design.holes], loadings[design.holes]
    mean, loadings = reference.conditioned(mean, loadings, rows[:2], values[:2])
    np.testing.assert_allclose(found.mean[0], mean, atol=1e-9)
    np.testing.assert_allclose(covariance_of(found), loadings @ loadings.T, atol=1e-9)
    np.testing.assert_allclose(rows @ found.draw(np.random.default_rng(0))[0], values)


SERIES = st.tuples(
    st.sampled_from(["mean", "sum", "growth"]),
    st.integers(2, 6),
    st.sets(st.integers(2, 7), min_size=1),
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(SERIES, min_size=1, max_size=3), st.integers(0, 40))
def test_the_basis_spans_all_moves_that_leave_the_sums_alone(series, first):
    sums, size = [], 44 * len(series)
    for column, (kind, span, spans) in enumerate(series):
        weights = np.trim_zeros(reference.weights_of(kind, span, 12)[-1].round(14))
        rows = span * np.array(sorted(spans))[:, None] + np.arange(-len(weights), 0)
        sums.append((rows * len(series) + column, weights))
    matrix, space = matrix_of(sums, size).toarray(), NullSpace.of(sums, size)
    basis = space.expand(np.eye(len(space)))
    np.testing.assert_allclose(basis @ matrix.T, 0, atol=1e-12)
    assert np.linalg.matrix_rank(basis) == len(space) == size - len(matrix)

    later = space.within(first, size)
    moves = np.pad(later.expand(np.eye(len(later))), [(0, 0), (first, 0)])
    np.testing.assert_allclose(moves @ matrix.T, 0, atol=1e-12)

    values, totals = np.arange(size, dtype=float), np.ones(len(matrix))
    nearest = values + np.linalg.pinv(matrix) @ (totals - matrix @ values)
    np.testing.assert_allclose(nearest_solution(values, sums, totals), nearest, atol=1e-8)
