"""Checks on plain arguments, with errors that name the cause and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_SIMILAR = 0.5  # for a suggestion; below difflib's 0.6, since one slip changes much of a short name


def position(name: Any, options: Sequence[str], what: str) -> int:
    """Find ``name`` among ``options``, or suggest the nearest one."""
    if isinstance(name, str) and name in options:
        return list(options).index(name)
    lowered = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=_SIMILAR)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"Unknown {what} {name!r}.{hint} Choose from {quoted(options)}.")


def positions(names: Any, options: Sequence[str], what: str) -> list[int]:
    """Find one name or several, each once; None means all."""
    if names is None:
        return list(range(len(options)))
    return list(dict.fromkeys(position(name, options, what) for name in listed(names)))


def listed(value: Any) -> tuple[Any, ...]:
    """Treat a single value as a list of one."""
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return (value,) if single else tuple(value)


def quoted(names: Iterable[Any]) -> str:
    """Join names for a message."""
    return ", ".join(repr(name) for name in names)


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is an integer and not a bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Check an integer argument."""
    if not is_integer(value):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def number(value: Any, name: str, above: float = -math.inf, below: float = math.inf) -> float:
    """Check a finite real argument that lies strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not above < float(value) < below:
        limits = [(" above", above), (" below", below)]
        where = " and".join(f"{word} {x:g}" for word, x in limits if math.isfinite(x))
        raise ValueError(f"{name} must be a finite number{where}, got {value}.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    """Check a boolean argument."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)
