"""The public way to score a model's forecasts out of sample."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
import pymc as pm

from pmsvar.checks.arguments import flag, quoted, whole_number
from pmsvar.checks.faults import warn
from pmsvar.evaluation.assumptions import make_assumptions
from pmsvar.evaluation.errors import BacktestError
from pmsvar.evaluation.ledger import Ledger
from pmsvar.evaluation.origin import OriginTask
from pmsvar.evaluation.output import result_of, warn_of_origins
from pmsvar.evaluation.schedule import Schedule, make_schedule
from pmsvar.parallel.checkpoint import resuming
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import RandomSeed
from pmsvar.parallel.sharing import sharing
from pmsvar.results.bridge import InferenceData

_CHAINS = 4  # as in `sample`
# The origins are what runs in parallel and what shows progress.
_FIXED = {"cores": 1, "progressbar": False, "quiet": True}
_OURS = {"model", "draws", "random_seed", "return_inferencedata", *_FIXED}


def backtest(
    build: Callable[[pd.DataFrame], pm.Model],
    data: pd.DataFrame,
    start: Any,
    horizon: int,
    *,
    step: int = 1,
    window: int | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    exog: Any = None,
    volatility: Any = None,
    sample_kwargs: Mapping[str, Any] | None = None,
) -> InferenceData:
    """Estimate a model anew at each of many past dates, and score its forecasts from there.

    Given a draw of the parameters, of any missing values, and of future volatility and outliers,
    the future is normal. The scores are those of the mixture of these normal distributions. An
    aggregated series is scored by its figures, at the horizons where a span ends.

    Parameters
    ----------
    build : callable
        Takes a copy of the rows of ``data`` up to an origin, and returns a model of them from
        `var_model` or `svar_model`. It may select columns, drop early rows, and replace values that
        were not yet published by NaN. It must not change values, so transform ``data`` beforehand.
    data : pandas.DataFrame
        All the data, with the outcomes.
    start : date
        The first origin, which is the last date of the first sample.
    horizon : int
        The number of steps to forecast.
    step : int, default 1
        The periods from one origin to the next. They go on as long as an outcome follows.
    window : int, optional
        The rows in each sample, with those that serve as first lags. By default samples expand.
    draws : int, default 1000
        The draws at each origin, in all chains together; it is rounded up to fill them equally.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws. Those of an origin depend only on this and on its date.
    cores : int, optional
        The processes that share the origins; by default one for each core, up to 8. A script needs
        no ``if __name__ == "__main__"`` for them.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the origins instead. The threads of one process take turns, so give it processes.
    progressbar : bool, default True
        Show the finished origins.
    checkpoint : str or path, optional
        A file that keeps each finished origin. A later call uses those at which ``build`` still
        gives the same model, even if it was mended since, and refuses the file if it gives another.
    exog : pandas.DataFrame or callable, optional
        The future of the model's exogenous regressors. A table by date is taken as known at every
        origin. A function gets the same frame as ``build``, and returns `forecast`'s ``exog``.
    volatility : float, list or "last", optional
        The scale of the errors in the steps after each origin, as in `forecast`.
    sample_kwargs : dict, optional
        Further arguments of `sample`, such as ``tune`` or ``chains``.

    Returns
    -------
    InferenceData
        ``scores`` has, by ``origin``, ``horizon`` (from 1) and ``series``: the ``outcome``; the
        ``error``, which is that less the forecast's mean; the ``log_score``, the log predictive
        density, where higher is better; the ``crps``, where lower is better; the ``pit``, the
        probability of a value below the outcome; and the Monte Carlo error ``log_score_mcse``.
        ``joint_log_score`` and its error are for all series with an outcome at that horizon. All
        are NaN without an outcome, whose date is the coordinate ``time``. ``random_walk`` has the
        scores of that baseline.

    Raises
    ------
    BacktestError
        If an origin fails. The error holds the origins that were finished.

    Warns
    -----
    SamplingWarning
        If outcomes lie so far in the tail that log scores are unreliable, or after Ctrl-C, which
        returns the finished origins. Each warning from the origins is raised once, and names them.

    See Also
    --------
    compare_forecasts, plot_scores, plot_calibration

    Examples
    --------
    >>> data = sv.datasets.load("us_recent").loc["1985":"2006", ["unemployment", "fed_funds"]]
    >>> build = lambda frame: sv.var_model(frame, 6, prior=sv.Minnesota())
    >>> result = sv.backtest(build, data, "2002-12", 6, random_seed=1)
    >>> rmse = (result.scores["error"] ** 2).mean("origin") ** 0.5
    """
    _require_builder(build)
    schedule = make_schedule(data, start, horizon, step, window)
    assumptions = make_assumptions(exog, volatility, schedule)
    options, show = _sample_options(draws, sample_kwargs), flag(progressbar, "progressbar")
    execution, interrupted = Execution(None, cores, executor), False
    settings = schedule.horizon, schedule.window, options, volatility
    # By column, since a table with a column of text would be read as objects.
    content = [column for _, column in schedule.data.items()]
    with resuming(checkpoint, content, random_seed, settings) as (journal, seed):
        task = OriginTask(build, schedule, assumptions, options, seed, journal is not None)
        ledger = Ledger(schedule, journal)
        try:
            with (
                sharing(task, task.portable, len(ledger.jobs), execution) as run,
                progress("Backtesting", len(schedule.origins), show) as move,
            ):

                def deliver(job: Any, outcome: Any) -> None:
                    ledger.enter(job, outcome)
                    move(len(ledger.finished), "origins")

                run(ledger.jobs, deliver)
        except KeyboardInterrupt:
            if not any(each.arrays for each in ledger.finished.values()):
                raise
            interrupted = True
    attrs = {"draws": options["chains"] * options["draws"], "random_seed": str(seed)}
    attrs["exog"] = _exog_words(exog, ledger)
    result = result_of(ledger.finished, schedule, attrs)
    if ledger.failures:
        with suppress(Warning):  # where filters make errors of them, the failure matters more
            warn_of_origins(ledger.finished, schedule)
        raise _error(ledger, schedule, result, checkpoint is not None)
    if result is None:
        raise ValueError(
            "No outcome of the model's variables lies within the horizon of any origin. Choose an "
            "earlier start or a longer horizon."
        )
    if interrupted:
        warn(
            f"The backtest was interrupted after {len(ledger.finished):,} of "
            f"{len(schedule.origins):,} origins, which it holds. Run it again for all of them; "
            "with checkpoint=, a run goes on where it stopped."
        )
    else:
        _warn_of_unused(assumptions.exog, ledger)
    warn_of_origins(ledger.finished, schedule)
    return result


def _require_builder(build: Any) -> None:
    if isinstance(build, pm.Model) or not callable(build):
        raise TypeError(
            f"build must be a function that makes a model of a frame, got {type(build).__name__}. "
            "For instance: lambda frame: sv.var_model(frame, 4)."
        )
    if pm.Model.get_context(error_if_none=False) is not None:
        raise ValueError(
            "sv.backtest was called inside `with pm.Model():`, but each origin needs a model of "
            "its own. Move that block, with your own priors, into build."
        )


def _sample_options(draws: Any, given: Any) -> dict[str, Any]:
    """Complete the arguments of `sample`, whose ``draws`` are those of one chain."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"sample_kwargs must be a dict such as {{'tune': 500}}, got {given!r}.")
    if taken := sorted(_OURS & set(given)):
        raise ValueError(
            f"sample_kwargs has {quoted(taken)}, which backtest sets itself. Leave that out, and "
            "use the arguments of backtest."
        )
    chains = _CHAINS if given.get("chains") is None else whole_number(given["chains"], "chains")
    each = math.ceil(whole_number(draws, "draws") / chains)
    return {**given, **_FIXED, "chains": chains, "draws": each}


