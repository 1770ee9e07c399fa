"""Recorded calculations against NumPy, and the optimiser's projection against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmsvar.identification.mcmc import proposals
from pmsvar.kernels.rotation.cones import least_distance
from pmsvar.kernels.tape import interpreter, traced_algebra
from pmsvar.kernels.tape.lanes import LANES
from pmsvar.kernels.tape.nearest_point import nearest_point
from pmsvar.kernels.tape.recording import Recording
from pmsvar.kernels.tape.tracing import Traced

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def on_tape(function, draws, seed=0):
    """Record a function of one draw, and run it on each of many."""
    recording = Recording()
    inputs = Traced.new(recording, draws.shape[1:])
    outputs = function(inputs)
    live = recording.needed_for(outputs.nodes, inputs.nodes)
    register = np.cumsum(live) - 1
    tape, edges = recording.tape([recording.instructions(live, register)], register)
    registers, rng = interpreter.new_registers(live.sum()), np.random.default_rng(seed)
    slots = [register[each.nodes].ravel().astype(np.uint32) for each in (inputs, outputs)]
    flat, found = draws.reshape(len(draws), -1).copy(), np.empty((len(draws), len(slots[1])))
    for first in range(0, len(draws), LANES):
        interpreter.fill(registers, slots[0], flat, first)
        interpreter.execute(tape, 0, edges[1], registers, rng)
        interpreter.read(registers, slots[1], found, first)
    return found.reshape(len(draws), *outputs.shape)


WEIGHTS = np.array([[0.0, 2, 0, -1], [0, 0, 0, 0], [1, 0.5, 3, 0]])
FUNCTIONS = {
    "arithmetic": lambda x: (1 - x) * x[0] / (2 + x**2) + 0 * x - (-x) * 1,
    "products": lambda x: np.hstack([x @ x.T, WEIGHTS @ x.T, x @ WEIGHTS.T]) @ np.arange(9.0),
    "triangles": lambda x: np.tril(x[:, :3]) @ np.tril(x[:, 1:]).T + x[0] @ x[1],
    "batches": lambda x: x.reshape(2, 3, 2) @ x.reshape(1, 2, 6)[..., :3].mT.mT,
    "reductions": lambda x: np.stack([x.max(axis=0), x.min(axis=0), x.prod(axis=0), x.mean(0)]),
    "sums": lambda x: x.cumsum(axis=1) / np.linalg.norm(x, axis=0, keepdims=True),
    "curves": lambda x: np.arctan2(np.exp(x), np.log(abs(x))) + np.floor(x) * np.sqrt(abs(x)),
    "choices": lambda x: np.where(x > 0.3, np.where(WEIGHTS > 0, x, 7), np.maximum(x, -1)),
    "not a number": lambda x: np.stack([np.maximum(np.sqrt(x), 1), np.minimum(1, np.sqrt(x))]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_repeats_numpy(name):
    draws = np.random.default_rng(0).standard_normal((LANES + 3, 3, 4))
    with np.errstate(invalid="ignore"):
        expected = [FUNCTIONS[name](each) for each in draws]
    np.testing.assert_allclose(on_tape(FUNCTIONS[name], draws), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("function", [np.sin, np.linalg.det, lambda x: x if x[0, 0] > 0 else -x])
def test_what_cannot_be_recorded_is_refused(function):
    with pytest.raises(TypeError):
        function(Traced.new(Recording(), (2, 2)))


@quick
@given(st.integers(0, 1000), st.integers(1, 6))
def test_inverses_need_no_pivots(seed, n):
    matrices = np.random.default_rng(seed).standard_normal((5, n, n))
    matrices[0] = np.eye(n)[::-1]
    inverses = on_tape(lambda x: traced_algebra.invert(x)[0], matrices)
    np.testing.assert_allclose(inverses @ matrices - np.eye(n), 0, atol=1e-9)
    determinants = on_tape(lambda x: traced_algebra.invert(x)[1], matrices)
    np.testing.assert_allclose(determinants, np.linalg.det(matrices), rtol=1e-9)


@pytest.mark.parametrize(("reach", "bounces"), [(0.4, 2), (5, 3), (5, 12)])
def test_bounces_keep_the_uniform_distribution_in_a_cone(reach, bounces):
    rng = np.random.default_rng(0)
    barred = np.linalg.qr(rng.standard_normal((5, 5)))[0][:1]
    points = rng.standard_normal((200_000, 5)) @ (np.eye(5) - barred.T @ barred)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    walls = rng.standard_normal((5, 5))
    sides = np.sign(walls @ points[0])
    start, others = np.array_split(points[(points @ walls.T * sides > 0).all(axis=1)], 2)

    def move(x):
        return proposals.bounce(x, x.like(walls), x.like(barred), x.like(reach), bounces)

    now = start
    for seed in range(10):
        moved = on_tape(move, now, seed)
        now = np.where(np.isnan(moved), now, moved)
    assert len(start) > 3000 and (now != start).any(axis=1).mean() > 0.5
    assert (now @ walls.T * sides > 0).all()
    np.testing.assert_allclose(np.c_[now @ barred.T, (now**2).sum(axis=1) - 1], 0, atol=1e-12)
    assert stats.ks_2samp(now @ walls.T, others @ walls.T).pvalue.min() > 1e-3 / 5


@quick
@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 14), st.integers(0, 2))
def test_the_nearest_point_equals_that_of_least_squares(seed, width, count, equalities):
    rng, equalities = np.random.default_rng(seed), min(equalities, width - 1)
    rows = rng.standard_normal((equalities + count, width))
    values, start = rng.standard_normal(len(rows)) + 0.7, rng.standard_normal(width)
    rows, values = np.vstack([rows, rows[-1]]), np.r_[values, values[-1]]  # a repeat
    x, memory = start.copy(), [(width + 1, width), (width + 1, width + 1), (3, width + 1)]
    pressure = nearest_point(rows, values, equalities, x, *map(np.empty, memory))
    gaps = values + rows @ start
    onto = -np.linalg.pinv(rows[:equalities]) @ gaps[:equalities]
    free = np.linalg.svd(rows[:equalities])[2][equalities:].T
    expected = least_distance(rows[equalities:] @ free, -(gaps + rows @ onto)[equalities:])
    assert np.isnan(pressure) == (expected is None)
    if expected is not None:
        np.testing.assert_allclose(x - start, onto + free @ expected[0], atol=1e-7)
        assert pressure >= expected[1].sum() * (1 - 1e-6)
        assert equalities or pressure == pytest.approx(expected[1].sum())
