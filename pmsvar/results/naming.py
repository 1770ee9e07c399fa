"""Results under names: several in a dict, or several VARs in one."""

from collections.abc import Mapping

import xarray as xr

from pmsvar.checks.arguments import position
from pmsvar.core.labels import CHAIN, DRAW, VARIABLE, with_variable
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.reading import var_names


def by_name(
    posts: InferenceData | Mapping[str, InferenceData], lone: str
) -> dict[str, InferenceData]:
    """Read one result, or several under their names; a single one is called ``lone``."""
    if isinstance(posts, list | tuple):
        raise TypeError("To compare results, name them: {'signs': first, 'narrative': second}.")
    if not isinstance(posts, Mapping) or hasattr(posts, "attrs"):
        return {lone: posts}
    if not posts:
        raise ValueError("There is no result. Give at least one.")
    return {str(name): post for name, post in posts.items()}


def add_prefix(dataset: xr.Dataset, prefix: str) -> xr.Dataset:
    """Name one VAR's variables and dimensions as its model does."""
    if not prefix:
        return dataset
    dataset = dataset.drop_vars(VARIABLE, errors="ignore")
    return dataset.rename({k: f"{prefix}{k}" for k in dataset.variables if k not in (CHAIN, DRAW)})


def select_var(idata: InferenceData, name: str) -> InferenceData:
    """Take one of several named VARs out of a result.

    Parameters
    ----------
    idata : InferenceData
        The result of sampling a model with ``var_model(..., name=name)`` in it.
    name : str
        The VAR's name.

    Returns
    -------
    InferenceData
        With the usual labels, and with the variables that belong to no VAR, such as hyperpriors.
    """
    groups = groups_of(idata)
    names = var_names(groups)
    if not names:
        raise ValueError("This result has no named VAR. Use it as it is.")
    position(name, names, "VAR")
    prefix, others = f"{name}::", tuple(f"{other}::" for other in names if other != name)
    selected = {}
    for group, dataset in groups.items():
        keys = list(map(str, dataset.variables))
        own = {key: key.removeprefix(prefix) for key in keys if key.startswith(prefix)}
        foreign = [k for k in keys if k not in own and (k.startswith(others) or k in own.values())]
        dataset = dataset.drop_vars(VARIABLE, errors="ignore")
        dataset = dataset.drop_dims([key for key in foreign if key in dataset.dims])
        dataset = dataset.drop_vars(foreign, errors="ignore").rename(own)
        dataset.attrs = {key.removeprefix(prefix): v for key, v in dataset.attrs.items()}
        selected[group] = with_variable(dataset)
    return assemble(selected, idata.attrs)