def _error(
    ledger: Ledger, schedule: Schedule, result: InferenceData, is_saved: bool
) -> BacktestError:
    """Word the earliest failure."""
    origin = min(ledger.failures)
    failure, date = ledger.failures[origin], schedule.calendar.label(origin)
    message = f"The backtest failed at the origin {date}, {failure.cause}"
    if result is not None:
        message += (
            f"\nThe scores of {schedule.words(sorted(ledger.finished))} are in this error's "
            f"attribute `finished`{', and in the checkpoint' * is_saved}."
        )
    error = BacktestError(message, date, result)
    error.__cause__ = failure.error
    if failure.error is None and failure.trace:
        error.add_note(f"\nIn the process that ran this origin:\n{failure.trace}")
    return error


def _exog_words(exog: Any, ledger: Ledger) -> str:
    """Say what the forecasts are conditional on."""
    names = sorted({name for each in ledger.finished.values() for name in each.exog})
    how = "as assumed at each origin" if callable(exog) else "taken as known in advance"
    return f"{', '.join(names)}, {how}" if names else ""


def _warn_of_unused(exog: Any, ledger: Ledger) -> None:
    used = {name for each in ledger.finished.values() for name in each.exog}
    if exog is not None and not used:
        warn(
            "exog has no effect, as the model has no exogenous regressors. Pass them to var_model "
            "inside build too, or leave out exog.",
            UserWarning,
        )
    elif isinstance(exog, pd.DataFrame) and (unused := [k for k in exog if k not in used]):
        warn(f"No model has the regressors {quoted(unused)}. Drop them from exog.", UserWarning)
