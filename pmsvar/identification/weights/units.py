"""Whether the units of the data matter to a posterior under the paper's weight of zeros."""

import math

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.identification.watched import HORIZONS, watched_responses
from pmsvar.identification.weights.zeros import log_zero_weight, zeros_by_shock
from pmsvar.kernels.diagnostics.resampling import kish_size
from pmsvar.restrictions.plan import Plan
from pmsvar.results.reading import Result, structure_of

# A mean that moves by a tenth of a posterior standard deviation moves visibly in a figure. It must
# also move by so many Monte Carlo errors that the largest of many such moves is no accident.
_MATERIAL, _CERTAIN = 0.1, 4.0
_UNEVEN = 0.25  # weights worth less than this share of the draws are too uneven to measure a move
_MOST_DRAWS = 4000  # enough to measure that move to about a tenth of itself


def warn_of_units(plan: Plan, post: Result) -> None:
    """Reweigh a posterior to the unit-free weight, and warn if its responses move."""
    if not any(zeros_by_shock(plan).values()):
        return
    draws = structure_of(post)[:: math.ceil(post.size / _MOST_DRAWS)]
    effective_size = float(post.groups["identification"]["effective_size"])
    logs = log_zero_weight(plan, draws, unit_free=True) - log_zero_weight(plan, draws)
    weights = np.exp(logs - logs.max())
    weights /= weights.mean()
    paths = watched_responses(draws.B, draws.impact, plan.design.lags, len(plan.shocks))
    # Squares show a change in the size of a response that can take either sign.
    values = np.stack([paths, paths**2], axis=1)
    spread = values.std(axis=0)
    values = (values - values.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    shift = np.tensordot(weights, values, 1) / len(draws)
    noise = (weights * (values - shift).T - values.T).T.std(axis=0)
    clear = np.abs(shift) > _CERTAIN * noise / np.sqrt(min(effective_size, len(draws)))
    # Very uneven weights are proof by themselves that the posteriors differ, so any move counts.
    shift = np.abs(shift) * (clear | (kish_size(weights) < _UNEVEN * len(weights)))
    if shift.max() < _MATERIAL:
        return
    squared, horizon, variable, shock = np.unravel_index(shift.argmax(), shift.shape)
    names, sizes = plan.design.variables, np.median(np.linalg.norm(draws.impact, axis=-1), axis=0)
    low, high = sizes.argmin(), sizes.argmax()
    warn(
        "Under these zeros the posterior depends on the units of the data, whose residual standard "
        f"deviations run from {sizes[low]:.2g} for {names[low]!r} to {sizes[high]:.2g} for "
        f"{names[high]!r}. With zero_weights='unit_free', which gives one posterior in any units, "
        f"the mean {'squared ' * int(squared)}response of {names[variable]!r} to "
        f"{plan.shocks[shock]!r} at horizon {HORIZONS[horizon]} moves by {shift.max():.2f} of its "
        "standard deviation. Keep the default only to reproduce work that uses the weight of "
        "Arias, Rubio-Ramírez and Waggoner (2018), in that work's units.",
        UserWarning,
    )
