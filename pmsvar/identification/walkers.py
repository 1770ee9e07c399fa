"""Many Markov chains on the structural posterior, moved in step.

Compiled code makes the `moves` of a sweep. The importance weights and stability are costly, and
judge a whole sweep at once; a sweep's order is random, which makes it reversible.
"""

import math

import numpy as np

from pmsvar.identification import proposals
from pmsvar.identification.batches import log_weights
from pmsvar.identification.execution import check_interrupt
from pmsvar.identification.moves import Moves
from pmsvar.identification.prices import judging_price, missing_price
from pmsvar.identification.strides import Strides
from pmsvar.kernels import imputation, walking
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.dynamics import is_stable
from pmsvar.kernels.lanes import LANES
from pmsvar.kernels.tapes import new_registers
from pmsvar.restrictions.structure import Structure
from pmsvar.tables.design import MISSING
from pmsvar.tables.holes import Completion

Arrays = dict[str, np.ndarray]

_ROUNDS = 3  # of all blocks in a sweep, unless it has been lengthened
# Any unbiased estimate of 1/ω leaves the chains exact, so a rough one will do.
_OMEGA_ERROR = 0.4
_LONGEST_CALL = 2e5  # microseconds in compiled code, which Ctrl-C cannot leave
_MISSING_SHARE = 0.5  # of the other moves' time goes to the missing values
_MISSING_STEPS = 4  # which share the cost of the closed form that follows from them
_NO_MOVES = np.empty(0, np.int64)


