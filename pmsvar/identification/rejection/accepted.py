"""The accepted draws so far, their effective size, and the posterior resampled from them."""

import math
from dataclasses import dataclass

import numpy as np

from pmsvar.identification.rejection.sampler import Batch
from pmsvar.identification.watched import clipped, watched_responses
from pmsvar.kernels.diagnostics.resampling import clustered_sizes, kish_size, systematic
from pmsvar.parallel.threads import over_chunks
from pmsvar.restrictions.plan import Plan

CHAINS = 4  # as many as ArviZ wants for its diagnostics
_SHORTEST_CHAIN = 4  # ArviZ gives no diagnostics for shorter ones, so fewer draws form one chain
_FEW = 50  # among fewer draws, the largest weight is not a rare one
# Resampling repeats draws, so a posterior may need more of them than it is worth. These multiples
# are tried in turn, and the last one limits the size of a result.
_OVERSAMPLING = (1.0, 1.1, 1.25, 1.5, 2.0)
# Heavy weights make an effective size uncertain, and a run stops when its estimate is high. With
# one standard error to spare, it matched the spread over seeds at a Pareto k of 0.6.
_CAUTION = 1.0


@dataclass(frozen=True, eq=False)
class Selection:
    """Positions in the pool that form an equally weighted posterior, and what that is worth."""

    picks: np.ndarray
    effective_size: float
    chains: int


