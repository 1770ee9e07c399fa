"""Running ``pm.sample``, with one result whichever its version and sampler."""

import importlib.metadata
import importlib.util
import re
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import convert_str_to_rv_dict
from pymc.sampling.mcmc import assign_step_methods
from pytensor.compile.mode import get_mode

from pmsvar.checks.arguments import position, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.samplers.request import HARMLESS, PYMC_ARGUMENTS, Request, warn_of_unused
from pmsvar.parallel.interrupts import Interruption, most_draws
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import groups_of

Groups = dict[str, xr.Dataset]

# PyMC 5 drops all but these on their way to another sampler, and says nothing. PyMC 6 objects.
_PASSED_ON = {"nuts_sampler", "nuts_sampler_kwargs", "target_accept", "var_names"}
_DROPS_ARGUMENTS = "backend" not in PYMC_ARGUMENTS
# What nutpie takes as well as PyMC's own sampler does. Any other argument needs the latter.
_FOR_NUTPIE = HARMLESS | _PASSED_ON | {"discard_tuned_samples"}
_FOR_NUTPIE |= set() if _DROPS_ARGUMENTS else {"nuts", "backend", "compile_kwargs"}
_OLDEST_NUTPIE = (0, 16, 10)  # PyMC 6.5 refuses an older one
# Within tight restrictions most jittered starts have no density, and PyMC's ten tries find none.
_JITTER_TRIES = 500
# Beyond this share of divergent transitions, the part that NUTS misses is no longer negligible.
_TOLERATED_DIVERGENCES = 0.02


def set_starts(model: pm.Model, parts: list[Blueprint]) -> None:
    """Start the VARs' variables near their posterior, unless the user has said where."""
    for part in parts:
        for rv, start in part.starts.items():
            if rv in model.free_RVs and model.rvs_to_initial_values[rv] is None:
                model.set_initval(rv, start)


def read_initvals(model: pm.Model, options: dict[str, Any], chains: int) -> None:
    """Check the starting values among some options, and key each by its variable's name."""
    if "start" in options and options.get("initvals") is None:  # its name in older PyMC
        options["initvals"] = options.pop("start")
    values = {value.name: rv.name for rv, value in model.rvs_to_values.items()}
    known = [*model.named_vars, *values]

    def by_name(starts: Any) -> dict[str, Any]:
        starts = {getattr(key, "name", key): value for key, value in (starts or {}).items()}
        for name in starts:
            position(name, known, "variable")
        return {rv.name: value for rv, value in convert_str_to_rv_dict(model, starts).items()}

    if isinstance(given := options.get("initvals"), list | tuple):
        if len(given) != chains:
            raise ValueError(
                f"initvals has {len(given)} entries for {chains} chains. Give one for each chain, "
                "or one dict for all."
            )
        options["initvals"] = list(map(by_name, given))
    elif given is not None:
        options["initvals"] = by_name(given)


