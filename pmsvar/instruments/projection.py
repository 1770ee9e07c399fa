"""Local projections, by least squares or with instruments."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import flag, position, whole_number
from pmsvar.checks.faults import warn
from pmsvar.instruments import sample
from pmsvar.instruments.controls import MAX_LAGS, make_controls
from pmsvar.instruments.estimates import confidence_levels, data_group, estimates_group
from pmsvar.instruments.inference import InferenceSettings, regress, warn_of_doubts
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import InferenceData, assemble

_RESPONSES = ("level", "long_difference", "cumulative", "multiplier")


@serial_blas()
def local_projection(
    data: pd.DataFrame,
    outcome: Any,
    treatment: Any,
    instrument: Any = None,
    *,
    horizons: int | Iterable[int],
    lags: int | str,
    controls: Any = (),
    response: str = "level",
    levels: float | Sequence[float] = (0.67, 0.95),
    hac_lags: int | None = None,
    max_lags: int = MAX_LAGS,
    small_sample: bool | None = None,
) -> InferenceData:
    """Regress a future outcome on today's treatment, horizon by horizon.

    Parameters
    ----------
    data : pandas.DataFrame
        Indexed by date, without gaps. Dates at which something is NaN are left out.
    outcome, treatment : str, pandas.Series or xarray.DataArray
        Columns of ``data``, or series that are matched to it by date.
    instrument : optional
        One such series for the treatment, or a list of them. Without it, least squares.
    horizons : int or iterable of int
        The horizons, such as ``range(49)``; 0 is the impact.
    lags : int or "aic"
        The controls are a constant and this many lags of the outcome, the treatment and
        ``controls``. ``"aic"`` chooses by the criterion of their VAR, from 1 on if there are
        ``controls``.
    controls : list, optional
        Further series whose lags are controls. With ``lags=0`` their current values are, with a
        warning.
    response : {"level", "long_difference", "cumulative", "multiplier"}, default "level"
        What is projected: y(t+h); y(t+h) - y(t-1), with lagged changes of y as its controls; the
        sum of y(t) to y(t+h); or that sum on the same sum of the treatment.
    levels : float or list of float, default (0.67, 0.95)
        The confidence levels.
    hac_lags : int, optional
        The lags of the Bartlett kernel; by default one more than each horizon.
    max_lags : int, default 12
        The most lags that ``"aic"`` considers.
    small_sample : bool, optional
        Whether standard errors and sets are corrected for the size of the sample. By default they
        are at each horizon where that widens a 95% set by more than a tenth.

    Returns
    -------
    InferenceData
        The group ``estimates`` is frequentist. It has ``theta``, ``standard_error`` and
        ``observations`` by horizon, and confidence sets by horizon and ``level``: ``lower`` and
        ``upper``, their ``kind``, ``length`` and pieces. With instruments these are Anderson-Rubin
        sets, beside ``wald_lower``, ``wald_upper`` and the first stage's ``effective_F``.
        ``critical_value`` is that of the squared statistic, and ``degrees_of_freedom`` those of the
        Wald intervals, which are infinite where nothing is corrected.

    Warns
    -----
    UserWarning
        If the sample is too short for a horizon, or the errors outlast the kernel.

    References
    ----------
    Jordà (2005); Stock and Watson (2018); Montiel Olea and Pflueger (2013); Bell and McCaffrey
    (2002).
    """
    table, steps, levels = (
        sample.Table.read(data),
        sample.horizon_steps(horizons),
        confidence_levels(levels),
    )
    position(response, _RESPONSES, "response")
    bandwidth = None if hac_lags is None else whole_number(hac_lags, "hac_lags", 0)
    small_sample = None if small_sample is None else flag(small_sample, "small_sample")
    (y_name, y), (p_name, p) = (
        table.series(outcome, "outcome"),
        table.series(treatment, "treatment"),
    )
    others = [table.series(each, "control") for each in sample.several(controls)]
    given = () if instrument is None else sample.several(instrument)
    instruments = [table.series(each, "instrument") for each in given]
    if instrument is not None and not instruments:
        warn("The list of instruments is empty, so these are least-squares estimates.", UserWarning)
    for name, values in instruments:
        require_variation(name, values)
    before = sample.shifted(y, -1)
    own = [y - before if response == "long_difference" else y, p]
    (X, lags), rows = make_controls(own, others, lags, max_lags), []
    names = [
        "The outcome",
        "The treatment",
        *(f"The instrument {name!r}" for name, _ in instruments),
    ]
    for h in steps:
        ahead, moved = sample.shifted(y, h), p
        if response == "long_difference":
            ahead = ahead - before
        elif response != "level" and h < len(y):
            ahead = np.sum([sample.shifted(y, j) for j in range(h + 1)], axis=0)
            if response == "multiplier":
                moved = np.sum([sample.shifted(p, j) for j in range(h + 1)], axis=0)
        columns = np.column_stack([ahead, moved, *(values for _, values in instruments)])
        used = sample.usable(h, X, *columns.T)
        basis, reach = sample.basis_of(X[used]), h + 1 if bandwidth is None else bandwidth
        purged = sample.purge(columns[used], basis, names)
        settings = InferenceSettings(levels, reach, small_sample, basis, np.flatnonzero(used))
        rows.append(
            regress(purged[:, :2], purged[:, 2:], settings) | {"observations": int(used.sum())}
        )
    warn_of_doubts(steps, rows)
    attrs = {
        "method": "local projection" + (" with instruments" if instruments else ""),
        "sets": "Anderson-Rubin" if instruments else "Wald",
        "outcome": y_name,
        "treatment": p_name,
        "instrument": ", ".join(name for name, _ in instruments),
        "controls": ", ".join(name for name, _ in others),
        "response": response,
        "lags": lags,
        "hac_lags": "horizon + 1" if bandwidth is None else bandwidth,
    }
    series = [(y_name, y), (p_name, p), *instruments, *others]
    groups = {"estimates": estimates_group(steps, levels, rows, attrs)}
    return assemble(groups | {"observed_data": data_group(table, series)})


def require_variation(name: str, values: np.ndarray) -> None:
    """Refuse an instrument that says nothing."""
    seen = values[~np.isnan(values)]
    if not len(seen):
        raise ValueError(
            f"The instrument {name!r} is missing at every date of the sample. Check its dates."
        )
    if np.ptp(seen) == 0:
        raise ValueError(
            f"The instrument {name!r} is constant where it is observed, so it identifies nothing. "
            "Give its events their sizes or signs, or add the dates at which it is known to be "
            "zero."
        )
