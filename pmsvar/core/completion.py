"""Missing observations: their prior, and what follows for the parameters once they are filled."""

import numpy as np

from pmsvar.core.design import Design
from pmsvar.kernels.regression import imputation
from pmsvar.kernels.regression.conjugate import Conjugate

_SLOW = 3  # the variance between the conditional means over that within, where a direction is slow
_MOST_DIRECTIONS = 4  # a step along more would have to be too short for the slowest


def missing_prior(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Give each missing value's stand-in and prior precision.

    The VAR itself is the prior of a value inside the sample. One in the presample has no equation,
    and is normal about its stand-in with the variance of its series, outliers aside. For a series
    that starts late, the distance that its trend covers in the meantime widens that.
    """
    rows, columns = np.divmod(design.holes, design.n)
    precision = np.zeros(len(rows))
    for k in np.flatnonzero(rows < design.lags):
        series = design.ordinary_values[:, columns[k]]
        seen = np.flatnonzero(~np.isnan(series))
        slope = np.polyfit(seen, series[seen], 1)[0]
        precision[k] = 1 / (series[seen].var() + (slope * max(seen[0] - rows[k], 0)) ** 2)
    return design.bridged.flat[design.holes], precision


def conditional(design: Design, B: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean of the missing values and the banded root of their precision."""
    centre, precision = missing_prior(design)
    X, Y = design.regression(slice(None), centre)
    job = (Y - X @ B)[None], design.scale, B[None], chol[None], design.lags
    shift, root = imputation.conditional(design.holes, precision, *job)
    return centre + shift[0], root[0]


class Completion:
    """A conjugate VAR whose sample has holes, or goes on into a future that is drawn.

    ``known`` is the prior if the sample has holes, and the posterior if not. ``extended`` is the
    sample with the future as further rows. Methods take a batch of missing values and of futures,
    each flat and possibly of width zero.
    """

    def __init__(self, design: Design, known: Conjugate, extended: Design | None = None) -> None:
        self.design, self._whole = design, extended or design
        self._scale = self._whole.scale
        X, Y = self._whole.weighted()
        open_rows = np.isnan(X).any(axis=1) | np.isnan(Y).any(axis=1)
        self._rows, self._base = np.flatnonzero(open_rows), known
        if len(design.holes):
            self._base = known.update(X[~open_rows], Y[~open_rows])
            self._centre, self._precision = missing_prior(design)

    def posterior(self, missing: np.ndarray, future: np.ndarray) -> Conjugate:
        """Give the posterior of B and Sigma for each completion."""
        X, Y = self._whole.regression(self._rows, np.hstack([missing, future]))
        scale = self._scale[self._rows, None]
        return self._base.update(X / scale, Y / scale)

    def missing_given(
        self, B: np.ndarray, chol: np.ndarray, future: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the missing values' means, and the banded roots of their precisions."""
        centre = np.tile(self._centre, (len(B), 1))
        X, Y = self._whole.regression(self._rows, np.hstack([centre, future]))
        residuals = np.zeros((len(B), self._rows[-1] + 1, self.design.n))
        residuals[:, self._rows] = Y - X @ B
        job = residuals, self._scale, B, chol, self.design.lags
        shift, roots = imputation.conditional(self.design.holes, self._precision, *job)
        return centre + shift, roots

    def log_density(self, missing: np.ndarray, root: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Give the missing values' log density with B and Sigma integrated out, plus a constant.

        ``root`` and ``scale`` are triangular factors of the `posterior` that follows from them, of
        the precision among the rows of B and of Sigma's scale.
        """
        df = self._base.df + len(self._rows)
        rows, errors = (np.log(np.diagonal(each, 0, 1, 2)).sum(axis=1) for each in (root, scale))
        prior = (missing - self._centre) ** 2 @ self._precision / 2
        return -self.design.n * rows - df * errors - prior

    def slow_directions(self, B: np.ndarray, chol: np.ndarray, future: np.ndarray) -> np.ndarray:
        """Find the directions of the missing values that depend most on the parameters.

        Draws given the parameters creep along these. Each row has about the length of one marginal
        standard deviation, judging by a sample of the parameters.
        """
        means, roots = self.missing_given(B, chol, future)
        means, bands = means - means.mean(axis=0), roots.mean(axis=0)[::-1]
        whitened = np.zeros_like(means)
        for k, band in enumerate(bands):
            whitened[:, : len(band) - k] += band[k:] * means[:, k:]
        scores, sizes, _ = np.linalg.svd(whitened / np.sqrt(len(B)), full_matrices=False)
        slow = np.flatnonzero(sizes**2 > _SLOW)[:_MOST_DIRECTIONS]
        return scores[:, slow].T @ means / np.sqrt(len(B))

    def draw_missing(
        self, rng: np.random.Generator, B: np.ndarray, chol: np.ndarray, future: np.ndarray
    ) -> np.ndarray:
        """Draw the missing values given the parameters and the future."""
        mean, roots = self.missing_given(B, chol, future)
        return mean + imputation.solve(roots, rng.standard_normal(mean.shape))
