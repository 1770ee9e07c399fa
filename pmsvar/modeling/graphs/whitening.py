"""Good sampling coordinates for coefficients whose prior the user wrote."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from pmsvar.checks.faults import warn
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.graphs.queries import (
    interpreted,
    random_parents,
    set_transform,
    starting_values,
)
from pmsvar.modeling.graphs.transforms import Labelled, Whitened, WhitenedGivenPrior
from pmsvar.modeling.registry import blueprints

# A dense transform of more entries costs more than it saves.
_LARGEST = 4000
# Beyond this condition number of the scaled regressors, NUTS runs into its limit of 1,024 steps.
_COLLINEAR = 1e3
# The prior draws behind a rough centre and spread, which need be right only to about a tenth.
_PRIOR_DRAWS = 200
# The spread that stands for an improper prior: wide beside any coefficient, yet not singular.
_DIFFUSE = 1e6
# An affine map reproduces a probe up to rounding, which stays far below these tolerances.
_AFFINE = {"rtol": 1e-8, "atol": 1e-12}


@dataclass(frozen=True, eq=False)
class _Regression:
    """Y = X B + errors, where vec(B) is ``offset`` plus each variable times its ``slopes``."""

    X: np.ndarray
    Y: np.ndarray
    Sigma: np.ndarray
    offset: np.ndarray
    slopes: dict[Any, Any]  # sparse matrices

    def jacobian(self, sizes: dict[Any, int]) -> Any:
        """Join the slopes of some variables, with zeros for those that B does not use."""
        blocks = [self.slopes.get(rv, (self.offset.size, size)) for rv, size in sizes.items()]
        return sparse.hstack([sparse.csc_array(block) for block in blocks], format="csc")

    def rows(self, sizes: dict[Any, int]) -> tuple[Any, np.ndarray]:
        """Write the likelihood as rows with unit variance, in the flattened variables."""
        rotation, root = np.linalg.qr(self.X)
        unmix = solve_triangular(np.linalg.cholesky(self.Sigma), np.eye(self.Y.shape[1]), lower=1)
        target = (rotation.T @ self.Y - root @ self.offset) @ unmix.T
        return sparse.kron(sparse.coo_array(root), unmix) @ self.jacobian(sizes), target.ravel()


def is_whitened(model: pm.Model, rv: Any) -> bool:
    """Tell whether `whiten` has given a variable its transform."""
    return isinstance(model.rvs_to_transforms[rv], Whitened | WhitenedGivenPrior | Labelled)


def whiten(
    model: pm.Model, B: Any, X: np.ndarray, Y: np.ndarray, guide: Conjugate
) -> dict[Any, np.ndarray]:
    """Give the variables behind B transforms, where B is affine in them; return their starts.

    Earlier VARs that use the same variables, as in a panel, are whitened again along with this one.
    """
    if not random_parents(model, B):
        return {}
    if (own := _regression(model, B, X, Y, guide)) is None:
        return _give_up(X)
    regressions, sharing = [own], []
    for part in blueprints(model):
        if "B" in part.own and not own.slopes.keys().isdisjoint(part.starts):
            data = part.rough.interpolated.weighted()
            if (other := _regression(model, part.variables["B"], *data, part.guide)) is not None:
                regressions.append(other)
                sharing.append(part)
    shapes = _shapes(model, [rv for each in regressions for rv in each.slopes])
    sizes = {rv: int(np.prod(shape)) for rv, shape in shapes.items()}
    masks = {rv: _masks(model, rv, shape, regressions) for rv, shape in shapes.items()}
    if any(size > _LARGEST and masks[rv] is None for rv, size in sizes.items()):
        return _give_up(X)

    # Solve for the posterior mode with each Sigma fixed and each prior replaced by a normal.
    moments = [_rough_prior(model, rv, shape) for rv, shape in shapes.items()]
    centre, spread = (np.concatenate([each[k].ravel() for each in moments]) for k in (0, 1))
    blocks, targets = zip(*(each.rows(sizes) for each in regressions), strict=True)
    rows = sparse.vstack([*blocks, sparse.diags_array(1 / spread)], format="csc")
    mode = _least_squares(rows, np.concatenate([*targets, centre / spread]))
    residuals = [
        each.Y - each.X @ (each.offset + (each.jacobian(sizes) @ mode).reshape(each.offset.shape))
        for each in regressions
    ]

    starts, first = {}, 0
    for rv, shape in shapes.items():
        columns = slice(first, first := first + sizes[rv])
        starts[rv] = mode[columns].reshape(shape)
        if rv not in own.slopes:
            continue
        transform: Any
        if (mask := masks[rv]) is not None:
            transform = _by_equation(starts[rv], mask, regressions, residuals)
        else:
            triangle = np.asarray(np.linalg.qr(_dense(rows[:, columns])[0], mode="r"))
            transform = Whitened(starts[rv], triangle * np.sign(np.diag(triangle))[:, None])
        dims = getattr(rv.type, "dims", None)
        set_transform(model, rv, transform if dims is None else Labelled(transform, dims))
    starts = {rv: start for rv, start in starts.items() if rv in own.slopes}
    for part in sharing:
        part.starts.update({rv: start for rv, start in starts.items() if rv in part.starts})
    return starts


def _give_up(X: np.ndarray) -> dict[Any, np.ndarray]:
    if np.linalg.cond(X / np.linalg.norm(X, axis=0)) > _COLLINEAR:
        warn(
            "The regressors are nearly collinear and the coefficients cannot be whitened, so "
            "NUTS will be slow. Write them in centred form, as pm.Normal('B', mu, sigma) with "
            "any priors on mu and sigma; a mask of zeros and ones may multiply it. In a panel, let "
            "the first axis count the VARs."
        )
    return {}


def _shapes(model: pm.Model, variables: list[Any]) -> dict[Any, tuple[int, ...]]:
    values = starting_values(model, {rv.name: rv for rv in variables})
    return {rv: values[rv.name].shape for rv in variables}


def _regression(
    model: pm.Model, B: Any, X: np.ndarray, Y: np.ndarray, guide: Conjugate
) -> _Regression | None:
    """Write B as an affine function of unconstrained variables, if it is one."""
    parents = random_parents(model, B)
    free = all(model.rvs_to_transforms[rv] is None or is_whitened(model, rv) for rv in parents)
    if not free or any(rv.dtype != "float64" for rv in parents):
        return None
    shapes = _shapes(model, parents)
    if sum(int(np.prod(shape[-2:])) for shape in shapes.values()) > _LARGEST:
        return None
    function = interpreted(parents, B)
    point = [np.zeros(shape) for shape in shapes.values()]

    def at(values: list[np.ndarray]) -> np.ndarray:
        try:
            return np.array(function(*values))
        except np.linalg.LinAlgError:  # no affine map inverts a matrix
            return np.array(np.nan)

    def slopes_of(values: np.ndarray) -> Any:
        """Move one entry at a time, but skip the matrices of a panel that B does not use."""
        slopes = sparse.lil_array((values.size, offset.size))
        length = int(np.prod(values.shape[-2:]))
        for k, matrix in enumerate(values.reshape(-1, length)):
            matrix[:] = np.sin(np.arange(1, length + 1))
            used, matrix[:] = not np.array_equal(at(point), offset), 0
            for entry in range(length if used else 0):
                matrix[entry] = 1
                slopes[[k * length + entry]], matrix[entry] = (at(point) - offset).ravel(), 0
        return sparse.csc_array(slopes.T)

    with np.errstate(all="ignore"):
        if not np.isfinite(offset := at(point)).all():
            return None
        slopes = {rv: slopes_of(values) for rv, values in zip(parents, point, strict=True)}
        probe = [np.cos(np.arange(v.size) + k + 1).reshape(v.shape) for k, v in enumerate(point)]
        moved = sum(slopes[rv] @ values.ravel() for rv, values in zip(parents, probe, strict=True))
        holds = np.allclose((at(probe) - offset).ravel(), moved, **_AFFINE)  # type: ignore[arg-type]
    return _Regression(X, Y, guide.scale / guide.df, offset, slopes) if holds else None


def _dense(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of a sparse matrix that are not empty, and their positions."""
    used = np.unique(matrix.nonzero()[0])
    return sparse.csr_array(matrix)[used].toarray(), used


