"""Whether linear restrictions can all hold, for any values of the quantities that they name."""

from collections.abc import Sequence

import numpy as np

from pmsvar.restrictions.inequalities import Equality, Inequality

# The linear programme is solved to about this relative accuracy.
_SOLVER_TOLERANCE = 1e-7


def can_hold(inequalities: Sequence[Inequality]) -> bool:
    """Tell whether the linear ones among the inequalities and zeros leave any room."""
    linear = [each for each in dict.fromkeys(inequalities) if each.weights]
    zero = np.array([isinstance(each, Equality) for each in linear], bool)
    keys = [key for each in linear for key in each.weights]
    if zero.all() or len(keys) == len(set(keys)):
        return True
    from scipy.optimize import linprog

    columns = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    # With x = v / t and t > 0 the system is homogeneous, so any interior has a margin of one.
    cone = np.zeros((len(linear), len(columns) + 1))
    for row, each in zip(cone, linear, strict=True):
        row[[columns[key] for key in each.weights]] = list(each.weights.values())
        row[-1] = vars(each).get("constant", 0.0)
    cone = _without_units(cone)
    sizes = np.abs(cone[cone != 0])
    if sizes.min() < _SOLVER_TOLERANCE * sizes.max():  # let sampling decide
        return True
    limits = [(None, None)] * len(columns) + [(1, None)]
    ones, zeros = np.ones(np.count_nonzero(~zero)), np.zeros(np.count_nonzero(zero))
    return (
        linprog(np.zeros(len(limits)), -cone[~zero], -ones, cone[zero], zeros, limits).status != 2
    )


def _without_units(matrix: np.ndarray) -> np.ndarray:
    """Scale rows and columns so that the logs of the entries that are not zero are least."""
    present = matrix != 0
    logs = np.log(np.abs(np.where(present, matrix, 1)))
    if not logs.any():
        return matrix
    normal = np.block([[np.diag(present.sum(1)), present], [present.T, np.diag(present.sum(0))]])
    scales = np.exp(np.linalg.lstsq(normal, np.r_[logs.sum(1), logs.sum(0)])[0])
    return matrix / scales[: len(matrix), None] / scales[len(matrix) :]
