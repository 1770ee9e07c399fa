"""What a prior takes from the data: residual scales, and the level at which the sample starts.

Both read the data as the likelihood does. What ``exog`` explains, what the volatility or fat tails
play down, and what is missing does not reach the prior.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import cholesky_banded, solve_banded
from scipy.special import gammaln, ndtri

from pmsvar.core.design import CONSTANT, DF, SCALE, SHOCK_DF, SHOCK_SCALE, Design
from pmsvar.kernels.regression.null_space import matrix_of

# With fewer residuals to spare, a scale's standard error passes 13%, so fewer lags do better.
_SPARE_RESIDUALS = 30
# The roots tried for a series whose gaps leave too few runs. Gaps magnify differences near one.
_ROOTS = 1 - np.r_[np.geomspace(1, 1e-3, 60), 0]
# The degrees of freedom tried where the model estimates them. Fat-tailed fits settle within 50
# rounds, and the floor stops one from collapsing on a series that seldom moves.
_TAILS, _ROUNDS, _FLOOR = (4.0, 6.0, 10.0, 20.0, 100.0), 50, 1e-3
# A mean over this many dates covers whole years of monthly and of quarterly seasons.
_OPENING = 12
_OVERLAP = 2  # the later changes of a figure with which one shares errors
_COLLINEAR = 1e-10  # of a series' spread; a smaller residual is round-off


@lru_cache(maxsize=4)
def residual_scales(design: Design) -> np.ndarray:
    """Estimate each variable's residual scale from its own lags, a constant and ``exog``."""
    exog = [k for k, name in enumerate(design.regressors) if name != CONSTANT]
    outside = np.column_stack([np.ones(len(design.Y)), design.X[:, exog[design.n * design.lags :]]])
    scales = np.empty(design.n)
    for i, name in enumerate(design.variables):
        regression = _behind_figures if design.aggregation_of(i) else _autoregression
        rows = regression(design, i, outside)
        if _spare(rows) < 1:  # a proper prior allows more exogenous regressors than dates
            rows = regression(design, i, outside[:, :1])
        if _spare(rows) < 1:
            raise ValueError(
                f"The column {name!r} has too few ordinary observations to scale a prior. Use a "
                "longer sample, or give the prior its scales."
            )
        scales[i] = _residual_scale(rows, design)
        if not scales[i] > _COLLINEAR * rows[:, -1].std():
            raise ValueError(
                f"The column {name!r} is collinear with its own lags, {CONSTANT!r} and any exog, "
                "so it has no shocks. A trend or a dummy belongs in exog."
            )
    return scales


@lru_cache(maxsize=4)
def typical_root(design: Design) -> np.ndarray:
    """Give an upper-triangular root of the residuals' covariance at an ordinary date.

    The correlations are those of the normal scores of univariate autoregressions' residuals, which
    no outlier can sway. Shrinking them a little keeps them invertible in a short sample.
    """
    whole, (size, n) = design.interpolated, design.Y.shape
    width, residuals = n * design.lags, np.empty((size, n))
    for i in range(n):
        own = whole.X[:, i:width:n][:, : size // 3]
        residuals[:, i] = _residuals(np.column_stack([np.ones(size), own, whole.Y[:, i]]))
    scores = ndtri((residuals.argsort(axis=0).argsort(axis=0) + 0.5) / size)
    products = scores.T @ scores / (scores**2).mean() + n * np.eye(n)
    return np.asarray(np.linalg.cholesky(products / (size + n)).T * residual_scales(design))


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1.0)


def _spare(rows: np.ndarray) -> int:
    """Count the degrees of freedom of a regression of the last column on the others."""
    return len(rows) and len(rows) - int(np.linalg.matrix_rank(_unit_columns(rows[:, :-1])))


