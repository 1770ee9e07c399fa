"""Innovation-powered inference with an instrument that is mostly missing."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import flag, position, whole_number
from pmsvar.checks.faults import warn
from pmsvar.instruments import sample
from pmsvar.instruments import selection as logit
from pmsvar.instruments.controls import MAX_LAGS, make_controls
from pmsvar.instruments.estimates import confidence_levels, data_group, estimates_group
from pmsvar.instruments.inference import InferenceSettings, regress, spell_horizons, warn_of_doubts
from pmsvar.instruments.innovations import read_innovations
from pmsvar.instruments.powered_gmm import StatisticChoice, estimate
from pmsvar.instruments.projection import require_variation
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import InferenceData, assemble

# Rules of thumb for a warning: with fewer events or observed dates, a normal approximation is poor.
_FEW_EVENTS, _FEW_DATES = 5, 30
_EXTREME = 0.01  # a date that was observed with a lower probability counts for over a hundred
_DEFAULTS = "logit", "filled"


@serial_blas()
def innovation_powered(
    data: pd.DataFrame,
    outcome: Any,
    treatment: Any,
    instrument: Any,
    *,
    horizons: int | Iterable[int],
    lags: int | str,
    innovations: Any = None,
    selection: str = "logit",
    controls: Any = (),
    levels: float | Sequence[float] = (0.67, 0.95),
    hac_lags: int = 6,
    projection: str = "filled",
    statistic: str | None = None,
    search: str | None = None,
    max_lags: int = MAX_LAGS,
    small_sample: bool | None = None,
) -> InferenceData:
    """Estimate a dynamic causal effect, with innovations standing in for a missing instrument.

    Parameters
    ----------
    data : pandas.DataFrame
        Indexed by date, without gaps.
    outcome, treatment, instrument : str, pandas.Series or xarray.DataArray
        Columns of ``data``, or series that are matched to it by date. NaN in the instrument means
        missing, and zero means that it is known to be zero. The others may start late or end early.
    horizons, lags, controls, levels, max_lags, small_sample
        As in `local_projection`.
    innovations : optional
        What predicts the instrument; by default the treatment. One or a list of: a column's name,
        an `Innovation`, a series, or an identified result, which stands for the posterior means of
        its named shocks. The controls are projected off each.
    selection : {"logit", "quadratic", "constant"}, default "logit"
        The probability of observing the instrument is a logit in the outcome, the treatment and the
        innovations; or also in their squares and products; or constant.
    hac_lags : int, default 6
        The lags of the Bartlett kernel.
    projection : {"filled", "observed", "none"}, default "filled"
        Project the controls off the instrument with zeros at the missing dates, or over the
        observed dates only, or not at all.
    statistic : {"plug_in", "null_variance", "estimate_variance"}, optional
        The reading of equation (20) that the sets invert. ``"plug_in"`` holds the nuisance
        parameters at their estimate and tests the first moment, with its variance under the null.
        The others minimise over those parameters, with the variance of all moments taken under the
        null or at the estimated effect. The last does not hold its size with a weak instrument.
        The default is ``"plug_in"``, or ``"null_variance"`` if ``search`` is given.
    search : {"local", "wide"}, optional
        For the two statistics that minimise. Take the minimum that lies next to the estimate, as
        they do by default, or the lowest that a global search finds. The sets can then only grow.
        The search is always wide if the first stage is insignificant.

    Returns
    -------
    InferenceData
        The group ``estimates`` is frequentist, and laid out as by `local_projection`. ``theta`` is
        the continuously updated GMM estimate, which is the same for every ``statistic``.
        ``theta_simple`` is the simple estimator. The group ``conventional`` has the usual IV
        results, with zeros for the missing dates, and ``estimates.length_ratio`` compares the sets.
        ``fragile`` is 1 where a global search finds accepted effects that the set leaves out, and
        always 0 with ``"plug_in"``. The attribute ``statistic`` records the one that was used.

    Warns
    -----
    UserWarning
        If an observed date had a probability below 1%, if events or observed dates are very few,
        if the sample is too short for a horizon or for the innovations, or if a set is fragile.

    References
    ----------
    Barnichon and Mesters (2024), equations (9) and (17) to (21).
    """
    table, steps, levels = (
        sample.Table.read(data),
        sample.horizon_steps(horizons),
        confidence_levels(levels),
    )
    position(selection, logit.MODELS, "selection")
    position(projection, ("filled", "observed", "none"), "projection")
    choice = StatisticChoice.read(statistic, search)
    hac_lags = whole_number(hac_lags, "hac_lags", 0)
    small_sample = None if small_sample is None else flag(small_sample, "small_sample")
    (y_name, y), (p_name, p) = (
        table.series(outcome, "outcome"),
        table.series(treatment, "treatment"),
    )
    z_name, z = table.series(instrument, "instrument")
    require_variation(z_name, z)
    others = [table.series(each, "control") for each in sample.several(controls)]
    predictors = (
        [(p_name, p[:, None])] if innovations is None else read_innovations(table, innovations)
    )
    (X, lags), powered, conventional = make_controls([y, p], others, lags, max_lags), [], []
    samples = [
        sample.usable(h, X, sample.shifted(y, h), p, *np.hstack([v for _, v in predictors]).T)
        for h in steps
    ]
    for h, used in zip(steps, samples, strict=True):
        _require_unbroken(table, used)
        require_variation(z_name, z[used])
        basis, seen, filled = (
            sample.basis_of(X[used]),
            ~np.isnan(z[used]),
            np.nan_to_num(z[used]),
        )
        columns = np.column_stack([sample.shifted(y, h)[used], p[used], filled])
        purged = sample.purge(columns, basis, ["The outcome", "The treatment", "The instrument"])
        counts = {
            "observations": len(seen),
            "observed": seen.sum(),
            "events": np.count_nonzero(filled),
        }
        settings = InferenceSettings(levels, hac_lags, small_sample, basis, np.flatnonzero(used))
        conventional.append(regress(purged[:, :2], purged[:, 2:], settings) | counts)
        own = filled if projection == "none" else purged[:, 2]
        if projection == "observed":
            own[seen] = sample.purge(
                filled[seen, None], sample.basis_of(basis[seen]), ["The instrument"]
            )[:, 0]
        v = _purged_innovations(predictors, used, basis)
        found = estimate(purged[:, :2], own * seen, seen * 1.0, v, selection, choice, settings, h)
        powered.append(found | counts)

    _warn_of_thin_evidence(powered)
    _warn_of_fragile_sets(steps, powered, choice.search)
    pairs = zip(powered, conventional, strict=True)
    warn_of_doubts(steps, [{"doubts": own["doubts"] | plain["doubts"]} for own, plain in pairs])
    chosen = innovations is not None or (selection, projection) != _DEFAULTS or search == "wide"
    if chosen and all(row["observed"] == row["observations"] for row in powered):
        warn(
            "The instrument is missing at no date, so these are the conventional estimates, and "
            "innovations, selection, projection and search have no effect. Mark the dates on which "
            "the record is silent with NaN, not zero.",
            UserWarning,
        )
    attrs = {
        "outcome": y_name,
        "treatment": p_name,
        "instrument": z_name,
        "controls": ", ".join(name for name, _ in others),
        "lags": lags,
        "hac_lags": hac_lags,
    }
    choices = {
        "innovations": ", ".join(name for name, _ in predictors),
        "selection": selection,
        "projection": projection,
        "statistic": choice.statistic,
        "search": choice.search,
        "sets": ("plug-in" if choice.statistic == "plug_in" else "subset") + " Anderson-Rubin",
    }
    plain = estimates_group(
        steps,
        levels,
        conventional,
        attrs | {"method": "local projection with instruments", "sets": "Anderson-Rubin"},
    )
    group = estimates_group(
        steps,
        levels,
        powered,
        attrs | choices | {"method": "innovation powering"},
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        group["length_ratio"] = group["length"] / plain["length"]
    series = [(y_name, y), (p_name, p), (z_name, z), *others]
    return assemble(
        {"estimates": group, "conventional": plain, "observed_data": data_group(table, series)}
    )


def _require_unbroken(table: sample.Table, used: np.ndarray) -> None:
    rows = np.flatnonzero(used)
    if len(gaps := rows[:-1][np.diff(rows) > 1]):
        raise ValueError(
            f"Something other than the instrument is missing for the projection at "
            f"{table.calendar.label(int(gaps[0]) + 1)}. Fill that value, or shorten the sample."
        )


def _purged_innovations(
    predictors: Sequence[tuple[str, np.ndarray]], used: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Span the innovations at unit scale; nothing depends on more than their span."""
    columns = []
    for name, values in predictors:
        own = (
            sample.basis_of(np.hstack([basis, values[used, 1:]])) if values.shape[1] > 1 else basis
        )
        columns.append(sample.purge(values[used, :1], own, [f"The innovation {name}"]))
    return sample.basis_of(np.hstack(columns)) * np.sqrt(len(basis))


