"""The structural VAR as a PyMC model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pmsvar.checks.arguments import listed
from pmsvar.core.design import Design
from pmsvar.core.intake import build_design
from pmsvar.core.labels import SHOCK, shock_labels
from pmsvar.core.structure import Structure
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.sampler import AcceptReject
from pmsvar.identification.report import warn_of_free_signs
from pmsvar.kernels.rotation.bases import bases_of
from pmsvar.likelihoods.fat_tails import StudentT
from pmsvar.modeling.blueprint import Blueprint, Truncation
from pmsvar.modeling.calls import recorded
from pmsvar.modeling.drafting import draft, require_shape
from pmsvar.modeling.graphs import truncation
from pmsvar.modeling.graphs.assembly import add_var, expose, require_free_names
from pmsvar.modeling.graphs.queries import starting_values
from pmsvar.modeling.priors.families import Flat, Prior
from pmsvar.modeling.var import Exog
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.restrictions.base import Restriction, shock_name
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.external import Instrument
from pmsvar.restrictions.inequalities import Equality, sift
from pmsvar.restrictions.plan import Plan, Restrictions, make_plan, restriction_list
from pmsvar.restrictions.traditional import Recursive

_NAMES = ("impact", "rotation_base", "rotation_spread", "restrictions", "log_weight")
# With few starts, those far apart give a small region about as many as a large one.
_STARTS = 8
# This many typical draws give a margin's spread to about an eighth, which is enough for a wall.
_TYPICAL = 32
_STORED = 256  # reduced forms to find them among, where the samplers know no closed form
# With fewer admissible ones than starts, unrestricted draws fill the gap.
_FEWEST_TYPICAL = _STARTS
# The search for them ends after this many batches, so that building a model takes seconds at most.
_MOST_BATCHES = 200
# With columns of unit length, a determinant this small is zero but for rounding.
_SINGULAR = 1e-14


@recorded
def svar_model(
    data: pd.DataFrame,
    lags: int,
    restrictions: Restrictions,
    *,
    prior: Prior = Flat(),  # noqa: B008  (frozen)
    constant: bool = True,
    exog: Exog = None,
    coefficients: Any = None,
    covariance: Any = None,
    errors: StudentT | None = None,
    volatility: Any = None,
    missing: str = "raise",
    aggregated: Mapping[str, str | tuple[str, int]] | None = None,
    exogenous_block: str | Sequence[str] | None = None,
    steady_state: Any = None,
    A0: Any = None,
    A_plus: Any = None,
    shocks: Sequence[str] | None = None,
) -> pm.Model:
    """Build a structural VAR in which the restrictions truncate the model.

    Traditional restrictions truncate the prior. Narrative ones truncate the likelihood, which is
    renormalised by 1/ω. By default the impact matrix is the Cholesky factor of Sigma times a
    uniform rotation. With ``A0``, the model is y' A0 = x' A_plus + shocks' under your own priors.

    Parameters
    ----------
    data, lags, prior, constant, exog, coefficients, covariance, errors, volatility, missing
        As in `var_model`.
    aggregated, exogenous_block, steady_state
        The same.
    restrictions : Restriction or list of Restriction
        As in `identify`. With ``A0`` the list may be empty.
    A0 : PyMC variable or expression, optional
        The contemporaneous coefficients, with a row for each variable and a *column* for each
        equation, whose shock has unit variance.
    A_plus : PyMC variable or expression, optional
        The other structural coefficients, of the shape (regressors, equations). By default B, which
        is ``A_plus @ inv(A0)``, follows ``prior`` given Sigma; that samples much faster.
    shocks : list of str, optional
        With ``A0``, the names of its columns, or of the first few.

    Returns
    -------
    pymc.Model
        With ``B``, ``Sigma`` and ``impact``. Give it to `sample`, which handles the truncation.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), equation (18); Baumeister and Hamilton (2015).
    """
    model = pm.Model.get_context(error_if_none=False) or pm.Model()
    if model.name:
        raise ValueError("svar_model cannot be added to a named model. Use a plain pm.Model().")
    own = {k: v for k, v in {"B": coefficients, "Sigma": covariance}.items() if v is not None}
    with serial_blas():
        design = build_design(data, lags, constant, exog, missing, aggregated)
        impact = None
        if A_plus is not None and exogenous_block is not None:
            raise ValueError(
                "exogenous_block puts zeros into B, which would then differ from what A_plus "
                "implies. Leave out A_plus, or write the zeros into A0 and A_plus yourself and "
                "leave out exogenous_block."
            )
        if A0 is not None:
            impact = _from_equations(model, design, A0, A_plus, own)
        elif A_plus is not None or shocks is not None:
            raise ValueError("A_plus and shocks describe the equations of A0. Pass A0 as well.")
        blueprint = draft(
            model,
            design,
            prior,
            own,
            errors=errors,
            volatility=volatility,
            exogenous_block=exogenous_block,
            steady_state=steady_state,
        )
        if blueprint.design.by_shock:
            raise ValueError(
                "svar_model takes no scales or tails by shock, such as ShockVolatility, Regimes or "
                "StudentT(by_shock=True): the data then identify the shocks, and restrictions only "
                "name them. Sample sv.var_model, and pass the restrictions to sv.identify."
            )
        names = () if A0 is None else _equation_names(shocks, design)
        restrictions = _flattened(restrictions)
        if A0 is not None and any(isinstance(each, Recursive) for each in restrictions):
            raise ValueError("Recursive fixes the impact matrix, as A0 does. Make A0 triangular.")
        plan = make_plan(restrictions, blueprint.design, names)
        if A0 is None:
            warn_of_free_signs(plan)
        _require_inequalities(plan)
        require_free_names(model, blueprint, _NAMES)
        typical = _typical_draws(blueprint, plan)
        start = typical.B[0], typical.impact[0] @ typical.impact[0].T
        add_var(model, blueprint, start, restricted=True)
        with model:
            _add_structure(model, blueprint, plan, impact, typical)
    return model


def _flattened(restrictions: Restrictions) -> tuple[Restriction, ...]:
    """Check a list of restrictions that may be empty."""
    entries = listed(restrictions)
    return restriction_list(entries) if entries else ()


def _from_equations(
    model: pm.Model, design: Design, A0: Any, A_plus: Any, own: dict[str, Any]
) -> Any:
    """Derive the impact matrix, and put the reduced form that it implies in ``own``."""
    if "Sigma" in own or ("B" in own and A_plus is not None):
        raise ValueError(
            "A0 determines the covariance, and A_plus the coefficients. Give each once."
        )
    given = {k: pt.as_tensor(v) for k, v in {"A0": A0, "A_plus": A_plus}.items() if v is not None}
    values = starting_values(model, given)
    require_shape(values["A0"], "A0", (design.n, design.n))
    norms = np.linalg.norm(values["A0"], axis=0)
    if not norms.all() or abs(np.linalg.det(values["A0"] / norms)) < _SINGULAR:
        raise ValueError(
            "A0 is singular at its starting value. Centre its priors on an invertible matrix, or "
            "give its variables an initval."
        )
    inverse = pt.linalg.inv(given["A0"])
    own["Sigma"] = inverse.T @ inverse
    if A_plus is not None:
        require_shape(values["A_plus"], "A_plus", (len(design.regressors), design.n))
        own["B"] = given["A_plus"] @ inverse
    return inverse.T


def _require_inequalities(plan: Plan) -> None:
    for each in plan.inequalities:
        if isinstance(each, Equality | Instrument) or getattr(each, "quantile", None):
            raise ValueError(
                f"{each.source} cannot truncate a model: only inequalities with fixed limits can. "
                "Sample sv.var_model and use sv.identify, or write zeros into A0."
            )


def _equation_names(shocks: Any, design: Design) -> tuple[str, ...]:
    names = () if shocks is None else tuple(map(shock_name, listed(shocks)))
    if not 0 < len(set(names)) == len(names) <= design.n:
        raise ValueError(
            f"With A0, shocks must name its columns in order: 1 to {design.n} distinct names, such "
            f"as shocks=['supply', 'demand']. Got {shocks!r}."
        )
    return names


def _typical_draws(blueprint: Blueprint, plan: Plan) -> Structure:
    """Find admissible draws of the rough posterior, to start from and to size the soft walls.

    If a short search finds too few, unrestricted draws make up the number.
    """
    design = dataclasses.replace(blueprint.design.interpolated, latent=())
    cheap = tuple(each for each in plan.inequalities if not isinstance(each, Rule))
    found = []
    source: Any = blueprint.guide
    if blueprint.constrained:
        source = Structure(design, *blueprint.typical(stream(0, "forms"), _STORED))
    for inequalities, batches in [(cheap, _MOST_BATCHES), ((), 1)]:
        rough = dataclasses.replace(plan, design=design, inequalities=inequalities)
        sampler = AcceptReject(rough, source, Options(weighted=False), 0, _TYPICAL)
        for index in range(batches):
            found.append(sampler.batch(stream(0, "identify", index)))
            if sum(len(batch.form) for batch in found) >= _TYPICAL:
                break
        if sum(len(batch.form) for batch in found) >= _FEWEST_TYPICAL:
            break
    B, impact = (np.concatenate([vars(batch)[k] for batch in found]) for k in ("B", "impact"))
    return Structure(design, B, impact)


def _starting_rotations(plan: Plan, typical: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Pick rotations far apart: among all typical ones, and among those that suit the first form.

    Soft walls pull any of the former inside. Plain ``pm.sample`` meets hard ones.
    """
    chol = np.linalg.cholesky(typical.impact @ typical.impact.mT)
    rotations = np.linalg.solve(chol, typical.impact)
    first = typical[np.zeros(len(typical), int)].with_impact(chol[0] @ rotations)
    walls = truncation.in_graph(plan)
    admissible = rotations[np.union1d([0], sift(walls, first, np.zeros(len(walls), int))[1])]
    spread, inside = (
        each[truncation.far_apart(each[..., : len(plan.shocks)], _STARTS)]
        for each in (rotations, admissible)
    )
    return spread, inside


