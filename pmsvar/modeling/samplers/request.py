"""What a user asked of `sample`, and which of it each sampler has no use for."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pmsvar.checks.arguments import position, quoted
from pmsvar.checks.faults import warn
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.interrupts import Interruption

PYMC_ARGUMENTS = inspect.signature(pm.sampling.mcmc.sample).parameters
NUTS_ARGUMENTS = {*inspect.signature(pm.NUTS).parameters, *inspect.signature(BaseHMC).parameters}

# These say how to get draws and not which, so a sampler that has no use for them loses nothing.
HARMLESS = {
    "tune",
    "cores",
    "blas_cores",
    "mp_ctx",
    "progressbar",
    "progressbar_theme",
    "quiet",
    "compute_convergence_checks",
    "jitter_max_retries",
    "keep_warning_stat",
}


@dataclass(frozen=True)
class Request:
    """One call of `sample`. ``options`` are for ``pm.sample``."""

    chains: int
    draws: int
    seed: int
    options: dict[str, Any]
    var_names: list[str] | None
    ctrl_c: Interruption

    def execution(self, max_tries: int | None = None) -> Execution:
        """Say how pmsvar's own samplers are to run."""
        show = bool(self.options.get("progressbar", True)) and not self.options.get("quiet")
        return Execution(max_tries, self.options.get("cores"), progressbar=show)


def require_known(options: dict[str, Any]) -> None:
    """Refuse a name that ``pm.sample`` would not know."""
    steps = [method.name for method in STEP_METHODS]
    known = sorted({*PYMC_ARGUMENTS, *NUTS_ARGUMENTS, *steps} - {"kwargs", "vars"})
    for name in options:
        position(name, known, "argument")


def unused_by_exact_samplers(options: dict[str, Any], used: Iterable[str] = ()) -> list[str]:
    """List the arguments that only ``pm.sample`` reads, but for harmless ones and defaults."""
    unused = []
    for name in options.keys() - HARMLESS - set(used):
        value, default = options[name], getattr(PYMC_ARGUMENTS.get(name), "default", None)
        if value is not None and not (isinstance(value, int | str) and value == default):
            unused.append(name)
    return sorted(unused)


def warn_of_unused(options: dict[str, Any], reason: str, used: Iterable[str] = ()) -> None:
    """Name the arguments that a sampler passes over."""
    if unused := unused_by_exact_samplers(options, used):
        warn(f"sv.sample made no use of {quoted(unused)}. {reason}", UserWarning)
