"""One sweep of the Gibbs sampler, made of the conditional draws of a model's parts.

Python only calls the blocks in turn. Each draws for all chains at once, in compiled kernels, LAPACK
and NumPy, so that no combination of parts needs a compilation of its own. Each is also reversible:
a sweep in the opposite order undoes a sweep in distribution, which scenarios rely on.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pmsvar.core.design import MISSING, SCALE, Design
from pmsvar.gibbs.centred import CentredBlock, CentredEquations
from pmsvar.gibbs.conjugate_block import ConjugateBlock
from pmsvar.gibbs.errors_block import ErrorsBlock
from pmsvar.gibbs.independent_block import IndependentBlock
from pmsvar.gibbs.metropolis import Metropolis, take_steps
from pmsvar.gibbs.recipe import OF_THE_PRIOR, ROWS, STEADY_STATE, Recipe
from pmsvar.gibbs.scales_block import ScalesBlock
from pmsvar.gibbs.shock_equations import ConjugateEquations, IndependentEquations
from pmsvar.gibbs.two_blocks import TwoRegressions
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import FREE, Part, State
from pmsvar.likelihoods.completion import CompletedData
from pmsvar.likelihoods.future import FutureScale

PRIOR, ERRORS = "prior", "errors"

# The most coordinates that one step moves. A prior's hyperparameters are nearly normal and dear to
# judge, whereas the scale of one date is skewed and cheap.
_AT_ONCE = {PRIOR: 8, ERRORS: 3}
# Given B and Sigma, hyperparameters have about a third of their marginal spread. They are cheap to
# judge then, so they take several steps.
_SHORT, _STEPS = 0.4, 3
# With fat tails, a date whose lags hold an outlier either counts and pins the coefficients down, or
# is an outlier itself. Draws given the coefficients cannot cross between the two, so this share of
# the sweeps tries a jump. It is for dates whose leverage passes both so much and so many medians.
_JUMPS, _LEVERAGE, _MEDIANS = 0.2, 0.1, 6
_PATH_PRICE = 0.05  # microseconds for a date of a shock, in one move of its scales
# A sweep has about so many such moves. They are repeated while they cost under a third of the
# regressions.
_MOVES, _SHARE_OF_SCALES, _MOST_REPEATS = 5, 3, 4
_SPLITS = 2  # joins that it costs to split a triangle between two blocks
_FLOPS = 1.5e4  # that BLAS makes in a microsecond on matrices of our sizes

Block = Callable[[State, np.random.Generator], State]


class GibbsSampler:
    """The sampler of a sample, which may be ``extended`` by a future of the scale ``future``.

    A state holds ``B``, ``chol``, the free vector, the arrays of the parts and any future.
    ``coordinates`` lists the free variables behind the prior, and those behind the ``errors``. The
    blocks in ``scales`` have their own.
    """

    def __init__(
        self,
        design: Design,
        recipe: Recipe,
        extended: Design | None = None,
        future: FutureScale | None = None,
    ) -> None:
        self.design, self.recipe, formulas = design, recipe, recipe.formulas
        self.data = CompletedData(design, formulas, extended, future)
        self.coefficients = _kind(design, recipe)(self.data, recipe)
        common, others = _by_block(design, self.data.parts)
        self.errors = ErrorsBlock(self.data, common)
        self.mixes = any(part.mixes for part in self.data.parts)
        self._derived = [name for part in self.data.parts for name in part.derived]
        prior, errors = formulas.reads(*OF_THE_PRIOR), formulas.reads(*self._derived)
        # The parents of hyperparameters move with them, and again where that is cheap.
        left, self.scales = ~prior, []
        for parts in others:
            elsewhere = [k for part in self.data.parts if part not in parts for k in part.derived]
            own = left & ~formulas.reads(*elsewhere)
            self.scales.append(ScalesBlock(self.data, parts, np.flatnonzero(own)))
            left, errors = left & ~own, errors | own
        self.coordinates = {
            PRIOR: np.flatnonzero(~errors) if prior.any() else np.empty(0, int),
            ERRORS: np.flatnonzero(left),
        }
        self.leveraged = _leveraged(design, recipe) if self.mixes else np.empty(0, int)
        # The scales mix more slowly than the coefficients, and in a large VAR they are the cheaper.
        ratio = len(recipe.near_posterior) ** 2 / _FLOPS / (_MOVES * _PATH_PRICE)
        self._repeats = (
            int(np.clip(ratio / _SHARE_OF_SCALES, 1, _MOST_REPEATS)) if design.by_shock else 1
        )
        self.steps: dict[str, dict[str, Metropolis]] = {PRIOR: {}, ERRORS: {}}
        self._short_steps: list[Metropolis] = []
        if len(recipe.tuning.centre):
            self.retune(recipe)

    def retune(self, recipe: Recipe) -> None:
        """Take another tuning of the same recipe."""
        self.recipe, tuning = recipe, recipe.tuning
        for side, coordinates in self.coordinates.items():
            count = math.ceil(len(coordinates) / _AT_ONCE[side])
            blocks = np.array_split(coordinates, count) if count else []
            for k, block in enumerate(blocks):
                # The coefficients adapt to the tails, and so hold back a lone df.
                reflects = side == ERRORS and self.errors.mixes and len(block) == 1
                length = tuning.lengths.get(name := f"{side} {k}", 1.0)
                self.steps[side][name] = Metropolis(block, tuning, length, reflects)
        for scales in self.scales:
            scales.retune(tuning.lengths)
        self._short_steps = [
            Metropolis(step.coordinates, tuning, _SHORT) for step in self.steps[PRIOR].values()
        ]

    @property
    def is_conjugate(self) -> bool:
        """Whether the model is one fixed conjugate VAR, once any missing values are filled."""
        fixed = self.recipe.has_closed_form and not (self.recipe.size or self.errors.names)
        return fixed and all(part.conjugate for part in self.data.parts)

    @property
    def price(self) -> float:
        """The microseconds that one chain's sweep spends in compiled code."""
        d, n = len(self.recipe.near_posterior), self.design.n
        steps = len(self.steps[PRIOR])
        # Joining two triangles takes 2/3 d³ operations, at half the speed of a product.
        joins = 2 * steps
        if isinstance(self.coefficients, IndependentBlock):
            joins = (1 if self.design.by_shock else n) * (1 + steps + bool(steps))
        if isinstance(self.coefficients, TwoRegressions):
            joins += _SPLITS * (2 + 2 * steps)
        factors = 4 / 3 * joins + 2 * self.data.unsettled.any()
        regressions = d**2 * (self.data.unsettled.sum() + factors * d) / _FLOPS
        if not self.design.by_shock:
            return float(max(regressions, d**2 * n / _FLOPS))  # which is the draw of B
        moves = self._repeats * sum(len(scales.moves) + 1 for scales in self.scales)
        return float(n * (regressions + moves * len(self.design.Y) * _PATH_PRICE))

    def start(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> State:
        """Make a state from B, ``chol``, the free vector, drawn arrays and any future."""
        state = {FREE: np.empty((len(values["B"]), 0)), **values}
        state |= self.data.derived(state[FREE], self._derived)
        return state | self.refresh(state, rng)

    def refresh(self, state: State, rng: np.random.Generator) -> State:
        """Draw the auxiliary variables."""
        return self.data.refreshed(state, rng, self.data.parts)

    def _errors(self, state: State, rng: np.random.Generator, resize: bool = True) -> State:
        prior = self.coefficients.prior_of_size if resize else None
        return self.errors.draw(state, list(self.steps[ERRORS].values()), rng, prior)

    def _coefficients(self, state: State, rng: np.random.Generator) -> State:
        if len(self.leveraged) and rng.uniform() < _JUMPS:
            dates = rng.choice(self.leveraged, len(state["B"]))
            proposals = (part.jump(state, dates, rng) for part in self.data.parts)
            return self.coefficients.jump(state, *next(filter(None, proposals)), rng)
        steps = list(self.steps[PRIOR].values())
        order = rng.permutation(len(steps)) if len(steps) > 1 else range(len(steps))
        return self.coefficients.draw(state, [steps[k] for k in order], rng)

    def _hyperparameters(self, state: State, rng: np.random.Generator) -> State:
        if not self._short_steps:
            return {}
        target = self.coefficients.target_given_coefficients(state)
        return {FREE: take_steps(state[FREE], target, self._short_steps * _STEPS, rng)[FREE]}

    def sweep(self, state: State, rng: np.random.Generator, backward: bool = False) -> State:
        """Draw every block once."""
        prior, state = self.coefficients.prior_of_size, dict(state)
        blocks: list[Block] = [self._errors]
        blocks += [partial(each.draw, prior_of_size=prior) for each in self.scales] * self._repeats
        blocks += [partial(part.draw, self.data) for part in self.data.parts]
        for block in [*blocks, self._coefficients][:: -1 if backward else 1]:
            state |= block(state, rng)
        return state

    def move_parameters(self, state: State, rng: np.random.Generator) -> State:
        """Move the free and the auxiliary variables reversibly, and leave B and Sigma alone."""
        blocks: list[Block] = [self._hyperparameters, partial(self._errors, resize=False)]
        for k in rng.permutation(len(blocks)):
            state = state | blocks[k](state, rng)
        return state

    def closed_form(self, state: State, strict: bool = True) -> tuple[Conjugate, np.ndarray]:
        """Give each chain's posterior of B and Sigma given the rest, under a conjugate prior.

        The second value is the log density of the hyperparameters and the missing values, with B
        and Sigma integrated out. Unless ``strict``, a chain where that is zero gets a stand-in.
        """
        assert isinstance(self.coefficients, ConjugateBlock)
        posterior, log = self.coefficients.closed_form(state, strict)
        return posterior, log + sum(part.log_prior(self.data, state) for part in self.data.parts)


def _kind(design: Design, recipe: Recipe) -> type[ConjugateBlock | IndependentBlock]:
    """Choose the block that draws B and Sigma."""
    if STEADY_STATE in recipe.formulas.outputs:
        return CentredEquations if design.by_shock else CentredBlock
    if ROWS not in recipe.formulas.outputs:
        return IndependentEquations if design.by_shock else IndependentBlock
    if design.foreign.any():
        return TwoRegressions
    return ConjugateEquations if design.by_shock else ConjugateBlock


def _by_block(design: Design, parts: list[Part]) -> tuple[list[Part], list[list[Part]]]:
    """Share out the parts: those of the `ErrorsBlock`, and those of each `ScalesBlock`."""
    common = [part for part in parts if not part.by_shock and part.name != MISSING]
    own = [part for part in parts if part.by_shock]
    if design.stochastic == SCALE:
        return [], [common, own] if own else [common]
    return common, [own] if own else []


def _leveraged(design: Design, recipe: Recipe) -> np.ndarray:
    """List the dates whose regressors lie far from all others."""
    X, m = design.interpolated.weighted()[0], len(design.regressors)
    leverage = (solve_triangular(recipe.near_posterior[:m, :m], X.T, trans="T") ** 2).sum(axis=0)
    return np.flatnonzero(leverage > max(_LEVERAGE, _MEDIANS * np.median(leverage)))
