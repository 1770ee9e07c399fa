"""Local projections of outside series on each posterior draw of a shock."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pmsvar.instruments import sample
from pmsvar.instruments.estimates import data_group
from pmsvar.kernels.threads import over_chunks, serial_blas
from pmsvar.restrictions.structure import structure_of
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.labels import HORIZON, SERIES, SHOCK
from pmsvar.results.reading import read_identified
from pmsvar.tables.arguments import positions, whole_number
from pmsvar.tables.limits import require_room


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
        response to a shock of one standard deviation.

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
        X = sample.lag_controls([y], lags)[at[covered]]
        for h in steps:
            ahead = sample.shifted(y, h)[at[covered]]
            used = sample.usable(h, X, *[ahead] * (shock_lags + 1))
            basis, rows = sample.basis_of(X[used]), np.flatnonzero(covered)[used]
            regressions.append(
                (rows[:, None] - np.arange(shock_lags + 1), basis, sample.purge(ahead[used], basis))
            )
    require_room("The projections", shape := (result.size, len(regressions), len(columns)))
    theta, structure = np.empty(shape), structure_of(result)

    def fill(draws: slice) -> None:
        shocks = structure[draws].shocks()[..., columns].mT
        for k, (rows, basis, y) in enumerate(regressions):
            lagged = shocks[..., rows.T]
            shared = lagged @ basis
            gram = lagged @ lagged.mT - shared @ shared.mT
            theta[draws, k] = np.linalg.solve(gram, (lagged @ y)[..., None])[..., 0, 0]

    over_chunks(
        fill, result.size, 8 * len(at) * (result.design.n + len(columns) * (shock_lags + 1))
    )
    values = theta.reshape(result.size, len(outcomes), len(steps), -1).swapaxes(1, 2)
    coords = {HORIZON: steps, SERIES: list(outcomes), SHOCK: [result.named[j] for j in columns]}
    posterior = result.label(values, coords, "theta").to_dataset()
    posterior.attrs = {
        "method": "projection on a shock's draws",
        "lags": lags,
        "shock_lags": shock_lags,
    }
    return assemble({"posterior": posterior, "observed_data": data_group(table, outcomes)})
