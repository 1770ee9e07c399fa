"""Jobs that hold the interpreter lock, shared among processes and delivered as they finish."""

import pickle
import queue
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from pmsvar.checks.faults import warn
from pmsvar.parallel.catching import ONE_AT_A_TIME
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.processes import Helper, Lost, Task, can_fork

Deliver = Callable[[Any, Any], None]
Run = Callable[[deque[Any], Deliver], None]

# Each process holds a copy of PyMC, of some 300 MB. For more than this, the user has to ask.
MOST_BY_DEFAULT = 8
_POLL = 0.1  # seconds; a signal does not always wake a thread that waits
_GRACE = 1.0  # seconds for a thread to notice that its helper was killed

_abandoned: set[str] = set()  # runs whose tasks may still wait for their turn in this process
_loaded: dict[str, Task] = {}  # the task of the latest run that an executor sent here


@contextmanager
def sharing(
    task: Task, portable: Callable[[], bytes], count: int, execution: Execution
) -> Iterator[Run]:
    """Give a function that does about ``count`` jobs, and passes each with its outcome to another.

    That other one may clear the queue of jobs; those under way are still delivered. If an executor
    fails at a job, the exception is its outcome. ``portable`` pickles a function that makes the
    task in another interpreter. Enter this before starting any thread, such as a progress bar's.
    """
    if execution.executor is not None:
        yield partial(_on_executor, task, portable, execution)
        return
    cores = execution.cores or min(execution.workers, MOST_BY_DEFAULT)
    helpers: list[Helper] = []
    threads: list[threading.Thread] = []
    troubles: list[str] = []
    try:
        if (wanted := min(cores, count) - 1) > 0:
            try:
                own = task if can_fork() else portable()
                helpers.extend(Helper(own) for _ in range(wanted))
            except Exception as error:
                troubles.append(f"{type(error).__name__}: {error}")
        yield partial(_with_helpers, task, helpers, threads, troubles)
        lost = list(troubles)  # before the helpers are killed, which their threads report too
    finally:
        for helper in helpers:
            helper.kill()
        for thread, helper in zip(threads + [None] * len(helpers), helpers, strict=False):
            if thread is not None:
                thread.join(_GRACE)
            if thread is None or not thread.is_alive():
                helper.close()
    if lost:
        warn(
            f"A further process could not do its share ({lost[0]}), so the work ran on fewer "
            "cores. The results are not affected. Pass cores=1 to use only this process.",
            UserWarning,
        )


def _with_helpers(
    task: Task,
    helpers: list[Helper],
    threads: list[threading.Thread],
    troubles: list[str],
    jobs: deque[Any],
    deliver: Deliver,
) -> None:
    """Work in this thread too, so that a short run never waits for a helper to start."""
    finished: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
    taken: set[Any] = set()
    lock = threading.Lock()

    def take() -> Any:
        with lock, suppress(IndexError):
            taken.add(job := jobs.popleft())
            return job
        return None

    def feed(helper: Helper) -> None:
        job = None
        try:
            helper.wait_until_ready()
            while (job := take()) is not None:
                finished.put((job, helper(job)))
        except Lost as error:
            troubles.append(str(error))
            with lock:
                taken.discard(job)
                jobs.extendleft([] if job is None else [job])

    def pass_on(job: Any, outcome: Any) -> None:
        taken.discard(job)
        deliver(job, outcome)

    def is_over() -> bool:
        with lock:
            return not (jobs or taken)

    job = take()
    for helper in helpers:
        threads.append(threading.Thread(target=feed, args=[helper], daemon=True))
        threads[-1].start()
    try:
        while not is_over():
            with suppress(queue.Empty):
                pass_on(*(finished.get(timeout=_POLL) if job is None else (job, task(job))))
            while not finished.empty():
                pass_on(*finished.get())
            job = take()
    except KeyboardInterrupt:
        while not finished.empty():
            pass_on(*finished.get())
        raise


def _on_executor(
    task: Task, portable: Callable[[], bytes], execution: Execution, jobs: deque[Any], to: Deliver
) -> None:
    pool, run, workers = execution.executor, uuid.uuid4().hex, execution.workers
    if hasattr(pool, "get_executor"):
        pool = pool.get_executor(pure=False)
    own = task if isinstance(pool, ThreadPoolExecutor) or not jobs else portable()
    # A spare job for each worker saves it from waiting, unless cores= limits how many run at once.
    most = workers if execution.cores else 2 * workers
    pending: dict[Future[Any], Any] = {}

    def pass_on(futures: Any) -> None:
        for future in futures:
            job = pending.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            to(job, outcome)

    try:
        while jobs or pending:
            while jobs and len(pending) < most:
                job = jobs.popleft()
                try:
                    pending[pool.submit(_in_turn, own, run, job)] = job
                except Exception as error:  # the pool is broken, or shut down
                    to(job, error)
            pass_on(wait(pending, _POLL, FIRST_COMPLETED).done)
    except KeyboardInterrupt:
        pass_on([each for each in pending if _has_succeeded(each)])
        raise
    finally:
        if pending:
            _abandoned.add(run)
            for future in pending:
                future.cancel()
            with ONE_AT_A_TIME:  # a task under way in this process would swallow our warnings
                pass
        _loaded.pop(run, None)


def _has_succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _in_turn(task: Task | bytes, run: str, job: Any) -> Any:
    with ONE_AT_A_TIME:
        if run in _abandoned:
            raise CancelledError
        if not isinstance(task, bytes):
            return task(job)
        if (made := _loaded.get(run)) is None:
            _loaded.clear()
            _loaded[run] = made = pickle.loads(task)()
        return made(job)
