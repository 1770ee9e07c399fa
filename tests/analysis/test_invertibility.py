import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmsvar as sv


def by_regression(A, B, C, D, lags=150):
    """Project the shocks on many lags of the observables, from the moving average."""
    steps, (n, k) = 3 * lags, D.shape
    weights = [D, *(C @ np.linalg.matrix_power(A, h) @ B for h in range(steps - 1))]
    stacked = np.zeros((lags, n, steps, k))
    for lag in range(lags):
        stacked[lag, :, lag:] = np.stack(weights[: steps - lag], axis=1)
    stacked = stacked.reshape(lags * n, -1)
    return np.diag(np.linalg.pinv(stacked, 1e-10) @ stacked[:, :k])


def model(seed, observables, shocks):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4, 4))
    sizes = [(4, shocks), (observables, 4), (observables, shocks)]
    return 0.7 * A / np.abs(np.linalg.eigvals(A)).max(), *map(rng.standard_normal, sizes)


@pytest.mark.parametrize("theta", [0.5, -0.999, 1.01, -2, 30])
def test_a_moving_average_equals_its_closed_form(theta):
    found = sv.invertibility([[0]], [[1]], [[theta]], [[1]], shocks=["news"])
    assert found["largest_root"] == pytest.approx(abs(theta))
    assert found["invertible"] == (abs(theta) < 1)
    assert found["recoverable"].sel(shock="news") == pytest.approx(min(1, theta**-2), abs=1e-9)


@pytest.mark.parametrize(("theta", "unit"), [(-1, 1), (-1, 49), (1.00001, 1)])
def test_a_root_on_the_unit_circle_is_recovered_in_the_limit_and_warns(theta, unit):
    with pytest.warns(UserWarning, match="difference of a stationary variable"):
        found = sv.invertibility([[0]], [[unit]], [[theta / unit]], [[1]])
    assert found["invertible"]
    assert found["recoverable"] == pytest.approx(theta**-2, abs=1e-4 if theta > 1 else 1e-7)


@pytest.mark.parametrize(("observables", "shocks"), [(2, 2), (2, 3), (3, 2), (1, 3), (3, 3)])
def test_the_shares_equal_those_of_a_long_regression(observables, shocks):
    matrices = model(1, observables, shocks)
    found, expected = sv.invertibility(*matrices), by_regression(*matrices)
    np.testing.assert_allclose(found["recoverable"], expected, atol=1e-6)
    assert found["invertible"] == (expected.min() > 1 - 1e-6)
    assert np.isnan(found["largest_root"]) == (observables != shocks)


def test_states_and_observables_that_add_nothing_change_nothing():
    # The second state is a level that nobody sees, and the second observable a lag of the first.
    A, B = [[0.5, 0], [0.5, 1]], [[1], [1]]
    assert sv.invertibility(A, B, [[0.5, 0]], [[1]])["invertible"]
    assert sv.invertibility(A, B, [[0.5, 0], [1, 0]], [[1], [0]])["invertible"]
    assert sv.invertibility(A, B, [[1, 0]], [[0]])["recoverable"] == pytest.approx(0, abs=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_units_change_nothing(seed, observables):
    A, B, C, D = model(seed, observables, 3)
    rng = np.random.default_rng(seed)
    x, y = 10 ** rng.uniform(-5, 5, (4, 1)), 10 ** rng.uniform(-8, 8, (observables, 1))
    scaled = sv.invertibility(x * A / x.T, x * B, y * C / x.T, y * D)
    plain = sv.invertibility(A, B, C, D)
    np.testing.assert_allclose(scaled["recoverable"], plain["recoverable"], atol=1e-7)


@pytest.mark.parametrize(
    ("matrices", "options", "message"),
    [
        (([[1.1]], [[1]], [[1]], [[1]]), {}, "explosive"),
        (([0.5], [[1]], [[1]], [[1]]), {}, "A must be a matrix"),
        (([[0.5]], [[1]], [[np.nan]], [[1]]), {}, "C must be a matrix"),
        (([[0.5]], [[1, 0]], [[1]], [[1]]), {}, r"D must have the shape \(1, 2\)"),
        (([[0.5]], [[1]], [[1]], [[1]]), {"shocks": ["a", "b"]}, "Give 1 different names"),
    ],
)
def test_bad_input_is_refused(matrices, options, message):
    with pytest.raises(ValueError, match=message):
        sv.invertibility(*matrices, **options)
