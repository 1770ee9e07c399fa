"""Telling which sampler a model will get, before it is sampled."""

import pymc as pm

from pmsvar.checks.arguments import position
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.routes import routes_of
from pmsvar.modeling.samplers.structural import reduced_model


def sampling_route(model: pm.Model, *, method: str = "auto") -> str:
    """Say how `sample` will draw the reduced form of a model, and why.

    Parameters
    ----------
    model : pymc.Model
        From `var_model` or `svar_model`, with anything that you added.
    method : {"auto", "nuts"}, default "auto"
        As in `sample`.

    Returns
    -------
    str
        A line for each VAR. A setting that only PyMC's samplers have, such as ``target_accept``,
        makes `sample` take NUTS in place of the Gibbs sampler.

    Examples
    --------
    >>> model = sv.var_model(sv.datasets.load("us_monetary"), 12, prior=sv.Minnesota())
    >>> sv.sampling_route(model)
    'exact draws, because the prior is conjugate'
    """
    parts, exact = blueprints(model), position(method, ("nuts", "auto"), "method") == 1
    if not parts:
        raise ValueError("This model has no VAR. Add one with sv.var_model(data, lags).")
    structural = next((part for part in parts if part.truncation is not None), None)
    reduced = model.root if structural is None else reduced_model(model.root, structural, exact)
    if not isinstance(reduced, pm.Model):
        return str(reduced)
    routes = routes_of(reduced, parts, exact, {})
    return "\n".join(route.part.prefix.replace("::", ": ") + str(route) for route in routes)
