"""Step 1 of a scenario with feedback: drawing the parameters, with a future as further data.

Each way is called with the walkers' futures and any stochastic scale of those, and gives their next
parameters. It aims at a draw that is independent of the one before, for the reason in `feedback`.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.design import MISSING
from pmsvar.core.labels import ORIGIN
from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc.annealing import apply_weights, settle, tighten
from pmsvar.identification.mcmc.augmentation import CompletingWalkers
from pmsvar.identification.mcmc.moves import record_moves
from pmsvar.identification.namings import NamingSearch
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.sampler import AcceptReject
from pmsvar.identification.weights.importance import log_weights
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.rotation.matching import matched_to
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import FUTURE
from pmsvar.likelihoods.missing import Missing
from pmsvar.parallel.executors import check_interrupt
from pmsvar.restrictions.inequalities import sift
from pmsvar.restrictions.plan import Plan
from pmsvar.results.alignment import rearranged

LOST = (
    "With feedback, the scenario took the parameters so far from the data that they could not "
    "be drawn. Check the conditions' units, or use feedback=False."
)

# The iterations to discard, unless MCMC would need more than this many microseconds of a chain for
# them. Then they are fewer, down to the second number.
_BURN_IN, _LEAST_BURN_IN, _BURN_IN_PRICE = 25, 6, 5e6
_MOST_SWEEPS = 24  # of the Gibbs sampler in a step; beyond that, the forecast's R-hat will tell
_FRUITLESS_WORK = 50_000_000  # tries for one draw, as in `identify`
_SHRINK = 0.8  # a batch that was enough by itself is made smaller by this factor
# An exchange tries as many rotations as give each reduced form this many admissible ones, within a
# limit. It takes more reduced forms while the current one would be kept more often than the given
# share, and adapts both for some steps only.
_ADMISSIBLE, _MOST_ROTATIONS = 2, 4096
_FORMS, _MOST_FORMS, _STAYING, _ADAPTING = 4, 128, 0.3, 12


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior that step 1 draws from. ``candidates`` is the number of accept-reject draws.

    Where the data identify the shocks, ``centre`` is an impact matrix with their order and signs.
    """

    sampler: GibbsSampler
    plan: Plan | None
    options: Options
    candidates: int
    seed: int
    centre: np.ndarray | None = None


class Update:
    """Step 1 without restrictions, by sweeps of the Gibbs sampler. A closed form needs only one."""

    burn_in = _BURN_IN

    def __init__(self, target: Target, state: Structure, rng: np.random.Generator) -> None:
        self.target, self.state, self.rng = target, state, rng
        if state.design.by_shock and ORIGIN not in state.latent:
            state.latent[ORIGIN] = np.tile(np.arange(state.design.n), (len(state), 1))
        self._sweeps = min(round(target.sampler.recipe.tuning.memory), _MOST_SWEEPS)

    def _start(self, future: np.ndarray, scale: np.ndarray | None) -> State:
        """Give the sampler's state. It has the shocks in the model's order, and notes their own."""
        state, design = self.state, self.state.design
        if design.by_shock:
            state = rearranged(state, np.argsort(state.latent[ORIGIN], axis=1))
            values = state.latent | {"chol": state.impact, ORIGIN: self.state.latent[ORIGIN]}
        else:
            values = state.latent | {"chol": np.linalg.cholesky(state.impact @ state.impact.mT)}
        if design.stochastic and scale is not None:
            if scale.ndim > 2:
                scale = np.take_along_axis(scale, np.argsort(values[ORIGIN], axis=1)[:, None], 2)
            values[design.stochastic] = np.hstack([values[design.stochastic], scale])
        return self.target.sampler.start(values | {"B": state.B, FUTURE: future}, self.rng)

    def _swept(self, state: State, sweeps: int, backward: bool = False) -> State:
        for _ in range(sweeps):
            check_interrupt()
            state = self.target.sampler.sweep(state, self.rng, backward)
        return state

    def _forms(self, state: State) -> Structure:
        design, latent = self.state.design, {name: state[name] for name in self.state.latent}
        if design.stochastic:
            latent[design.stochastic] = latent[design.stochastic][:, : len(design.Y)]
        forms = Structure(design, state["B"], state["chol"], latent)
        if design.by_shock:
            forms = rearranged(forms, state[ORIGIN])
            forms.latent[ORIGIN] = state[ORIGIN]
        return forms

    def __call__(self, future: np.ndarray, scale: np.ndarray | None) -> Structure:
        """Give the walkers' next parameters."""
        self.state = self._forms(self._swept(self._start(future, scale), self._sweeps))
        if self.target.centre is not None:
            self.state = rearranged(self.state, *matched_to(self.target.centre, self.state.impact))
        return self.state


