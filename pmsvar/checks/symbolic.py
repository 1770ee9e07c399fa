"""Telling PyMC variables from numbers."""

from typing import Any


def is_symbolic(value: Any) -> bool:
    """Tell a PyTensor variable, without importing PyTensor."""
    return any(kind.__module__.startswith("pytensor.") for kind in type(value).__mro__)
