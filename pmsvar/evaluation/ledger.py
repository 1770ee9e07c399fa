"""The finished origins of a running backtest, in memory and in its checkpoint."""

from collections import deque

from pmsvar.evaluation.origin import Failure, Job, Scored
from pmsvar.evaluation.schedule import Schedule
from pmsvar.parallel.checkpoint import Checkpoint

_STAGE = "origin"
_ANOTHER_MODEL = (
    "in the checkpoint: it holds the scores of another model than build and exog now give there, "
    "and the two must not be mixed. Restore that model, or give checkpoint= another file name."
)


class Ledger:
    """Hands out the ``jobs``, and takes in their outcomes.

    A saved origin counts once `build` has given the same model there again. Those jobs come first,
    and the file gets nothing new until all have passed, so a wrong call cannot spoil it.
    """

    def __init__(self, schedule: Schedule, checkpoint: Checkpoint | None) -> None:
        self.finished: dict[int, Scored] = {}
        self.failures: dict[int, Failure] = {}
        self._checkpoint = checkpoint
        self._unwritten: list[int] = []
        self._unchecked = {
            origin: Scored.unpacked(checkpoint.read(_STAGE, origin))
            for origin in range(len(schedule.data))
            if checkpoint is not None and checkpoint.has(_STAGE, origin)
        }
        self._wanted = schedule.origins
        # If the file has only other origins than are wanted now, one of them vouches for it.
        shared = [origin for origin in self._wanted if origin in self._unchecked]
        self._unchecked = {k: self._unchecked[k] for k in shared or list(self._unchecked)[:1]}
        new = [Job(origin) for origin in self._wanted if origin not in self._unchecked]
        self.jobs = deque([*(Job(origin, saved=True) for origin in self._unchecked), *new])

    def enter(self, job: Job, outcome: Scored | Failure | Exception) -> None:
        """Note an outcome. After a failure no further job starts."""
        if isinstance(outcome, Exception):
            outcome = Failure.of(outcome, "in the executor")
        elif isinstance(outcome, Scored) and job.saved:
            same = outcome.digest == self._unchecked[job.origin].digest
            outcome = self._unchecked.pop(job.origin) if same else Failure(_ANOTHER_MODEL, "")
        if isinstance(outcome, Failure):
            self.failures[job.origin] = outcome
            self.jobs.clear()
            return
        if job.origin in self._wanted:
            self.finished[job.origin] = outcome
        if not job.saved:
            self._unwritten.append(job.origin)
        while self._checkpoint is not None and self._unwritten and not self._unchecked:
            origin = self._unwritten.pop()
            self._checkpoint.write(_STAGE, origin, self.finished[origin].packed())
