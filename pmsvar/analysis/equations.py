"""Structural equations, and the first stage of an instrument."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.analysis.parameters import document
from pmsvar.checks.arguments import position
from pmsvar.core.labels import REGRESSOR, SERIES, VARIABLE
from pmsvar.core.outside import Outside
from pmsvar.restrictions.external import Projection, first_stage_statistics
from pmsvar.results.bridge import InferenceData, set_group
from pmsvar.results.reading import read, read_identified, structure_of

_ROUND_OFF = 1e-9  # of the largest standardised weight; a smaller one is a zero restriction's


@document
def structural_equation(
    post: InferenceData, shock: str, of: str, *, extend_inferencedata: bool = True
) -> xr.Dataset:
    """Solve a shock's structural equation for one variable, as in a policy rule.

    The equation is ``of = contemporaneous @ others + lagged @ regressors + sigma * shock``.

    Parameters
    ----------
    {post}
    shock : str
        The shock whose equation it is.
    of : str
        The variable on the left-hand side.
    {extend_inferencedata}

    Returns
    -------
    xarray.Dataset
        Draws of ``contemporaneous`` by the other variables, ``lagged`` by regressor, and ``sigma``.
    """
    result = read_identified(post)
    design, structure = result.design, structure_of(result)
    weights = structure.unmixing[:, position(shock, result.named, "shock")]
    left = position(of, design.variables, "variable")
    standard = np.abs(weights) * np.linalg.norm(structure.impact, axis=-1)
    if (standard[:, left] < _ROUND_OFF * standard.max(axis=1)).all():
        raise ValueError(
            f"The equation of {shock!r} leaves out {of!r}. Solve it for another variable."
        )
    sigma = 1 / weights[:, left]
    weights, others = weights * sigma[:, None], [name for name in design.variables if name != of]
    parts: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "contemporaneous": (-np.delete(weights, left, axis=1), {SERIES: others}),
        "lagged": ((structure.B @ weights[:, :, None])[..., 0], {REGRESSOR: design.regressors}),
        "sigma": (sigma, {}),
    }
    arrays = {name: result.label(*part, name) for name, part in parts.items()}
    dataset = arrays.pop("contemporaneous").to_dataset().assign(arrays)
    dataset.attrs = {"shock": shock, "of": of}
    if extend_inferencedata:
        set_group(post, "structural_equation", dataset)
    return dataset


def first_stage(idata: InferenceData, series: Any) -> pd.DataFrame:
    """Measure the strength of an instrument.

    Each variable's posterior-mean residual is regressed on the instrument and a constant. Read the
    row of the policy variable; an F below 10 is usually called weak.

    Parameters
    ----------
    idata : InferenceData
        A fit or an identified result.
    series : pandas.Series
        The instrument, as for `Proxy`.

    Returns
    -------
    pandas.DataFrame
        By variable: ``F``, the heteroskedasticity-robust ``robust_F`` (HC1), ``r_squared`` and
        ``observations``.
    """
    result = read(idata)
    projection = Projection(Outside.read(series, single=True), result.design)
    statistics = first_stage_statistics(projection, structure_of(result))
    table = pd.DataFrame(statistics, pd.Index(result.design.variables, name=VARIABLE))
    return table.assign(observations=len(projection.rows))
