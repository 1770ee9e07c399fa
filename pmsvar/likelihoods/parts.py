"""The list of all parts."""

from pmsvar.core.design import Design
from pmsvar.core.labels import ORIGIN, REGRESSOR, SERIES, SERIES_BIS, SHOCK
from pmsvar.likelihoods.aggregated import Aggregated
from pmsvar.likelihoods.base import Part
from pmsvar.likelihoods.block import ExogenousBlock
from pmsvar.likelihoods.fat_tails import FatTails
from pmsvar.likelihoods.missing import Missing
from pmsvar.likelihoods.shock_scales import RegimeScale, ShockScale
from pmsvar.likelihoods.shock_tails import ShockTails
from pmsvar.likelihoods.stochastic import CommonPath, ShockPaths
from pmsvar.likelihoods.volatility import Volatility

PARTS: tuple[type[Part], ...] = (
    Missing,
    Aggregated,
    ExogenousBlock,
    Volatility,
    CommonPath,
    ShockPaths,
    ShockScale,
    RegimeScale,
    FatTails,
    ShockTails,
)

PARAMETER_DIMS = {
    "B": (REGRESSOR, SERIES),
    "Sigma": (SERIES, SERIES_BIS),
    "impact": (SERIES, SHOCK),
    ORIGIN: (SHOCK,),
} | {
    name: dims for kind in PARTS for name, dims in {kind.name: kind.dims, **kind.parameters}.items()
}
"""The dimensions of every array that a VAR can have in a posterior."""


def parts_of(design: Design) -> list[Part]:
    """List the parts of a design. Those that are estimated have no value."""
    return [kind(design.known.get(kind.name)) for kind in PARTS if kind.is_in(design)]
