"""A prior on the variables' long-run means in place of one on the constant (Villani 2009).

With the means mu, the constant is (I - A_1 - ... - A_p) mu. The PyMC graph says just that. For the
closed form it is one more dummy observation, at which all variables rest at mu and whose error is
tiny. So the prior stays conjugate given mu, and mu moves with B and Sigma integrated out.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number, position, quoted
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import CONSTANT, Design
from pmsvar.gibbs.recipe import STEADY_STATE
from pmsvar.modeling.priors.families import NormalInverseWishart, Prior, is_proper

OTHERS = "steady_state_others"

TIGHT = 1e-6
"""That error, in residual standard deviations. A smaller one would begin to cost digits."""


@dataclass(eq=False)
class SteadyState:
    """``given`` has a number or a PyMC variable for some of the variables, or one vector for all.

    ``start`` holds the means' starting values, and ``mean`` the vector once it is in the model.
    """

    given: dict[str, Any]
    columns: list[int]
    others: list[int]
    start: np.ndarray
    mean: Any = None

    @classmethod
    def from_argument(
        cls, value: Any, design: Design, prior: Prior, own: Mapping[str, Any]
    ) -> Self:
        """Check ``steady_state`` against the rest of the model."""
        _require_room(design, prior, own)
        if is_symbolic(value):
            return cls({STEADY_STATE: value}, list(range(design.n)), [], np.zeros(design.n))
        if not isinstance(value, Mapping | pd.Series):
            raise TypeError(
                "steady_state must be a dict from variables to numbers or PyMC variables, as in "
                f"{{'inflation': pm.Normal('target', 2, 0.25)}}, or one PyMC vector; got {value!r}."
            )
        given, columns = {}, []
        for name, entry in value.items():
            columns.append(position(str(name), design.variables, "variable in steady_state"))
            key = f"The steady state of {name!r}"
            given[key] = entry if is_symbolic(entry) else number(entry, key)
        if len(set(columns)) < len(columns):
            raise ValueError(
                f"steady_state names a variable twice in {quoted(value.keys())}. Drop one."
            )
        others = [i for i in range(design.n) if i not in columns]
        return cls(given, columns, others, default_prior(design)[0])

    @property
    def variables(self) -> dict[str, Any]:
        """The PyMC variables that it consists of."""
        theirs = {name: each for name, each in self.given.items() if is_symbolic(each)}
        return {STEADY_STATE: self.mean} if self.mean is not None and self.others else theirs

    def started(self, values: Mapping[str, Any], design: Design) -> Self:
        """Check the starting values of those, and take them in."""
        found = [np.asarray(values.get(name, each), float) for name, each in self.given.items()]
        for name, value in zip(self.given, found, strict=True):
            if name == STEADY_STATE and value.shape != (design.n,):
                raise ValueError(
                    f"steady_state has the shape {value.shape}. Give a vector for "
                    f"{quoted(design.variables)}, or a dict by name."
                )
            if name != STEADY_STATE and value.ndim:
                raise ValueError(f"{name} must be one scalar. Index a vector, as in means[0].")
        start = self.start.copy()
        start[self.columns] = np.ravel(found)
        return dataclasses.replace(self, start=start)


def _require_room(design: Design, prior: Prior, own: Mapping[str, Any]) -> None:
    at = design.n * design.lags
    if design.regressors[at : at + 1] != (CONSTANT,) or (design.X[:, at] != 1).any():
        raise ValueError("steady_state sets the constant, so it needs constant=True.")
    if "B" in own:
        raise ValueError(
            "steady_state sets the constant, and so do your own coefficients or A_plus. Leave one "
            "out, or write the constant as (I - the sum of the lag matrices) @ means."
        )
    if not is_proper(prior):
        raise ValueError(
            f"steady_state needs a proper prior for the lags, and {prior!r} is not one. Use "
            "prior=sv.Minnesota(own_lag_mean=...), with means below 1."
        )
    for name in ("sum_of_coefficients", "initial_observation"):
        if getattr(prior, name, None) is not None:
            raise ValueError(
                f"{name} pulls the model towards unit roots, under which there is no steady "
                "state. Drop it, or drop steady_state."
            )


def require_silent_on_constant(prior: Prior, design: Design) -> None:
    """Refuse a prior, with numbers as its arguments, that has a row for the constant."""
    for name in ("mean", "covariance") if isinstance(prior, NormalInverseWishart) else ():
        if np.shape(getattr(prior, name))[:1] == (len(design.regressors),):
            raise ValueError(
                f"steady_state takes the place of the prior on the constant. Leave {CONSTANT!r} "
                f"out of the prior's {name}."
            )


def default_prior(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Give a centre and a standard deviation for each mean: about those of its series.

    The centre is the series's level where any exog is zero, and the way there widens the prior.
    """
    outside, found = design.X[:, design.n * design.lags :], []
    for series in design.ordinary_values[design.lags :].T:
        seen = ~np.isnan(series)
        mean, others = series[seen].mean(), outside[seen, 1:]
        slopes = np.linalg.lstsq(others - others.mean(axis=0), series[seen] - mean)[0]
        shift = others.mean(axis=0) @ slopes
        found.append((mean - shift, np.hypot(series[seen].std(), shift)))
    centre, spread = np.transpose(found)
    return centre, spread


def without_constant(design: Design) -> Design:
    """Give the regressors whose coefficients the prior still speaks of."""
    at = design.n * design.lags
    regressors = design.regressors[:at] + design.regressors[at + 1 :]
    return dataclasses.replace(design, X=np.delete(design.X, at, axis=1), regressors=regressors)


def tied_rows(rows: Any, mean: Any, design: Design, error: float, xp: ModuleType = np) -> Any:
    """Add the constant to the dummy observations of the other regressors, and tie it in a last one.

    A row of zeros keeps any triangle at the top triangular.
    """
    at, size = design.n * design.lags, len(design.regressors) + design.n
    rows, unit = rows @ np.delete(np.eye(size), at, axis=0), np.eye(size)[at]
    exog = np.zeros((design.n, len(design.regressors) - at))
    places = np.hstack([np.tile(np.eye(design.n), design.lags), exog, np.eye(design.n)])
    rest = (mean @ places + unit) / error
    return xp.concatenate([rows[:at], np.zeros((1, size)), rows[at:], rest[None]])


def with_constant(others: Any, mean: Any, design: Design) -> Any:
    """Give B from its other rows and the means, in NumPy or PyTensor and with any leading axes."""
    at, m = design.n * design.lags, len(design.regressors)
    row = mean[..., None, :]
    constant = row - row @ np.tile(np.eye(design.n), design.lags) @ others[..., :at, :]
    return np.delete(np.eye(m), at, axis=1) @ others + np.eye(m)[:, [at]] * constant