class Walkers:
    """A population. ``walkers[name]`` views a part of their values, with a leading axis of walkers.

    They start from ``forms``: reduced forms with the Cholesky factor as the impact, or positions
    among stored ones. Those came from ``source``: a closed form, one that needs completed data, or
    a store. Moves keep each walker's shortfall within ``limit``, and its weight counts to the power
    ``temperature``. ``passed`` is the share of the walkers whose last sweep was accepted.
    """

    def __init__(
        self,
        moves: Moves,
        source: Conjugate | Completion | Structure,
        forms: Structure | np.ndarray,
        rng: np.random.Generator,
        future: np.ndarray | None = None,
    ) -> None:
        self.moves, self.plan, self.source, self.rng = moves, moves.plan, source, rng
        self.size, self.limit, self.temperature, self.tries = len(forms), np.inf, 0.0, 0
        self.rounds, self.passed = float(_ROUNDS), 1.0
        self._tape = moves.tape._replace(numbers=moves.tape.numbers.copy())
        self._strides = Strides(moves.blocks, moves.strides, self._tape.numbers[moves.settings])
        self._registers = new_registers(moves.program.registers)
        shapes = {k: v for k, v in moves.values.shapes.items() if k in ("normals", "bootstrap")}
        position = {k: rng.standard_normal((self.size, *shape)) for k, shape in shapes.items()}
        self.state: Arrays = {
            "values": moves.values.join(position, self.size),
            "given": np.empty((self.size, 0)),
            "future": np.empty((self.size, 0)) if future is None else future,
            "log_weight": np.zeros(self.size),
        }
        if isinstance(forms, Structure):
            self._place(forms)
        else:
            self["form"][:] = forms
            self._run(_NO_MOVES)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.moves.given.shapes:
            return self.moves.given.part(self.state["given"], name)
        return self.moves.values.part(self.state["values"], name)

    @property
    def form(self) -> np.ndarray:
        """Each walker's position among the stored reduced forms, if it has one."""
        stored = isinstance(self.source, Structure)
        return self["form"].astype(int) if stored else np.zeros(self.size, int)

    def _latent(self) -> Arrays:
        if isinstance(self.source, Structure):
            return {name: values[self.form] for name, values in self.source.latent.items()}
        return {name: self[name] for name in self.plan.design.latent}

    def _place(self, forms: Structure) -> None:
        """Find the positions that stand for reduced forms, given each walker's future."""
        assert not isinstance(self.source, Structure)
        posterior, parts = self.source, self.moves.shared
        if isinstance(posterior, Completion):
            future = self.state["future"]
            posterior = posterior.posterior(forms.latent.get(MISSING, future[:, :0]), future)
            parts = self.moves.closed_form(posterior)
            self.state["given"] = self.moves.given.join(parts | forms.latent, self.size)
        self.state["values"], inverse = self.state["values"].copy(), np.linalg.inv(forms.impact)
        self["bartlett"][:] = inverse @ parts["scale"]
        whitened = posterior.root @ (forms.B - posterior.mean) @ inverse.mT
        self["noise"][:] = self.moves.basis.T @ whitened
        self._run(_NO_MOVES)

    def _as_moved(self) -> Structure:
        """View the walkers, without the lags and the unnamed shocks that nothing reads."""
        return Structure(self.plan.design, self["B"], self["impact"], self._latent())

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
        latent = {name: values.copy() for name, values in self._latent().items()}
        forms = Structure(self.plan.design, B, self["chol"], latent)
        return moves.rotate(forms, normals, self["constraints"])

    def _run(self, order: np.ndarray) -> np.ndarray:
        """Make some moves, and count the accepted ones by block. The old values are left intact."""
        moves, before, given = self.moves, self.state["values"], self.state["given"]
        after, accepted = np.empty_like(before), np.zeros(len(moves.blocks), np.int64)
        price = moves.call_price + moves.prices[order].sum()
        step = LANES * math.ceil(_LONGEST_CALL / price / LANES)
        for own in (slice(first, first + step) for first in range(0, self.size, step)):
            check_interrupt()
            job = order, self.limit, self.temperature, before[own], given[own], after[own], accepted
            walking.sweep(self._tape, moves.program, *job, self._registers, self.rng)
        self.state["values"], self.tries = after, self.tries + len(order) * self.size
        score = self["score"]
        score[np.isnan(score)] = np.inf
        if moves.shortfall.rules and (within := score <= self.limit).any():
            score[within] += moves.shortfall.of_rules(self._as_moved()[within])
        return accepted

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

    def _judge(self, before: Arrays, by_tape: bool) -> float:
        """Apply the weights and stability to the way from ``before``; give the share that pass.

        Moves ``by_tape`` have had the rough weight already, and are the only ones that change B.
        """
        accepted = self["score"] <= self.limit
        if self.temperature and (by_tape or self.plan.instrument is not None):
            self.weigh()
            gain = self.state["log_weight"] - before["log_weight"]
            if by_tape:
                gain += self.moves.values.part(before["values"], "rough_weight")
                gain -= self["rough_weight"]
            accepted &= self.temperature * gain > -self.rng.standard_exponential(self.size)
        if self.moves.stable and by_tape:
            accepted[accepted] = is_stable(self["B"][accepted], self.plan.design.lags)
        self._keep(accepted, before)
        return float(accepted.mean())

    def _turns(self) -> np.ndarray:
        """Give the mean number of each block's moves in a sweep."""
        return self.rounds * self._strides.turns(self.moves.prices, inside=not self.limit)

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
        accepted = (self._run_with_rules if moves.shortfall.rules else self._run)(order)
        # Shorter moves also help where whole sweeps fail.
        damping = min(1.0, 0.25 + 2 * self.passed)
        self.passed = self._judge(before, by_tape=True)
        if tune:
            used = np.flatnonzero(visits)
            self._strides.tune(used, damping * accepted[used] / visits[used] / self.size)
            self._strides.learn(self["rows"][:, moves.shaped].swapaxes(0, 1))
        if moves.redraws_missing:
            share = _MISSING_SHARE * (self.moving_price + self.judging_price)
            # Annealing copies walkers, and needs the copies' missing values to part soon.
            if self.rng.uniform() < max(share / missing_price(self.plan), bool(self.limit) / 2):
                self._move_missing(tune)

    def _move_missing(self, tune: bool) -> None:
        """Turn the missing values towards fresh draws given B and Sigma."""
        assert isinstance(self.source, Completion)
        before, block, now = dict(self.state), len(self.moves.blocks), self.draws()
        mean, roots = self.source.missing_given(now.B, self["chol"], self.state["future"])
        missing, shortfall, rates = now.latent[MISSING], self.moves.shortfall, []
        # A proxy's column moves with the missing values, so only the tape can judge them then.
        own = shortfall.reading_missing if self.plan.instrument is None else []
        room = self.limit - self["score"] + shortfall(now, own)
        for _ in range(_MISSING_STEPS if own else 1):
            luck = self.rng.standard_normal((self.size, 1))
            cosine, sine = proposals.angle(proposals.varied(self._strides.length(block), luck))
            noise = imputation.solve(roots, self.rng.standard_normal(mean.shape))
            trial = mean + cosine * (missing - mean) + sine * noise
            within = shortfall(now.with_latent({MISSING: trial}), own) <= room
            missing[within], self.tries = trial[within], self.tries + self.size
            rates.append(within.mean())
        self._place(Structure(self.plan.design, now.B, self["chol"], {MISSING: missing}))
        passed = self._judge(before, by_tape=False)
        if tune:
            self._strides.tune([block], passed * float(np.mean(rates)))

    @property
    def settings(self) -> np.ndarray:
        """How the moves are tuned at present."""
        return np.r_[self.rounds, self._strides.settings]

    def follow(self, settings: np.ndarray) -> None:
        """Take the tuning of another population."""
        self.rounds, self._strides.settings[:] = float(settings[0]), settings[1:]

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

    def foresee(self, future: np.ndarray) -> None:
        """Aim each walker at the posterior given its missing values and its own future."""
        self.state["future"] = future
        self._place(Structure(self.plan.design, self["B"], self["chol"], self._latent()))

    def adopt(self, impact: np.ndarray) -> None:
        """Start from given impact matrices, with normals drawn given the rotations.

        A proxy's column is not recovered, since the bootstrap behind it is not kept.
        """
        layout, normals = self.moves.layout, self["normals"]
        if self.plan.ordering is None:
            wanted, edges = np.linalg.solve(self["chol"], impact).mT[:, layout.order], layout.edges
            for j in range(int(edges[0]), self.moves.depth):
                barred = np.hstack([wanted[:, :j], self["constraints"][:, edges[j] : edges[j + 1]]])
                basis = np.linalg.qr(barred.mT)[0]
                free = normals[:, j] - (basis @ (basis.mT @ normals[:, j, :, None]))[..., 0]
                normals[:, j] += np.linalg.norm(free, axis=1, keepdims=True) * wanted[:, j] - free
        self._run(_NO_MOVES)
