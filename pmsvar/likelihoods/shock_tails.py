"""Independent Student-t shocks: normal ones, times an inverse-gamma factor for each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pmsvar.core.design import SHOCK_DF, Design
from pmsvar.core.labels import SHOCK
from pmsvar.likelihoods.base import Graph, Part, State, require_one_for_each
from pmsvar.likelihoods.fat_tails import (
    StudentT,
    default_df,
    discounted,
    draw_mixing,
    jumped,
    require_variance,
)

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

_MIXING = "shock_mixing"


@dataclass(frozen=True, eq=False)
class ShockTails(Part):
    """Its value is the degrees of freedom. Known ones are drawn too, as the order may change."""

    name, dims, defaults = SHOCK_DF, (SHOCK,), (f"{SHOCK_DF}_above_two",)
    by_shock, mixes, conjugate, frees_level = True, True, False, True

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        errors = arguments["errors"]
        return cls(errors.df) if isinstance(errors, StudentT) and errors.by_shock else None

    @property
    def estimated(self) -> bool:  # noqa: D102
        return True

    def check(self, starts: Mapping[str, Any], design: Design) -> None:  # noqa: D102
        if starts[self.name] is not None:
            require_one_for_each(starts[self.name], "df", design.n)
            require_variance(starts[self.name])

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        df = default_df(SHOCK_DF, graph.dims(SHOCK_DF)) if self.value is None else self.value
        graph.shock_df = graph.expose(SHOCK_DF, df)

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        return "Errors", "independent Student-t shocks"

    def unsettled_rows(self, data: "CompletedData") -> bool:  # noqa: D102
        return True

    def shock_scale(self, data: "CompletedData", state: State) -> np.ndarray | float:  # noqa: D102
        return state.get(_MIXING, 1.0)

    def refresh(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:  # noqa: D102
        scale = data.scale(state, auxiliary=True)[..., None] * data.shock_scale(state)
        squares = (data.impulses(state) / scale) ** 2
        return {_MIXING: draw_mixing(rng, state[SHOCK_DF][:, None], squares.shape, 1, squares)}

    def jump(  # noqa: D102
        self, state: State, dates: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, np.ndarray]:
        df, chains = state[SHOCK_DF], np.arange(len(dates))
        shocks = rng.integers(df.shape[1], size=len(dates))
        mixing, ratio = jumped(state[_MIXING], (chains, dates, shocks), df[chains, shocks], 1, rng)
        return {_MIXING: mixing}, ratio

    def discounting(self, state: State, dates: np.ndarray) -> State:  # noqa: D102
        return {_MIXING: discounted(state[_MIXING], dates)}
