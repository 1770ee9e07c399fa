"""Matching the columns of impact matrices that are known only up to order and sign."""

import numpy as np
from scipy.optimize import linear_sum_assignment

_ROUNDS = 20  # the matching nearly always settles in two or three
_CANDIDATES = 8  # draws that are tried as the first reference
_PILOT = 400  # draws on which the reference is found


def directions(impact: np.ndarray) -> np.ndarray:
    """Give unit columns in coordinates where the mean of impact @ impact' is the identity.

    Their angles depend neither on the variables' units nor on their order.
    """
    whitened = np.linalg.solve(np.linalg.cholesky((impact @ impact.mT).mean(axis=0)), impact)
    return np.asarray(whitened / np.linalg.norm(whitened, axis=1, keepdims=True))


def arranged(impact: np.ndarray, order: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Put each draw's columns in its ``order``, and then give them its ``signs``."""
    return np.take_along_axis(impact, order[:, None], axis=2) * signs[:, None]


def _matched(columns: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cosines = reference.T @ columns
    order = np.array([linear_sum_assignment(each)[1] for each in -(cosines**2)])
    return order, np.where(np.take_along_axis(cosines, order[..., None], 2)[..., 0] < 0, -1.0, 1.0)


def matched_to(centre: np.ndarray, impact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the order and signs that bring each draw's directions closest to one matrix's."""
    columns = np.linalg.solve(centre, impact)
    return _matched(columns / np.linalg.norm(columns, axis=1, keepdims=True), np.eye(len(centre)))


def _settled(columns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Alternate between matching the draws to a reference and making their mean the reference."""
    for _ in range(_ROUNDS):
        reference, last = arranged(columns, *_matched(columns, reference)).mean(axis=0), reference
        if np.array_equal(reference, last):
            break
    return reference


def match(impact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the order and signs (draw, shock) that bring the draws' directions closest together."""
    columns = directions(impact)
    pilot = columns[:: max(len(columns) // _PILOT, 1)]
    references = [_settled(pilot, each) for each in pilot[:: max(len(pilot) // _CANDIDATES, 1)]]
    return _matched(columns, max(references, key=np.linalg.norm))
