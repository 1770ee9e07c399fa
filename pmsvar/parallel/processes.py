"""A further process that runs one task on many jobs.

`multiprocessing` would run the user's script again in each new interpreter, or else fork a process
whose other threads may hold locks. A helper is forked only where no such thread exists. Otherwise,
as in a notebook, it is a new interpreter that gets the task by value and never sees the script.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from threadpoolctl import threadpool_info

Task = Callable[[Any], Any]

# Replies take the place of the standard output, so what a task prints goes to the standard error.
_PROGRAM = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from pmsvar.parallel.processes import serve
serve(None, sys.stdin.buffer, replies)
"""
_ALLOCATOR = "jemalloc"  # Arrow's has a thread of its own, and prepares for a fork as BLAS does
_PIPES: set[IO[bytes]] = set()  # this process's ends, which a forked helper must not hold open


class Lost(Exception):
    """A helper could not start, or has ended."""


def can_fork() -> bool:
    """Tell whether this is Linux, and the only other threads are those of OpenBLAS's pools."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    try:
        names = [(each / "comm").read_text() for each in Path("/proc/self/task").iterdir()]
    except OSError:
        return False
    pools = [each for each in threadpool_info() if each.get("threading_layer") == "pthreads"]
    others = [name for name in names if not name.startswith(_ALLOCATOR)]
    # A pool's threads keep the name of the process, which most other libraries change.
    return len(set(others)) == 1 and len(others) <= 1 + sum(p["num_threads"] - 1 for p in pools)


def _send(value: Any, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve(task: Task | None, jobs: IO[bytes], replies: IO[bytes]) -> None:
    """Answer jobs until the pipe closes. Without a task, the first message is a way to make it.

    The first reply is empty, or says why there will be no more.
    """
    with suppress(EOFError, BrokenPipeError):
        try:
            task = task or pickle.loads(pickle.load(jobs))()
        except Exception as error:
            return _send(f"{type(error).__name__}: {error}", replies)
        _send("", replies)
        while True:
            _send(task(pickle.load(jobs)), replies)


class Helper:
    """A fork that has the ``task``, or a new interpreter if that is the pickle of its maker."""

    def __init__(self, task: Task | bytes) -> None:
        self._pickled = task if isinstance(task, bytes) else None
        self._process: subprocess.Popen[bytes] | None = None
        self._jobs, self._replies = self._launch() if isinstance(task, bytes) else self._fork(task)
        _PIPES.update((self._jobs, self._replies))

    def _launch(self) -> tuple[IO[bytes], IO[bytes]]:
        if not sys.executable or getattr(sys, "frozen", False):
            raise OSError("there is no Python interpreter to start")
        path = {"PYTHONPATH": os.pathsep.join(os.path.abspath(each) for each in sys.path)}
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-W", "ignore", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | path,
            start_new_session=True,  # so that Ctrl-C reaches only us
        )
        assert process.stdin is not None and process.stdout is not None
        return process.stdin, process.stdout

    def _fork(self, task: Task) -> tuple[IO[bytes], IO[bytes]]:
        (their_jobs, jobs), (replies, their_replies) = os.pipe(), os.pipe()
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        with warnings.catch_warnings(action="ignore"):  # of the threads that `can_fork` has judged
            self._pid = os.fork()
        if not self._pid:
            try:
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                for end in (jobs, replies, *(pipe.fileno() for pipe in _PIPES)):
                    os.close(end)
                serve(task, os.fdopen(their_jobs, "rb"), os.fdopen(their_replies, "wb"))
            finally:
                os._exit(0)
        os.close(their_jobs)
        os.close(their_replies)
        return os.fdopen(jobs, "wb"), os.fdopen(replies, "rb")

    def _exchange(self, *messages: Any) -> Any:
        try:
            for message in messages:
                _send(message, self._jobs)
            return pickle.load(self._replies)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise Lost("it ended abruptly, perhaps for lack of memory") from error

    def wait_until_ready(self) -> None:
        """Let it load the task."""
        if obstacle := self._exchange(*filter(None, [self._pickled])):
            raise Lost(obstacle)

    def __call__(self, job: Any) -> Any:
        """Let it do one job."""
        return self._exchange(job)

    def kill(self) -> None:
        """End it at once, which also wakes a thread that waits for its reply."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            return
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)

    def close(self) -> None:
        """Release the pipes, once no thread uses them."""
        for pipe in (self._jobs, self._replies):
            _PIPES.discard(pipe)
            with suppress(OSError):
                pipe.close()
