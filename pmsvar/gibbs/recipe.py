"""All that the Gibbs sampler needs beyond the data. A result keeps it, and so can draw more."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pmsvar.core.design import PROCESS, SHOCK_DF, SHOCK_SCALE, Design
from pmsvar.kernels.formulas import Formulas
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import FREE
from pmsvar.likelihoods.parts import parts_of

# The outputs of a recipe's formulas, besides the parts' arrays and settings. A conjugate prior is
# given by dummy observations, and any other by normal coefficients and the root of Sigma's scale.
LOG_PRIOR, ROWS, PRIOR_DF = "log_prior", "prior_rows", "prior_df"
MEAN, DEVIATION, SCALE_ROOT = "prior_mean", "prior_deviation", "prior_scale_root"
STEADY_STATE = "steady_state"  # an output only beside normal coefficients
OF_THE_PRIOR = (ROWS, PRIOR_DF, MEAN, DEVIATION, SCALE_ROOT, STEADY_STATE)
# With an exogenous block, the gap of `Blocks`. With a steady state, a mark that the last of the
# dummy observations ties the constant to it.
BLOCK_GAP, TIED = "block_gap", "tied_constant"
NAMED = "variable "  # before the name of each of the model's own variables


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the warm-up learned.

    ``centre`` and ``covariance`` describe the free variables, and ``jumps`` lead between their
    modes. ``lengths`` are those of the Metropolis steps by block. ``memory`` is the number of
    sweeps that are worth one independent draw.
    """

    centre: np.ndarray = field(default_factory=lambda: np.empty(0))
    covariance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    jumps: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    lengths: Mapping[str, float] = field(default_factory=dict)
    memory: float = 1.0


@dataclass(frozen=True, eq=False)
class Recipe:
    """A VAR's prior and the parts of its likelihood, as ``formulas`` of the free vector.

    ``unconstrain`` gives that vector from the variables of a posterior. ``near_posterior`` is the
    triangle of a conjugate distribution, relative to which cross products are well conditioned.
    With ``updated``, the prior has seen the sample already.
    """

    formulas: Formulas
    unconstrain: Formulas
    near_posterior: np.ndarray
    tuning: Tuning = field(default_factory=Tuning)
    updated: bool = False

    @classmethod
    def of_closed_form(cls, design: Design, known: Conjugate) -> "Recipe":
        """Describe a fixed conjugate model by its posterior or, if it has holes, by its prior."""
        holed, rows = bool(len(design.holes)), np.hstack([known.root, known.root @ known.mean])
        settings = {k: v for part in parts_of(design) for k, v in part.settings(design).items()}
        rows = known.triangle if known.scale.any() else rows[:0]
        near = known.update(*design.interpolated.weighted()).triangle if holed else rows
        constants = {LOG_PRIOR: 0, ROWS: rows, PRIOR_DF: known.df} | settings
        formulas = Formulas.of_constants({FREE: (0,)}, **constants)
        inverse = Formulas.of_constants({}, **{FREE: np.empty(0)})
        return cls(formulas, inverse, near, updated=not holed)

    @property
    def size(self) -> int:
        """The length of the free vector."""
        return self.formulas.inputs[FREE][0]

    @property
    def has_closed_form(self) -> bool:
        """Whether B and Sigma are one `Conjugate` given a few numbers, with a fixed prior df."""
        outputs = self.formulas.outputs
        if not outputs.keys().isdisjoint(
            [BLOCK_GAP, SHOCK_SCALE, SHOCK_DF, *sum(PROCESS.values(), ())]
        ):
            return False
        if TIED in outputs and self.size:  # given B a steady state cannot move, so MCMC would creep
            return False
        return ROWS in outputs and not self.formulas.reads(PRIOR_DF).any()

    def variables(self, free: np.ndarray) -> dict[str, np.ndarray]:
        """Give the model's own variables at a batch of free vectors."""
        names = [name for name in self.formulas.outputs if name.startswith(NAMED)]
        found = self.formulas({FREE: free}, *names)
        return {name.removeprefix(NAMED): np.array(values) for name, values in found.items()}

    def record(self) -> dict[str, Any]:
        """Give lists, dicts and arrays from which `restored` rebuilds it."""
        formulas = {name: getattr(self, name).record() for name in ("formulas", "unconstrain")}
        return vars(self) | formulas | {"tuning": vars(self.tuning)}

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> "Recipe":
        """Undo `record`."""
        formulas = {name: Formulas.restored(record[name]) for name in ("formulas", "unconstrain")}
        known = {each.name: record[each.name] for each in fields(cls)}  # a file may hold more
        known |= formulas | {"tuning": Tuning(**record["tuning"])}
        return cls(**known)