def _least_squares(rows: Any, target: np.ndarray) -> np.ndarray:
    """Solve separately for each set of unknowns that no row links to the others."""
    count, labels = connected_components(
        sparse.block_array([[None, rows.T != 0], [rows != 0, None]])
    )
    labels, solution = labels[: rows.shape[1]], np.empty(rows.shape[1])
    # Most of a panel's entries belong to VARs that are yet to come, and have only their prior.
    alone = np.bincount(labels, minlength=count)[labels] == 1
    solution[alone] = (rows.T @ target)[alone] / rows.power(2).sum(axis=0)[alone]
    for label in np.unique(labels[~alone]):
        columns = np.flatnonzero(labels == label)
        block, used = _dense(rows[:, columns])
        solution[columns] = np.linalg.lstsq(block, target[used])[0]
    return solution


def _masks(
    model: pm.Model, rv: Any, shape: tuple[int, ...], regressions: list[_Regression]
) -> list[np.ndarray] | None:
    """Give the factor by which each VAR's B takes each entry of a variable, or else None.

    That needs a normal matrix, or a stack of them, whose entries keep their places in B. Its
    parameters must be random, or else it must be too large for a fixed transform.
    """
    if not _is_normal(rv) or len(shape) < 2:
        return None
    if np.prod(shape) <= _LARGEST and not any(random_parents(model, p) for p in _params(rv)):
        return None
    masks = []
    for each in regressions:
        masks.append(np.zeros(shape))
        if rv in each.slopes:
            slopes = sparse.coo_array(each.slopes[rv])
            in_place = (
                each.offset.shape == shape[-2:] and slopes.row == slopes.col % each.offset.size
            )
            if not np.all(in_place) or len(set(slopes.row)) < len(slopes.row):
                return None
            masks[-1].flat[slopes.col] = slopes.data
    return masks


