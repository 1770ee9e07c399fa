"""Adding a VAR's variables to a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import warn
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.labels import ORIGIN, SERIES, SHOCK, TIME
from pmsvar.gibbs.recipe import STEADY_STATE
from pmsvar.kernels.regression.imputation import Conditional
from pmsvar.likelihoods.parts import PARAMETER_DIMS
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs import constrained, distributions, volatility
from pmsvar.modeling.graphs.transforms import (
    WhitenedBand,
    WhitenedCoefficients,
    WhitenedCovariance,
    WhitenedImpact,
)
from pmsvar.modeling.graphs.whitening import whiten
from pmsvar.modeling.priors.families import (
    Flat,
    FlatCoefficients,
    independent_moments,
    is_proper,
    reads_data,
)
from pmsvar.modeling.priors.steady_state import OTHERS
from pmsvar.modeling.registry import register
from pmsvar.modeling.samplers.collapsed import prior_parameters
from pmsvar.results.building import constants, coordinates
from pmsvar.results.staleness import CHECKSUM, checksums


def require_free_names(model: pm.Model, blueprint: Blueprint, more: tuple[str, ...] = ()) -> None:
    """Raise if the model uses a name that the VAR needs for something else."""
    design = blueprint.design
    own = blueprint.own | blueprint.hyperparameters
    more += ("impact", ORIGIN) * design.by_shock
    if blueprint.steady_state is not None:
        more += (OTHERS,) if _is_named_steady(model, blueprint) else (OTHERS, STEADY_STATE)
    if design.foreign.any():  # B is then another tensor than the user's
        own.pop("B", None)
    for name in ("B", "Sigma", "y", CHECKSUM, *constants(design), *design.latent, *more):
        taken = model.root.named_vars.get(model.name_for(name))
        fits = taken is own.get(name) and getattr(taken, "ndim", 0) == len(
            PARAMETER_DIMS.get(name, ())
        )
        if taken is not None and not fits:
            raise ValueError(
                f"The model already has a variable {taken.name!r}, a name that the VAR needs. "
                "Rename it, or give the VAR a name of its own with name=..."
            )


def _is_named_steady(model: pm.Model, blueprint: Blueprint) -> bool:
    """Tell whether the user's vector of means has the name that results give it."""
    given = blueprint.steady_state.given.get(STEADY_STATE) if blueprint.steady_state else None
    named = model.root.named_vars.get(model.name_for(STEADY_STATE))
    if given is None or named is None:
        return False
    if getattr(named.type, "dims", None) == (model.name_for(SERIES),):  # a variable of pymc.dims
        return given.owner is not None and given.owner.inputs == [named]
    return named is given


def _dims(blueprint: Blueprint, *dims: str) -> tuple[str, ...]:
    return tuple(blueprint.prefix + dim for dim in dims)


def expose(model: pm.Model, blueprint: Blueprint, name: str, tensor: Any) -> Any:
    """Make a tensor appear in results under its standard name and dimensions."""
    dims = _dims(blueprint, *PARAMETER_DIMS[name])
    if model.root.named_vars.get(blueprint.prefix + name) is tensor:
        model.root.named_vars_to_dims[tensor.name] = dims
        return tensor
    # Without a node of its own, a copy of the model would merge it with the user's deterministic.
    return pm.Deterministic(name, pt.identity(pt.as_tensor(tensor)), dims=dims or None)


def add_var(
    model: pm.Model,
    blueprint: Blueprint,
    start: tuple[np.ndarray, np.ndarray] | None = None,
    restricted: bool = False,
) -> None:
    """Add the data, the priors and the likelihood; ``start`` is a B and a Sigma to start from.

    ``restricted`` says that restrictions will follow, which hold copies of the data.
    """
    design, guide, found = blueprint.design, blueprint.guide, blueprint.variables
    blueprint.prefix = model.name_for("B").removesuffix("B")
    if start is None:
        B = (
            blueprint.typical(np.random.default_rng(0), 1)[0][0]
            if blueprint.constrained
            else guide.mean
        )
        start = B, guide.scale / guide.df
    with model:
        model.add_coords(_new_coordinates(model, blueprint))
        for name, (dims, values) in constants(design).items():
            values = design.interpolated.X.copy() if name == "X" else values
            found[name] = pm.Data(name, values, dims=_dims(blueprint, *dims))
        if restricted or len(design.holes) or blueprint.steady_state or reads_data(blueprint.prior):
            held = {name: data.get_value() for name, data in found.items()}
            sums = checksums(held | {"y": design.interpolated.Y})
            pm.Data(CHECKSUM, sums, dims=_dims(blueprint, TIME))
        _add_steady_state(model, blueprint)
        found["Sigma"] = _add_covariance(model, blueprint, start[1])
        found["B"] = _add_coefficients(model, blueprint, start[0])
        _add_likelihood(model, blueprint)
    register(model, blueprint)


