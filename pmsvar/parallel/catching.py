"""Warnings that are caught where a task runs, to be raised again where it was asked for."""

import builtins
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pmsvar.checks.faults import SamplingWarning, warn

Caught = tuple[str, str]
"""The name of a warning's category, and its message."""

ONE_AT_A_TIME = threading.RLock()
"""Python's warning filters and PyTensor's settings hold for a whole process, so tasks that change
them take turns."""

_NUMBER, _QUOTED = r"\d[\d,.]*(e[-+]?\d+)?", r"'[^' ]*'"
_FOR_DEVELOPERS = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning
# Changing the filters makes Python forget which warnings it has shown.
_passed_on: set[tuple[str, type[Warning], str, int]] = set()


def _category(name: str) -> type[Warning]:
    return SamplingWarning if name == SamplingWarning.__name__ else getattr(builtins, name)


def _nearest_known(category: type[Warning]) -> str:
    """Name a category in a way that any process, and a file, can follow."""
    known = (each for each in category.__mro__ if issubclass(each, Warning))
    return next(k.__name__ for k in known if k is SamplingWarning or k.__module__ == "builtins")


@contextmanager
def catching() -> Iterator[list[Caught]]:
    """Collect a task's warnings, whatever the filters say.

    Those of threads that ran before it, such as a progress bar's, are passed on afterwards.
    """
    caught: list[Caught] = []
    foreign: list[tuple[str, type[Warning], str, int]] = []

    def note(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
        if threading.current_thread() in others:
            foreign.append((str(message), category, file, line))
        elif (own := (_nearest_known(category), str(message))) not in caught:
            caught.append(own)

    with ONE_AT_A_TIME:
        others = set(threading.enumerate()) - {threading.current_thread()}
        try:
            with warnings.catch_warnings(action="always"):
                warnings.showwarning = note  # type: ignore[assignment]
                yield caught
        finally:
            for each in set(foreign) - _passed_on:
                _passed_on.add(each)
                with suppress(Warning):  # it is not this task's fault, whatever the filters say
                    warnings.warn_explicit(*each)


def alike(by_task: Mapping[int, Sequence[Caught]]) -> list[tuple[Caught, list[int], bool]]:
    """Group warnings that differ only in their figures, or in the variable that mixes worst.

    Each group has its first warning, its tasks, and whether all its messages are the same.
    """
    groups: dict[Caught, list[tuple[int, str]]] = {}
    for task in sorted(by_task):
        seen: set[Caught] = set()
        for name, message in by_task[task]:
            varying = f"{_QUOTED}|{_NUMBER}" if name == SamplingWarning.__name__ else _NUMBER
            key = name, re.sub(varying, "#", message)
            while key in seen:  # one task's warnings are about different things
                key = name, f"{key[1]}#"
            seen.add(key)
            groups.setdefault(key, []).append((task, message))
    return [
        ((name, own[0][1]), [task for task, _ in own], len({text for _, text in own}) == 1)
        for (name, _), own in groups.items()
    ]


def warn_again(name: str, message: str) -> None:
    """Raise a warning that was caught."""
    if issubclass(category := _category(name), _FOR_DEVELOPERS):
        # Python shows these only if they point to the user's script, which is seldom their cause.
        warnings.warn(message, category, stacklevel=1)
    else:
        warn(message, category)
