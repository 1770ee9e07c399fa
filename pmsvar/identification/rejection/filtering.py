"""A plan's inequalities, ordered and tabulated for the compiled accept-reject loop."""

import itertools
from dataclasses import dataclass

import numpy as np

from pmsvar.core.design import Design
from pmsvar.core.structure import Structure
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.rotation import codes
from pmsvar.kernels.rotation.accept_reject import screen
from pmsvar.kernels.rotation.coefficients import coefficients_in_place
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import (
    ContributionInequality,
    ResponseInequality,
    ShockInequality,
)
from pmsvar.restrictions.plan import Plan

Compiled = ResponseInequality | ShockInequality | ContributionInequality

# Up to this many variables the kernel is compiled for the model's size. Unrolling pays for short
# loops only, and each size costs a compilation.
_UNROLLED_UP_TO = 8
_OUTPUT_NUMBERS = 2**20  # 8 MB of survivors' coefficients; when that is full the kernel returns
_PINNED = "pinned_column"
_ON_IMPACT, _SHOCK_SIGN, _ONE_DATE, _LATER_HORIZONS = range(4)  # the stages, from the cheapest


@dataclass(frozen=True, eq=False)
class Survivors:
    """Candidates that passed, the reduced form that each belongs to, and the cost."""

    structure: Structure
    form: np.ndarray
    tries: np.ndarray  # for each reduced form
    rejected: np.ndarray  # for each compiled inequality


