"""Ctrl-C in a sampler of several stages, each of which keeps what it has finished."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

# Seconds for each stage that follows an interrupted one. Seldom more than two do, so the answer
# comes within about two seconds.
_PATIENCE = 0.6


class Interruption:
    """Whether Ctrl-C was pressed."""

    pressed = False

    def repeat(self, work: Callable[[int], None], count: int) -> int:
        """Call ``work`` on 0, 1, ... until an interrupt, and count the calls that finished."""
        deadline, done = time.monotonic() + _PATIENCE if self.pressed else np.inf, 0
        try:
            while done < count and (not done or time.monotonic() < deadline):
                work(done)
                done += 1
        except KeyboardInterrupt:
            self.pressed = True
            if not done:
                raise
        return done


@contextmanager
def watching() -> Iterator[Interruption]:
    """Note an interrupt even if PyMC swallows it, as it does to go on with the next chain."""
    ctrl_c, previous = Interruption(), signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield ctrl_c
        return

    def note(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            ctrl_c.pressed = True
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield ctrl_c
    finally:
        signal.signal(signal.SIGINT, previous)


def most_draws(lengths: Sequence[int]) -> tuple[list[int], int]:
    """Choose among chains of unequal lengths, and a common length, to keep the most draws."""
    if not any(lengths):
        raise KeyboardInterrupt
    length = max(lengths, key=lambda length: length * sum(each >= length for each in lengths))
    return [chain for chain, each in enumerate(lengths) if each >= length], length
