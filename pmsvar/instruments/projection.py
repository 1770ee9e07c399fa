"""Local projections, by least squares or with instruments."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pmsvar.instruments import sample
from pmsvar.instruments.estimates import confidence_levels, data_group, estimates_group
from pmsvar.kernels.hac import anderson_rubin, long_run_sum
from pmsvar.kernels.threads import serial_blas
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.tables.arguments import position, whole_number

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
    max_lags: int = 12,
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
        ``controls``. ``"aic"`` chooses by the criterion of their VAR.
    controls : list, optional
        Further series whose lags are controls.
    response : {"level", "long_difference", "cumulative", "multiplier"}, default "level"
        What is projected: y(t+h); y(t+h) - y(t-1), with lagged changes of y as its controls; the
        sum of y(t) to y(t+h); or that sum on the same sum of the treatment.
    levels : float or list of float, default (0.67, 0.95)
        The confidence levels.
    hac_lags : int, optional
        The lags of the Bartlett kernel; by default one more than each horizon.
    max_lags : int, default 12
        The most lags that ``"aic"`` considers.

    Returns
    -------
    InferenceData
        The group ``estimates`` is frequentist. It has ``theta``, ``standard_error`` and
        ``observations`` by horizon, and confidence sets by horizon and ``level``: ``lower`` and
        ``upper``, their ``kind``, ``length`` and pieces. With instruments these are Anderson-Rubin
        sets, beside ``wald_lower``, ``wald_upper`` and the first stage's ``effective_F``.

    References
    ----------
    Jordà (2005); Stock and Watson (2018); Montiel Olea and Pflueger (2013).
    """
    table, steps, levels = (
        sample.Table.read(data),
        sample.horizon_steps(horizons),
        confidence_levels(levels),
    )
    position(response, _RESPONSES, "response")
    bandwidth = None if hac_lags is None else whole_number(hac_lags, "hac_lags", 0)
    (y_name, y), (p_name, p) = (
        table.series(outcome, "outcome"),
        table.series(treatment, "treatment"),
    )
    others = [table.series(each, "control") for each in sample.several(controls)]
    given = () if instrument is None else sample.several(instrument)
    instruments = [table.series(each, "instrument") for each in given]
    for name, values in instruments:
        require_variation(name, values)
    before = sample.shifted(y, -1)
    lagged = sample.distinct(
        [y - before if response == "long_difference" else y, p, *(v for _, v in others)]
    )
    lags = sample.choose_lags(lagged, lags, max_lags)
    X, rows = sample.lag_controls(lagged, lags), []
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
        purged = sample.purge(columns[used], sample.basis_of(X[used]), names)
        reach = h + 1 if bandwidth is None else bandwidth
        found = regress(purged[:, :2], purged[:, 2:], reach, levels, np.flatnonzero(used))
        rows.append(found | {"observations": int(used.sum())})
    attrs = {
        "method": "local projection" + (" with instruments" if instruments else ""),
        "sets": "Anderson-Rubin" if instruments else "Wald",
        "outcome": y_name,
        "treatment": p_name,
        "instrument": ", ".join(name for name, _ in instruments),
        "response": response,
        "lags": lags,
        "hac_lags": "horizon + 1" if bandwidth is None else bandwidth,
    }
    series = dict([(y_name, y), (p_name, p), *instruments, *others])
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


def regress(
    pair: np.ndarray,
    instruments: np.ndarray,
    hac_lags: int,
    levels: Sequence[float],
    dates: np.ndarray | None = None,
) -> dict[str, Any]:
    """Estimate the effect of ``pair``'s second column on its first, all controls removed."""
    (y, p), instrumented = pair.T, instruments.shape[1] > 0
    basis = sample.basis_of(instruments if instrumented else pair[:, 1:])
    fitted = basis @ (basis.T @ p)
    theta = float(fitted @ y / (fitted @ p))
    errors = y - theta * p
    error = np.sqrt(long_run_sum((fitted * errors)[:, None], hac_lags, dates).item()) / (fitted @ p)
    exact = np.linalg.norm(errors) <= 1e-10 * np.linalg.norm(y)  # as for the treatment's own impact
    reach = error * stats.norm.ppf((1 + np.array(levels)) / 2)
    found = {
        "theta": theta,
        "standard_error": error,
        "sets": [[(theta - r, theta + r)] for r in reach],
    }
    if not instrumented:
        return found
    if not exact:
        found["sets"] = anderson_rubin(
            basis, pair, hac_lags, stats.chi2.ppf(levels, basis.shape[1]), theta, dates
        )
    noise = np.trace(long_run_sum(basis * (p - fitted)[:, None], hac_lags, dates))
    strength = fitted @ p / noise if noise else np.inf
    return found | {
        "wald_lower": theta - reach,
        "wald_upper": theta + reach,
        "effective_F": strength,
    }
