"""Algorithm 1 of Antolín-Díaz, Petrella and Rubio-Ramírez (2021): scenarios that update parameters.

Only for exact conditions on observables are its two steps the conditionals of one distribution.
Otherwise the algorithm itself defines the result, so step 1 aims at a draw that is independent of
the one before, rather than at a short move.

Step 1 treats the future as data. Shocks that the user imposes are no evidence about the parameters,
so it sees fresh standard normal ones in their place.
"""

import dataclasses
import json
import math
from dataclasses import dataclass

import numpy as np

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.completion import Completion
from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc.annealing import apply_weights, settle, tighten
from pmsvar.identification.mcmc.augmentation import CompletingWalkers
from pmsvar.identification.mcmc.moves import record_moves
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.sampler import AcceptReject
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.parallel.executors import check_interrupt
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.external import CorrelationInequality
from pmsvar.restrictions.inequalities import sift
from pmsvar.restrictions.plan import THRESHOLD_KEY, Plan, Restrictions, make_plan, restrictions_of
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import System

ABSURD = 50
# The iterations to discard, unless MCMC would need more than this many microseconds of a chain for
# them. Then they are fewer, down to the second number.
_BURN_IN, _LEAST_BURN_IN, _BURN_IN_PRICE = 25, 6, 5e6

_LOST = (
    "With feedback, the scenario took the parameters so far from the data that they could not "
    "be drawn. Check the conditions' units, or use feedback=False."
)


def absurd(system: System, shocks: np.ndarray) -> np.ndarray:
    """Mark the futures of a structural scenario that must not update the parameters.

    Where a driving shock has a small impact, holding a path takes ever larger shocks. One such
    future outweighs the whole sample and traps the chain, so an unconditional one stands in for it.
    """
    needed = np.abs(shocks) * ~system.imposed
    return (needed.max(axis=(-2, -1)) > ABSURD) & ~system.driving.all()


def identification_of(
    post: InferenceData, result: Result, restrictions: Restrictions | None
) -> tuple[Plan, Options]:
    """Recover how a result was identified."""
    listed = restrictions_of(post) if restrictions is None else restrictions
    plan = make_plan(listed, result.design, result.named)
    if restrictions is not None and _records(plan.attributes()) != _records(result.posterior.attrs):
        raise ValueError("restrictions must be the very list that this result was identified with.")
    above = json.loads(result.posterior.attrs.get(THRESHOLD_KEY, "{}"))
    settled = tuple(
        dataclasses.replace(each, above=above[each.key])
        if isinstance(each, CorrelationInequality) and each.quantile
        else each
        for each in plan.inequalities
    )
    options = Options.recorded(result.groups["identification"].attrs)
    return dataclasses.replace(plan, inequalities=settled), options


def _records(attrs: dict[str, str]) -> list[str]:
    return sorted(map(json.dumps, json.loads(attrs["pmsvar_restrictions"])))


class _Independent:
    """Step 1 by accept-reject, for each of a few walkers in turn.

    Where draws have weights, one is picked from several and the current one. That is exact for any
    number of them, unlike the paper's resampling among new draws alone.
    """

    burn_in = _BURN_IN

    def __init__(self, gibbs: "Gibbs", state: Structure, rng: np.random.Generator) -> None:
        self.gibbs, self.state, self.rng = gibbs, state, rng
        self._sampler: AcceptReject | None = None
        if gibbs.plan is not None:
            error = gibbs.options.omega_error
            self._log_weight = log_weights(gibbs.plan, gibbs.options, state, rng, error)

    def __call__(self, future: np.ndarray) -> Structure:
        state, completion, latent = self.state, self.gibbs.completion, self.state.latent
        if MISSING in latent:
            latent = {MISSING: self._missing(future)}
        posterior = completion.posterior(latent.get(MISSING, future[:, :0]), future)
        if self.gibbs.plan is None:
            B, impact = posterior.draw(self.rng, len(state))
        else:
            B, impact = state.B.copy(), state.impact.copy()
            for w in range(len(state)):
                self._redraw(w, posterior[w], latent.get(MISSING), B, impact)
        self.state = Structure(state.design, B, impact, latent)
        return self.state

    def _missing(self, future: np.ndarray) -> np.ndarray:
        """Draw the missing values, and keep the old ones where the new break a restriction."""
        state, plan = self.state, self.gibbs.plan
        chol = np.linalg.cholesky(state.impact @ state.impact.mT)
        drawn = self.gibbs.completion.draw_missing(self.rng, state.B, chol, future)
        tested = [] if plan is None else ColumnOrder(plan).tested
        proposal = Structure(state.design, state.B, state.impact, {MISSING: drawn})
        kept, missing = (
            sift(tested, proposal, np.zeros(len(tested), int))[1],
            state.latent[MISSING].copy(),
        )
        missing[kept] = drawn[kept]
        return missing

    def _redraw(
        self,
        w: int,
        posterior: Conjugate,
        missing: np.ndarray | None,
        B: np.ndarray,
        impact: np.ndarray,
    ) -> None:
        gibbs, design = self.gibbs, self.state.design
        assert gibbs.plan is not None
        if missing is not None:
            values = design.values
            values.flat[design.holes] = missing[w]
            design = dataclasses.replace(design.with_values(values), latent=())
        if self._sampler is None:
            plan = dataclasses.replace(gibbs.plan, design=design)
            self._sampler = AcceptReject(plan, posterior, gibbs.options, gibbs.seed, 1)
            self._sampler.rotations, self._sampler.forms = 1, 2 * gibbs.candidates
        sampler, found, count, work = self._sampler, [], 0, 0
        sampler.aim(design, posterior)
        while count < gibbs.candidates:
            check_interrupt()
            found.append(sampler.batch(self.rng))
            count, work = count + len(found[-1].form), work + found[-1].work
            if count < gibbs.candidates:
                sampler.forms = min(2 * sampler.forms, sampler.most_forms)
            elif len(found) == 1:
                sampler.forms = math.ceil(0.8 * sampler.forms)
            if work > 50_000_000 * (count + 1):
                raise NoDrawsError(_LOST)
        logs = np.concatenate([batch.log_weight for batch in found])[: gibbs.candidates]
        pick = 0
        if gibbs.candidates > 1:
            logs = np.append(logs, self._log_weight[w])
            pick = int(np.argmax(logs + self.rng.gumbel(size=len(logs))))
        if pick < gibbs.candidates:
            B[w], impact[w] = (
                np.concatenate([vars(b)[k] for b in found])[pick] for k in ("B", "impact")
            )
            self._log_weight[w] = logs[pick]


