"""Arguments of `forecast` that can have no effect on the scenario at hand."""

from collections.abc import Sequence

from pmsvar.checks.faults import warn
from pmsvar.scenarios.system import System


def warn_of_unused(system: System, given: Sequence[str], identified: bool, obstacle: str) -> None:
    """Name each of the ``given`` arguments that changes nothing, with the reason."""
    no_gibbs = obstacle and f"the Gibbs sampler is not used here ({obstacle})"
    no_rotation = no_gibbs or "a reduced-form fit has no restrictions" * (not identified)
    no_targets = "no condition has a target value" * (not system.targets)
    nothing_to_drive = "there are no conditions" * system.unconditional
    reasons = {
        "tune": no_gibbs,
        "method": no_rotation,
        "restrictions": no_rotation,
        "driving": nothing_to_drive,
        "non_driving": nothing_to_drive,
        "uncertainty": no_targets,
        "solver": no_targets,
        "background": "all shocks drive unless driving= names only some"
        * bool(system.driving.all()),
    }
    for name in given:
        if reasons[name]:
            warn(
                f"{name} has no effect: {reasons[name]}. Change that, or leave it out.", UserWarning
            )
