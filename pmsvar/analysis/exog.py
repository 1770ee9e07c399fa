"""Exog variables, where they are named in the place of a structural shock."""

from collections.abc import Sequence

from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import listed, positions, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.design import CONSTANT, Design
from pmsvar.results.reading import Result, require_identified


def exog_names(design: Design) -> tuple[str, ...]:
    """List the regressors that are neither lags nor the constant."""
    first = design.n * design.lags
    return tuple(
        name
        for name, column in zip(design.regressors[first:], design.X.T[first:], strict=True)
        if name != CONSTANT or (column != 1).any()
    )


def named_shocks(result: Result) -> tuple[str, ...]:
    """List the named structural shocks, of which a reduced form has none."""
    return result.named if result.identified else ()


def exog_among(result: Result, asked: Names, reserved: Sequence[str] = ()) -> list[str]:
    """Pick the names that stand for exog variables. A shock or a reserved label comes first."""
    exog, taken = exog_names(result.design), (*named_shocks(result), *reserved)
    names = () if asked is None else listed(asked)
    found = dict.fromkeys(name for name in names if isinstance(name, str) and name in exog)
    return [name for name in found if name not in taken]


def require_shocks(result: Result) -> None:
    """Refuse a reduced form, and point to the exog variables that it could answer for."""
    exog = exog_names(result.design)
    hint = f" Its exog variables need no identification, if you name them: {quoted(exog)}."
    require_identified(result, hint * bool(exog))


def choose(
    result: Result, asked: Names, reserved: Sequence[str] = (), apart: Sequence[str] = ()
) -> list[str]:
    """Check names of shocks, ``reserved`` labels and exog variables. None means all but exog.

    A reduced form is refused unless an exog variable is among the names, or was set ``apart``.
    """
    shocks, exog = [*named_shocks(result), *reserved], exog_names(result.design)
    names = shocks if asked is None else listed(asked)
    about_exog = apart or exog_among(result, names, reserved)
    if not about_exog or not set(map(str, names)) <= {*exog, *reserved}:
        require_shocks(result)
    if asked is None:
        return shocks
    options = list(dict.fromkeys([*shocks, *exog]))
    chosen = [options[k] for k in positions(names, options, "shock")]
    if both := [name for name in chosen if name in shocks and name in exog]:
        warn(
            f"{quoted(both)} names both a shock and an exog variable, and is taken as the shock. "
            "To get the exog variable, rename one of them.",
            UserWarning,
        )
    return chosen


def to_separate(result: Result, exog: Names | bool, reserved: Sequence[str]) -> list[str]:
    """Read the argument ``exog`` of a decomposition, whose entries need labels of their own."""
    if exog is None or exog is False:
        return []
    if not (options := exog_names(result.design)):
        if exog is not True and not listed(exog):
            return []
        raise ValueError("This model has no exog variables. Leave out exog.")
    names = [options[k] for k in positions(None if exog is True else exog, options, "exog")]
    if taken := [name for name in names if name in (*named_shocks(result), *reserved)]:
        raise ValueError(
            f"{quoted(taken)} names both an exog variable and another entry of the decomposition. "
            "Rename the shock, or the column of exog."
        )
    return names
