"""The one figure that stands for the plausibility of a forecast."""

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.kernels.conditioning.plausibility import SATURATED, mode
from pmsvar.results.bridge import InferenceData
from pmsvar.scenarios.output import read_predictions

# A fifth of the scale from 0.5 to 1, and enough to change how a scenario ranks against another.
_MISLEADING_GAP = 0.1


def plausibility_of(forecast: InferenceData, name: str) -> float:
    """Give the posterior mode of q, with a warning where most draws are far from it."""
    predictions = read_predictions(forecast)
    if "tilted" in predictions.attrs:
        distorted = predictions.attrs["conditions"] or not np.isfinite(predictions["kl"]).all()
        return np.nan if distorted else float(forecast["tilting"]["plausibility"])
    q = predictions["plausibility"].values.ravel()
    peak = mode(q)
    if not np.isnan(peak) and abs(peak - (median := np.nanmedian(q))) > _MISLEADING_GAP:
        warn(
            f"The plausibility of {name!r} has its mode at {peak:.2f}, but its median is "
            f"{median:.2f} and {np.mean(q > SATURATED):.0%} of the draws are above {SATURATED}. "
            "Report quantiles of predictions.plausibility beside the mode.",
            UserWarning,
        )
    return peak
