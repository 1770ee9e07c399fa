"""Results as plain arrays, checked against the data they carry."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.core.design import Design, lag_labels
from pmsvar.core.labels import (
    CHAIN,
    DRAW,
    FREQUENCY,
    LATENT,
    REGRESSOR,
    SERIES,
    SHOCK,
    TIME,
    is_reserved,
    label,
)
from pmsvar.core.structure import Structure
from pmsvar.dates.calendar import Calendar
from pmsvar.likelihoods.parts import PARAMETER_DIMS, PARTS
from pmsvar.results.alignment import aligned, is_aligned
from pmsvar.results.bridge import WHOLE_RESULT, InferenceData, groups_of
from pmsvar.results.rearranged import as_one_run
from pmsvar.results.staleness import CHECKED, CHECKSUM, require_current

RECORD_KEY = "pmsvar_restrictions"

# The groups that samplers read besides the posterior and the data. Others, such as stored
# responses, may come and go between two runs.
_READ_GROUPS = ("conjugate", "conjugate_prior", "gibbs", "identification")
_INCOMPLETE = "Select only along chain and draw before passing a result to pmsvar."


@dataclass(frozen=True, eq=False)
class Result:
    """A result's groups and its regression."""

    groups: dict[str, xr.Dataset]
    posterior: xr.Dataset
    design: Design

    @property
    def identified(self) -> bool:
        """Whether the posterior has an impact matrix."""
        return "impact" in self.posterior

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.posterior.sizes[CHAIN] * self.posterior.sizes[DRAW]

    @property
    def shocks(self) -> tuple[str, ...]:
        """The labels of all columns of the impact matrix."""
        return tuple(self.posterior[SHOCK].values.tolist())

    @property
    def named(self) -> tuple[str, ...]:
        """The shocks that the user named, which come first."""
        return tuple(name for name in self.shocks if not is_reserved(name))

    @property
    def content(self) -> list[Any]:
        """The data, calendar and draws that samplers read. A save and a load leave them alone."""
        design, posterior = self.design, self.posterior
        data = {field.name: getattr(design, field.name) for field in fields(design)}
        data["calendar"] = design.calendar.frequency, design.calendar.ordinals
        draws = {name: each.variable for name, each in posterior.data_vars.items()}
        records = {k: v for k, v in posterior.attrs.items() if k.startswith("pmsvar_")}
        shocks = self.shocks if self.identified else ()
        groups = [self.groups.get(name) for name in _READ_GROUPS]
        shape = posterior.sizes[CHAIN], posterior.sizes[DRAW]
        return [data, draws, records, shocks, groups, shape]

    def flat(self, name: str) -> np.ndarray:
        """Take a variable with chains and draws along one leading axis."""
        array = self.posterior[name].transpose(CHAIN, DRAW, *PARAMETER_DIMS.get(name, (...,)))
        return np.ascontiguousarray(array.values).reshape(self.size, *array.shape[2:])

    @property
    def finite(self) -> bool:
        """Whether all draws of B and Sigma are numbers."""
        return all(np.isfinite(self.flat(name)).all() for name in ("B", "Sigma"))

    def require_finite(self) -> None:
        """Refuse draws that are not."""
        if not self.finite:
            raise ValueError(
                "The fit has NaN or infinite draws. Select the draws that are complete."
            )

    def latent(self) -> dict[str, np.ndarray]:
        """Take the draws of what the likelihood has beyond B and Sigma."""
        return {name: self.flat(name) for name in self.design.latent}

    def label(self, values: np.ndarray, coords: Mapping[str, Any], name: str) -> xr.DataArray:
        """Undo `flat` for an array computed draw by draw."""
        sample = {dim: self.posterior[dim].values for dim in (CHAIN, DRAW)}
        shape = (len(sample[CHAIN]), len(sample[DRAW]), *values.shape[1:])
        return label(values.reshape(shape), {**sample, **coords}, name)


def read(idata: InferenceData) -> Result:
    """Open a reduced-form or identified result."""
    groups = groups_of(idata)
    needs = {"posterior": ("B", "Sigma"), "observed_data": ("y",), "constant_data": ("X", "lags")}
    for group, names in needs.items():
        for name in names:
            _require(groups, group, name)
    groups = as_one_run(groups, _READ_GROUPS)
    posterior = groups["posterior"]
    for dim in (DRAW, CHAIN):
        if dim not in posterior.dims:
            posterior = posterior.expand_dims(dim)
    result = Result(groups, posterior, _read_design(groups))
    for name in (*result.design.latent, *["impact"] * result.design.by_shock):
        _require(groups, "posterior", name)
    _require_whole(result)
    if result.design.by_shock and RECORD_KEY not in posterior.attrs and not is_aligned(posterior):
        # These draws come from pm.sample, or from several runs.
        posterior = aligned(posterior)
        result = Result(groups | {"posterior": posterior}, posterior, result.design)
    return result


