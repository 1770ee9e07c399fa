"""Questions about, and copies of, a user's PyMC model."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.traversal import ancestors

IN_PYTHON = pytensor.compile.mode.Mode("py", "fast_compile")

_lock, _flags, _holders = threading.Lock(), ExitStack(), itertools.count()
_inside: set[int] = set()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Keep PyTensor from compiling the inner graphs of operations, whatever the outer mode is.

    Its settings hold for the whole process, so they last until the last thread has left.
    """
    with _lock:
        if not _inside:
            _flags.enter_context(pytensor.config.change_flags(mode=IN_PYTHON, cxx=""))
        _inside.add(holder := next(_holders))
    try:
        yield
    finally:
        with _lock:
            _inside.remove(holder)
            if not _inside:
                _flags.close()


def _python_mode(tensors: Sequence[Any]) -> Any:
    """Give the mode in which PyTensor evaluates tensors as they are, with no compiler."""
    # The operations of pymc.dims run only once they are rewritten as ordinary ones.
    labelled = any(hasattr(each.type, "dims") for each in ancestors(tensors))
    return pytensor.compile.mode.Mode("py", "minimum_compile" if labelled else None)


def interpreted(inputs: Sequence[Any], outputs: Any) -> Callable[..., Any]:
    """Make a function that is run too seldom to be worth compiling."""
    mode = _python_mode(outputs if isinstance(outputs, list | tuple) else [outputs])
    with uncompiled():
        function = pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore")
    return uncompiled()(lambda *values: function(*values))


@uncompiled()
def initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    """Give what ``model.initial_point`` would, for which PyMC compiles a function."""
    if not model.free_RVs:
        return {}
    tensors = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    values = pm.compile([], tensors, random_seed=0, mode=_python_mode(tensors))()
    names = (model.rvs_to_values[rv].name for rv in model.free_RVs)
    return dict(zip(names, values, strict=True))


def depends_on(outputs: Iterable[Any], variables: Iterable[Any]) -> bool:
    """Tell whether any of the outputs is, or is computed from, one of the variables."""
    return not set(variables).isdisjoint(ancestors(list(outputs)))


def random_parents(model: pm.Model, tensor: Any) -> list[Any]:
    """List the free variables that a tensor is a function of, without looking behind them."""
    reached = set(ancestors([tensor], blockers=model.free_RVs))
    return [rv for rv in model.free_RVs if rv in reached]


def starting_values(model: pm.Model, tensors: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Evaluate tensors at the model's initial point."""
    if not tensors:
        return {}
    outputs = model.replace_rvs_by_values(list(tensors.values()))
    for name, output in zip(tensors, outputs, strict=True):
        if rvs_in_graph(output):
            raise ValueError(
                f"{name} depends on a random variable that is not in this model. Create it, with a "
                "name, inside the same `with pm.Model():` block as the VAR."
            )
    point = initial_point(model)
    values = interpreted(model.value_vars, outputs)(*(point[v.name] for v in model.value_vars))
    return {name: np.asarray(value, float) for name, value in zip(tensors, values, strict=True)}


def random_entries(model: pm.Model, tensor: Any) -> np.ndarray:
    """Tell which entries of a tensor move with the model's free variables."""
    function = interpreted(model.value_vars, model.replace_rvs_by_values([tensor])[0])
    start = initial_point(model)
    rng, values = np.random.default_rng(0), []
    for side in (0, 1):
        point = [
            np.full_like(start[v.name], side)
            if v in model.discrete_value_vars
            else start[v.name] + (2 * side - 1) * rng.uniform(1, 2, start[v.name].shape)
            for v in model.value_vars
        ]
        with np.errstate(all="ignore"):
            values.append(np.array(function(*point)))
    return np.asarray(values[0] != values[1])


def random_position(count: int) -> Any:
    """Make a position below ``count`` that an initial point draws anew for each chain."""
    return pm.DiscreteUniform.dist(0, count - 1)


def set_transform(model: pm.Model, rv: Any, transform: Any) -> None:
    """Change the coordinates in which an existing variable is sampled."""
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.create_value_var(rv, transform=transform, default_transform=None)


def in_sampling_coordinates(model: pm.Model, rv: Any) -> Any:
    """Apply a variable's transform, if it has one."""
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def without(model: pm.Model, dropped: Iterable[Any]) -> pm.Model:
    """Make a model of the same variables, but for some and the deterministics that need them.

    It has no record of the VARs.
    """
    gone = set(dropped)
    gone |= {each for each in model.deterministics if depends_on([each], gone)}
    copy = pm.Model(model=None)
    for dim, ticks in model.coords.items():
        labels = None if ticks is None else list(ticks)
        copy.add_coord(dim, labels, length=model.dim_lengths[dim] if ticks is None else None)
    for kind in ("data_vars", "free_RVs", "observed_RVs", "deterministics", "potentials"):
        # PyMC 5's sample_posterior_predictive lists each observed variable once more.
        for variable in dict.fromkeys(getattr(model, kind)):
            if variable not in gone:
                getattr(copy, kind).append(variable)
                copy.add_named_variable(variable, model.named_vars_to_dims.get(variable.name))
    for rv in copy.basic_RVs:
        copy.values_to_rvs[model.rvs_to_values[rv]] = rv
        for table in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
            if rv in getattr(model, table):
                getattr(copy, table)[rv] = getattr(model, table)[rv]
    return copy
