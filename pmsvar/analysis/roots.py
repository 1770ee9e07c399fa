"""The roots of the VAR, which tell whether it is stable."""

import numpy as np
import xarray as xr

from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import document
from pmsvar.checks.arguments import flag
from pmsvar.core.labels import ROOT
from pmsvar.kernels.regression.dynamics import companion_roots
from pmsvar.parallel.threads import over_chunks
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import read


@document
def roots(
    idata: InferenceData, *, modulus: bool = True, extend_inferencedata: bool = True
) -> xr.DataArray:
    """Compute the moduli of the companion matrix's eigenvalues, largest first.

    A draw is stable if all are below one. The ``roots`` of statsmodels are the inverses of the
    eigenvalues, so there a stable VAR has all moduli above one.

    Parameters
    ----------
    {idata}
    modulus : bool, default True
        False returns the complex eigenvalues, in the same order. The stored group holds the moduli
        in either case, since complex numbers have no medians or bands.
    {extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, root), with variables × lags roots that are numbered from 0.

    Examples
    --------
    >>> largest = sv.roots(fit).sel(root=0)
    >>> float((largest >= 1).mean())  # the share of explosive draws
    """
    result, modulus = read(idata), flag(modulus, "modulus")
    result.require_finite()
    B, lags = result.flat("B"), result.design.lags
    width = result.design.n * lags
    out = allocate(result, 2 * width).view(complex)

    def fill(draws: slice) -> None:
        out[draws] = companion_roots(B[draws], lags)

    over_chunks(fill, result.size, out.itemsize * width**2)
    coords = {ROOT: np.arange(width)}
    moduli = deliver(idata, result.label(np.abs(out), coords, "roots"), extend_inferencedata)
    return moduli if modulus else result.label(out, coords, "roots")
