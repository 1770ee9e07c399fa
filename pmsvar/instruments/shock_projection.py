"""Local projections of outside series on each posterior draw of a shock."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pmsvar.checks.arguments import positions, whole_number
from pmsvar.checks.faults import warn
from pmsvar.checks.limits import require_room
from pmsvar.core.labels import HORIZON, SERIES, SHOCK
from pmsvar.instruments import sample
from pmsvar.instruments.controls import lag_controls
from pmsvar.instruments.estimates import data_group
from pmsvar.instruments.inference import spell_horizons
from pmsvar.parallel.threads import over_chunks, serial_blas
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.reading import read_identified, structure_of

# With fewer dates than this to spare, a regression mostly fits noise.
_FEW_SPARE_DATES = 30
# Where the omitted error is this many times the draws' spread, a 68% band covers about a third.
_OMITTED_ERROR = 2
# A chunk of draws is cut shorter for every so many regressions, so that Ctrl-C is answered soon.
_REGRESSIONS_AT_ONCE = 50
# For each date. The outcome's lags can explain a lagged shock wholly, and without this ridge the
# singular matrix would spoil the coefficient of the current shock.
_RIDGE = 1e-12


@serial_blas()
def shock_projection(
    post: InferenceData,
    data: Any,
    *,
    horizons: int | Iterable[int],
    shock: str | Sequence[str] | None = None,
    lags: int = 2,
    shock_lags: int = 5,
) -> InferenceData:
    """Project series on every draw of an identified shock.

    Each draw gives its least-squares coefficient. So their spread is the uncertainty about the
    shock, and leaves out the sampling error of the projection itself.

    Parameters
    ----------
    post : InferenceData
        An identified result.
    data : pandas.DataFrame or pandas.Series
        The outcomes, in or outside the VAR, at its frequency. They may cover other dates.
    horizons : int or iterable of int
        As in `local_projection`.
    shock : str or list of str, optional
        The shocks to project on, one at a time; by default all that are named.
    lags, shock_lags : int, default 2 and 5
        The controls are a constant and this many lags of the outcome and of the shock.

    Returns
    -------
    InferenceData
        ``posterior.theta`` has the dimensions (chain, draw, horizon, series, shock), and is the
        response to a shock of one standard deviation. ``posterior.standard_error`` is each
        regression's own least-squares standard error, which the spread of ``theta`` leaves out.

    Warns
    -----
    UserWarning
        If that error dwarfs the spread of the draws, or the sample is too short for a horizon.

    References
    ----------
    Fusari (2022), equations (16) and (A.2).
    """
    result, table, steps = (
        read_identified(post),
        sample.Table.read(data),
        sample.horizon_steps(horizons),
    )
    lags, shock_lags = whole_number(lags, "lags", 0), whole_number(shock_lags, "shock_lags", 0)
    own, columns = result.design.calendar, positions(shock, result.named, "shock")
    if not columns:
        raise ValueError("The list of shocks is empty. Leave it out to use all that are named.")
    if own.frequency != table.calendar.frequency:
        raise ValueError(
            f"data has the frequency {table.calendar.frequency!r} and the VAR has "
            f"{own.frequency!r}. Give both the same kind of index."
        )
    outcomes = dict(table.series(name, "outcome") for name in table.frame)
    at = own.ordinals - table.calendar.ordinals[0]
    covered = (at >= 0) & (at < len(table.calendar)) & (np.arange(len(at)) >= shock_lags)
    if not covered.any():
        raise ValueError(f"data does not overlap the sample, {own.span()}. Check its dates.")
    regressions = []
    for y in outcomes.values():
        X = lag_controls([y], lags)[at[covered]]
        for h in steps:
            ahead = sample.shifted(y, h)[at[covered]]
            used = sample.usable(h, X, *[ahead] * (shock_lags + 1))
            basis, rows = sample.basis_of(X[used]), np.flatnonzero(covered)[used]
            regressions.append(
                (rows[:, None] - np.arange(shock_lags + 1), basis, sample.purge(ahead[used], basis))
            )
    spare = np.array([len(y) - basis.shape[1] - shock_lags - 1 for _, basis, y in regressions])
    require_room("The projections", shape := (2, result.size, len(regressions), len(columns)))
    found, structure = np.empty(shape), structure_of(result)

    def fill(draws: slice) -> None:
        shocks = structure[draws].shocks()[..., columns].mT
        for k, (rows, basis, y) in enumerate(regressions):
            found[:, draws, k] = _least_squares(shocks[..., rows.T], basis, y, spare[k])

    size = 8 * len(at) * (result.design.n + len(columns) * (shock_lags + 1))
    over_chunks(fill, result.size, size * (1 + len(regressions) // _REGRESSIONS_AT_ONCE))
    theta, error = found.reshape(2, result.size, len(outcomes), len(steps), -1).swapaxes(2, 3)
    _warn_of_omitted_error(theta, error, steps, spare.reshape(len(outcomes), -1).min(axis=0))
    coords = {HORIZON: steps, SERIES: list(outcomes), SHOCK: [result.named[j] for j in columns]}
    posterior = result.label(theta, coords, "theta").to_dataset()
    posterior["standard_error"] = posterior["theta"].dims, error.reshape(posterior["theta"].shape)
    posterior.attrs = {
        "method": "projection on a shock's draws",
        "lags": lags,
        "shock_lags": shock_lags,
    }
    return assemble({"posterior": posterior, "observed_data": data_group(table, outcomes.items())})


def _least_squares(
    lagged: np.ndarray, basis: np.ndarray, y: np.ndarray, spare: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the coefficient and standard error of the first row of ``lagged``, for each draw.

    ``basis`` spans the other controls, and is already projected off ``y``.
    """
    shared, cross = lagged @ basis, lagged @ y
    gram = lagged @ lagged.mT - shared @ shared.mT
    inverse = np.linalg.inv(gram + _RIDGE * len(y) * np.eye(gram.shape[-1]))
    slopes = (inverse @ cross[..., None])[..., 0]
    residual = np.maximum(y @ y - (slopes * cross).sum(axis=-1), 0)
    return slopes[..., 0], np.sqrt(residual / spare * inverse[..., 0, 0])


def _warn_of_omitted_error(
    theta: np.ndarray, error: np.ndarray, horizons: Sequence[int], spare: np.ndarray
) -> None:
    remedy = "Report posterior.standard_error beside them, or use sv.local_projection."
    if short := [h for h, own in zip(horizons, spare, strict=True) if own < _FEW_SPARE_DATES]:
        warn(
            f"The sample is too short for the horizons {spell_horizons(short)}: as few as "
            f"{spare.min()} dates are left beyond the coefficients. The bands leave out the "
            f"regressions' sampling error, so they are too narrow. {remedy}",
            UserWarning,
        )
    elif np.mean(error.mean(axis=0) > _OMITTED_ERROR * theta.std(axis=0)) > 0.5:
        warn(
            "The bands show only the uncertainty about the shock. The regressions' sampling error "
            f"is over twice as large, so they are too narrow as bands for the effect. {remedy}",
            UserWarning,
        )
