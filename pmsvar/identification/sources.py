"""Where samplers get reduced forms from."""

import numpy as np

from pmsvar.core.completion import Completion
from pmsvar.core.labels import DRAW, SHOCK
from pmsvar.core.structure import Structure
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.restrictions.plan import RECORD_KEY
from pmsvar.results.bridge import smallest_ess
from pmsvar.results.building import read_conjugate
from pmsvar.results.reading import Result, structure_of


def require_reduced_form(result: Result) -> None:
    """Refuse a result that has already been conditioned on restrictions."""
    if result.identified or RECORD_KEY in result.posterior.attrs:
        raise ValueError(
            "This result is already identified. Pass the reduced-form fit, with all the "
            "restrictions in one list."
        )


def reduced_form_source(result: Result) -> Conjugate | Structure:
    """Give a fit's closed form, or else its draws."""
    if not result.design.latent and (exact := read_conjugate(result)) is not None:
        return exact
    if not all(np.isfinite(result.flat(name)).all() for name in ("B", "Sigma")):
        raise ValueError("The fit has NaN or infinite draws. Select the draws that are complete.")
    return structure_of(result)


def chain_sources(
    result: Result,
) -> tuple[Conjugate | Completion | Structure, Conjugate | Structure]:
    """Give what a Markov chain moves by, and what it starts from."""
    forms = reduced_form_source(result)
    if result.design.latent and (prior := read_conjugate(result)) is not None:
        return Completion(result.design, prior), forms
    return forms, forms


def stored_worth(stored: Result, independent: bool = False) -> float:
    """Count the independent draws that a result's own are worth."""
    if independent or "conjugate" in stored.groups or stored.posterior.sizes[DRAW] < 8:
        return stored.size
    watched = stored.posterior[["B", "Sigma", "impact"] if stored.identified else ["B", "Sigma"]]
    if stored.identified:
        watched = watched.sel({SHOCK: list(stored.named)})
    return float(np.nan_to_num(smallest_ess(watched), nan=stored.size))
