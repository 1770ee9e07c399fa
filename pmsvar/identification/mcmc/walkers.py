"""Many Markov chains on the structural posterior, moved in step.

Compiled code makes the `moves` of a sweep. The importance weights and stability are costly, and
judge a whole sweep at once; a sweep's order is random, which makes it reversible.
"""

import math

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.mcmc.moves import Moves
from pmsvar.identification.mcmc.step_sizes import StepSizes
from pmsvar.identification.prices import judging_price
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.kernels.tape import metropolis
from pmsvar.kernels.tape.interpreter import new_registers
from pmsvar.kernels.tape.lanes import LANES
from pmsvar.likelihoods.completion import FUTURE
from pmsvar.parallel.executors import LONGEST_CALL, check_interrupt

Arrays = dict[str, np.ndarray]

_ROUNDS = 3  # of all blocks in a sweep, unless it has been lengthened
# Any unbiased estimate of 1/ω leaves the chains exact, so a rough one will do.
_OMEGA_ERROR = 0.4
# Where few sweeps pass, moves are tuned as if they were accepted less often: at least this share as
# often, plus this many times the share that passes.
_LEAST_DAMPING, _DAMPING = 0.25, 2


class Walkers:
    """A population. ``walkers[name]`` views a part of their values, with a leading axis of walkers.

    They start from ``forms``: reduced forms with the Cholesky factor as the impact, or positions
    among stored ones. Those came from ``source``: a closed form, a store or, in `augmentation`, a
    closed form that needs completed data. Moves keep each walker's violation within ``limit``, and
    its weight counts to the power ``temperature``. ``passed`` is the share of the walkers whose
    last sweep was accepted.
    """

    def __init__(
        self,
        moves: Moves,
        source: Conjugate | GibbsSampler | Structure,
        forms: Structure | np.ndarray,
        rng: np.random.Generator,
        future: np.ndarray | None = None,
    ) -> None:
        self.moves, self.plan, self.source, self.rng = moves, moves.plan, source, rng
        self.size, self.limit, self.temperature, self.tries = len(forms), np.inf, 0.0, 0
        self.rounds, self.passed = float(_ROUNDS), 1.0
        self._tape = moves.tape._replace(numbers=moves.tape.numbers.copy())
        self.step_sizes = StepSizes(
            moves.blocks, moves.step_sizes, self._tape.numbers[moves.settings]
        )
        self._registers = new_registers(moves.program.registers)
        shapes = {k: v for k, v in moves.values.shapes.items() if k in ("normals", "bootstrap")}
        position = {k: rng.standard_normal((self.size, *shape)) for k, shape in shapes.items()}
        self.state: Arrays = {
            "values": moves.values.join(position, self.size),
            "given": np.empty((self.size, 0)),
            FUTURE: np.empty((self.size, 0)) if future is None else future,
            "log_weight": np.zeros(self.size),
        }
        if isinstance(forms, Structure):
            self.place(forms)
        else:
            self["form"][:] = forms
            self.evaluate()

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.moves.given.shapes:
            return self.moves.given.part(self.state["given"], name)
        return self.moves.values.part(self.state["values"], name)

    @property
    def form(self) -> np.ndarray:
        """Each walker's position among the stored reduced forms, if it has one."""
        stored = isinstance(self.source, Structure)
        return self["form"].astype(int) if stored else np.zeros(self.size, int)

    @property
    def latent(self) -> Arrays:
        """The missing values and the like."""
        if isinstance(self.source, Structure):
            return {name: values[self.form] for name, values in self.source.latent.items()}
        return {name: self[name] for name in self.moves.latent}

    def closed_form(self, latent: Arrays) -> tuple[Conjugate, Arrays]:
        """Give the posterior of the reduced form, and what the tape takes from it."""
        assert isinstance(self.source, Conjugate)
        return self.source, self.moves.shared

    def place(self, forms: Structure) -> None:
        """Find the positions that stand for reduced forms."""
        posterior, parts = self.closed_form(forms.latent)
        self.state["values"] = self.state["values"].copy()
        inverse = np.linalg.inv(forms.impact.mT).mT  # an upper triangle is inverted without pivots
        self["bartlett"][:] = inverse @ parts["scale"]
        whitened = posterior.root @ (forms.B - posterior.mean) @ inverse.mT
        self["noise"][:] = self.moves.basis.T @ whitened
        self.evaluate()

    def _as_moved(self) -> Structure:
        """View the walkers, without the lags and the unnamed shocks that nothing reads."""
        return Structure(self.plan.design, self["B"], self["impact"], self.latent)

    def draws(self) -> Structure:
        """Give the walkers whole, with a fresh draw of whatever the moves leave out."""
        moves, B, normals = self.moves, self["B"].copy(), self["normals"].copy()
        normals[:, moves.depth :] = self.rng.standard_normal(normals[:, moves.depth :].shape)
        if isinstance(self.source, Structure):
            B = self.source.B[self.form]
        elif B.shape != self["noise"].shape:
            noise = self["noise"].copy()
            noise[:, moves.tracked :] = self.rng.standard_normal(noise[:, moves.tracked :].shape)
            B = moves.shared["mean"] + moves.shared["factor"] @ noise @ self["chol"].mT
        latent = {name: values.copy() for name, values in self.latent.items()}
        forms = Structure(self.plan.design, B, self["chol"], latent)
        return moves.rotate(forms, normals, self["constraints"])

    def _run(self, order: np.ndarray) -> np.ndarray:
        """Make some moves, and count the accepted ones by block. The old values are left intact."""
        moves, before, given = self.moves, self.state["values"], self.state["given"]
        after, accepted = np.empty_like(before), np.zeros(len(moves.blocks), np.int64)
        price = moves.call_price + moves.prices[order].sum()
        step = LANES * math.ceil(LONGEST_CALL / price / LANES)
        for own in (slice(first, first + step) for first in range(0, self.size, step)):
            check_interrupt()
            job = order, self.limit, self.temperature, before[own], given[own], after[own], accepted
            metropolis.sweep(self._tape, moves.program, *job, self._registers, self.rng)
        self.state["values"], self.tries = after, self.tries + len(order) * self.size
        score = self["score"]
        score[np.isnan(score)] = np.inf
        if moves.violation.rules and (within := score <= self.limit).any():
            score[within] += moves.violation.of_rules(self._as_moved()[within])
        return accepted

    def evaluate(self) -> None:
        """Compute the outputs at the present positions."""
        self._run(np.empty(0, np.int64))

    def _run_with_rules(self, order: np.ndarray) -> np.ndarray:
        """Make one move at a time, since only Python can call a user's rule."""
        accepted = np.zeros(len(self.moves.blocks), np.int64)
        for move in order[:, None]:
            before = dict(self.state)
            accepted += self._run(move)
            within = self["score"] <= self.limit
            accepted[move] -= np.count_nonzero(~within)
            self._keep(within, before)
        return accepted

    def _keep(self, accepted: np.ndarray, before: Arrays) -> None:
        """Send the other walkers back to where they were."""
        for name, values in self.state.items():
            if values is not before[name]:
                values[~accepted] = before[name][~accepted]

    def judge(
        self, before: Arrays, gain: np.ndarray | float, reweigh: bool = True, new_B: bool = True
    ) -> float:
        """Accept or refuse the way from ``before``, and give the share of the walkers that pass.

        ``gain`` is the log Metropolis ratio apart from the restrictions, the weights and stability.
        """
        if self.temperature and reweigh:
            self.weigh()
            gain = gain + self.temperature * (self.state["log_weight"] - before["log_weight"])
        accepted = (self["score"] <= self.limit) & (
            gain > -self.rng.standard_exponential(self.size)
        )
        if self.moves.stable and new_B:
            accepted[accepted] = is_stable(self["B"][accepted], self.plan.design.lags)
        self._keep(accepted, before)
        return float(accepted.mean())

    def _turns(self) -> np.ndarray:
        """Give the mean number of each block's moves in a sweep."""
        return self.rounds * self.step_sizes.turns(self.moves.prices, inside=not self.limit)

    @property
    def moving_price(self) -> float:
        """The microseconds that the moves of one walker's sweep take."""
        return float(self._turns() @ self.moves.prices)

    @property
    def judging_price(self) -> float:
        """The microseconds that the rest of it takes."""
        rest = judging_price(self.plan, self.moves.options, bool(self.temperature))
        return self.moves.call_price + rest

    def sweep(self, tune: bool) -> None:
        """Move every block a few times, in a random order; with ``tune``, adapt the moves."""
        before, moves = dict(self.state), self.moves
        visits = (self._turns() + self.rng.uniform(size=len(moves.blocks))).astype(int)
        order = self.rng.permutation(np.repeat(np.arange(len(visits)), visits))
        accepted = (self._run_with_rules if moves.violation.rules else self._run)(order)
        # Shorter moves also help where whole sweeps fail.
        damping = min(1.0, _LEAST_DAMPING + _DAMPING * self.passed)
        # The moves have had the rough weight already.
        applied = self["rough_weight"] - moves.values.part(before["values"], "rough_weight")
        self.passed = self.judge(before, -self.temperature * applied)
        if tune:
            used = np.flatnonzero(visits)
            self.step_sizes.tune(used, damping * accepted[used] / visits[used] / self.size)
            self.step_sizes.learn(self["rows"][:, moves.shaped].swapaxes(0, 1))

    @property
    def settings(self) -> np.ndarray:
        """How the moves are tuned at present."""
        return np.r_[self.rounds, self.step_sizes.settings]

    def follow(self, settings: np.ndarray) -> None:
        """Take the tuning of another population."""
        self.rounds, self.step_sizes.settings[:] = float(settings[0]), settings[1:]

    def weigh(self) -> None:
        """Give each walker its importance weight."""
        options = self.moves.options
        error = max(options.omega_error, _OMEGA_ERROR)
        self.state["log_weight"] = log_weights(
            self.plan, options, self._as_moved(), self.rng, error
        )

    def select(self, picks: np.ndarray) -> None:
        """Replace the population by copies of some of its members."""
        self.state = {name: values[picks] for name, values in self.state.items()}
        self.size = len(picks)

    def adopt(self, impact: np.ndarray) -> None:
        """Start from given impact matrices, with normals drawn given the rotations.

        A proxy's column is not recovered, since the bootstrap behind it is not kept.
        """
        column_order, normals = self.moves.column_order, self["normals"]
        if self.plan.ordering is None:
            wanted, edges = (
                np.linalg.solve(self["chol"], impact).mT[:, column_order.order],
                column_order.edges,
            )
            for j in range(int(edges[0]), self.moves.depth):
                barred = np.hstack([wanted[:, :j], self["constraints"][:, edges[j] : edges[j + 1]]])
                basis = np.linalg.qr(barred.mT)[0]
                free = normals[:, j] - (basis @ (basis.mT @ normals[:, j, :, None]))[..., 0]
                normals[:, j] += np.linalg.norm(free, axis=1, keepdims=True) * wanted[:, j] - free
        self.evaluate()