def _by_equation(
    centre: np.ndarray,
    masks: list[np.ndarray],
    regressions: list[_Regression],
    residuals: list[np.ndarray],
) -> WhitenedGivenPrior:
    """Add up what the VARs' data say about each equation of a variable."""
    *stack, m, n = centre.shape
    information, score = np.zeros((*stack, n, m, m)), np.zeros((*stack, n, m))
    for mask, each, errors in zip(masks, regressions, residuals, strict=True):
        if mask.any():
            scaled = mask.mT / np.diag(each.Sigma)[:, None]
            information += mask.mT[..., None] * (each.X.T @ each.X) * scaled[..., None, :]
            score += scaled * (errors.T @ each.X)
    return WhitenedGivenPrior(centre, information, score)


def _is_normal(rv: Any) -> bool:
    return isinstance(rv.owner.op, pm.Normal)


def _params(rv: Any) -> list[Any]:
    return list(rv.owner.op.dist_params(rv.owner))


def _rough_prior(model: pm.Model, rv: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Give a centre and a spread for each entry. They affect only the speed of sampling."""
    if _is_normal(rv):
        values = starting_values(model, dict(zip(("mu", "sigma"), _params(rv), strict=True)))
        return np.broadcast_to(values["mu"], shape), np.broadcast_to(values["sigma"], shape)
    try:
        draws = pm.draw(rv, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # an improper prior
        return np.zeros(shape), np.full(shape, _DIFFUSE)
    lower, centre, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return centre, (upper - lower) / 2
