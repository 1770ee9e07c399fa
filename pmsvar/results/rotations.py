"""The free variable behind a structural model's rotation, which a result leaves out."""

import numpy as np
import xarray as xr

from pmsvar.core.design import SHOCK_DF, SHOCK_SCALE
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.kernels.rotation.bases import draw_bases
from pmsvar.likelihoods.parts import PARAMETER_DIMS

BASE = "rotation_base"


def with_rotation_base(posterior: xr.Dataset) -> xr.Dataset:
    """Add draws of it that reproduce the impact matrices, so that PyMC can evaluate the model."""
    if BASE in posterior or not {"Sigma", "impact", CHAIN, DRAW} <= {*posterior, *posterior.dims}:
        return posterior
    if SHOCK_SCALE in posterior or SHOCK_DF in posterior:  # the impact itself is then free
        return posterior
    Sigma, impact = (
        posterior[name].transpose(CHAIN, DRAW, *PARAMETER_DIMS[name]).values
        for name in ("Sigma", "impact")
    )
    # No density but its own depends on more than the rotation, so any fixed seed will do.
    bases = draw_bases(np.linalg.solve(np.linalg.cholesky(Sigma), impact), np.random.default_rng(0))
    ticks = {f"{BASE}_dim_{k}": np.arange(impact.shape[-1]) for k in (0, 1)}
    return posterior.assign({BASE: ((CHAIN, DRAW, *ticks), bases)}).assign_coords(ticks)
