"""The result of a backtest, and the warnings that go with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import warn
from pmsvar.core.labels import FORECAST_ORIGIN, HORIZON, SERIES, TIME, with_variable
from pmsvar.evaluation.origin import OF_THE_WALK, Scored
from pmsvar.evaluation.predictive import JOINT_MCSE, MCSE
from pmsvar.evaluation.reading import SCORES, WALK
from pmsvar.evaluation.schedule import Schedule
from pmsvar.kernels.scoring.rules import UNRELIABLE
from pmsvar.parallel.catching import alike, warn_again
from pmsvar.results.bridge import InferenceData, assemble


def result_of(
    finished: Mapping[int, Scored], schedule: Schedule, attrs: Mapping[str, Any]
) -> InferenceData | None:
    """Label the scores of the finished origins; None if they have none."""
    scored = sorted(origin for origin, each in finished.items() if each.arrays)
    if not scored:
        return None
    # Other columns of the data may run on after the model's last outcome.
    origins = [origin for origin in sorted(finished) if origin <= scored[-1]]
    variables = list(dict.fromkeys(name for at in origins for name in finished[at].variables))
    dims, steps = (FORECAST_ORIGIN, HORIZON, SERIES), np.arange(1, schedule.horizon + 1)
    shape = len(origins), len(steps), len(variables)
    arrays = {
        k: np.full(shape[: v.ndim + 1], np.nan) for k, v in finished[scored[0]].arrays.items()
    }
    for k, origin in enumerate(origins):
        columns = [variables.index(name) for name in finished[origin].variables]
        for name, values in finished[origin].arrays.items():
            arrays[name][k][(slice(len(values)), columns)[: values.ndim]] = values
    calendar = schedule.calendar
    beyond = calendar.periods(len(calendar), schedule.horizon)
    stamps = np.concatenate([calendar.stamps.values, beyond.stamps.values])
    coords = {
        FORECAST_ORIGIN: stamps[origins],
        HORIZON: steps,
        SERIES: variables,
        TIME: (dims[:2], stamps[np.add.outer(origins, steps)]),
    }
    groups: dict[str, dict[str, Any]] = {SCORES: {}, WALK: {}}
    for name, values in arrays.items():
        group = groups[WALK if name.startswith(OF_THE_WALK) else SCORES]
        group[name.removeprefix(OF_THE_WALK)] = dims[: values.ndim], values
    attrs = {
        **attrs,
        "frequency": calendar.frequency,
        "step": schedule.origins.step,
        "window": schedule.window or 0,
        "unfinished": len(schedule.origins) - len(finished),
        "warnings": "\n".join(message for _, message in _caught(finished, schedule)),
    }
    return assemble(
        {
            SCORES: with_variable(xr.Dataset(groups[SCORES], coords, attrs)),
            WALK: with_variable(xr.Dataset(groups[WALK], coords)),
        }
    )


def _caught(finished: Mapping[int, Scored], schedule: Schedule) -> list[tuple[str, str]]:
    """Word each kind of warning once. Its own words come first, so that filters still match it."""
    worded = []
    for (name, message), origins, same in alike({k: v.warnings for k, v in finished.items()}):
        note = "" if same else "; the details are those of the first"
        worded.append((name, f"{message} (At {schedule.words(origins)}{note}.)"))
    return worded


def warn_of_origins(finished: Mapping[int, Scored], schedule: Schedule) -> None:
    """Pass on the origins' warnings, and name the log scores that cannot be trusted."""
    for name, message in _caught(finished, schedule):
        warn_again(name, message)
    scored = {origin: each for origin, each in sorted(finished.items()) if each.arrays}
    single = {origin: each.arrays[MCSE] > UNRELIABLE for origin, each in scored.items()}
    origins = [origin for origin, marks in single.items() if marks.any()]
    joint = [k for k, each in scored.items() if (each.arrays[JOINT_MCSE] > UNRELIABLE).any()]
    found = []
    if origins:
        names = [scored[k].variables[i] for k in origins for i in np.nonzero(single[k])[1]]
        found.append(
            f"{len(names):,} of {quoted(dict.fromkeys(names))} at {schedule.words(origins)}"
        )
    if joint:
        found.append(f"joint ones at {schedule.words(joint)}")
    if found:
        warn(
            f"Some log scores are unreliable: {'; and '.join(found)}. The outcomes lie so far in "
            "the tail that a few draws carry the density, and the score is probably too low, "
            f"perhaps by far. They are those whose {MCSE} or {JOINT_MCSE} is above {UNRELIABLE}. "
            "Raise draws, or judge these dates by the CRPS, which is not affected."
        )
