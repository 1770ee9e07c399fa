"""Stochastic volatility: log variances that follow an AR(1), for all errors or for each shock."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import PROCESS, SCALE, SHOCK_SCALE, Design
from pmsvar.core.labels import SHOCK, TIME
from pmsvar.likelihoods.base import Graph, Part, State, require_one_for_each

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

# The default beta prior of the persistence has 90% between 0.66 and 0.98. The half-normal one of
# the step leaves room for constant variances, and for those of 2020.
_PERSISTENCE, _STEP = (9.0, 1.5), 0.5
_NEGLIGIBLE = 0.01  # a standard deviation of the log variance that no sample could notice


def _check_persistence(values: np.ndarray) -> None:
    if not (np.abs(values) < 1).all():
        raise ValueError(
            f"persistence must lie between -1 and 1, got {values}: otherwise the volatility is "
            "explosive, and has no level to which Sigma could refer. Use a number such as 0.98 "
            "for lasting changes, or a prior within those limits, such as pm.Beta."
        )


def _check_step(values: np.ndarray) -> None:
    if not ((values > 0) & np.isfinite(values)).all():
        raise ValueError(
            f"step must be positive and finite, got {values}. Use a number such as 0.2, or a prior "
            "such as pm.HalfNormal. For constant variances, leave out volatility."
        )


_CHECKS = {"persistence": _check_persistence, "step": _check_step}


@dataclass(frozen=True, eq=False)
class _Process:
    persistence: Any = None
    step: Any = None

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if (value := getattr(self, name)) is not None and not is_symbolic(value):
                if np.asarray(value).dtype.kind not in "iuf":
                    raise TypeError(f"{name} is a number, a PyMC variable or None; got {value!r}.")
                check(np.asarray(value, float))


@dataclass(frozen=True, eq=False)
class CommonVolatility(_Process):
    """One stochastic scale that multiplies the standard deviations of all errors.

    The log variance h = 2 log(scale) is a stationary process about zero,
    ``h[t] = persistence * h[t - 1] + step * e[t]``, with standard normal e. A fit holds the scale
    as ``error_scale``, and the parameters as ``error_persistence`` and ``error_step``.

    Parameters
    ----------
    persistence : float or PyMC variable, optional
        Between -1 and 1, where any prior is cut off. By default it has the prior Beta(9, 1.5).
    step : float or PyMC variable, optional
        The standard deviation of the log variance's innovations. By default it has the prior
        HalfNormal(0.5).

    References
    ----------
    Carriero, Clark and Marcellino (2016).

    Examples
    --------
    >>> CommonVolatility(persistence=0.95)
    CommonVolatility(persistence=0.95, step=None)
    """


@dataclass(frozen=True, eq=False)
class ShockVolatility(_Process):
    """A stochastic scale for each structural shock: u[t] = impact @ (scale[t] * shocks[t]).

    Each log variance follows the process of `CommonVolatility`, independently of the others. The
    impact matrix is full, so nothing depends on the order of the variables, and the data identify
    it up to the order and signs of the shocks. A fit holds ``impact``, ``shock_scale``,
    ``shock_persistence`` and ``shock_step``, and `identify` names the shocks.

    Parameters
    ----------
    persistence, step : float, list or PyMC variable, optional
        As in `CommonVolatility`: one value for all shocks, or one for each. By default each shock
        has its own, with the same prior.

    References
    ----------
    Chan, Koop and Yu (2024).

    Examples
    --------
    >>> ShockVolatility(step=0.2)
    ShockVolatility(persistence=None, step=0.2)
    """


@dataclass(frozen=True, eq=False)
class _Paths(Part):
    """Its value is the user's process. `gibbs.scales_block` draws the paths."""

    drawn, conjugate = True, False
    process: ClassVar[type[_Process]]

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:
        volatility = arguments["volatility"]
        return cls(volatility) if isinstance(volatility, cls.process) else None

    @classmethod
    def is_in(cls, design: Design) -> bool:
        return design.stochastic == cls.name

    @property
    def estimated(self) -> bool:
        return True

    @property
    def given(self) -> dict[str, Any]:
        return dict(zip(self.parameters, (self.value.persistence, self.value.step), strict=True))

    @property
    def frees_level(self) -> bool:  # type: ignore[override]
        given = self.given.values()
        if any(value is None or is_symbolic(value) for value in given):
            return True
        persistence, step = (np.asarray(value, float) for value in given)
        return bool(step.max() > _NEGLIGIBLE * np.sqrt(1 - persistence**2).min())

    def before_estimating(
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        """Let a prior ignore a volatility that is fixed to be all but constant."""
        latent = tuple(name for name in rough.latent if self.frees_level or name not in self.latent)
        return dataclasses.replace(rough, latent=latent), guess

    def check(self, starts: Mapping[str, Any], design: Design) -> None:
        for name, (argument, check) in zip(self.parameters, _CHECKS.items(), strict=True):
            if starts.get(name) is not None:
                require_one_for_each(starts[name], argument, design.n if self.by_shock else None)
                check(np.asarray(starts[name], float))

    def _add_paths(self, graph: Graph) -> Any:
        import pymc as pm

        defaults = (pm.Beta, _PERSISTENCE), (pm.HalfNormal, (_STEP,))
        parameters = [
            graph.expose(
                name, kind(name, *prior, dims=graph.dims(name)) if value is None else value
            )
            for (name, value), (kind, prior) in zip(self.given.items(), defaults, strict=True)
        ]
        return graph.add_paths(self.name, *parameters)

    def describe(self, design: Design) -> tuple[str, str]:
        whose = "a scale for each shock" if self.by_shock else "one scale for all errors"
        return "Volatility", f"stochastic, {whose}"

    def unsettled_rows(self, data: "CompletedData") -> bool:
        return True


@dataclass(frozen=True, eq=False)
class CommonPath(_Paths):
    """The part for `CommonVolatility`."""

    name, dims, process = SCALE, (TIME,), CommonVolatility
    parameters = dict.fromkeys(PROCESS[SCALE], ())

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        graph.scale = self._add_paths(graph)

    def scale(self, data: "CompletedData", state: State) -> np.ndarray | float:  # noqa: D102
        return state.get(SCALE, 1.0)


@dataclass(frozen=True, eq=False)
class ShockPaths(_Paths):
    """The part for `ShockVolatility`."""

    name, dims, process, by_shock = SHOCK_SCALE, (TIME, SHOCK), ShockVolatility, True
    parameters = dict.fromkeys(PROCESS[SHOCK_SCALE], (SHOCK,))

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        graph.shock_scale = self._add_paths(graph)

    def shock_scale(self, data: "CompletedData", state: State) -> np.ndarray:  # noqa: D102
        return state[SHOCK_SCALE]