class _Weighted(Update):
    """An update that keeps each walker's importance weight."""

    def __init__(self, target: Target, state: Structure, rng: np.random.Generator) -> None:
        super().__init__(target, state, rng)
        assert target.plan is not None
        self._plan, error = target.plan, target.options.omega_error
        self._log_weight = log_weights(self._plan, target.options, state, rng, error)
        self._rejection: AcceptReject | None = None


class FromClosedForm(_Weighted):
    """Step 1 by accept-reject from a conjugate posterior, for each of a few walkers in turn.

    Where draws have weights, one is picked from several and the current one. That is exact for any
    number of them, unlike the paper's resampling among new draws alone.
    """

    def __call__(self, future: np.ndarray, scale: np.ndarray | None) -> Structure:  # noqa: D102
        state, now = self.state, self._start(future, scale)
        if MISSING in now:
            now[MISSING] = self._missing(now)
        posterior = self.target.sampler.closed_form(now)[0]
        B, impact = state.B.copy(), state.impact.copy()
        for w in range(len(state)):
            self._redraw(w, posterior[w], now.get(MISSING), B, impact)
        self.state = Structure(state.design, B, impact, {k: now[k] for k in state.latent})
        return self.state

    def _missing(self, now: State) -> np.ndarray:
        """Draw the missing values, and keep the old ones where the new break a restriction."""
        state, tested = self.state, ColumnOrder(self._plan).tested
        drawn = Missing().draw(self.target.sampler.data, now, self.rng)
        proposal = Structure(state.design, state.B, state.impact, state.latent | drawn)
        kept, missing = sift(tested, proposal, np.zeros(len(tested), int))[1], now[MISSING].copy()
        missing[kept] = drawn[MISSING][kept]
        return missing

    def _redraw(
        self,
        w: int,
        posterior: Conjugate,
        missing: np.ndarray | None,
        B: np.ndarray,
        impact: np.ndarray,
    ) -> None:
        target, design, wanted = self.target, self.state.design, self.target.candidates
        if missing is not None:
            values = design.values
            values.flat[design.holes] = missing[w]
            design = dataclasses.replace(design.completed(values), latent=())
        if self._rejection is None:
            plan = dataclasses.replace(self._plan, design=design)
            self._rejection = AcceptReject(plan, posterior, target.options, target.seed, 1)
            self._rejection.rotations, self._rejection.forms = 1, 2 * wanted
        sampler, found, count, work = self._rejection, [], 0, 0
        sampler.aim(design, posterior)
        while count < wanted:
            check_interrupt()
            found.append(sampler.batch(self.rng))
            count, work = count + len(found[-1].form), work + found[-1].work
            if count < wanted:
                sampler.forms = min(2 * sampler.forms, sampler.most_forms)
            elif len(found) == 1:
                sampler.forms = math.ceil(_SHRINK * sampler.forms)
            if work > _FRUITLESS_WORK * (count + 1):
                raise NoDrawsError(LOST)
        logs = np.concatenate([batch.log_weight for batch in found])[:wanted]
        pick = 0
        if wanted > 1:
            logs = np.append(logs, self._log_weight[w])
            pick = int(np.argmax(logs + self.rng.gumbel(size=len(logs))))
        if pick < wanted:
            B[w], impact[w] = (
                np.concatenate([vars(b)[k] for b in found])[pick] for k in ("B", "impact")
            )
            self._log_weight[w] = logs[pick]


