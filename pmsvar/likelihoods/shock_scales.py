"""A scale for each date and shock that follows from parameters: regimes, or the user's own."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import listed
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import REGIME, SCALE, SHOCK_SCALE, Design
from pmsvar.core.labels import SHOCK, TIME
from pmsvar.likelihoods.base import Constants, Graph, Part, State

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

_SCALES, _LATER = "regime_scale", "later_regime"
# The standard deviation of a log scale by default. It has 95% of the scales between 1/7 and 7.
_SPREAD = 1.0


@dataclass(frozen=True, eq=False)
class Regimes:
    """Scales of the structural shocks that are constant between known dates.

    The first regime's scales are 1, so ``Sigma`` and ``impact`` refer to it. The data identify the
    shocks whose variances change by different ratios. A fit holds ``impact`` and ``shock_scale``,
    and `identify` names the shocks.

    Parameters
    ----------
    breaks : date or list of dates
        The first date of each regime after the first. A regime needs more dates than the VAR has
        variables.
    scales : array or PyMC variable, optional
        The scales in the later regimes, of the shape (breaks, shocks). By default each has the
        prior LogNormal(0, 1), and the fit holds them as ``regime_scale``.

    References
    ----------
    Rigobon (2003); Lanne and Lütkepohl (2008).

    Examples
    --------
    >>> Regimes(["1979Q3", "1984Q1"])
    Regimes(breaks=('1979Q3', '1984Q1'), scales=None)
    """

    breaks: Any
    scales: Any = None

    def __post_init__(self) -> None:
        if self.breaks is None or not listed(self.breaks):
            raise ValueError("Regimes needs the first date of at least one later regime.")
        object.__setattr__(self, "breaks", tuple(listed(self.breaks)))


def _require_positive(scale: np.ndarray, name: str) -> None:
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(f"{name} must be positive and finite everywhere; 1 is normal times.")


@dataclass(frozen=True, eq=False)
class ShockScale(Part):
    """Its value is the user's scale. Even a known one is drawn, as the shocks' order may change."""

    name, dims, by_shock, conjugate = SHOCK_SCALE, (TIME, SHOCK), True, False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        scale = arguments["volatility"]
        if isinstance(scale, pd.DataFrame):
            return cls(_by_date(scale, design))
        if is_symbolic(scale):
            return cls(scale) if scale.ndim == 2 else None
        return cls(np.asarray(scale, float)) if np.ndim(scale) == 2 else None

    @classmethod
    def is_in(cls, design: Design) -> bool:  # noqa: D102
        return super().is_in(design) and not design.stochastic and REGIME not in design.known

    @property
    def estimated(self) -> bool:  # noqa: D102
        return True

    @property
    def frees_level(self) -> bool:  # type: ignore[override]  # noqa: D102
        return is_symbolic(self.value)

    def check(self, starts: Mapping[str, Any], design: Design) -> None:  # noqa: D102
        if (shape := starts[self.name].shape) != design.Y.shape:
            raise ValueError(
                f"volatility has the shape {shape}, but a scale for each shock needs "
                f"{design.Y.shape}: a row for each date from {design.calendar.span()}, which "
                "leaves out the first lags, and a column for each shock. For one scale of all "
                "errors, give a vector."
            )
        _require_positive(starts[self.name], "volatility")

    def before_estimating(
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        """Let a prior allow for the geometric mean of the scales, as far as they are known."""
        known = np.where(varies(), 1.0, start) if is_symbolic(self.value) else start
        typical = np.exp(np.log(known).mean(axis=1))
        latent = tuple(k for k in rough.latent if k != SHOCK_SCALE or np.ptp(known, axis=1).any())
        latent = rough.latent if is_symbolic(self.value) else latent
        return dataclasses.replace(
            rough, known={**rough.known, SCALE: typical}, latent=latent
        ), typical

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        graph.shock_scale = graph.expose(SHOCK_SCALE, self.value)

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        return "Volatility", "the model's own scale for each date and shock"

    def unsettled_rows(self, data: "CompletedData") -> bool:  # noqa: D102
        return True

    def shock_scale(self, data: "CompletedData", state: State) -> np.ndarray:  # noqa: D102
        past = state[SHOCK_SCALE]
        return past if data.future is None else np.hstack([past, data.future.following(past)])


@dataclass(frozen=True, eq=False)
class RegimeScale(ShockScale):
    """Its value is the user's scales of the later regimes, and ``regimes`` numbers the dates."""

    regimes: Any = None

    frees_level, defaults = True, (_SCALES,)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        if not isinstance(given := arguments["volatility"], Regimes):
            return None
        dates = np.arange(len(design.Y))
        return cls(given.scales, np.searchsorted(_starts(given, design), dates, side="right"))

    @classmethod
    def is_in(cls, design: Design) -> bool:  # noqa: D102
        return REGIME in design.known and SHOCK_SCALE in design.latent

    @property
    def known(self) -> dict[str, np.ndarray]:  # noqa: D102
        return {REGIME: self.regimes}

    @property
    def given(self) -> dict[str, Any]:  # noqa: D102
        return {_SCALES: self.value}

    def check(self, starts: Mapping[str, Any], design: Design) -> None:  # noqa: D102
        if starts.get(_SCALES) is None:
            return
        scales, shape = np.asarray(starts[_SCALES], float), (int(self.regimes[-1]), design.n)
        if scales.shape != shape and not (shape[0] == 1 and scales.shape == shape[1:]):
            raise ValueError(
                f"The scales of Regimes have the shape {scales.shape}, but need {shape}: a row for "
                "each break, since the first regime's are 1, and a column for each shock."
            )
        _require_positive(scales, "The scales of Regimes")

    def before_estimating(  # noqa: D102
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        return rough, guess

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        import pymc as pm
        import pytensor.tensor as pt

        scales, n = self.value, graph.design.n
        if scales is None:
            scales = pm.LogNormal(_SCALES, 0, _SPREAD, dims=graph.prefixed(_LATER, SHOCK))
        scales = pt.concatenate([np.ones((1, n)), pt.as_tensor(scales).reshape((-1, n))])
        graph.shock_scale = graph.expose(SHOCK_SCALE, scales[self.regimes])

    def constants(self, design: Design) -> Constants:  # noqa: D102
        return {REGIME: ((TIME,), design.known[REGIME].copy())}

    def coordinates(self, design: Design) -> dict[str, Any]:  # noqa: D102
        rows = np.flatnonzero(np.diff(design.known[REGIME])) + 1
        return {_LATER: [design.calendar.label(row) for row in rows.tolist()]}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:  # noqa: D102
        if REGIME not in constants or SHOCK_SCALE not in design.latent:
            return design
        return dataclasses.replace(design, known={**design.known, REGIME: constants[REGIME]})

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        breaks = ", ".join(self.coordinates(design)[_LATER])
        return "Volatility", f"a scale for each shock, with new regimes from {breaks}"


def _starts(regimes: Regimes, design: Design) -> list[int]:
    """Find the first row of each later regime."""
    calendar, size = design.calendar, len(design.Y)
    rows = [calendar.row(date) for date in regimes.breaks]
    for date, row in zip(regimes.breaks, rows, strict=True):
        if not 0 < row < size:
            raise ValueError(
                f"The break {date} does not lie inside the sample, which is {calendar.span()} "
                "after the first lags. Each break is the first date of a later regime: choose "
                "one after the sample's first date, or drop it."
            )
    if rows != sorted(set(rows)):
        raise ValueError(
            f"The breaks {regimes.breaks} repeat or go back. List each once, in order."
        )
    observed = ~np.isnan(design.Y).all(axis=1)
    for first, stop in zip([0, *rows], [*rows, size], strict=True):
        if (count := int(observed[first:stop].sum())) <= design.n:
            raise ValueError(
                f"The regime from {calendar.label(first)} to {calendar.label(stop - 1)} is too "
                f"short to estimate: it has data at {count} dates, and {design.n} variables need "
                f"at least {design.n + 1}. Move or drop a break. For a brief episode, give a scale "
                "by date, as in volatility={date: 10}, or use sv.ShockVolatility()."
            )
    return rows


def _by_date(frame: pd.DataFrame, design: Design) -> np.ndarray:
    """Match a table of scales to the sample's dates."""
    rows = np.array([design.calendar.row(date) for date in frame.index])
    inside = (rows >= 0) & (rows < len(design.Y))
    if not np.array_equal(np.sort(rows[inside]), np.arange(len(design.Y))):
        raise ValueError(
            f"A DataFrame of scales needs one row for each date from {design.calendar.span()}, "
            "with the dates as its index."
        )
    return frame.to_numpy(float)[inside][np.argsort(rows[inside])]
