"""A cheap approximation of the importance weights, which can go on a tape.

MCMC applies it to every move, and the exact weight over it to a whole sweep (delayed acceptance;
Christen and Fox 2005). So its error slows the chains a little, and never changes the posterior.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.identification.options import Options
from pmsvar.identification.weights.zeros import log_zero_weight, zero_reach
from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, NEGLIGIBLE
from pmsvar.kernels.rotation.roles import HALF_NORMAL_MEAN
from pmsvar.restrictions.inequalities import ContributionInequality
from pmsvar.restrictions.plan import Plan

_NEAR = 4  # a zero at a later horizon has a weight that costs more than many moves
_ROUND_OFF = 1e-13  # of a squared length; a pivot below this has no digits left
_FLOOR = 1e-24  # of the total variance; a contribution can be exactly zero in a recursive model
# A tape has no branches, so the search for an integrand's peak takes a few fixed steps.
_MOST_IMPORTANT_STEPS, _OVERWHELMING_STEPS = 3, 2
# A tape has no error function either. These coefficients fit algebraic curves to erf² and to the
# slope of its logarithm: the linear term of each, and the quadratic one that they share.
_ERF_LINEAR, _SLOPE_LINEAR, _QUADRATIC = 0.28, 0.3, 0.11


def rough_log_weight(plan: Plan, options: Options, structure: Structure) -> Any:
    """Approximate each draw's log weight, up to a constant."""
    total = _narrative(plan.of(ContributionInequality) if options.weighted else [], structure)
    if zero_reach(plan) > _NEAR:
        return total
    return total + log_zero_weight(plan, structure, options.unit_free, _log_volume)


def _log_volume(vectors: Sequence[Any]) -> Any:
    """Eliminate in the matrix of inner products, which is cheap but loses digits."""
    stacked = np.stack(vectors, axis=1)
    gram, total = stacked @ stacked.mT, 0.0
    for k, least in enumerate(_ROUND_OFF * np.diagonal(gram, axis1=1, axis2=2).T):
        pivot = np.maximum(gram[:, k, k], least)
        total = total + np.log(pivot) / 2
        gram = gram - gram[:, :, [k]] * (gram[:, [k]] / pivot[:, None, None])
    return total


def _narrative(inequalities: Sequence[ContributionInequality], structure: Structure) -> Any:
    """Approximate -log ω, as if the contributions were independent."""
    kinds = Counter((e.shock, e.variable, e.role, len(e.dates)) for e in inequalities)
    total = 0 * structure.impact[:, 0, 0]
    for (shock, variable, role, length), count in sorted(kinds.items()):
        variances: Any = sum(structure.response(h)[:, variable] ** 2 for h in range(length))
        deviations = np.sqrt(variances + _FLOOR * variances.sum(axis=-1, keepdims=True))
        others = [j for j in range(structure.design.n) if j != shock]
        ratios = deviations[:, others] * (1 / deviations[:, [shock]])
        total = total - count * _log_probability(ratios, role)
    return total


def _log_probability(ratios: Any, role: int) -> Any:
    """Approximate a role's log probability, from the others' standard deviations over the own."""
    if role == LEAST_IMPORTANT:  # exact if the sizes were exponential
        return -np.log(1 + (1 / ratios).sum(axis=-1))
    if role == NEGLIGIBLE:  # exact for two shocks
        return np.log(np.arctan2(ratios.sum(axis=-1), 1))
    # The other two integrals of `roles`, each approximated at the peak of its integrand.
    peak: Any = 1.0
    if role == MOST_IMPORTANT:
        squares = 1 / ratios**2
        for _ in range(_MOST_IMPORTANT_STEPS):
            x = peak * squares
            pull = (1 / (1 + x * (_SLOPE_LINEAR + _QUADRATIC * x))).sum(axis=-1, keepdims=True)
            peak = np.sqrt(peak * (1 + pull))
        x = peak * squares
        below = x / (x + np.pi / 2 / (1 + x * (_ERF_LINEAR + _QUADRATIC * x)))
        return (np.log(_product(below)) - peak.sum(axis=-1)) / 2
    for _ in range(_OVERWHELMING_STEPS):
        pull = HALF_NORMAL_MEAN * ratios * peak
        peak = np.sqrt(1 + (pull / (1 + pull)).sum(axis=-1, keepdims=True))
    x = ratios * peak
    mills = 1 / (x + np.sqrt(x**2 + 8 / np.pi))  # in proportion to a bound on Mills's ratio
    return np.log(_product(mills) / peak.sum(axis=-1)) + peak.sum(axis=-1) ** 2 / 2


def _product(factors: Any) -> Any:
    return np.maximum(factors.prod(axis=-1), np.finfo(float).tiny)
