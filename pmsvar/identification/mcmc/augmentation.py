"""Walkers that each complete the data in their own way: with missing values, or with a future."""

import numpy as np

from pmsvar.core.completion import Completion
from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc import proposals
from pmsvar.identification.mcmc.walkers import Arrays, Walkers
from pmsvar.identification.prices import missing_price
from pmsvar.kernels.regression import imputation
from pmsvar.kernels.regression.conjugate import Conjugate

_SHARE = 0.5  # of the other moves' time goes to the missing values
_ANNEALING = 0.5  # the least chance to move them at a level, so that a walker's copies part soon
_SHIFTS = 1 / 3  # of those moves go along the slow directions
_STEPS = 4  # under restrictions; they share the cost of the closed form that follows from them


class CompletingWalkers(Walkers):
    """Each has the closed form that follows from its missing values and its future."""

    source: Completion

    def closed_form(self, latent: Arrays) -> tuple[Conjugate, Arrays]:
        """Compute it, and give it to the tape."""
        future = self.state["future"]
        posterior = self.source.posterior(latent.get(MISSING, future[:, :0]), future)
        parts = self.moves.closed_form(posterior)
        self.state["given"] = self.moves.given.join(parts | latent, self.size)
        if MISSING in latent:
            job = latent[MISSING], posterior.root, parts["scale"]
            self.state["log_density"] = self.source.log_density(*job)
        return posterior, parts

    def foresee(self, future: np.ndarray) -> None:
        """Aim each walker at the posterior given another future."""
        self.state["future"] = future
        self.place(Structure(self.plan.design, self["B"], self["chol"], self.latent))

    def sweep(self, tune: bool) -> None:
        """Follow some sweeps by a move of the missing values."""
        super().sweep(tune)
        if not self.moves.redraws_missing:
            return
        chance = _SHARE * (self.moving_price + self.judging_price) / missing_price(self.plan)
        if self.rng.uniform() < max(chance, _ANNEALING * bool(self.limit)):
            shift = bool(len(self.moves.slow_directions)) and self.rng.uniform() < _SHIFTS
            block = len(self.moves.blocks) + shift
            rate = (self._shift if shift else self._redraw)(self.step_sizes.length(block))
            if tune:
                self.step_sizes.tune([block], rate)

    def _lengths(self, length: float) -> np.ndarray:
        return proposals.varied(length, self.rng.standard_normal((self.size, 1)))

    def _redraw(self, length: float) -> float:
        """Turn the missing values towards fresh draws given B and Sigma."""
        before, now, violation, rates = dict(self.state), self.draws(), self.moves.violation, []
        mean, roots = self.source.missing_given(now.B, self["chol"], self.state["future"])
        # A proxy's column moves with the missing values, so only the tape can judge them then.
        missing, proxy = now.latent[MISSING], self.plan.instrument is not None
        own = [] if proxy else violation.reading_missing
        room = self.limit - self["score"] + violation(now, own)
        for _ in range(_STEPS if own else 1):
            cosine, sine = proposals.angle(self._lengths(length))
            noise = imputation.solve(roots, self.rng.standard_normal(mean.shape))
            trial = mean + cosine * (missing - mean) + sine * noise
            within = violation(now.with_latent({MISSING: trial}), own) <= room
            missing[within], self.tries = trial[within], self.tries + self.size
            rates.append(within.mean())
        self.place(Structure(self.plan.design, now.B, self["chol"], {MISSING: missing}))
        return float(np.mean(rates)) * self.judge(before, 0.0, reweigh=proxy, new_B=False)

    def _shift(self, length: float) -> float:
        """Shift the missing values where `_redraw` would creep, and take B and Sigma along.

        The position stays, so the move is judged by the missing values' marginal density.
        """
        before, slow = dict(self.state), self.moves.slow_directions
        step = self._lengths(length) * self.rng.standard_normal((self.size, len(slow))) @ slow
        self.closed_form({MISSING: self[MISSING] + step})
        self.evaluate()
        self.tries += self.size
        return self.judge(before, self.state["log_density"] - before["log_density"])