class _Walking:
    """Step 1 by as many MCMC sweeps as the walkers need to forget their last draw."""

    def __init__(self, gibbs: "Gibbs", state: Structure, rng: np.random.Generator) -> None:
        self.gibbs, self.start, self.rng = gibbs, state, rng
        self._walkers: CompletingWalkers | None = None
        self._spacing, self.burn_in = 0, _BURN_IN

    def __call__(self, future: np.ndarray) -> Structure:
        if self._walkers is None:
            gibbs, impact = self.gibbs, self.start.impact
            assert gibbs.plan is not None
            forms = self.start.with_impact(np.linalg.cholesky(impact @ impact.mT))
            job = gibbs.completion, forms, self.rng, future
            self._walkers = CompletingWalkers(record_moves(gibbs.plan, gibbs.options, *job), *job)
            self._walkers.adopt(impact)
            tighten(self._walkers, math.inf)  # nothing to do, unless a proxy's column has moved
            apply_weights(self._walkers, resample=False)
            self._spacing = settle(self._walkers, math.inf, independent=True)[0]
            sweep = self._walkers.moving_price + self._walkers.judging_price
            affordable = _BURN_IN_PRICE / (len(impact) * self._spacing * sweep)
            self.burn_in = int(np.clip(affordable, _LEAST_BURN_IN, _BURN_IN))
        else:
            self._walkers.foresee(future)
            for _ in range(self._spacing):
                self._walkers.sweep(tune=False)
        return self._walkers.draws()


@dataclass(frozen=True, eq=False)
class Gibbs:
    """Runs chain number ``index``, as walkers side by side that start from ``starts[index]``.

    ``candidates`` is the number of accept-reject draws in step 1, or zero for MCMC. With an
    ``aim``, the draws get a ``log_weight`` that turns them into that scenario's. ``kept`` holds the
    iterations of the chains under way, which is what an interrupt leaves.
    """

    system: System
    completion: Completion
    plan: Plan | None
    options: Options
    starts: list[Structure]
    candidates: int
    tune: int | None
    draws: int
    seed: int
    aim: System | None = None
    kept: dict[int, list[Arrays]] = dataclasses.field(default_factory=dict)

    def __call__(self, index: int) -> Arrays:
        """Alternate the two steps."""
        rng, state = stream(self.seed, "feedback", index), self.starts[index]
        step: _Independent | _Walking
        step = (_Independent if self.candidates else _Walking)(self, state, rng)
        kept: list[Arrays] = []
        self.kept[index], rounds = kept, math.ceil(self.draws / len(state))
        iteration = 0
        while len(kept) < rounds:
            check_interrupt()
            try:
                solver = Solver(self.system, state)
                drawn = solver.draw(rng)
                if iteration >= (step.burn_in if self.tune is None else self.tune):
                    parameters = {"B": state.B, "impact": state.impact, **state.latent}
                    kept.append(parameters | (self._weight(solver, rng) or drawn))
                if len(kept) < rounds:
                    state = step(self._evidence(solver, drawn, rng).reshape(len(state), -1))
            except np.linalg.LinAlgError as error:
                raise NoDrawsError(_LOST) from error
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
        return solver.paths(np.where(fresh, rng.standard_normal(shocks.shape), shocks))
