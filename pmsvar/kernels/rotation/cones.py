"""The exact range of linear functions over the unit vectors of a polyhedral cone."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

_ITERATIONS = 30  # for each constraint; ten times SciPy's default, as reaching it is a failure
_INFEASIBLE = 1e-7  # a smaller residual of the dual is round-off, and zero means no solution
_VANISHED = 1e-12  # of a constraint's length; if the zeros leave less of it, it reads 0 > 0
_NO_PROJECTION = 1e-10  # of an objective's length; a shorter projection on the cone is round-off
_RANK_TOLERANCE = 1e-9  # for rows of unit length; a cone of lower rank holds a whole line


def least_distance(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Minimise |x|²/2 subject to A x >= b; return x and the multipliers, or None if infeasible."""
    if not len(b) or b.max() <= 0:
        return np.zeros(A.shape[1]), np.zeros(len(b))
    size, target = b.max(), np.zeros(A.shape[1] + 1)
    target[-1] = 1
    try:
        weights, distance = nnls(np.vstack([A.T, b / size]), target, maxiter=_ITERATIONS * len(b))
    except RuntimeError:
        return None
    if distance < _INFEASIBLE:
        return None
    multipliers = weights * size / distance**2
    return multipliers @ A, multipliers


def _null_space(rows: np.ndarray) -> np.ndarray:
    return np.linalg.svd(rows)[2][len(rows) :].T if len(rows) else np.eye(rows.shape[1])


def _extreme_rays(A: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """List the edges of a pointed cone; they are the facets of a cross-section of its dual."""
    if len(inside) == 1:
        return np.sign(inside)[None]
    across = _null_space(inside[None])
    points = A @ across / (A @ inside)[:, None]
    if len(inside) == 2:
        facets = np.array([[1, -points.max()], [-1, points.min()]])
    else:
        try:
            facets = ConvexHull(points).equations
        except QhullError:
            facets = ConvexHull(points, qhull_options="QJ").equations
    rays = -facets[:, :-1] @ across.T - facets[:, -1:] * inside
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def cone_maxima(objectives: np.ndarray, A: np.ndarray, zeros: np.ndarray) -> np.ndarray | None:
    """Maximise each row of ``objectives`` over unit q with A q > 0 and zeros q = 0.

    A positive maximum is the length of the objective's projection on the cone. Any other lies on an
    extreme ray. Returns None if no q satisfies the constraints.
    """
    basis = _null_space(zeros / np.linalg.norm(zeros, axis=1, keepdims=True))
    sizes, C = np.linalg.norm(objectives, axis=1), objectives @ basis
    if not len(A):
        return np.linalg.norm(C, axis=1)
    before, A = np.linalg.norm(A, axis=1), A @ basis
    if ((lengths := np.linalg.norm(A, axis=1)) <= _VANISHED * before).any():
        return None
    A = A / lengths[:, None]
    if (centre := least_distance(A, np.ones(len(A)))) is None:
        return None
    maxima = np.array([nnls(A.T, -c, maxiter=_ITERATIONS * len(A))[1] for c in C])
    negative = maxima <= _NO_PROJECTION * sizes
    maxima[negative] = 0
    if negative.any() and np.linalg.matrix_rank(A, _RANK_TOLERANCE) == A.shape[1]:
        rays = _extreme_rays(A, centre[0] / np.linalg.norm(centre[0]))
        maxima[negative] = (C[negative] @ rays.T).max(axis=1)
    return maxima
