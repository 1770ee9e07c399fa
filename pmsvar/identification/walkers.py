"""Many Markov chains on the structural posterior, moved in step as arrays.

Without restrictions, (B, Sigma, Q) is a function of independent normal and chi-square variables.
Each move turns one block of them part of the way towards a fresh draw, along the ellipse of
elliptical slice sampling. That leaves their distribution as it is, so a move is accepted exactly
if the restrictions still hold. The importance weights and stability are costly, and judge a whole
sweep of moves at once; a sweep's order is random, which makes it reversible.
"""

import itertools
from collections import ChainMap
from collections.abc import Mapping

import numpy as np

from pmsvar.identification.batches import Options, log_weights
from pmsvar.identification.execution import check_interrupt
from pmsvar.identification.layout import Layout
from pmsvar.identification.shortfall import Shortfall
from pmsvar.identification.strides import ShapedStride, Stride, turn, turn_lengths
from pmsvar.kernels.conjugate import Conjugate
from pmsvar.kernels.dynamics import is_stable
from pmsvar.kernels.rotations import orthonormal_rows, solve_lower
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure
from pmsvar.tables.design import MISSING
from pmsvar.tables.holes import Completion

Arrays = dict[str, np.ndarray]
Block = tuple[str, int, int]

_ROUNDS = 3
# Any unbiased estimate of 1/ω leaves the chains exact, so a rough one will do.
_OMEGA_ERROR = 0.25


def _closed_form(posterior: Conjugate) -> Arrays:
    scale_chol = np.linalg.cholesky(posterior.scale)
    return {
        "mean": posterior.mean,
        "root": posterior.root,
        "row_factor": posterior.row_factor,
        "scale_chol": scale_chol,
    }