def _residuals(rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    X, y, roots = _unit_columns(rows[:, :-1]), rows[:, -1], np.sqrt(weights) * np.ones(len(rows))
    return y - X @ np.linalg.lstsq(X * roots[:, None], y * roots)[0]


def _autoregression(design: Design, i: int, outside: np.ndarray) -> np.ndarray:
    """Give the weighted rows [regressors, y] of variable i, with as many lags as they can bear."""
    scale, y = design.scale, design.Y[:, i]
    usable = np.count_nonzero(np.isfinite(scale) & ~np.isnan(y))
    holed = np.isnan(design.values[:, i]).any()
    for lags in range(design.lags, -1, -1):
        rows = np.column_stack([outside, design.X[:, i : lags * design.n : design.n], y])
        rows = (rows / scale[:, None])[~np.isnan(rows).any(axis=1) & np.isfinite(scale)]
        needed = max(2 * lags - 1, min(_SPARE_RESIDUALS, usable / 2) if holed else 0)
        if lags and _spare(rows) >= needed:
            return rows
    # Without any lag, the residual of a persistent series would be its whole level.
    bridged = _across_gaps(design, i, outside) if holed else rows[:0]
    return bridged if _spare(bridged) >= 2 else rows


def _across_gaps(design: Design, i: int, outside: np.ndarray) -> np.ndarray:
    """Give the rows of the likeliest AR(1), each from one observation to the next."""
    values = design.values[design.lags - 1 :, i]
    seen = np.flatnonzero(~np.isnan(values))
    gaps, steps = np.diff(seen), np.arange(seen[0], seen[-1])
    remaining, firsts = np.repeat(seen[1:], gaps) - 1 - steps, seen[:-1] - seen[0]
    scale = design.scale[steps]
    kept = np.isfinite(np.add.reduceat(scale, firsts))
    fits = [(np.inf, np.empty((0, 1)))]
    for root in _ROOTS if kept.any() else ():
        decay = root**remaining
        sd = np.sqrt(np.add.reduceat((decay * np.nan_to_num(scale, posinf=0)) ** 2, firsts))[kept]
        carried = np.add.reduceat(decay[:, None] * outside[steps], firsts)
        rows = np.column_stack([carried, values[seen[1:]] - root**gaps * values[seen[:-1]]])
        rows = rows[kept] / sd[:, None]
        fits.append((np.linalg.norm(_residuals(rows)) * np.exp(np.log(sd).mean()), rows))
    return min(fits, key=lambda fit: fit[0])[1]


def _behind_figures(design: Design, i: int, outside: np.ndarray) -> np.ndarray:
    """Give the rows of the likeliest AR(1) at the model's frequency, for an aggregated series.

    A figure less root ** span times the one before is a short moving average of the errors.
    """
    each = design.aggregation_of(i)
    assert each is not None
    length, known = len(each.weights) + each.span - 1, np.isfinite(design.scale)
    later = 1 + np.flatnonzero(np.diff(each.rows) == each.span)
    windows = each.rows[later, None] - design.lags + np.arange(1 - length, 1)
    kept = (windows[:, 0] >= 0) & known[np.maximum(windows, 0)].all(axis=1)
    later, windows, scale = later[kept], windows[kept], np.where(known, design.scale, 0)
    fits = [(np.inf, np.empty((0, 1)))]
    for root in _ROOTS if len(later) > _OVERLAP else ():
        weights = np.convolve(each.weights, root ** np.arange(each.span)[::-1])
        average = matrix_of([(windows, weights)], len(scale))
        covariance = average.multiply(scale**2) @ average.T
        band = [np.pad(covariance.diagonal(k), (0, k)) for k in range(_OVERLAP + 1)]
        lower = cholesky_banded(band, lower=True)
        change = each.figures[later] - root**each.span * each.figures[later - 1]
        rows = solve_banded((_OVERLAP, 0), lower, np.column_stack([average @ outside, change]))
        fits.append((np.linalg.norm(_residuals(rows)) * np.exp(np.log(lower[0]).mean()), rows))
    return min(fits, key=lambda fit: fit[0])[1]


def _residual_scale(rows: np.ndarray, design: Design) -> float:
    """Estimate by least squares, or under Student-t errors where the model expects outliers."""
    scale = float(np.linalg.norm(_residuals(rows)) / np.sqrt(_spare(rows)))
    student = DF in design.known or DF in design.latent or SHOCK_DF in design.latent
    if not (scale and (student or SCALE in design.latent or SHOCK_SCALE in design.latent)):
        return scale
    tails = [float(design.known[DF])] if DF in design.known else _TAILS
    _, scale, df = max((*_student_fit(rows, df, scale), df) for df in tails)
    # Sigma includes the tails of Student-t errors, and not those that a volatility makes.
    return float(scale * np.sqrt(df / (df - 2))) if student else scale


def _student_fit(rows: np.ndarray, df: float, start: float) -> tuple[float, float]:
    """Give the log likelihood and the scale of a regression with Student-t errors."""
    weights, spare = np.ones(len(rows)), _spare(rows)
    for _ in range(_ROUNDS):
        squares = _residuals(rows, weights) ** 2
        variance = max(weights @ squares / spare, (_FLOOR * start) ** 2)
        weights = (df + 1) / (df + squares / variance)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * variance) / 2
    density = constant - (df + 1) / 2 * np.log1p(squares / (df * variance)).mean()
    return float(density), float(np.sqrt(variance))


@lru_cache(maxsize=4)
def opening_levels(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Give the variables' level as the sample opens, and the other regressors that go with it.

    The level is the presample's mean. But the presample has no equations and no ``exog``, so it
    will not do if the first date is unusual, if ``exog`` moves or if a series has not begun. Then
    both are means over the first ordinary dates.
    """
    outside, seen = design.X[:, design.n * design.lags :], ~np.isnan(design.evidence)
    rows = np.flatnonzero(design.ordinary)
    steady = design.ordinary[0] and (outside[rows[:_OPENING]] == outside[0]).all()
    if steady and seen[: design.lags].any(axis=0).all():
        return np.nanmean(design.evidence[: design.lags], axis=0), outside[0]
    begun = seen.argmax(axis=0).max() - design.lags
    rows = rows[rows >= min(begun, rows[-1])][:_OPENING]
    return design.bridged[design.lags :][rows].mean(axis=0), outside[rows].mean(axis=0)
