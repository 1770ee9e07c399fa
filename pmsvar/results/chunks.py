"""A result in pieces, for outputs that do not fit in memory at once."""

from collections.abc import Iterator

from pmsvar.checks.arguments import whole_number
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.reading import read


def chunks(post: InferenceData, size: int = 1000) -> Iterator[InferenceData]:
    """Go through a result's draws a few at a time, without copying them.

    Parameters
    ----------
    post : InferenceData
        A fit, an identified result or a forecast.
    size : int, default 1000
        The most draws in a piece, over all chains; a piece has at least one from each chain.

    Returns
    -------
    iterator of InferenceData
        Results to which every function applies. What is computed from them joins along ``draw``.
    """
    sizes, groups = read(post).posterior.sizes, groups_of(post)
    step = max(whole_number(size, "size") // sizes[CHAIN], 1)
    return (
        assemble(
            {
                name: each.isel({DRAW: slice(at, at + step)}, missing_dims="ignore")
                for name, each in groups.items()
            }
        )
        for at in range(0, sizes[DRAW], step)
    )