def _warn_of_thin_evidence(rows: Sequence[dict[str, Any]]) -> None:
    least = {
        name: min(row[name] for row in rows) for name in ("events", "observed", "least_probability")
    }
    if least["events"] < _FEW_EVENTS or least["observed"] < _FEW_DATES:
        warn(
            f"The instrument has very few events: {least['events']} values other than zero, among "
            f"{least['observed']} observed dates. The sets rest on a normal approximation that may "
            "then fail. Read them as a rough guide.",
            UserWarning,
        )
    if least["least_probability"] < _EXTREME:
        warn(
            "The selection probabilities are extreme: an observed date had "
            f"{least['least_probability']:.2g}, so it alone carries much of the weight. Try a "
            "simpler selection model.",
            UserWarning,
        )


def _warn_of_fragile_sets(
    horizons: Sequence[int], rows: Sequence[dict[str, Any]], search: str
) -> None:
    if fragile := [h for h, row in zip(horizons, rows, strict=True) if row["fragile"].any()]:
        remedy = (
            "Use search='wide' to include them."
            if search == "local"
            else "The search did not settle: use a simpler selection model or fewer innovations."
        )
        warn(
            f"At the horizons {spell_horizons(fragile)} the test statistic has a second, lower "
            "minimum over the nuisance parameters. So the sets marked in estimates.fragile leave "
            f"out effects that it accepts. {remedy}",
            UserWarning,
        )
