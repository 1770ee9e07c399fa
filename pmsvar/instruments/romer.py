"""The shocks of Romer and Romer (2004): rate changes that forecasts do not explain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.checks.arguments import position, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.design import CONSTANT
from pmsvar.core.intake import require_independent
from pmsvar.core.labels import REGRESSOR, TIME
from pmsvar.dates.calendar import period_starts
from pmsvar.instruments.meetings import STEPS, by_date, keep_scheduled
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.results.bridge import InferenceData, assemble

if TYPE_CHECKING:
    import pymc as pm

MEETING, QUARTER = "meeting", "quarter"
_FORECASTS = [name + code for name in ("grad", "igrd", "gray", "igry") for code in STEPS]
_COLUMNS = ["dtarg", "oldtarg", *_FORECASTS, "grau0"]
_REGRESSORS = [CONSTANT, *_COLUMNS[1:]]
_DATES_SHOWN = 12  # in a warning, so that it stays readable


@dataclass(frozen=True, eq=False)
class _Regression:
    """All meetings, and the regression on those that are ``complete``."""

    days: pd.DatetimeIndex
    complete: np.ndarray
    X: np.ndarray
    y: np.ndarray

    @classmethod
    def read(
        cls, meetings: Any, columns: Mapping[str, str] | None, scheduled: Any
    ) -> "_Regression":
        if not isinstance(meetings, pd.DataFrame):
            raise TypeError(
                "meetings must be a DataFrame, such as sv.datasets.load('romer_romer_2004')."
            )
        ours = ["date", "scheduled", *_COLUMNS]
        for name, theirs in (columns or {}).items():
            position(name, ours, "key of columns")
            position(theirs, list(map(str, meetings.columns)), "column of meetings")
        if "scheduled" in (columns or {}) and scheduled is not True:
            warn(
                "The column named as 'scheduled' is not used. Pass scheduled=True to keep only "
                "the meetings that it marks.",
                UserWarning,
            )
        renamed = meetings.assign(
            **{name: meetings[theirs] for name, theirs in (columns or {}).items()}
        )
        table = keep_scheduled(by_date(renamed, "meetings"), scheduled)
        if lacking := [name for name in _COLUMNS if name not in table]:
            raise ValueError(
                f"meetings has no column {quoted(lacking)}. Map each to yours, as in "
                f"columns={{{lacking[0]!r}: 'your name'}}; sv.forecast_revisions builds the "
                "forecasts."
            )
        if table.index.has_duplicates:
            raise ValueError(
                f"The meeting of {table.index[table.index.duplicated()][0]:%Y-%m-%d} appears "
                "twice. Keep one row."
            )
        for name in _COLUMNS:
            if not pd.api.types.is_numeric_dtype(table[name]) or np.isinf(table[name]).any():
                raise ValueError(
                    f"The column {name!r} must hold finite numbers, or NaN. Use pd.to_numeric."
                )
        values = table[_COLUMNS].to_numpy(float, na_value=np.nan)
        complete = ~np.isnan(values).any(axis=1)
        if complete.sum() <= len(_REGRESSORS):
            raise ValueError(
                f"Only {complete.sum()} meetings have all the columns, for {len(_REGRESSORS)} "
                "coefficients. Use a longer table."
            )
        X = np.column_stack([np.ones(complete.sum()), values[complete, 1:]])
        require_independent(X, _REGRESSORS)
        return cls(table.index, complete, X, values[complete, 0])

    @property
    def fit(self) -> Conjugate:
        size, m = self.X.shape
        return Conjugate.from_rows(np.column_stack([self.X, self.y]), m, size - m)

    def membership(self, frequency: str) -> tuple[np.ndarray, np.ndarray]:
        """Give the periods' starts, and for each period and meeting whether it holds that one."""
        own = self.days.to_period(frequency)
        periods = pd.period_range(own[0], own[-1])
        return period_starts(periods).values, periods.asi8[:, None] == own.asi8


