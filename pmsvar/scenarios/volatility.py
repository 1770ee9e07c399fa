"""Futures whose volatility is simulated, or whose shocks have fat tails of their own.

The solver first meets the scenario under one draw of the future volatility. Then that volatility
and the driving shocks are redrawn, given the values that the targets took and the other shocks.
The volatility of a shock that does not drive stays as it was drawn.

A draw that then lies within the ranges is finished. The others go through rounds of three moves:
the limited values given the volatility, the volatility given the shocks' noise, and the volatility
given those values. The second is quick where a limit is loose, and the third where it is tight.
"""

import numpy as np

from pmsvar.core.design import SHOCK_DF, SHOCK_SCALE
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import MEAN_ONLY, System
from pmsvar.scenarios.volatility_chains import Chains, Process

FUTURE_SCALE = "future_scale"
ABSURD = 50  # standard deviations, beyond any shock that a scenario could mean

# Under conditions of 20 s.d., 12 sweeps agree with importance sampling. With fat tails it takes 24.
_SWEEPS, _SWEEPS_WITH_TAILS = 24, 32
# Six rounds agree with rejection for ranges whose probability is down to 1 in 10,000.
_ROUNDS, _SWEEPS_IN_A_ROUND = 8, 2


def absurd(system: System, shocks: np.ndarray) -> np.ndarray:
    """Mark the futures of a structural scenario that must not update parameters or volatility.

    Where a driving shock has a small impact, holding a path takes ever larger shocks. One such
    future outweighs the whole sample and traps the chain, so an unconditional one stands in for it.
    """
    needed = np.abs(shocks) * ~system.imposed
    return (needed.max(axis=(-2, -1)) > ABSURD) & ~system.driving.all()


def updates_volatility(system: System) -> bool:
    """Tell whether a scenario's conditions are evidence of such volatility or tails."""
    window, only_shifts = system.window, system.targets and system.uncertainty == MEAN_ONLY
    uncertain = window.volatility.simulated.any() or SHOCK_DF in window.design.latent
    return bool(uncertain and system.informative and not only_shifts)


def draw_future(
    system: System, structure: Structure, rng: np.random.Generator
) -> tuple[Solver, Arrays]:
    """Draw what `Solver.draw` does, with any stochastic scale. The solver has that scale."""
    process, updates = Process(system.window, structure, rng), updates_volatility(system)
    solver = Solver(system, structure, process.scale(process.innovations))
    found = solver.draw(rng, tails=not updates)
    if updates:
        solver, found = _updated(solver, found, process, rng)
    if name := structure.design.stochastic:
        found[FUTURE_SCALE] = solver.scale if name == SHOCK_SCALE else solver.scale[..., 0]
    return solver, found


def _updated(
    first: Solver, found: Arrays, process: Process, rng: np.random.Generator
) -> tuple[Solver, Arrays]:
    """Update the volatility under which the ``first`` solver has ``found`` its futures."""
    system, structure, shocks = first.system, first.structure, found["shocks"]
    typical = process.scale(0 * process.innovations)
    tame = ~(absurd(system, shocks) & absurd(system, shocks * first.scale / typical))
    chains = Chains(first, process, shocks)
    sweeps = _SWEEPS if structure.tails is None else _SWEEPS_WITH_TAILS
    expected, moved = chains.redraw(chains.targets, sweeps, sweeps // 2, rng, tame)
    solver = Solver(system, structure, chains.scale)
    if not system.ranges:
        # The first means are exact. They gain what the update does to the expected future, given
        # the drawn targets and the other shocks, which leaves them without bias.
        before = first.expected(shocks) * moved[:, None, None]
        mean = found["shocks_mean"] + expected - before
        y_mean = found["y_mean"] + solver.paths(expected) - first.paths(before)
        return solver, found | solver.outcome(chains.shocks, mean) | {"y_mean": y_mean}
    if len(outside := np.flatnonzero(moved & ~solver.inside(chains.shocks))):
        own = structure[outside]
        part = Solver(system, own, solver.scale[outside])
        rest = Chains(part, process[outside], chains.shocks[outside])
        for done in range(_ROUNDS):
            rest.shocks = part.within_ranges(rest.shocks, rng)
            rest.turn(rng)
            rest.redraw(rest.effects, _SWEEPS_IN_A_ROUND, _SWEEPS * (2 * done < _ROUNDS), rng)
            part = Solver(system, own, rest.scale)
        chains.shocks[outside], process.innovations[outside] = rest.shocks, rest.process.innovations
        solver = Solver(system, structure, chains.scale)
    return solver, found | solver.outcome(chains.shocks, shocks)