def _require(groups: Mapping[str, xr.Dataset], group: str, name: str) -> None:
    if name in groups.get(group, ()):
        return
    if names := var_names(groups):
        raise ValueError(
            f"This result holds named VARs. Take one out with sv.select_var(fit, {names[0]!r})."
        )
    if group == "posterior" and "constant_data" in groups and group in groups:
        raise ValueError(
            f"This result has no posterior.{name}. Pass the whole result of sampling a model made "
            f"by sv.var_model, and keep {name!r} in any var_names."
        )
    raise ValueError(
        f"This result has no {group}.{name}, as a model made by sv.var_model gives. {WHOLE_RESULT}"
    )


def var_names(groups: Mapping[str, xr.Dataset]) -> list[str]:
    """List the named VARs in a result."""
    keys = map(str, groups.get("constant_data", ()))
    return [key.removesuffix("::lags") for key in keys if key.endswith("::lags")]


def read_identified(idata: InferenceData) -> Result:
    """Open a result that must have structural shocks."""
    result = read(idata)
    require_identified(result)
    return result


def require_identified(result: Result, hint: str = "") -> None:
    """Refuse a reduced form."""
    if not result.identified:
        raise ValueError(
            "This is a reduced-form fit, which has no structural shocks. Identify them first: "
            f"post = sv.identify(fit, restrictions), for instance with [sv.Recursive()].{hint}"
        )


def _read_design(groups: Mapping[str, xr.Dataset]) -> Design:
    y, constants = groups["observed_data"]["y"], groups["constant_data"]
    if set(y.dims) != {TIME, SERIES} or set(constants["X"].dims) != {TIME, REGRESSOR}:
        raise ValueError(f"The data in this result are incomplete. {_INCOMPLETE}")
    if y.sizes[SERIES] * int(constants["lags"].item()) > constants.sizes[REGRESSOR]:
        raise ValueError(f"The regressors in this result are incomplete. {_INCOMPLETE}")
    calendar = Calendar(y.indexes[TIME], str(constants[FREQUENCY].item()))
    calendar.require_regular("this result")
    latent = tuple(constants[LATENT].values.tolist()) if LATENT in constants.coords else ()
    arrays = {k: constants[k].values for k in (*CHECKED, CHECKSUM) if k in constants}
    arrays["y"] = np.ascontiguousarray(y.transpose(TIME, SERIES).values, float)
    arrays["X"] = np.ascontiguousarray(constants["X"].transpose(TIME, REGRESSOR).values, float)
    design = Design(
        Y=arrays["y"],
        X=arrays["X"],
        lags=int(constants["lags"].item()),
        variables=tuple(y[SERIES].values.tolist()),
        regressors=tuple(constants[REGRESSOR].values.tolist()),
        calendar=calendar,
        latent=latent,
    )
    lagged = lag_labels(design.variables, design.lags)
    if list(design.regressors[: len(lagged)]) != lagged or len(design.X) != len(design.Y):
        raise ValueError(f"The posterior no longer matches the data beside it. {_INCOMPLETE}")
    require_current({k: v for k, v in arrays.items() if k not in latent}, "this result")
    stored = {str(name): array.values for name, array in constants.data_vars.items()}
    for kind in PARTS:
        design = kind.restore(design, stored)
    return design


def _require_whole(result: Result) -> None:
    """Refuse a result whose variables or shocks were selected or reordered."""
    design, posterior = result.design, result.posterior
    if result.size == 0:
        raise ValueError("This result holds no draws. Select a range of draws that exists.")
    whole = True
    for dim, names in {
        SERIES: design.variables,
        PARAMETER_DIMS["Sigma"][1]: design.variables,
        REGRESSOR: design.regressors,
    }.items():
        whole = whole and dim in posterior.dims and tuple(posterior[dim].values) == names
    if whole and result.identified:
        whole = posterior.sizes.get(SHOCK) == design.n
        whole = whole and result.shocks[: len(result.named)] == result.named
    if not whole:
        raise ValueError(f"The posterior no longer matches the data beside it. {_INCOMPLETE}")


def structure_of(result: Result) -> Structure:
    """View a result's draws as one batch; a reduced form gets its Cholesky factor as the impact."""
    impact = (
        result.flat("impact") if result.identified else np.linalg.cholesky(result.flat("Sigma"))
    )
    return Structure(result.design, result.flat("B"), impact, result.latent())