def run_nuts(model: pm.Model, request: Request, parts: list[Blueprint]) -> Groups:
    """Sample a copy of the user's model. After an interrupt there may be fewer chains and draws."""
    options = _options(model, request, parts)
    try:
        with serial_blas(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
            idata = pm.sample(
                request.draws,
                chains=request.chains,
                random_seed=request.seed,
                model=model,
                **options,
            )
    except Exception as error:
        if request.ctrl_c.pressed:  # before any draw was finished
            raise KeyboardInterrupt from error
        raise
    groups = groups_of(idata)
    # nutpie under PyMC 5 also returns the warm-up and the transformed variables, and loses dates.
    if options.get("discard_tuned_samples", True):
        groups = {name: each for name, each in groups.items() if not name.startswith("warmup_")}
    if request.ctrl_c.pressed:
        groups = _finished(groups)
    for name in {"posterior", "warmup_posterior"} & set(groups):
        groups[name] = _as_from_pymc(groups[name], model)
    return groups


def _as_from_pymc(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    transformed = {value.name for value in model.value_vars} - set(model.named_vars)
    posterior = posterior.drop_vars(transformed, errors="ignore")
    used = {dim for array in posterior.data_vars.values() for dim in array.dims}
    posterior = posterior.drop_dims(set(posterior.dims) - used)
    ticks = {dim: np.array(model.coords[dim]) for dim in used if model.coords.get(dim) is not None}
    return posterior.assign_coords({k: v for k, v in ticks.items() if v.ndim == 1})


def warn_of_divergences(groups: Groups) -> None:
    """Warn if NUTS often failed."""
    diverging = groups.get("sample_stats", xr.Dataset()).get("diverging")
    if diverging is not None and diverging.mean() > _TOLERATED_DIVERGENCES:
        warn(
            f"{float(diverging.mean()):.0%} of the NUTS transitions diverged, so the draws may be "
            "biased. Raise target_accept, or tighten the priors."
        )


def sampler_for(model: pm.Model, options: dict[str, Any]) -> str:
    """Name the user's choice of NUTS, or else the fastest that can do what was asked."""
    asked = {name for name, value in options.items() if value is not None}
    if "nuts_sampler" in asked:
        return str(options["nuts_sampler"])
    if isinstance(options.get("initvals"), dict):
        asked.remove("initvals")
    if options.get("init") == "auto":
        asked.remove("init")
    fast = asked <= _FOR_NUTPIE and _has_nutpie(options) and _has_gradients(model)
    return "nutpie" if fast else "pymc"


def _has_nutpie(options: dict[str, Any]) -> bool:
    """Tell whether nutpie is installed, and under PyMC 6 whether it has the chosen backend."""
    if not importlib.util.find_spec("nutpie"):
        return False
    version = tuple(map(int, re.findall(r"\d+", importlib.metadata.version("nutpie"))))
    if _DROPS_ARGUMENTS or version < _OLDEST_NUTPIE:
        return _DROPS_ARGUMENTS
    mode = get_mode((options.get("compile_kwargs") or {}).get("mode"))
    backend = options.get("backend") or type(mode.linker).__name__
    return backend.lower().startswith(("numba", "jax"))


def _has_gradients(model: pm.Model) -> bool:
    """Tell whether PyMC would give every variable to NUTS."""
    return all(issubclass(step, pm.NUTS) for step in assign_step_methods(model)[1])


def _starts_of_free_variables(model: pm.Model, given: Any) -> Any:
    """Leave out the starting values of variables that NUTS does not draw."""
    each = [given] if isinstance(given, dict) else given
    free = {rv.name for rv in model.free_RVs}
    if others := sorted({name for starts in each for name in starts} - free):
        warn(
            f"sv.sample made no use of initvals for {quoted(others)}, which NUTS does not draw.",
            UserWarning,
        )
    kept = [{name: value for name, value in starts.items() if name in free} for starts in each]
    return kept[0] if isinstance(given, dict) else kept


def _options(model: pm.Model, request: Request, parts: list[Blueprint]) -> dict[str, Any]:
    """Choose the sampler, and complete its arguments."""
    options = {name: value for name, value in request.options.items() if value is not None}
    if "initvals" in options:
        options["initvals"] = _starts_of_free_variables(model, options["initvals"])
    if isinstance(options.get("initvals"), dict):  # nutpie reads them only from the model
        for name, value in options.pop("initvals").items():
            model.set_initval(model[name], value)
    if request.var_names is not None:
        ours = {variable for part in parts for variable in part.variables.values()}
        derived = [v for v in model.deterministics if v in ours or v.name in request.var_names]
        options["var_names"] = [variable.name for variable in (*model.free_RVs, *derived)]
    if "nuts" in options:  # PyMC writes into it
        options["nuts"] = dict(options["nuts"])
    options["nuts_sampler"] = sampler_for(model, options)
    options.setdefault("jitter_max_retries", _JITTER_TRIES)
    if options["nuts_sampler"] == "pymc":
        options["callback"] = _stopping(request.ctrl_c, options.get("callback"))
        if _DROPS_ARGUMENTS and "nuts_sampler_kwargs" in options:
            reason = "PyMC's own sampler takes its settings as nuts={...}."
            warn_of_unused({"nuts_sampler_kwargs": options["nuts_sampler_kwargs"]}, reason)
    elif _DROPS_ARGUMENTS:
        passed = {k: v for k, v in options.items() if k != "nuts"} | options.get("nuts", {})
        reason = f'{options["nuts_sampler"]} does not take that. Pass nuts_sampler="pymc".'
        own = "discard_tuned_samples" if options["nuts_sampler"] == "nutpie" else "initvals"
        warn_of_unused(passed, reason, [*_PASSED_ON, own])
    return options


def _stopping(ctrl_c: Interruption, callback: Any) -> Any:
    """Make a callback that ends every chain once one has been interrupted."""

    def stop(**state: Any) -> None:
        if ctrl_c.pressed:
            raise KeyboardInterrupt
        if callback is not None:
            callback(**state)

    return stop


def _finished(groups: Groups) -> Groups:
    """Cut off the NaN with which nutpie pads interrupted chains."""
    posterior = groups.get("posterior", xr.Dataset())
    if not posterior.sizes.get(DRAW):
        raise KeyboardInterrupt
    drawn = [
        array.notnull().any([dim for dim in array.dims if dim not in (CHAIN, DRAW)])
        for array in posterior.data_vars.values()
        if array.dtype.kind == "f"
    ]
    lengths = np.max([each.sum(DRAW).values for each in drawn], axis=0)
    return select(groups, *most_draws(lengths.tolist()))


def select(groups: Groups, chains: list[int], length: int) -> Groups:
    """Keep the first draws of some chains, and number those from zero."""
    selected = {}
    for name, group in groups.items():
        if CHAIN in group.dims and not (
            chains == group[CHAIN].values.tolist() and length == group.sizes[DRAW]
        ):
            draws = slice(None if name.startswith("warmup_") else length)
            group = group.isel({CHAIN: chains, DRAW: draws})
            group = group.assign_coords({CHAIN: np.arange(len(chains))})
        selected[name] = group
    return selected
