"""The Gibbs sampler of a conjugate VAR with missing observations."""

import numpy as np

from pmsvar.modeling.blueprint import Blueprint
from pmsvar.tables.design import MISSING
from pmsvar.tables.holes import Completion


def gibbs_chain(
    blueprint: Blueprint, draws: int, tune: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Alternate between all missing values at once and exact draws of B and Sigma."""
    completion, posterior = Completion(blueprint.design, blueprint.start), blueprint.guide
    kept, no_future = [], np.empty((1, 0))
    for step in range(tune + draws):
        B, chol = posterior.draw(rng, 1)
        missing = completion.draw_missing(rng, B, chol, no_future)
        posterior = completion.posterior(missing, no_future)
        if step >= tune:
            kept.append((B, chol @ chol.mT, missing))
    columns = map(np.concatenate, zip(*kept, strict=True))
    return dict(zip(("B", "Sigma", MISSING), columns, strict=True))
