"""Algorithm 1 of Antolín-Díaz, Petrella and Rubio-Ramírez (2021): scenarios that update parameters.

Only for exact conditions on observables are its two steps the conditionals of one distribution.
Otherwise the algorithm itself defines the result, so step 1 aims at a draw that is independent of
the one before, rather than at a short move.

Step 1 treats the future as data. Shocks that the user imposes are no evidence about the parameters,
so it sees fresh random ones in their place.
"""

import dataclasses
import json
import math
from dataclasses import dataclass

import numpy as np

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.structure import Structure
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.identification.options import Options
from pmsvar.parallel.executors import check_interrupt
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.custom import Custom, Rule
from pmsvar.restrictions.external import CorrelationInequality, ExternalInequality
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import THRESHOLD_KEY, Plan, Restrictions, make_plan, restrictions_of
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result
from pmsvar.scenarios.revision import revise, revised
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import System
from pmsvar.scenarios.updating import LOST, Target, Update
from pmsvar.scenarios.volatility import FUTURE_SCALE, absurd, draw_future


def identification_of(
    post: InferenceData, result: Result, restrictions: Restrictions | None
) -> tuple[Plan, Options]:
    """Recover how a result was identified."""
    listed = restrictions_of(post) if restrictions is None else restrictions
    plan = make_plan(listed, result.design, result.named)
    if restrictions is not None and _records(plan.attributes()) != _records(result.posterior.attrs):
        raise ValueError("restrictions must be the very list that this result was identified with.")
    return _with_thresholds(plan, result), Options.recorded(result.groups["identification"].attrs)


def _with_thresholds(plan: Plan, result: Result) -> Plan:
    above = json.loads(result.posterior.attrs.get(THRESHOLD_KEY, "{}"))
    settled = tuple(
        dataclasses.replace(each, above=above[each.key])
        if isinstance(each, CorrelationInequality) and each.quantile
        else each
        for each in plan.inequalities
    )
    return dataclasses.replace(plan, inequalities=settled)


def restrictions_on_the_data(
    post: InferenceData, result: Result, plan: Plan | None
) -> tuple[Inequality, ...]:
    """List the inequalities that may read the sample's shocks, and so its imputed values."""
    if plan is None:
        listed = restrictions_of(post)
        if any(isinstance(each, Custom) and (each.dates or not each.weighted) for each in listed):
            raise ValueError(
                "The condition revises imputed values, which a Custom rule on shocks reads, and a "
                "result does not keep its function. Pass restrictions=, with feedback."
            )
        saved = [each for each in listed if not isinstance(each, Custom)]
        plan = _with_thresholds(make_plan(saved, result.design, result.named), result)
    tested = ColumnOrder(plan).tested
    return tuple(e for e in tested if e.dates or isinstance(e, ExternalInequality | Rule))


def _records(attrs: dict[str, str]) -> list[str]:
    return sorted(map(json.dumps, json.loads(attrs["pmsvar_restrictions"])))


@dataclass(frozen=True, eq=False)
class Gibbs:
    """Runs chain number ``index``, as walkers side by side that start from ``starts[index]``.

    ``update`` is the kind of step 1. With an
    ``aim``, the draws get a ``log_weight`` that turns them into that scenario's. ``kept`` holds the
    iterations of the chains under way, which is what an interrupt leaves.
    """

    system: System
    target: Target
    update: type[Update]
    starts: list[Structure]
    tune: int | None
    draws: int
    aim: System | None = None
    kept: dict[int, list[Arrays]] = dataclasses.field(default_factory=dict)

    def __call__(self, index: int) -> Arrays:
        """Alternate the two steps."""
        rng, state = stream(self.target.seed, "feedback", index), self.starts[index]
        if self.system.revises:
            state = revised(self.system, state, rng)
        step = self.update(self.target, state, rng)
        kept: list[Arrays] = []
        self.kept[index], rounds = kept, math.ceil(self.draws / len(state))
        iteration = 0
        while len(kept) < rounds:
            check_interrupt()
            try:
                solver, drawn = draw_future(self.system, state, rng)
                if self.system.revises:
                    state = step.state = revise(self.system, state, drawn, rng)
                    solver, drawn = draw_future(self.system, state, rng)
                if iteration >= (step.burn_in if self.tune is None else self.tune):
                    parameters = {"B": state.B, "impact": state.impact, **state.latent}
                    kept.append(parameters | (self._weight(solver, rng) or drawn))
                if len(kept) < rounds:
                    future = self._evidence(solver, drawn, rng).reshape(len(state), -1)
                    state = step(future, drawn.get(FUTURE_SCALE))
            except np.linalg.LinAlgError as error:
                raise NoDrawsError(LOST) from error
            iteration += 1
        return self.chain(kept)

    def chain(self, iterations: list[Arrays]) -> Arrays:
        """Lay the walkers' draws end to end."""
        joined = {k: np.stack([each[k] for each in iterations], axis=1) for k in iterations[0]}
        return {
            name: values.reshape(values.shape[0] * len(iterations), *values.shape[2:])[: self.draws]
            for name, values in joined.items()
        }

    def _weight(self, solver: Solver, rng: np.random.Generator) -> Arrays:
        if self.aim is None:
            return {}
        wanted = Solver(self.aim, solver.structure).log_evidence(rng)
        return {"log_weight": wanted - solver.log_evidence(rng)}

    def _evidence(self, solver: Solver, drawn: Arrays, rng: np.random.Generator) -> np.ndarray:
        """Give the futures that step 1 adds to the data."""
        shocks, wild = drawn["shocks"], absurd(self.system, drawn["shocks"])
        fresh = self.system.imposed | wild[:, None, None]
        if not fresh.any():
            return drawn["y"]
        noise = solver.with_tails(rng.standard_normal(shocks.shape), rng)
        return solver.paths(np.where(fresh, noise, shocks))