def _add_structure(
    model: pm.Model, blueprint: Blueprint, plan: Plan, impact: Any, typical: Structure
) -> None:
    design, found, uniform = blueprint.design, blueprint.variables, impact is None
    latent = {name: found[name] for name in design.latent}
    rotation: list[Any] = []
    spread = np.empty((0, design.n, design.n))
    if plan.ordering is not None:
        rows, columns = np.array(plan.ordering.variables), np.array(plan.ordering.shocks)
        chol = pt.linalg.cholesky(found["Sigma"][rows][:, rows])
        impact = chol[np.argsort(rows)][:, np.argsort(columns)]
    elif uniform:
        spread, admissible = _starting_rotations(plan, typical)
        Q, rotation = truncation.add_rotation(admissible)
        impact = pt.linalg.cholesky(found["Sigma"]) @ Q
        impact = truncation.orient_last_column(
            plan, Structure(design, found["B"], impact, latent, xp=pt), typical
        )
    model.add_coord(SHOCK, shock_labels(plan.shocks, design.n))
    found["impact"] = expose(model, blueprint, "impact", impact)
    structure = Structure(design, found["B"], found["impact"], latent, xp=pt)
    walls = truncation.soft_walls(plan, structure, typical)
    potentials = truncation.add_truncation(plan, structure)
    blueprint.truncation = Truncation(plan, rotation, potentials, walls, uniform, bases_of(spread))