def _new_coordinates(model: pm.Model, blueprint: Blueprint) -> dict[str, Any]:
    """Label the dimensions. Any labels that a user gave the shocks give way to ours."""
    coords = {blueprint.prefix + k: v for k, v in coordinates(blueprint.design).items()}
    dim, known = blueprint.prefix + SHOCK, model.root.coords
    if dim in coords and len(theirs := list(known.get(dim) or ())) == blueprint.design.n:
        if theirs != coords[dim] and isinstance(theirs[0], str):
            warn(
                f"The labels {quoted(theirs)} of {dim!r} are replaced by {quoted(coords[dim])}, "
                "since the order of these shocks is arbitrary. Name them afterwards with "
                "sv.identify.",
                UserWarning,
            )
        known[dim] = tuple(coords[dim])
    return coords


def _add_steady_state(model: pm.Model, blueprint: Blueprint) -> None:
    if (steady := blueprint.steady_state) is None:
        return
    dims = _dims(blueprint, SERIES)
    if _is_named_steady(model, blueprint):
        steady.mean = steady.given[STEADY_STATE]
        model.root.named_vars_to_dims[blueprint.prefix + STEADY_STATE] = dims
    else:
        vector = constrained.steady_state_vector(blueprint)
        steady.mean = pm.Deterministic(STEADY_STATE, vector, dims=dims)


def _add_covariance(model: pm.Model, blueprint: Blueprint, start: np.ndarray) -> Any:
    if "Sigma" in blueprint.own:
        return expose(model, blueprint, "Sigma", blueprint.own["Sigma"])
    m, n = blueprint.guide.mean.shape
    options: dict[str, Any] = {
        "start": start,
        "default_transform": WhitenedCovariance(blueprint.guide),
        "dims": _dims(blueprint, *PARAMETER_DIMS["Sigma"]),
    }
    plain = (
        blueprint.independent
        or "B" in blueprint.own
        or isinstance(blueprint.prior, FlatCoefficients)
    )
    if blueprint.blocks and not plain:
        return constrained.block_covariance(blueprint, **options)
    name, is_root = "Sigma", blueprint.design.by_shock
    if is_root:
        name, chol = "impact", np.linalg.cholesky(start)
        options["default_transform"] = WhitenedImpact(chol, len(blueprint.design.Y))
        options |= {"start": chol, "dims": _dims(blueprint, *PARAMETER_DIMS[name]), "of_root": True}
    if is_proper(blueprint.prior):
        _, _, scale_chol, df = prior_parameters(blueprint)
        variable = distributions.inverse_wishart(name, df, scale_chol, **options)
    elif isinstance(blueprint.prior, FlatCoefficients):
        scale_chol = np.linalg.cholesky(blueprint.start.scale)
        variable = distributions.inverse_wishart(name, n + 2, scale_chol, **options)
    else:
        # Uhlig's extra power of m only offsets the integral over a flat B.
        extra = 0 if "B" in blueprint.own else blueprint.start.df + m
        variable = distributions.determinant_power(name, -(extra + n + 1) / 2, **options)
    if not is_root:
        return variable
    blueprint.variables[name] = variable
    return expose(model, blueprint, "Sigma", variable @ variable.T)


def _add_coefficients(model: pm.Model, blueprint: Blueprint, start: np.ndarray) -> Any:
    prior, dims = blueprint.prior, _dims(blueprint, *PARAMETER_DIMS["B"])
    B = blueprint.own.get("B")
    if B is None and blueprint.constrained:
        return constrained.constrained_coefficients(blueprint, start, _flat_height(blueprint), dims)
    if blueprint.blocks:
        B = B * ~blueprint.design.excluded
    if B is None and blueprint.independent:
        B = pm.Normal("B", *independent_moments(prior, blueprint.rough, pt)[:2], dims=dims)
    if B is not None:
        X, Y = blueprint.rough.interpolated.weighted()
        blueprint.starts = whiten(model.root, pt.as_tensor(B), X, Y, blueprint.guide)
        return expose(model, blueprint, "B", B)
    options: dict[str, Any] = {
        "start": start,
        "default_transform": WhitenedCoefficients(blueprint.guide),
        "dims": dims,
    }
    if not is_proper(prior):
        return distributions.flat_matrix("B", log_height=_flat_height(blueprint), **options)
    mean, root, _, _ = prior_parameters(blueprint)
    return distributions.matrix_normal("B", mean, root, blueprint.variables["Sigma"], **options)


