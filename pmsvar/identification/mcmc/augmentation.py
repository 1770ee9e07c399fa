"""Walkers whose reduced form is conjugate only given something of their own.

That is missing values, a future, hyperparameters, or the scales and tails of the errors. The tape
moves B, Sigma and the rotation given those, and the moves here change them in turn.
"""

import numpy as np

from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import ERRORS, PRIOR, GibbsSampler
from pmsvar.identification.mcmc import proposals
from pmsvar.identification.mcmc.walkers import Arrays, Walkers
from pmsvar.identification.prices import missing_price
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import FREE, State
from pmsvar.likelihoods.completion import FUTURE
from pmsvar.likelihoods.missing import missing_given

_SHARE = 0.5  # of the other moves' time goes to the missing values, and as much to the parameters
_ANNEALING = 0.5  # the least chance to move them at a level, so that a walker's copies part soon
_SHIFTS = 1 / 3  # of those moves take B and Sigma along
_STEPS = 4  # under restrictions; they share the cost of the closed form that follows from them
# A shift of the hyperparameters, in their standard deviations, lies between these. Only short ones
# pass tight restrictions, and only long ones get far without any.
_SHORTEST, _LONGEST = 0.2, 2.5


class CompletingWalkers(Walkers):
    """Each has the closed form that follows from its own latent values and its future."""

    source: GibbsSampler
    _auxiliary: tuple[str, ...] = ()

    def _given(self, latent: Arrays) -> State:
        """Give the state of the Gibbs sampler, but for B and Sigma."""
        kept = {name: self.state[name] for name in (FUTURE, *self._auxiliary)}
        return {FREE: np.empty((self.size, 0))} | latent | kept

    def _whole(self, forms: Structure) -> State:
        return self._given(forms.latent) | {"B": forms.B, "chol": forms.impact}

    def _forms(self) -> Structure:
        return Structure(self.plan.design, self["B"], self["chol"], self.latent)

    def closed_form(self, latent: Arrays, strict: bool = True) -> tuple[Conjugate, Arrays]:
        """Compute it, and give it to the tape. Unless ``strict``, it need not exist for all."""
        posterior, self.state["log_density"] = self.source.closed_form(self._given(latent), strict)
        parts = self.moves.closed_form(posterior)
        self.state["given"] = self.moves.given.join(parts | latent, self.size)
        return posterior, parts

    def place(self, forms: Structure) -> None:
        """Start from reduced forms, with a fresh draw of the parts' auxiliary variables."""
        drawn = self.source.refresh(self._whole(forms), self.rng)
        self.state, self._auxiliary = self.state | drawn, tuple(drawn)
        super().place(forms)

    def foresee(self, future: np.ndarray) -> None:
        """Aim each walker at the posterior given another future."""
        self.state[FUTURE] = future
        self.place(self._forms())

    def sweep(self, tune: bool) -> None:
        """Follow some sweeps by a move of the missing values, and some by one of the parameters."""
        super().sweep(tune)
        has_parameters = self.source.recipe.size or self._auxiliary
        if not (has_parameters or MISSING in self.moves.latent):
            return
        chance = _SHARE * (self.moving_price + self.judging_price) / missing_price(self.plan)
        chance = max(chance, _ANNEALING * bool(self.limit))
        if MISSING in self.moves.latent and self.rng.uniform() < chance:
            shift = bool(len(self.moves.slow_directions)) and self.rng.uniform() < _SHIFTS
            block = len(self.moves.blocks) + shift
            rate = (self._shift if shift else self._redraw)(self.step_sizes.length(block))
            if tune:
                self.step_sizes.tune([block], rate)
        if has_parameters and self.rng.uniform() < chance:
            shift = bool(self.source.steps[PRIOR]) and self.rng.uniform() < _SHIFTS
            (self._shift_hyperparameters if shift else self._redraw_parameters)()

    def _lengths(self, length: float) -> np.ndarray:
        return proposals.varied(length, self.rng.standard_normal((self.size, 1)))

    def _redraw(self, length: float) -> float:
        """Turn the missing values towards fresh draws given B and Sigma."""
        before, now, violation, rates = dict(self.state), self.draws(), self.moves.violation, []
        given = missing_given(self.source.data, self._whole(self._forms()))
        # A proxy's column moves with the missing values, so only the tape can judge them then.
        missing, proxy = now.latent[MISSING], self.plan.instrument is not None
        own = [] if proxy else violation.reading_missing
        room = self.limit - self["score"] + violation(now, own)
        for _ in range(_STEPS if own else 1):
            cosine, sine = proposals.angle(self._lengths(length))
            noise = given.moves(given.scores(self.rng))
            trial = given.mean + cosine * (missing - given.mean) + sine * noise
            within = violation(now.with_latent(now.latent | {MISSING: trial}), own) <= room
            missing[within], self.tries = trial[within], self.tries + self.size
            rates.append(within.mean())
        super().place(now.with_impact(self["chol"]))
        return float(np.mean(rates)) * self.judge(before, 0.0, reweigh=proxy, new_B=False)

    def _redraw_parameters(self) -> None:
        """Move the free and the auxiliary variables given B and Sigma."""
        before, forms = dict(self.state), self._forms()
        moved = self.source.move_parameters(self._whole(forms), self.rng)
        self.state |= {name: moved[name] for name in self._auxiliary}
        super().place(forms.with_latent({name: moved[name] for name in forms.latent}))
        self.tries += self.size
        # The weights of narrative restrictions depend on the errors' scales and tails.
        self.judge(before, 0.0, reweigh=bool(self.source.steps[ERRORS]), new_B=False)

    def _shift(self, length: float) -> float:
        """Shift the missing values where `_redraw` would creep."""
        slow = self.moves.slow_directions
        step = self._lengths(length) * self.rng.standard_normal((self.size, len(slow))) @ slow
        return self._take_along({MISSING: self[MISSING] + step})

    def _shift_hyperparameters(self) -> None:
        """Shift some hyperparameters, which B would hold back."""
        steps = list(self.source.steps[PRIOR].values())
        block, free = steps[self.rng.integers(len(steps))], self[FREE].copy()
        d = len(block.coordinates)
        lengths = _SHORTEST * (_LONGEST / _SHORTEST) ** self.rng.uniform(size=(self.size, 1))
        scores = lengths * self.rng.standard_normal((self.size, d)) / np.sqrt(d)
        free[:, block.coordinates] += scores @ block.from_scores
        self._take_along({FREE: free})

    def _take_along(self, changed: Arrays) -> float:
        """Change latent values and keep the position, so that B and Sigma follow.

        Such a move is judged by the density with B and Sigma integrated out.
        """
        before = dict(self.state)
        self.closed_form(self.latent | changed, strict=False)
        self.evaluate()
        self.tries += self.size
        return self.judge(before, self.state["log_density"] - before["log_density"])
