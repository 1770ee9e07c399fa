"""The identified results that one figure compares."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from pmsvar.analysis.exog import exog_among, named_shocks
from pmsvar.analysis.parameters import Names
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors
from pmsvar.results.naming import by_name
from pmsvar.results.reading import read, read_identified


class Comparison:
    """Checks a figure's ``posts`` and ``labels``, and keeps the results in their legend's order.

    ``design`` is that of the first result, whose data and calendar the figure shows. A figure that
    may do without structural shocks passes ``fits=True``, and lets its analysis refuse a fit.
    """

    def __init__(self, posts: Posteriors, labels: Labels, fits: bool = False) -> None:
        self.posts = by_name(posts, canvas.MEDIAN)
        self.results = [(read if fits else read_identified)(post) for post in self.posts.values()]
        self.design = self.results[0].design
        canvas.check_labels(labels, canvas.names_in(self.results))

    def shocks(self, asked: Names = None) -> list[str]:
        """Choose among the shocks that any of the results names."""
        return canvas.choose(asked, (each.named for each in self.results), "shock")

    def is_exog(self, name: str) -> bool:
        """Tell whether a name stands for an exog variable, and in no result for a shock."""
        return any(exog_among(each, name) for each in self.results) and not any(
            name in named_shocks(each) for each in self.results
        )

    def compute(
        self, analysis: Callable[..., xr.DataArray], *args: Any, **kwargs: Any
    ) -> dict[str, xr.DataArray]:
        """Apply an analysis to each result. A figure never stores its arrays in the results."""
        return {
            name: analysis(post, *args, **kwargs, extend_inferencedata=False)
            for name, post in self.posts.items()
        }
