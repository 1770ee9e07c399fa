"""The list of all parts."""

from pmsvar.core.design import Design
from pmsvar.core.labels import REGRESSOR, SERIES, SERIES_BIS, SHOCK
from pmsvar.likelihoods.base import Part
from pmsvar.likelihoods.fat_tails import FatTails
from pmsvar.likelihoods.missing import Missing
from pmsvar.likelihoods.volatility import Volatility

PARTS: tuple[type[Part], ...] = (Missing, Volatility, FatTails)

PARAMETER_DIMS = {
    "B": (REGRESSOR, SERIES),
    "Sigma": (SERIES, SERIES_BIS),
    "impact": (SERIES, SHOCK),
} | {kind.name: kind.dims for kind in PARTS}
"""The dimensions of every array that a VAR can have in a posterior."""


def parts_of(design: Design) -> list[Part]:
    """List the parts of a design. Those that are estimated have no value."""
    used = {*design.known, *design.latent}
    return [kind(design.known.get(kind.name)) for kind in PARTS if kind.name in used]
