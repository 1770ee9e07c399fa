import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pmsvar.kernels.diagnostics.resampling import shortest_interval, systematic


@settings(deadline=None, derandomize=True)
@given(
    st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=50),
    st.integers(1, 200),
    st.floats(0, 0.999),
)
def test_systematic_counts_are_within_one_of_their_expectation(weights, size, offset):
    weights = np.array(weights)
    counts = np.bincount(systematic(weights, size, offset), minlength=len(weights))
    assert np.abs(counts - size * weights / weights.sum()).max() <= 1 + 1e-9


def test_shortest_interval_of_an_exponential_starts_at_zero():
    values = -np.log1p(-(np.arange(10_000) + 0.5) / 10_000)
    np.testing.assert_allclose(shortest_interval(values, 0.9), [0, np.log(10)], atol=1e-3)
