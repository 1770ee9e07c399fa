"""One order and sign for shocks that the data identify only up to those.

A variable follows the shocks if it has the dimension ``shock``. The user's other variables keep the
order that the model gave the shocks. Where that order means something, ``shock_origin`` records it.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pmsvar.checks.arguments import is_integer
from pmsvar.core.design import SHOCK_DF, SHOCK_SCALE
from pmsvar.core.labels import CHAIN, DRAW, ORIGIN, SHOCK
from pmsvar.core.structure import Structure
from pmsvar.kernels.rotation.matching import arranged, match
from pmsvar.likelihoods.parts import PARAMETER_DIMS

ALIGNED_KEY = "pmsvar_aligned_draws"
OF_IMPACT_KEY = "pmsvar_functions_of_impact"
"""The user's deterministics that would be wrong once the shocks change signs, in JSON."""

_TIE = 1e-9  # a smaller difference between two shocks' volatilities is round-off
_SAMPLED = 500  # draws from which the shocks are ranked


def _flat(posterior: xr.Dataset, name: str, prefix: str) -> np.ndarray:
    dims = (prefix + dim for dim in PARAMETER_DIMS[name])
    values = posterior[prefix + name].transpose(CHAIN, DRAW, *dims).values
    return np.asarray(values.reshape(-1, *values.shape[2:]))


def typical_impact(posterior: xr.Dataset, prefix: str = "") -> np.ndarray:
    """Give the flat impact matrices at each shock's geometric mean scale, which the data fix."""
    impact = _flat(posterior, "impact", prefix)
    if prefix + SHOCK_SCALE not in posterior:
        return impact
    levels = [np.log(each).mean(axis=0) for each in _flat(posterior, SHOCK_SCALE, prefix)]
    return np.asarray(impact * np.exp(levels)[:, None])


def alignment(
    posterior: xr.Dataset, ranked: bool, prefix: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """Find each draw's order and signs, flat.

    If ``ranked``, the shock whose volatility varies most comes first, or else that with the fattest
    tails. Otherwise as many draws as possible keep their order. Each shock raises the variable of
    whose residual it makes the largest share. None of this depends on the variables' order or
    units.
    """
    impact = typical_impact(posterior, prefix)
    (order, signs), n = match(impact), impact.shape[1]
    few = slice(None, None, max(len(order) // _SAMPLED, 1))
    keys = [np.zeros(n)]
    if ranked and prefix + SHOCK_DF in posterior:
        df = np.take_along_axis(_flat(posterior, SHOCK_DF, prefix), order, axis=1)
        keys.append(np.median(df, axis=0))
    if ranked and prefix + SHOCK_SCALE in posterior:
        spreads = np.log(_flat(posterior, SHOCK_SCALE, prefix)[few]).std(axis=1)
        keys.append(-np.round(np.take_along_axis(spreads, order[few], axis=1).mean(axis=0) / _TIE))
    ranks = np.lexsort(keys)
    if not ranked:
        ranks = linear_sum_assignment(-np.eye(n)[order].sum(axis=0).T)[1]
    order, signs = order[:, ranks], signs[:, ranks]
    shares = arranged(impact / np.linalg.norm(impact, axis=2, keepdims=True), order, signs)
    shares = shares.mean(axis=0)
    return order, signs * np.where(shares[np.abs(shares).argmax(axis=0), np.arange(n)] < 0, -1, 1)


def reordered(
    posterior: xr.Dataset,
    order: np.ndarray,
    signs: np.ndarray | float = 1.0,
    prefix: str = "",
    along: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Apply flat orders and signs. ``along`` names further variables' dimensions of shocks."""
    shape, moved = (posterior.sizes[CHAIN], posterior.sizes[DRAW], -1), {}
    for name, array in posterior.data_vars.items():
        if (dim := (along or {}).get(str(name), prefix + SHOCK)) not in array.dims:
            continue
        variable = array.variable.transpose(CHAIN, DRAW, ..., dim)
        spread = (*shape[:2], *(1,) * (variable.ndim - 3), -1)
        values, old = np.empty(variable.shape, variable.dtype), variable.values
        for chain, own in enumerate(order.reshape(spread)):  # paths can take half a gigabyte
            values[chain] = np.take_along_axis(old[chain], own, axis=-1)
        if name == prefix + "impact":
            values *= np.broadcast_to(signs, order.shape).reshape(spread)
        moved[name] = variable.copy(data=values).transpose(*array.dims)
    return posterior.assign(moved)


def rearranged(draws: Structure, order: np.ndarray, signs: np.ndarray | float = 1.0) -> Structure:
    """Do so for a batch of arrays."""
    latent = {
        name: np.take_along_axis(
            values, order.reshape(len(order), *(1,) * (values.ndim - 2), -1), -1
        )
        if SHOCK in PARAMETER_DIMS.get(name, ())
        else values
        for name, values in draws.latent.items()
    }
    impact = arranged(draws.impact, order, np.broadcast_to(signs, order.shape))
    return Structure(draws.design, draws.B, impact, latent)


def with_origin(posterior: xr.Dataset, prefix: str = "") -> xr.Dataset:
    """Record the shocks' present order as the model's, unless that is on record."""
    if prefix + ORIGIN in posterior:
        return posterior
    dims = CHAIN, DRAW, prefix + SHOCK
    places = np.indices([posterior.sizes[dim] for dim in dims])[-1]
    return posterior.assign({prefix + ORIGIN: (dims, places.copy())})


def in_model_order(posterior: xr.Dataset) -> xr.Dataset:
    """Put the shocks of every VAR back in the order of the model's own variables."""
    for name in [str(name) for name in posterior if str(name).rpartition("::")[2] == ORIGIN]:
        prefix = name.removesuffix(ORIGIN)
        order = np.argsort(_flat(posterior, ORIGIN, prefix), axis=1)
        posterior = reordered(posterior, order, prefix=prefix).drop_vars(name)
    return posterior


def marked(posterior: xr.Dataset, prefix: str = "") -> xr.Dataset:
    """Note how many draws were aligned together."""
    size = posterior.sizes[CHAIN] * posterior.sizes[DRAW]
    return posterior.assign_attrs({prefix + ALIGNED_KEY: size})


def is_aligned(posterior: xr.Dataset) -> bool:
    """Read that note. More draws than it says come from several runs, each with its own order."""
    note = posterior.attrs.get(ALIGNED_KEY)
    return is_integer(note) and posterior.sizes[CHAIN] * posterior.sizes[DRAW] <= int(note or 0)


def aligned(posterior: xr.Dataset) -> xr.Dataset:
    """Align draws without their model, and keep its order where that is possible."""
    return marked(reordered(with_origin(posterior), *alignment(posterior, ranked=False)))