def _flat_height(blueprint: Blueprint) -> Any:
    """Give the log density of a flat B given Sigma.

    `Flat` is the limit of vec(B) ~ N(0, Sigma ⊗ V) as V grows, whose density keeps the factor
    det(Sigma) ** (-m / 2). Without that, integrating B out would cost Sigma m observations. Our own
    density of Sigma has the factor already, and `Jeffreys` has none.
    """
    if "Sigma" not in blueprint.own or not isinstance(blueprint.prior, Flat):
        return np.float64(0)
    chol = pt.linalg.cholesky(blueprint.variables["Sigma"])
    return -len(blueprint.design.regressors) / 2 * distributions.log_det(chol)


class _Likelihood:
    """The `Graph` that the parts write into."""

    def __init__(self, model: pm.Model, blueprint: Blueprint) -> None:
        self._model, self._blueprint, guide = model, blueprint, blueprint.guide
        self.design, self.rough = blueprint.design, blueprint.rough
        self.variables = blueprint.variables
        self.typical = guide.mean, np.linalg.cholesky(guide.scale / guide.df)
        self.mean = self.variables["X"] @ self.variables["B"]
        self.scale: Any = None
        self.df: Any = None
        self.shock_scale: Any = None
        self.shock_df: Any = None

    def prefixed(self, *dims: str) -> tuple[str, ...]:
        return _dims(self._blueprint, *dims)

    def dims(self, name: str) -> tuple[str, ...] | None:
        return self.prefixed(*PARAMETER_DIMS[name]) or None

    def add_paths(self, name: str, persistence: Any, step: Any) -> Any:
        shape = self.design.Y.shape[: len(PARAMETER_DIMS[name])]
        paths = volatility.scale_paths(name, persistence, step, shape, dims=self.dims(name))
        self.variables[name], self._blueprint.starts[paths] = paths, np.ones(shape)
        return paths

    def expose(self, name: str, tensor: Any) -> Any:
        if not is_symbolic(tensor):
            tensor = pt.as_tensor(np.asarray(tensor, float))
        if PARAMETER_DIMS[name] == (SHOCK,) and not tensor.ndim:
            tensor = tensor * np.ones(self.design.n)
        self.variables[name] = expose(self._model, self._blueprint, name, tensor)
        return self.variables[name]

    def add_normals(self, name: str, prior: tuple[Any, Any], posterior: Conditional) -> Any:
        dims, transform = _dims(self._blueprint, *PARAMETER_DIMS[name]), WhitenedBand(posterior)
        vector = distributions.partly_flat(name, *prior, default_transform=transform, dims=dims)
        self.variables[name], self._blueprint.starts[vector] = vector, posterior.mean[0]
        return vector


def _add_likelihood(model: pm.Model, blueprint: Blueprint) -> None:
    graph, found = _Likelihood(model, blueprint), blueprint.variables
    for part in blueprint.parts:
        part.add_to(graph)
    chol, observed = pt.linalg.cholesky(found["Sigma"]), blueprint.design.interpolated.Y
    options: dict[str, Any] = {"observed": observed, "dims": _dims(blueprint, TIME, SERIES)}
    if blueprint.design.by_shock:
        scale = pt.ones(observed.shape) if graph.shock_scale is None else graph.shock_scale
        scale = scale if graph.scale is None else scale * graph.scale[:, None]
        job = graph.mean, found["impact"], scale, graph.df, graph.shock_df
        found["y"] = volatility.scaled_shocks("y", *job, **options)
    elif graph.df is None and graph.scale is None:
        found["y"] = pm.MvNormal("y", mu=graph.mean, chol=chol, **options)
    else:
        scale = np.ones(len(observed)) if graph.scale is None else graph.scale
        found["y"] = distributions.scaled_errors("y", graph.mean, chol, scale, graph.df, **options)