class ByExchange(_Weighted):
    """Step 1 by accept-reject, where only the Gibbs sampler can supply reduced forms.

    A walker's chain runs backwards to a hub, and from there forwards several times. Without the
    restrictions, the ends of those runs and the walker's own form would be exchangeable. So if all
    get equally many rotations, the current one among them, a pick among the admissible by their
    weights leaves the posterior as it is, however slowly the chain mixes.
    """

    def __init__(self, target: Target, state: Structure, rng: np.random.Generator) -> None:
        super().__init__(target, state, rng)
        self._count, self._rotations, self._steps = _FORMS, 1, 0
        # A proxy's column is drawn with the form, and the current one's bootstrap is not kept.
        one_each = self._plan.ordering or self._plan.instrument
        self._rotates = not (one_each or target.options.conditionally_uniform)

    def _candidates(
        self, future: np.ndarray, scale: np.ndarray | None
    ) -> tuple[Structure, np.ndarray]:
        """Give the walkers' own reduced forms and then new ones, and whose each is."""
        now, walkers = self._start(future, scale), np.arange(len(self.state))
        sweeps, owners = math.ceil(self._sweeps / 2), np.repeat(walkers, self._count)
        hub = self._swept(now, sweeps, backward=True)
        ends = self._swept({name: values[owners] for name, values in hub.items()}, sweeps)
        both = {name: np.concatenate([now[name], ends[name]]) for name in now}
        return self._forms(both), np.r_[walkers, owners]

    def __call__(self, future: np.ndarray, scale: np.ndarray | None) -> Structure:  # noqa: D102
        (forms, owners), size = self._candidates(future, scale), len(self.state)
        if self._rejection is None:
            job = self.target.options, self.target.seed, 1
            self._rejection = AcceptReject(self._plan, forms, *job)
        sampler = self._rejection
        sampler.source, sampler.forms, sampler.round_length = forms, len(forms), 1
        sampler.rotations = self._rotations
        batch = sampler.batch(self.rng)
        # The current rotation takes the place of a random one among its form's tries.
        fresh = np.ones(len(batch.form), bool)
        for w, place in enumerate(self.rng.integers(self._rotations, size=size)):
            fresh[np.flatnonzero(batch.form == w)[place : place + 1]] = False
        form = np.r_[np.arange(size), batch.form[fresh]]
        impact = np.concatenate([self.state.impact, batch.impact[fresh]])
        logs = np.r_[self._log_weight, batch.log_weight[fresh]]
        picks = self._pick(owners, form, logs, len(batch.form) / len(forms))
        self.state = forms[form[picks]].with_impact(impact[picks])
        return self.state

    def _pick(
        self, owners: np.ndarray, form: np.ndarray, logs: np.ndarray, admissible: float
    ) -> np.ndarray:
        """Choose one of each walker's candidates by their weights. The current ones come first."""
        size = len(self.state)
        own = np.where(owners[form] == np.arange(size)[:, None], logs, -np.inf)
        picks = np.argmax(own + self.rng.gumbel(size=own.shape), axis=1)
        if self._steps < _ADAPTING:
            weights = np.exp(own - own.max(axis=1, keepdims=True))
            staying = weights[:, form < size].sum(axis=1) / weights.sum(axis=1)
            self._adapt(admissible, float(staying.mean()))
        self._log_weight = logs[picks]
        return np.asarray(picks)

    def _adapt(self, admissible: float, staying: float) -> None:
        self._steps += 1
        if self._rotates and admissible < _ADMISSIBLE / 2 and self._rotations < _MOST_ROTATIONS:
            self._rotations *= 4 if admissible < _ADMISSIBLE / 4 else 2
        elif staying > _STAYING:
            self._count = min(math.ceil(self._count * staying / _STAYING), _MOST_FORMS)


class AmongNamed(ByExchange):
    """The same exchange where the data identify the shocks, with namings in place of rotations.

    Each form gets one of its namings at random, with the weight of them all. So a name can pass to
    another of the model's shocks, which the sweeps alone would not bring about.
    """

    def __init__(self, target: Target, state: Structure, rng: np.random.Generator) -> None:
        super().__init__(target, state, rng)
        self._search = NamingSearch(self._plan, target.options.stable or self._plan.long_run)
        self._rotates, found = False, self._search(state, 1, rng)
        self._log_weight[found.draws] += np.log(found.weights)

    def __call__(self, future: np.ndarray, scale: np.ndarray | None) -> Structure:  # noqa: D102
        (forms, owners), size = self._candidates(future, scale), len(self.state)
        found, options = self._search(forms[size:], 1, self.rng), self.target.options
        form, logs = np.r_[np.arange(size), size + found.draws], np.log(found.weights)
        order, signs = found.whole(n := forms.design.n)
        order = np.vstack([np.tile(np.arange(n), (size, 1)), order])
        named = rearranged(forms[form], order, np.vstack([np.ones((size, n)), signs]))
        logs += log_weights(self._plan, options, named[size:], self.rng, options.omega_error)
        self.state = named[self._pick(owners, form, np.r_[self._log_weight, logs], 0)]
        return self.state


class ByWalking(Update):
    """Step 1 by as many MCMC sweeps as the walkers need to forget their last draw."""

    _walkers: CompletingWalkers | None = None

    def __call__(self, future: np.ndarray, scale: np.ndarray | None) -> Structure:  # noqa: D102
        if self._walkers is None:
            target, impact = self.target, self.state.impact
            assert target.plan is not None
            forms = self.state.with_impact(np.linalg.cholesky(impact @ impact.mT))
            job = target.sampler, forms, self.rng, future
            self._walkers = CompletingWalkers(record_moves(target.plan, target.options, *job), *job)
            self._walkers.adopt(impact)
            tighten(self._walkers, math.inf)  # nothing to do, unless a proxy's column has moved
            apply_weights(self._walkers, resample=False)
            self._sweeps = settle(self._walkers, math.inf, independent=True)[0]
            sweep = self._walkers.moving_price + self._walkers.judging_price
            affordable = _BURN_IN_PRICE / (len(impact) * self._sweeps * sweep)
            self.burn_in = int(np.clip(affordable, _LEAST_BURN_IN, _BURN_IN))
        else:
            self._walkers.foresee(future)
            for _ in range(self._sweeps):
                self._walkers.sweep(tune=False)
        return self._walkers.draws()
