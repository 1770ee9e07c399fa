"""Missing observations: their prior, and the Gibbs sampler of a conjugate VAR that has some."""

import numpy as np

from pmsvar.kernels import imputation
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.tables.design import MISSING, SCALE, Design


def missing_prior(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Give each missing value's stand-in and prior precision.

    The VAR itself is the prior of a value inside the sample. One in the presample has no equation,
    and is normal about its stand-in with the variance of its series.
    """
    rows, columns = np.divmod(design.holes, design.n)
    precision = (rows < design.lags) / np.nanvar(design.values, axis=0)[columns]
    return design.interpolated.values.flat[design.holes], precision


def conditional(design: Design, B: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean of the missing values and the banded root of their precision."""
    (centre, precision), filled = missing_prior(design), design.interpolated
    scale = design.known.get(SCALE, np.ones(len(design.Y)))
    shift, root = imputation.conditional(
        design.holes, precision, filled.Y - filled.X @ B, scale, B, chol, design.lags
    )
    return centre + shift, root


def gibbs_chain(
    blueprint: Blueprint, draws: int, tune: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Alternate between all missing values at once and exact draws of B and Sigma."""
    design, posterior = blueprint.design, blueprint.guide
    kept = []
    for step in range(tune + draws):
        B, chol = (each[0] for each in posterior.draw(rng, 1))
        values = design.values
        values.flat[design.holes] = missing = imputation.draw(rng, *conditional(design, B, chol))
        posterior = blueprint.start.update(*design.with_values(values).weighted())
        if step >= tune:
            kept.append((B, chol @ chol.T, missing))
    return dict(zip(("B", "Sigma", MISSING), map(np.array, zip(*kept, strict=True)), strict=True))
