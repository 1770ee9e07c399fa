"""How often a posterior satisfies restrictions."""

import dataclasses
import json

import numpy as np
import pandas as pd

from pmsvar.analysis.parameters import document
from pmsvar.core.labels import CHAIN
from pmsvar.identification.weights.zeros import decided_by_zeros
from pmsvar.kernels.diagnostics.monte_carlo import mean_errors
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.threads import over_chunks
from pmsvar.restrictions.base import Scope, inequalities_of, split_by_date
from pmsvar.restrictions.blocks import Domestic, Foreign
from pmsvar.restrictions.equalities import Coefficient, Zero
from pmsvar.restrictions.external import CorrelationInequality
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import (
    RECORD_KEY,
    THRESHOLD_KEY,
    Restrictions,
    make_plan,
    restriction_list,
    restrictions_of,
)
from pmsvar.restrictions.traditional import Recursive
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read_identified, structure_of

_OF_ZEROS = Zero | Coefficient | Recursive | Domestic | Foreign


@document
def audit(post: InferenceData, restrictions: Restrictions) -> pd.DataFrame:
    """Find the posterior probability that each restriction holds.

    On a posterior that does not impose a restriction, a low probability marks it as informative,
    not as wrong.

    Parameters
    ----------
    {post}
    restrictions : Restriction or list of Restriction
        Restrictions on shocks that ``post`` names. A `Correlated` quantile is the one that ``post``
        was identified with, or else is taken from its draws.

    Returns
    -------
    pandas.DataFrame
        A row for each restriction and date, and a last row ``"all"`` for all together, with the
        columns ``shock``, ``date``, ``probability`` and its Monte Carlo standard error, ``mcse``.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), Table 2, which reports one minus these numbers.
    """
    result = read_identified(post)
    scope, structure = Scope(result.design, result.named), structure_of(result)
    rows = [row for each in restriction_list(restrictions) for row in split_by_date(each)]
    inequalities = [
        [_with_threshold(each, result) for each in inequalities_of(row, scope)] for row in rows
    ]
    holds = np.ones((len(rows), result.size), bool)
    # A quantity that the posterior's zeros set to zero has no sign, whatever its round-off says.
    imposed = [each for each in restrictions_of(post) if isinstance(each, _OF_ZEROS)]
    plan = make_plan(imposed, result.design, result.named)
    holds[[bool(decided_by_zeros(plan, group)) for group in inequalities]] = False

    def fill(draws: slice) -> None:
        batch = structure[draws]
        for verdicts, group in zip(holds, inequalities, strict=True):
            for inequality in group:
                verdicts[draws] &= inequality.margin(batch) > 0
            if any(inequality.long_run for inequality in group):
                verdicts[draws] &= is_stable(batch.B, result.design.lags)

    over_chunks(fill, result.size, structure.B[0].nbytes)
    table = {
        name: [*(str(getattr(row, name, "")) for row in rows), ""] for name in ("shock", "date")
    }
    holds = np.vstack([holds, holds.all(axis=0)])
    errors = mean_errors(holds.T.reshape(result.posterior.sizes[CHAIN], -1, len(holds)))
    return pd.DataFrame(
        {**table, "probability": holds.mean(axis=1), "mcse": errors},
        index=pd.Index([*map(repr, rows), "all"], name="restriction"),
    )


def _with_threshold(inequality: Inequality, result: Result) -> Inequality:
    """Turn a quantile into a threshold."""
    if not isinstance(inequality, CorrelationInequality) or inequality.quantile is None:
        return inequality
    attrs = result.posterior.attrs
    above = json.loads(attrs.get(THRESHOLD_KEY, "{}")).get(inequality.key)
    if above is None:
        for record in json.loads(attrs.get(RECORD_KEY, "[]")):
            outside = record["kind"] in ("Correlated", "Unpredictable", "Predictable")
            if outside or "date" in record or record.get("dates"):
                raise ValueError(
                    f"In {inequality.source}: the quantile refers to the sign restrictions alone, "
                    "and this posterior has more. Give the threshold as above=..."
                )
        structure, values = structure_of(result), np.empty(result.size)

        def fill(draws: slice) -> None:
            values[draws] = inequality.correlation(structure[draws])

        over_chunks(fill, result.size, structure.B[0].nbytes)
        above = float(np.quantile(values, inequality.quantile))
    return dataclasses.replace(inequality, above=above)
