"""The work at one origin: build, check, sample and score."""

import json
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import pymc as pm

from pmsvar.analysis.exog import exog_names
from pmsvar.core.design import Design
from pmsvar.evaluation.assumptions import Assumptions
from pmsvar.evaluation.guards import blueprint_of, observed, require_sample
from pmsvar.evaluation.identity import model_digest
from pmsvar.evaluation.imputed import over_imputed
from pmsvar.evaluation.predictive import mixture, only_figures, scores_of
from pmsvar.evaluation.random_walk import as_published, random_walk_scores
from pmsvar.evaluation.schedule import Schedule
from pmsvar.evaluation.tails import refined
from pmsvar.modeling.sampling import sample
from pmsvar.parallel import fingerprint
from pmsvar.parallel.catching import Caught, catching
from pmsvar.parallel.interrupts import watching
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.building import read_conjugate
from pmsvar.results.naming import select_var
from pmsvar.results.reading import read, structure_of
from pmsvar.scenarios.drawing import is_restricted
from pmsvar.scenarios.window import make_window

OUTCOME, OF_THE_WALK = "outcome", "random_walk_"
_NOTES = "notes"


class Job(NamedTuple):
    """An origin. If a checkpoint has ``saved`` its scores, only the model's digest is wanted."""

    origin: int
    saved: bool = False


@dataclass(eq=False)
class Scored:
    """A finished origin. ``arrays`` are by step and variable, and empty if no outcome follows.

    ``digest`` stands for its model and the future of its exogenous regressors.
    """

    variables: list[str]
    exog: list[str]
    digest: str = ""
    warnings: list[Caught] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def packed(self) -> dict[str, Any]:
        """Give it as arrays, for a checkpoint."""
        notes = json.dumps([self.variables, self.exog, self.digest, self.warnings])
        return self.arrays | {_NOTES: np.array(notes)}

    @classmethod
    def unpacked(cls, arrays: dict[str, np.ndarray]) -> Self:
        """Undo `packed`."""
        variables, exog, digest, warnings = json.loads(arrays.pop(_NOTES).item())
        return cls(variables, exog, digest, list(map(tuple, warnings)), arrays)


@dataclass(frozen=True, eq=False)
class Failure:
    """An origin that raised an error. Only the words travel to another process."""

    cause: str
    trace: str
    error: Exception | None = None

    @classmethod
    def of(cls, error: Exception, where: str) -> Self:
        """Describe an error."""
        cause = f"{where} ({type(error).__name__}): {error}"
        return cls(cause, "".join(traceback.format_exception(error)), error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.cause, self.trace)


@dataclass(frozen=True, eq=False)
class OriginTask:
    """Does a `Job`. ``options`` are for `sample`, and ``digests`` asks for each origin's digest."""

    build: Callable[[Any], pm.Model]
    schedule: Schedule
    assumptions: Assumptions
    options: dict[str, Any]
    seed: int
    digests: bool

    def __call__(self, job: Job) -> Scored | Failure:
        """Never raises an error of the origin's, and never a warning."""
        where = "in build"
        try:
            with catching() as caught, serial_blas():
                model = self.build(self.schedule.sample(job.origin))
                where = "in the model that build returned"
                design = blueprint_of(model).design
                require_sample(design, self.schedule, job.origin)
                where = "in the values after it"
                past, outcomes = self._either_side(design, job.origin)
                exog = self.assumptions.future_exog(
                    design, self.schedule, job.origin, len(outcomes)
                )
                where = "while sampling and forecasting"
                digest = fingerprint.of_value([model_digest(model), exog]) if self.digests else ""
                arrays = {}
                if len(outcomes) and not job.saved:
                    arrays = self._scores(model, job.origin, outcomes, exog)
                    walk = random_walk_scores(as_published(past, observed(design)), outcomes)
                    arrays |= {OF_THE_WALK + name: each for name, each in walk.items()}
        except Exception as error:
            return Failure.of(error, where)
        return Scored(list(design.variables), list(exog_names(design)), digest, caught, arrays)

    def _either_side(self, design: Design, origin: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the data up to an origin, and those after it up to the last outcome in reach."""
        values = only_figures(self.schedule.values(design.variables), design, origin)
        future = values[origin + 1 :][: self.schedule.horizon]
        steps = np.flatnonzero(~np.isnan(future).all(axis=1)).max(initial=-1) + 1
        return values[: origin + 1], future[:steps]

    def _scores(
        self, model: pm.Model, origin: int, outcomes: np.ndarray, exog: Any
    ) -> dict[str, np.ndarray]:
        schedule = self.schedule
        date = schedule.calendar.ordinals[origin]
        seed = int(stream(self.seed, f"origin {date}").integers(2**63))
        with watching() as ctrl_c:
            fit = sample(model, random_seed=seed, **self.options)
        if ctrl_c.pressed:  # `sample` has returned the draws that it had
            raise KeyboardInterrupt
        name = blueprint_of(model).prefix.removesuffix("::")
        result = read(select_var(fit, name) if name else fit)
        if result.size < self.options["chains"] * self.options["draws"]:
            raise KeyboardInterrupt
        window = make_window(result, schedule.horizon, None, exog, self.assumptions.volatility)
        structure, chains = structure_of(result), self.options["chains"]
        found = mixture(structure, window, outcomes, seed)
        # Restrictions truncate the closed form, and missing values leave only the prior's.
        is_plain = not (result.identified or result.design.latent)
        closed_form = read_conjugate(result) if is_plain else None
        # They may also truncate the imputed values.
        wider = found if is_restricted(result) else over_imputed(found, structure, window, seed)
        first = scores_of(wider, chains)
        scores = refined(first, found, structure, window, closed_form, chains, seed)
        return scores | {OUTCOME: outcomes}

    def portable(self) -> bytes:
        """Pickle a function that gives this task to another interpreter.

        That one imports the user's modules anew, so it would miss a setting that was changed since
        their import, and see a file that was edited. It must first build the same model as we do.
        """
        try:
            return cloudpickle.dumps(partial(_checked, self, self._first_digest()))
        except Exception as error:
            raise TypeError(
                f"build cannot be sent to another process ({error}). Let it refer only to data "
                "and functions, or pass cores=1 and no executor."
            ) from error

    def _first_digest(self) -> str | None:
        """Digest the first origin's model; if there is none, its job will say why."""
        try:
            with catching(), serial_blas():
                return model_digest(self.build(self.schedule.sample(self.schedule.origins[0])))
        except Exception:
            return None


def _checked(task: OriginTask, digest: str | None) -> OriginTask:
    if digest is not None and task._first_digest() != digest:  # noqa: SLF001
        raise RuntimeError(
            "build fails or gives another model in a new process than in this one. It may draw "
            "random numbers, or use a module that was changed after its import"
        )
    return task
