"""Where samplers get reduced forms from."""

from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.kernels.diagnostics.monte_carlo import FEWEST_DRAWS, effective_sizes
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.results.building import read_conjugate
from pmsvar.results.reading import RECORD_KEY, Result, structure_of
from pmsvar.results.recipes import draws_for, read_recipe


def require_reduced_form(result: Result) -> None:
    """Refuse a result that has already been conditioned on restrictions."""
    if (result.identified and not result.design.by_shock) or RECORD_KEY in result.posterior.attrs:
        raise ValueError(
            "This result is already identified. Pass the reduced-form fit, with all the "
            "restrictions in one list."
        )


def reduced_form_source(result: Result) -> Conjugate | Structure:
    """Give a fit's closed form, or else its draws."""
    if not result.design.latent and (exact := read_conjugate(result)) is not None:
        return exact
    result.require_finite()
    return structure_of(result)


def chain_sources(
    result: Result,
) -> tuple[Conjugate | GibbsSampler | Structure, Conjugate | Structure]:
    """Give what a Markov chain moves by, and what it starts from."""
    forms = reduced_form_source(result)
    recipe = None if isinstance(forms, Conjugate) else read_recipe(result)
    if recipe is not None and recipe.has_closed_form:
        return GibbsSampler(result.design, recipe), draws_for(recipe, result)
    return forms, forms


def stored_worth(stored: Result, independent: bool = False) -> float:
    """Count the independent draws that a result's own are worth."""
    sizes = stored.posterior.sizes
    if independent or "conjugate" in stored.groups or sizes[DRAW] < 2 * FEWEST_DRAWS:
        return stored.size
    arrays = [stored.flat("B"), stored.flat("Sigma")]
    if stored.identified:
        arrays.append(stored.flat("impact")[..., : len(stored.named)])
    by_chain = (each.reshape(sizes[CHAIN], sizes[DRAW], -1) for each in arrays)
    return float(min(effective_sizes(each).min(initial=stored.size) for each in by_chain))
