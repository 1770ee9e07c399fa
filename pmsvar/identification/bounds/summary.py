"""Posterior statements about an identified set, from its bounds draw by draw."""

from functools import partial

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import number
from pmsvar.core.labels import CHAIN, DRAW, HORIZON, SERIES, SERIES_BIS
from pmsvar.kernels.diagnostics.monte_carlo import mean_errors, quantile_errors, shortest_errors
from pmsvar.kernels.diagnostics.resampling import shortest_cover
from pmsvar.results.bridge import InferenceData, groups_of

SOLVER_ERROR = 1e-7
"""The accuracy of an optimised bound, relative to the largest response that any rotation gives."""


def robust_summary(
    bounds: InferenceData, prob: float = 0.68, *, threshold: float = 0.0
) -> xr.Dataset:
    """Summarise robust bounds by horizon.

    Parameters
    ----------
    bounds : InferenceData
        The result of `robust_bounds`.
    prob : float, default 0.68
        The probability of the two regions.
    threshold : float, default 0
        The value that the probabilities refer to.

    Returns
    -------
    xarray.Dataset
        Each variable has a ``side``, ``"lower"`` or ``"upper"``. ``means`` is the set of posterior
        means. ``equal_tailed`` is Fusari's region, a lower quantile of the lower bound and an upper
        one of the upper. ``credible`` is the shortest interval that holds the whole identified set
        with probability ``prob``. ``below`` and ``above`` are the least and greatest posterior
        probabilities that the response is below, or above, the threshold. ``nonempty_share`` is the
        posterior probability that the set is not empty; all the rest is conditional on that.
        ``mcse_means`` and so on are the Monte Carlo standard errors of the first five.
    """
    posterior = groups_of(bounds).get("posterior", xr.Dataset())
    if "nonempty_share" not in posterior.attrs:
        raise ValueError("Expected the result of sv.robust_bounds.")
    prob, threshold = number(prob, "prob", 0, 1), number(threshold, "threshold")
    lower, upper = (
        posterior[name].transpose(..., HORIZON).values.reshape(-1, posterior.sizes[HORIZON])
        for name in ("lower", "upper")
    )
    # Each draw and horizon has its own scale, or explosive ones would drown out the rest.
    own = dict.fromkeys((SERIES, SERIES_BIS), posterior.attrs["variable"])
    deviation = np.sqrt(posterior["Sigma"].sel(own).values)
    size = np.maximum.accumulate(np.maximum(np.abs(lower), np.abs(upper)), axis=1)
    noise, tail = SOLVER_ERROR * np.maximum(size, deviation.reshape(-1, 1)), (1 - prob) / 2
    below, above = threshold - noise, threshold + noise
    # The set is open, so a bound that only touches the threshold leaves the response on one side.
    averaged = {
        "means": [lower, upper],
        "below": [(upper < above) & (lower < below), lower < below],
        "above": [(lower > below) & (upper > above), upper > above],
    }
    means = {name: [each.mean(axis=0) for each in pair] for name, pair in averaged.items()}
    sides = {
        "means": means.pop("means"),
        "equal_tailed": [np.quantile(lower, tail, axis=0), np.quantile(upper, 1 - tail, axis=0)],
        "credible": list(shortest_cover(lower, upper, prob)),
        **means,
    }
    shape = posterior.sizes.get(CHAIN, 1), posterior.sizes.get(DRAW, 1), -1
    low, high = lower.reshape(shape), upper.reshape(shape)
    errors = {k: [mean_errors(x.reshape(shape)) for x in pair] for k, pair in averaged.items()}
    errors["equal_tailed"] = [*quantile_errors(low, [tail]), *quantile_errors(high, [1 - tail])]
    errors["credible"] = list(shortest_errors(partial(shortest_cover, prob=prob), low, high))
    sides |= {f"mcse_{name}": errors[name] for name in sides}
    return xr.Dataset(
        {name: ((HORIZON, "side"), np.transpose(pair)) for name, pair in sides.items()},
        {HORIZON: posterior[HORIZON].values, "side": ["lower", "upper"]},
        {"prob": prob, "threshold": threshold},
    ).assign(nonempty_share=posterior.attrs["nonempty_share"])