class AcceptedDraws:
    """The pool of accepted draws, with running sums that give its effective size.

    That size is Kish's, (Σw)² / Σw², where draws that share a reduced form count as one draw with
    the sum of their weights. It is too high for a quantity that is extreme where the weights are
    large. So the size of a `Selection` is also measured on the named shocks' responses.

    ``stages`` is the number of checks, and ``offset`` the uniform number behind systematic
    resampling. ``stored`` is the number of reduced forms if they are reused, and ``chain_size``
    their effective number if they are autocorrelated.
    """

    def __init__(
        self, plan: Plan, stages: int, offset: float, stored: int = 0, chain_size: float = 0
    ) -> None:
        self._plan, self._ceiling = plan, math.inf
        self._watched: list[np.ndarray] = []
        self.batches: list[Batch] = []
        self.accepted = self.tries = self.work = self.forms = self.abandoned = self.bytes = 0
        self.rejected = np.zeros(stages, np.int64)
        self._offset = offset
        self._by_form = np.zeros(stored)
        self._autocorrelation = max(1 / chain_size - 1 / stored, 0) if chain_size > 0 else 0.0
        self._shift: float | None = None
        self._sum = self._draw_squares = self._form_squares = self._largest = 0.0

    def add(self, batch: Batch) -> None:
        """Take in a batch."""
        self.tries += int(batch.tries)
        self.work += int(batch.work)
        self.forms += int(batch.forms)
        self.abandoned += int(batch.abandoned)
        self.rejected += batch.rejected
        if not len(batch.form):
            return
        self.batches.append(batch)
        self.accepted += len(batch.form)
        self.bytes += batch.B.nbytes + batch.impact.nbytes
        if self._shift is None:
            self._shift = float(batch.log_weight.max())
        weights = np.exp(batch.log_weight - self._shift)
        forms, members = np.unique(batch.form, return_inverse=True)
        totals = np.bincount(members, weights)
        if len(self._by_form):
            self._form_squares += 2 * totals @ self._by_form[forms]
            self._by_form[forms] += totals
        self._sum += weights.sum()
        self._largest = max(self._largest, float(weights.max()))
        self._draw_squares += float(weights @ weights)
        self._form_squares += float(totals @ totals)

    def _discount(self, size: float) -> float:
        """Lower an effective size for the autocorrelation of stored reduced forms."""
        return size / (1 + size * self._autocorrelation)

    @property
    def effective_size(self) -> float:
        """Kish's size of the weighted pool, which is above the worth of any selection from it."""
        return self._discount(self._sum**2 / self._form_squares) if self.accepted else 0.0

    @property
    def weight_size(self) -> float:
        """The worth of the pool if every draw had a reduced form of its own."""
        return self._sum**2 / self._draw_squares if self.accepted else 0.0

    def truncate(self) -> None:
        """Cap the weights at their mean times the root of their number, as in Ionides (2008).

        For a run that cannot dilute its largest weights, this small bias beats their variance.
        """
        assert self._shift is not None
        self._ceiling = self._shift + math.log(self._sum / math.sqrt(self.accepted))

    def growth(self, draws: int, by_form: bool) -> float:
        """Project the factor by which the pool must grow to be worth ``draws``.

        The largest weight is not taken to recur, or one rare draw would make that far too large.
        """
        worth = self.effective_size if by_form else self.weight_size
        rest = self._sum - self._largest
        if self.accepted < _FEW or rest <= 0:
            return draws / worth
        squares = self._sum**2 / worth - self._largest**2
        linear = draws * squares / rest**2
        return min(linear + math.sqrt(draws) * self._largest / rest, draws / worth)

    def column(self, name: str) -> np.ndarray:
        """Join a per-draw field of all batches."""
        return np.concatenate([getattr(batch, name) for batch in self.batches])

    def _responses(self) -> np.ndarray:
        lags, named = self._plan.design.lags, len(self._plan.shocks)
        for batch in self.batches[len(self._watched) :]:
            paths = watched_responses(batch.B, batch.impact, lags, named)
            self._watched.append(paths.reshape(len(paths), -1))
        return np.concatenate(self._watched)

    def resample(self, chains: int, length: int) -> Selection:
        """Resample a posterior of a given shape.

        Resampling repeats some draws, and others share a reduced form. We keep those next to each
        other, so that ``az.ess`` counts them as dependent.
        """
        form, log_weight = self.column("form"), np.minimum(self.column("log_weight"), self._ceiling)
        order = np.argsort(form, kind="stable")
        weights = np.exp(log_weight[order] - log_weight.max())
        picks = order[systematic(weights, chains * length, self._offset)]
        size = kish_size(np.unique(form[picks], return_counts=True)[1].astype(float))
        if size < len(picks):
            size = min(
                size,
                clustered_sizes(clipped(self._responses()[picks]), form[picks], _CAUTION).min(),
            )
        return Selection(picks, self._discount(size), chains)

    def select(self, draws: int) -> Selection:
        """Resample as few draws as are worth ``draws``, or else twice as many."""
        if self.accepted < draws:  # repeating draws would only hide that they are too few
            chains = CHAINS if self.accepted >= _SHORTEST_CHAIN * CHAINS else 1
            return self.resample(chains, self.accepted // chains)
        chains = CHAINS if draws >= _SHORTEST_CHAIN * CHAINS else 1
        least, equal = math.ceil(draws / chains), np.ptp(self.column("log_weight")) == 0
        for factor in _OVERSAMPLING:
            length = math.ceil(factor * least)
            if equal:
                length = max(min(length, self.accepted // chains), least)
            selection = self.resample(chains, length)
            if selection.effective_size >= draws:
                break
        return selection

    def gather(self, name: str, picks: np.ndarray, cores: int | None) -> np.ndarray:
        """Copy the picked draws of B or the impact matrix, without joining the batches first."""
        pieces = [getattr(batch, name) for batch in self.batches]
        starts = np.cumsum([0, *map(len, pieces)])
        owner = np.searchsorted(starts, picks, side="right") - 1
        out = np.empty((len(picks), *pieces[0].shape[1:]))

        def copy(rows: slice) -> None:
            for b in np.unique(owner[rows]):
                mine = rows.start + np.flatnonzero(owner[rows] == b)
                if mine[-1] - mine[0] < len(mine):  # adjacent, so "clip" copies without a buffer
                    run = out[mine[0] : mine[-1] + 1]
                    pieces[b].take(picks[mine] - starts[b], axis=0, out=run, mode="clip")
                else:
                    out[mine] = pieces[b][picks[mine] - starts[b]]

        over_chunks(copy, len(picks), out[0].nbytes, cores)
        return out
