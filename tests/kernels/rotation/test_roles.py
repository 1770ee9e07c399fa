import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, NEGLIGIBLE, OVERWHELMING
from pmsvar.kernels.rotation.roles import joint_overwhelming, role_probability


@pytest.mark.parametrize("role", range(4))
def test_two_shocks_give_the_arctangent(role):
    ratios = np.logspace(-7, 7, 29)
    deviations = np.column_stack([ratios, np.ones(29)])
    larger = role in (MOST_IMPORTANT, OVERWHELMING)
    expected = 2 / np.pi * np.arctan(ratios if larger else 1 / ratios)
    np.testing.assert_allclose(role_probability(deviations, 0, role), expected, rtol=1e-5)


@pytest.mark.parametrize("n", [3, 6, 20])
def test_against_simulation(n):
    rng = np.random.default_rng(n)
    deviations = rng.uniform(0.2, 1, n)
    deviations[1] = n / 3
    parts = np.abs(deviations * rng.standard_normal((400_000, n)))
    own, others = parts[:, 1], np.delete(parts, 1, axis=1)
    for role, holds in {
        MOST_IMPORTANT: own > others.max(1),
        LEAST_IMPORTANT: own < others.min(1),
        OVERWHELMING: own > others.sum(1),
        NEGLIGIBLE: own < others.sum(1),
    }.items():
        p = role_probability(deviations[None], 1, role)[0]
        assert abs(p - holds.mean()) < 4 * np.sqrt(p * (1 - p) / len(parts))


@pytest.mark.parametrize("others", [2, 5, 14, 34])
def test_tiny_overwhelming_probabilities_equal_the_volume_of_a_simplex(others):
    small = 1e-5
    moment = 2 ** (others / 2) * math.gamma((others + 1) / 2) / math.sqrt(math.pi)
    expected = (small * math.sqrt(2 / math.pi)) ** others * moment / math.factorial(others)
    found = role_probability(np.array([[small] + [1.0] * others]), 0, OVERWHELMING)
    assert found[0] == pytest.approx(expected, rel=1e-5, abs=0)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8), min_size=2, max_size=30), st.sampled_from([0, 1]))
def test_exactly_one_shock_is_the_extreme(logs, role):
    deviations = np.exp([logs])
    total = sum(role_probability(deviations, j, role)[0] for j in range(len(logs)))
    assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("own", [0.02, 0.5, 30.0])
def test_joint_overwhelming_has_an_unbiased_inverse(own):
    rng = np.random.default_rng(0)
    sizes = np.r_[own, rng.uniform(0.05, 0.3, 15)]
    # The second sum is always the smaller, so the integral for the first is the answer.
    both = np.tile([sizes, sizes * np.r_[1, rng.uniform(size=15)]], (2000, 1, 1))
    inverse = 1 / joint_overwhelming(rng, both, 0, 5, 10**6)[0]
    exact = role_probability(sizes[None], 0, OVERWHELMING)[0]
    assert abs(inverse.mean() * exact - 1) < 4 * (inverse * exact).std() / np.sqrt(2000)


def test_joint_overwhelming_equals_plain_simulation():
    rng = np.random.default_rng(0)
    sizes = np.array([[0.3, 1.0, 0.8, 0.1], [1.5, 1.0, 0.1, 0.4]])
    parts = np.abs(rng.standard_normal((400_000, 1, 4))) * sizes
    plain = (2 * parts[..., 1] > parts.sum(axis=2)).all(axis=1).mean()
    found = joint_overwhelming(rng, sizes[None], 1, 100_000, 10**8)[0][0]
    assert abs(found / plain - 1) < 4 * np.sqrt(1 / 100_000 + 1 / (400_000 * plain))
