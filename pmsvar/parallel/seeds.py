"""Seeds, and the independent random streams that follow from one."""

from collections.abc import Sequence

import numpy as np

from pmsvar.checks.arguments import is_integer, whole_number

RandomSeed = int | Sequence[int] | np.random.Generator | None


def entropy(random_seed: RandomSeed) -> int:
    """Reduce any seed to one integer, which reproduces the run when given as the seed."""
    if is_integer(random_seed):
        return whole_number(random_seed, "random_seed", 0)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be an integer, a NumPy Generator or None, got {random_seed!r}."
        ) from None


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Open a random stream; another purpose or index gives an independent one."""
    key = (*purpose.encode(), index)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
