"""A draw's whole importance weight."""

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.identification.options import Options
from pmsvar.identification.weights.omega import log_omega
from pmsvar.identification.weights.zeros import log_zero_weight
from pmsvar.restrictions.plan import Plan

# Unit-free weights are often equal but for round-off. Rounding their logs makes them equal.
_DECIMALS = 9


def log_weights(
    plan: Plan, options: Options, structure: Structure, rng: np.random.Generator, error: float
) -> np.ndarray:
    """Compute the importance weights of narrative and zero restrictions."""
    total = np.zeros(len(structure))
    if len(total) and options.weighted:
        total -= log_omega(plan.date_blocks, structure, rng, error)
    if len(total) and not options.conditionally_uniform:
        zeros = log_zero_weight(plan, structure, options.unit_free)
        total += np.round(zeros, _DECIMALS) if options.unit_free else zeros
    return total