class Walkers:
    """A population, whose ``state`` has a leading axis of walkers.

    ``forms`` are their reduced forms, with the Cholesky factor as the impact. They came from
    ``source``: a closed form, one that needs completed data, or a store. Moves keep each walker's
    shortfall within ``limit``, and its weight counts to the power ``temperature``.
    """

    def __init__(
        self,
        plan: Plan,
        options: Options,
        source: Conjugate | Completion | Structure,
        forms: Structure,
        rng: np.random.Generator,
        future: np.ndarray | None = None,
    ) -> None:
        self.plan, self.options, self.source, self.rng = plan, options, source, rng
        self.layout, self.size = Layout(plan), len(forms)
        self.limit, self.temperature, self.tries = np.inf, 0.0, 0
        self.stable = options.stable or plan.long_run
        n, self._named = plan.design.n, len(plan.shocks)
        self.state: Arrays = {"B": forms.B, "chol": forms.impact, **forms.latent}
        self.state["normals"] = rng.standard_normal((self.size, n, n))
        self.state["log_weight"] = np.zeros(self.size)
        self.state["future"] = np.empty((self.size, 0))
        if plan.instrument is not None:
            dates = len(plan.instrument.projection.rows)
            self.state["bootstrap"] = np.sqrt(rng.chisquare(2, (self.size, dates)))
        self._shared: Arrays = {}
        if isinstance(source, Conjugate):
            self._shared, self._df = _closed_form(source), source.df
        elif isinstance(source, Completion):
            self.foresee(self.state["future"] if future is None else future)

        self._depth, self._damping = n, 1.0
        self.state |= self._derive({"chol": forms.impact})
        self.shortfall = Shortfall(self.layout.split, self.structure(), self._named)
        self.state["score"] = self.shortfall(self.structure(), np.inf)
        self._tracks_B = self.shortfall.needs_B or self.stable or self.layout.fixed > 0
        self._tracks_B |= not isinstance(source, Conjugate)
        if not (self.shortfall.needs_unnamed or self.layout.fixed or plan.ordering):
            self._depth = self._named
            self.state |= self._derive({})
        self._choose_blocks()

    def _choose_blocks(self) -> None:
        blocks: list[Block] = [("stored" if isinstance(self.source, Structure) else "Sigma", 0, 0)]
        if self._tracks_B and not isinstance(self.source, Structure):
            blocks += self._split_coefficients()
        blocks += [("bootstrap", 0, 0)] * ("bootstrap" in self.state)
        if isinstance(self.source, Completion) and MISSING in self.state:
            blocks.append(("missing", 0, 0))
        if self.plan.ordering is None:
            signed = {vars(each)["shock"] for each in self.plan.inequalities if each.fixes_sign}
            columns = range(int(self.layout.edges[0]), self._named)
            blocks += [("column", j, 0) for j in columns]
            blocks += [("flip", j, 0) for j in columns if self.layout.order[j] not in signed]
            blocks += [("mirror", j, 0) for j in columns] * self.layout.may_split
            blocks += [("unnamed", self._named, self._depth)] * (self._depth > self._named)
            for run in self.layout.turnable(self._named):
                blocks += [("pair", *pair) for pair in itertools.combinations(run, 2)]
        n = self.plan.design.n
        self._strides = {b: ShapedStride(n) if b[0] == "column" else Stride() for b in blocks}

    def _split_coefficients(self) -> list[Block]:
        """Rotate the normals behind B so that what restrictions read has blocks of its own.

        Those are the sum of the lags, the residuals at restricted dates and the first lags. The
        rest then moves freely. The split only affects speed.
        """
        design, m = self.plan.design, len(self.plan.design.regressors)
        sums = np.tile(np.eye(design.n), design.lags) @ np.eye(design.n * design.lags, m)
        first_lags = np.eye(design.n * min(self.shortfall.short_reach, design.lags), m)
        groups = [
            sums[: design.n * self.plan.long_run],
            design.interpolated.X[self.shortfall.dates],
            first_lags,
        ]
        factor = np.reshape(ChainMap(self._shared, self.state)["row_factor"], (-1, m, m))
        self._basis = np.linalg.qr((np.vstack(groups) @ factor.mean(axis=0)).T, mode="complete")[0]
        edges = np.unique(np.minimum(np.cumsum([0, *map(len, groups), m]), m))
        return [("B", int(first), int(last)) for first, last in itertools.pairwise(edges)]

    def structure(
        self, changes: Mapping[str, np.ndarray] | None = None, impact: str = "impact"
    ) -> Structure:
        """View the walkers, or a proposal. Unnamed shocks that nothing reads are left out."""
        state = ChainMap(dict(changes or {}), self.state)
        latent = {name: state[name] for name in self.plan.design.latent}
        return Structure(self.plan.design, state["B"], state[impact], latent)

    def draws(self) -> Structure:
        """Give the walkers whole, with a fresh draw of whatever the moves leave out."""
        changes = {}
        if not self._tracks_B:
            noise = self.rng.standard_normal(self.state["B"].shape) @ self.state["chol"].mT
            changes["B"] = self._shared["mean"] + self._shared["row_factor"] @ noise
        normals, depth = self.state["normals"].copy(), self._depth
        normals[:, depth:] = self.rng.standard_normal(normals[:, depth:].shape)
        whole = self._derive({"normals": normals}, len(self.layout.order))
        return self.structure(changes | whole)

    def _derive(self, changes: Arrays, depth: int | None = None) -> Arrays:
        """Add to some changed arrays those that follow from them."""
        found, depth = dict(changes), depth or self._depth
        state, plan = ChainMap(found, self.state), self.plan
        if plan.ordering is not None:
            return found | {"impact": plan.ordering.impact(state["chol"] @ state["chol"].mT)}
        if "constraints" not in state or (self.layout.fixed and set(changes) - {"normals"}):
            forms, pinned = self.structure(changes, "chol"), None
            if plan.instrument is not None:
                pinned = plan.instrument.column(forms, state["bootstrap"] ** 2)
            found["constraints"] = self.layout.constraints(forms, pinned)
        if "rows" not in state or not changes or {"normals", "constraints"} & set(found):
            normals = np.ascontiguousarray(state["normals"][:, :depth])
            found["rows"] = orthonormal_rows(normals, state["constraints"], self.layout.edges)
        if {"rows", "chol"} & set(found):
            found["impact"] = state["chol"] @ state["rows"][:, self.layout.place[:depth]].mT
        return found

    def _propose(self, block: Block) -> Arrays:
        (kind, j, k), stride = block, self._strides[block]
        state = ChainMap(self._shared, self.state)
        rng, angle = self.rng, stride.angles(self.rng, self.size)
        if kind == "B":
            basis = self._basis[:, j:k]
            now = basis.T @ state["root"] @ (state["B"] - state["mean"])
            step = turn(now, angle, rng.standard_normal(now.shape) @ state["chol"].mT) - now
            return {"B": state["row_factor"] @ basis @ step + state["B"]}
        if kind == "Sigma":
            return self._propose_covariance(angle)
        if kind == "bootstrap":
            return {"bootstrap": turn_lengths(rng, state["bootstrap"], 2, angle)}
        if isinstance(self.source, Structure) and kind == "stored":
            other = self.source[index := rng.integers(len(self.source), size=self.size)]
            return {"form": index, "B": other.B, "chol": other.impact, **other.latent}
        if isinstance(self.source, Completion) and kind == "missing":
            given = state["B"], state["chol"], state["future"]
            return {MISSING: self.source.draw_missing(rng, *given, (state[MISSING], angle))}
        normals = state["normals"].copy()
        if isinstance(stride, ShapedStride):
            normals[:, j] = stride.turn(rng, normals[:, j])
        elif kind == "unnamed":
            normals[:, j:k] = turn(
                normals[:, j:k], angle, rng.standard_normal(normals[:, j:k].shape)
            )
        elif kind == "flip":
            normals[:, j] *= rng.choice([-1.0, 1.0], (self.size, 1))
        elif kind == "mirror":
            # Shares, contributions and ratios do not see the sign of a response, so they split the
            # set into mirror images. This turns one variable's impact, or all but that, around.
            axis = state["chol"][
                np.arange(self.size), rng.integers(len(normals[0]), size=self.size)
            ]
            overlap = (axis * normals[:, j]).sum(axis=1) / (axis**2).sum(axis=1)
            normals[:, j] -= 2 * overlap[:, None] * axis
            normals[:, j] *= rng.choice([-1.0, 1.0], (self.size, 1))
        else:  # rotate two shocks into each other, and leave all others as they are
            plane, fixed = state["rows"][:, [j, k]], self.layout.fixed
            free = normals[:, fixed if j >= fixed else 0 :]
            cosine, sine = np.cos(angle) - 1, np.sin(angle) * rng.choice([-1.0, 1.0], self.size)
            change = np.stack([cosine, sine, -sine, cosine], axis=1).reshape(-1, 2, 2)
            free += free @ plane.mT @ change @ plane
        return {"normals": normals}

    def _propose_covariance(self, angle: np.ndarray) -> Arrays:
        """Move Sigma's Bartlett factor, and keep the normals behind B."""
        state = ChainMap(self._shared, self.state)
        chol, diagonal = state["chol"], np.arange(self.plan.design.n)
        scale = np.ascontiguousarray(np.broadcast_to(state["scale_chol"], chol.shape))
        inverse = solve_lower(chol, np.tile(np.eye(len(diagonal)), (self.size, 1, 1)))
        bartlett = inverse @ scale
        df = self._df - len(diagonal) + 1 + diagonal
        lengths = turn_lengths(self.rng, bartlett[:, diagonal, diagonal], df, angle)
        bartlett = np.tril(turn(bartlett, angle, self.rng.standard_normal(bartlett.shape)))
        bartlett[:, diagonal, diagonal] = lengths
        changes = {"chol": solve_lower(bartlett, scale)}
        if self._tracks_B:
            stretch = (changes["chol"] @ inverse).mT
            changes["B"] = (state["B"] - state["mean"]) @ stretch + state["mean"]
        return changes

    def _take(self, changes: Arrays, accepted: np.ndarray) -> None:
        """Move the accepted walkers. Arrays in the state are replaced, never written to."""
        for name, values in changes.items():
            if values is not self.state[name]:
                values[~accepted] = self.state[name][~accepted]
                self.state[name] = values

    def _move(self, block: Block) -> np.ndarray:
        """Move one block, and tell which walkers it moved."""
        check_interrupt()
        changes = self._derive(self._propose(block))
        changes["score"] = self.shortfall(self.structure(changes), self.limit)
        self._take(changes, accepted := changes["score"] <= self.limit)
        self.tries += self.size
        if block[0] == "missing":
            self.foresee(self.state["future"])
        return accepted

    def _pick_blocks(self) -> list[Block]:
        """Order a sweep at random. Easy or costly blocks, and pairs, take part less often."""
        blocks = list(self._strides)
        pairs = min(self._named / max(sum(block[0] == "pair" for block in blocks), 1), 1)
        rarity = {"pair": pairs, "missing": 0.1, "mirror": 0.5}
        chances = [
            rarity.get(b[0], 1) * (0.15 if self._strides[b].easy and b[0] != "missing" else 1)
            for b in blocks
        ]
        rounds = self.rng.uniform(size=(_ROUNDS, len(blocks))) < np.divide(chances, max(chances))
        return [blocks[k] for k in self.rng.permutation(np.nonzero(rounds)[1])]

    def sweep(self, tune: bool) -> None:
        """Move every block a few times; with ``tune``, adapt the moves."""
        before = dict(self.state)
        for block in self._pick_blocks():
            moved = self._move(block)
            if tune:
                self._strides[block].tune(moved, self._damping)
        for (_, j, _), stride in self._strides.items():
            if tune and isinstance(stride, ShapedStride):
                stride.learn(self.state["rows"][:, j])
        accepted = np.ones(self.size, bool)
        if self.temperature:
            self.weigh()
            gain = self.temperature * (self.state["log_weight"] - before["log_weight"])
            accepted = gain > -self.rng.standard_exponential(self.size)
        if self.stable:
            accepted[accepted] = is_stable(self.state["B"][accepted], self.plan.design.lags)
        if not accepted.all():
            after, self.state = self.state, before
            self._take(after, accepted)
        # Shorter moves also help where whole sweeps fail.
        self._damping = min(1.0, 0.25 + 2 * accepted.mean())

    @property
    def settings(self) -> np.ndarray:
        """How the moves are tuned at present."""
        return np.concatenate([stride.settings for stride in self._strides.values()])

    def follow(self, settings: np.ndarray) -> None:
        """Take the tuning of another population."""
        edges = np.cumsum([len(stride.settings) for stride in self._strides.values()])
        for stride, own in zip(self._strides.values(), np.split(settings, edges[:-1]), strict=True):
            stride.follow(own)

    def weigh(self) -> None:
        """Give each walker its importance weight."""
        error = max(self.options.omega_error, _OMEGA_ERROR)
        self.state["log_weight"] = log_weights(
            self.plan, self.options, self.structure(), self.rng, error
        )

    def select(self, picks: np.ndarray) -> None:
        """Replace the population by copies of some of its members."""
        self.state = {name: values[picks] for name, values in self.state.items()}
        self.size = len(picks)

    def foresee(self, future: np.ndarray) -> None:
        """Aim each walker at the posterior given its missing values and its own future."""
        assert isinstance(self.source, Completion)
        posterior = self.source.posterior(self.state.get(MISSING, future[:, :0]), future)
        self.state |= _closed_form(posterior) | {"future": future}
        self._df = posterior.df

    def adopt(self, impact: np.ndarray) -> None:
        """Start from given impact matrices, with normals drawn given the rotations.

        A proxy's column is not recovered, since the bootstrap behind it is not kept.
        """
        if self.plan.ordering is None:
            wanted = np.linalg.solve(self.state["chol"], impact).mT[:, self.layout.order]
            normals, edges = self.state["normals"].copy(), self.layout.edges
            for j in range(int(edges[0]), self._depth):
                barred = np.hstack(
                    [wanted[:, :j], self.state["constraints"][:, edges[j] : edges[j + 1]]]
                )
                basis = np.linalg.qr(barred.mT)[0]
                free = normals[:, j] - (basis @ (basis.mT @ normals[:, j, :, None]))[..., 0]
                normals[:, j] += np.linalg.norm(free, axis=1, keepdims=True) * wanted[:, j] - free
            self.state |= self._derive({"normals": normals})
        self.state["score"] = self.shortfall(self.structure(), np.inf)