class RestrictionFilter:
    """Runs the inequalities that the kernel knows, and leaves the rest in ``deferred``.

    Checks are sorted with the cheap ones first, so the order of a user's list does not matter.
    The first ``leading`` of them read only the direction of the first shock's impact.
    """

    def __init__(self, plan: Plan, exact: Conjugate | None) -> None:
        self.design = plan.design
        compiled = [
            each
            for each in plan.inequalities
            if isinstance(each, Compiled)
            and plan.ordering is None
            and not (isinstance(each, ResponseInequality) and each.long_run)
        ]
        self.instrument, self.column_order = plan.instrument, ColumnOrder(plan)
        rest = [each for each in self.column_order.tested if each not in compiled]
        self.deferred = sorted(rest, key=lambda each: (isinstance(each, Rule), each.source))
        self._column = self.column_order.place
        self.compiled = sorted(compiled, key=self._priority)
        self._dates = sorted({date for each in compiled for date in each.dates})
        self._checks, self._terms = self._tabulate()
        self._coefficients = max(self._checks["rows"].max(initial=0) - len(self._dates), 0)
        self.leading = len(list(itertools.takewhile(self._reads_direction, self.compiled)))
        self.aim(plan.design, exact)

    def aim(self, design: Design, exact: Conjugate | None) -> None:
        """Take other data of the same shape, and the closed form that `fresh` draws from."""
        self.design, self.exact = design, exact
        if exact is None or self.constrained:
            return
        X, Y = design.X[self._dates], design.Y[self._dates]
        functions = np.vstack([-X, np.eye(self._coefficients, X.shape[1])])
        # Rotate the noise so that the k-th function of B needs only its first k rows.
        basis, triangle = np.linalg.qr((functions @ exact.row_factor).T, mode="complete")
        self._row_factor = exact.row_factor @ basis
        self._loading = np.ascontiguousarray(triangle.T)
        self._mean = functions @ exact.mean
        self._mean[: len(Y)] += Y
        self._scale_chol = np.linalg.cholesky(exact.scale)

    @property
    def orientations(self) -> int:
        """How many sign patterns of the columns each try stands for."""
        return 2 ** int(self._checks["orients"].sum())

    @property
    def constrained(self) -> bool:
        """Whether columns are built from the whole reduced form, which `fresh` never draws."""
        return self.column_order.fixed > 0

    def with_instrument(self, forms: Structure, rng: np.random.Generator) -> Structure:
        """Add to each reduced form a draw of the column that a proxy pins."""
        if self.instrument is None:
            return forms
        latent = forms.latent | {_PINNED: self.instrument.draw_column(forms, rng)}
        return Structure(self.design, forms.B, forms.impact, latent)

    def constraints(self, forms: Structure) -> np.ndarray:
        """Give what the columns are built from: the proxy's column and the zeros' weights."""
        return self.column_order.constraints(forms, forms.latent.get(_PINNED))

    def _priority(self, each: Compiled) -> tuple[object, ...]:
        fields = [value for name, value in vars(each).items() if name not in ("source", "shock")]
        ratio = isinstance(each, ResponseInequality) and each.denominator is not None
        return _stage(each), self._column[each.shock], not ratio, not each.fixes_sign, repr(fields)

    def _reads_direction(self, each: Compiled) -> bool:
        """Tell whether it holds for the first shock's impact, whatever the size of that."""
        if not isinstance(each, ResponseInequality):
            return False
        return self._column[each.shock] == each.horizon == each.constant == 0

    def _tabulate(self) -> tuple[np.ndarray, np.ndarray]:
        n, lags = self.design.n, self.design.lags
        checks = np.zeros(len(self.compiled), codes.CHECK)
        terms: list[tuple[int, int, float]] = []
        settled = {self.instrument.shock} if self.instrument else set()
        for check, each in zip(checks, self.compiled, strict=True):
            check["column"] = self._column[each.shock]
            check["columns"] = check["column"] + 1
            if each.dates:
                check["start"] = self._dates.index(each.dates[0])
                check["stop"] = check["rows"] = check["start"] + len(each.dates)
            if isinstance(each, ResponseInequality):
                check["kind"], check["value"] = codes.RESPONSE, each.constant
                check["horizon"], check["start"] = each.horizon, len(terms)
                terms.extend(each.terms)
                check["stop"] = len(terms)
                check["variable"] = -1 if each.denominator is None else each.denominator
                sees_sign = each.denominator is None
            elif isinstance(each, ShockInequality):
                check["kind"], check["value"], sees_sign = codes.SHOCK, each.sign, True
            else:
                check["kind"], check["role"], sees_sign = codes.CONTRIBUTION, each.role, False
                check["variable"], check["columns"] = each.variable, n
                check["horizon"] = len(each.dates) - 1
            if check["horizon"] > 0:
                check["rows"] = len(self._dates) + n * min(check["horizon"], lags)
            # The kernel may negate a column that fails, which saves half of the tries. That keeps
            # the posterior only if at most one sign can pass and no earlier check saw the sign.
            if sees_sign and each.shock not in settled:
                check["orients"] = each.fixes_sign
                settled.add(each.shock)
        return checks, np.array(terms, codes.TERM)

    def fresh(self, rng: np.random.Generator, forms: int, rotations: int) -> Survivors:
        """Screen rotations of new draws from the conjugate posterior."""
        assert self.exact is not None
        form, impact, noise, tries, rejected = self._run(rng, forms, rotations, False, None)
        B = coefficients_in_place(noise, self.exact.mean, self._row_factor)
        return Survivors(Structure(self.design, B, impact), form, tries, rejected)

    def given(
        self, rng: np.random.Generator, forms: Structure, rotations: int, first_only: bool = False
    ) -> Survivors:
        """Screen rotations of given reduced forms, whose impact is the Cholesky factor."""
        coefficients = forms.B[:, : self._coefficients]
        rows = np.ascontiguousarray(np.hstack([forms.residuals(self._dates), coefficients]))
        job = (len(forms), rotations, first_only, (forms.impact, rows, self.constraints(forms)))
        form, impact, _, tries, rejected = self._run(rng, *job)
        return Survivors(forms[form].with_impact(impact), form, tries, rejected)

    def _run(
        self,
        rng: np.random.Generator,
        forms: int,
        rotations: int,
        first_only: bool,
        given: tuple[np.ndarray, ...] | None,
    ) -> tuple[np.ndarray, ...]:
        n, m = self.design.n, len(self.design.regressors)
        room = (
            forms if first_only else min(forms * rotations, rotations + _OUTPUT_NUMBERS // (m * n))
        )
        leading = self.leading if given is None and rotations == 1 else 0
        tries, rejected = np.zeros(forms, np.int64), np.zeros(len(self._checks), np.int64)
        nothing, no_draws = np.empty((0, 0)), np.empty((0, 0, 0))
        unroll = (0,) * n if n <= _UNROLLED_UP_TO else ()
        pieces, done = [], 0
        while done < forms:
            if given is None:
                assert self.exact is not None
                posterior = (float(self.exact.df), self._scale_chol, self._mean, self._loading)
                source: tuple[object, ...] = (*posterior, no_draws, no_draws, no_draws)
                noise = np.empty((room, n, m))
            else:
                source = (0.0, nothing, nothing, nothing, *(each[done:] for each in given))
                noise = np.empty((room, n, 0))
            form, impact = np.empty(room, np.int64), np.empty((room, n, n))
            job = (forms - done, rotations, first_only, leading, self._checks, self._terms)
            sizes = (self.design.lags, len(self._dates))
            step, kept = screen(
                unroll,
                rng,
                *job,
                *sizes,
                *source,
                self.column_order.edges,
                form,
                impact,
                noise,
                rejected,
                tries[done:],
            )
            noise.resize((kept, *noise.shape[1:]), refcheck=False)  # gives back the spare room
            pieces.append((form[:kept] + done, impact[:kept, :, self._column], noise))
            done += step
        joined = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        return (*joined, tries, rejected)


def _stage(each: Compiled) -> tuple[int, int]:
    """Rank a check by how much of B it needs: none on impact, a row for a date, n for a horizon."""
    if isinstance(each, ResponseInequality):
        return (_ON_IMPACT if each.horizon == 0 else _LATER_HORIZONS), each.horizon
    if isinstance(each, ShockInequality):
        return _SHOCK_SIGN, 0
    return (_ONE_DATE if each.first == each.last else _LATER_HORIZONS), each.last - each.first