def romer_romer(
    meetings: pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    scheduled: Any = None,
    incomplete: str | None = None,
) -> InferenceData:
    """Regress intended rate changes on the central bank's forecasts; the residuals are the shocks.

    Parameters
    ----------
    meetings : pandas.DataFrame
        A row for each meeting, dated by its index or a column ``date``. ``dtarg`` is the change in
        the intended rate and ``oldtarg`` its level before. ``grad``, ``gray`` and their revisions
        ``igrd`` and ``igry`` are forecasts of inflation and growth, with the suffixes ``m``, ``0``,
        ``1`` and ``2`` for quarters -1 to 2. ``grau0`` is current unemployment.
    columns : dict, optional
        From those names to yours.
    scheduled : bool, pandas.DataFrame or list of dates, optional
        Use only scheduled meetings: by a column ``scheduled`` if True, or those within two days of
        one in this calendar.
    incomplete : {"zero", "missing"}, optional
        A meeting that lacks a forecast has no shock. It adds nothing to its month and quarter, as
        in the published series, or it makes them NaN. The default is the former, with a warning.

    Returns
    -------
    InferenceData
        The group ``instrument`` has ``by_meeting``, the sums ``monthly`` and ``quarterly``, which
        are zero without a meeting, and the meetings that are ``incomplete``. The group
        ``regression`` has the least-squares ``coefficient``, ``standard_error`` and ``r_squared``.

    References
    ----------
    Romer and Romer (2004), equation (1); Miranda-Agrippino (2014).
    """
    own = _Regression.read(meetings, columns, scheduled)
    blank = (
        incomplete is not None
        and position(incomplete, ("zero", "missing"), "choice of incomplete") == 1
    )
    if incomplete is None and len(left := own.days[~own.complete]):
        shown = ", ".join(left[:_DATES_SHOWN].strftime("%Y-%m-%d"))
        warn(
            f"{len(left)} meetings lack a forecast or a rate, and add nothing to the sums: "
            f"{shown}{', ...' * (len(left) > _DATES_SHOWN)}. Pass "
            "incomplete='zero' to accept that, or incomplete='missing' to make their periods NaN.",
            UserWarning,
        )
    fit, shocks = own.fit, np.full(len(own.days), np.nan)
    shocks[own.complete] = own.y - own.X @ fit.mean[:, 0]
    variables = {
        "by_meeting": (MEETING, shocks),
        "incomplete": (MEETING, (~own.complete).astype(np.int64)),
    }
    coords = {MEETING: own.days.values}
    for name, dim, frequency in [("monthly", TIME, "M"), ("quarterly", QUARTER, "Q")]:
        coords[dim], members = own.membership(frequency)
        sums = members @ np.nan_to_num(shocks)
        variables[name] = dim, np.where(blank & (members @ ~own.complete), np.nan, sums)
    errors = np.sqrt(fit.scale.item() / fit.df) * np.linalg.norm(fit.row_factor, axis=1)
    regression = xr.Dataset(
        coords={REGRESSOR: _REGRESSORS}, attrs={"inference": "frequentist"}
    ).assign(
        coefficient=(REGRESSOR, fit.mean[:, 0]),
        standard_error=(REGRESSOR, errors),
        r_squared=1 - fit.scale.item() / (len(own.y) * own.y.var()),
    )
    return assemble({"instrument": xr.Dataset(variables, coords), "regression": regression})


def romer_romer_model(
    meetings: pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    scheduled: Any = None,
    coefficients: Any = None,
    sigma: Any = None,
) -> "pm.Model":
    """Build the Romer-Romer regression as a PyMC model, whose draws include the shock series.

    Inside ``with pm.Model():`` it is added to that model.

    Parameters
    ----------
    meetings, columns, scheduled
        As in `romer_romer`. Incomplete meetings are left out, and add nothing to the sums.
    coefficients : PyMC variable, optional
        Your own 19 coefficients, in the order of `romer_romer`'s; by default they are flat.
    sigma : PyMC variable, optional
        Your own standard deviation of the shocks; by default its log is flat.

    Returns
    -------
    pymc.Model
        With ``coefficient``, the observed ``dtarg``, and the shocks ``by_meeting``, ``monthly`` and
        ``quarterly``.
    """
    import pymc as pm
    import pytensor.tensor as pt

    own, model = (
        _Regression.read(meetings, columns, scheduled),
        pm.Model.get_context(error_if_none=False) or pm.Model(),
    )
    fit = own.fit
    scale = np.sqrt(fit.scale.item() / fit.df)
    with model:
        model.add_coords({MEETING: own.days.values[own.complete], REGRESSOR: _REGRESSORS})
        if coefficients is None:  # flat in any basis, and NUTS is at home in this one
            whitened = pm.Flat("whitened", shape=len(_REGRESSORS))
            coefficients = fit.mean[:, 0] + pt.dot(scale * fit.row_factor, whitened)
        if sigma is None:
            sigma = pm.Deterministic("sigma", scale * pt.exp(pm.Flat("log_relative_sigma")))
        mean = pt.dot(
            own.X, pm.Deterministic("coefficient", pt.as_tensor(coefficients), dims=REGRESSOR)
        )
        pm.Normal("dtarg", mean, sigma, observed=own.y, dims=MEETING)
        shocks = pm.Deterministic("by_meeting", own.y - mean, dims=MEETING)
        for name, dim, frequency in [("monthly", TIME, "M"), ("quarterly", QUARTER, "Q")]:
            starts, members = own.membership(frequency)
            model.add_coord(dim, starts)
            pm.Deterministic(name, pt.dot(members[:, own.complete] * 1.0, shocks), dims=dim)
    return model
