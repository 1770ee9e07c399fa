"""The options of `identify` that define the posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

ROTATIONS, ZERO_WEIGHTS = ("joint", "conditionally_uniform"), ("paper", "unit_free")


@dataclass(frozen=True)
class Options:
    """The choices that define the target, and the accuracy of its weights."""

    weighted: bool = True
    conditionally_uniform: bool = False
    stable: bool = False
    max_rotations: int = 100_000
    omega_error: float = 0.05
    unit_free: bool = False

    def attributes(self) -> dict[str, Any]:
        """Record the target, for the group ``identification``."""
        return {
            "weighted": int(self.weighted),
            "rotations": ROTATIONS[self.conditionally_uniform],
            "stable": int(self.stable),
            "zero_weights": ZERO_WEIGHTS[self.unit_free],
            "omega_error": self.omega_error,
            "max_rotations": self.max_rotations,
        }

    @classmethod
    def recorded(cls, attrs: Mapping[Any, Any]) -> "Options":
        """Read `attributes` back; older results lack the last three."""
        attrs = cls().attributes() | dict(attrs)
        return cls(
            weighted=bool(attrs["weighted"]),
            conditionally_uniform=bool(ROTATIONS.index(attrs["rotations"])),
            stable=bool(attrs["stable"]),
            max_rotations=int(attrs["max_rotations"]),
            omega_error=float(attrs["omega_error"]),
            unit_free=bool(ZERO_WEIGHTS.index(attrs["zero_weights"])),
        )
