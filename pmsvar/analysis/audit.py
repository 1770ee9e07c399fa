"""How often a posterior satisfies restrictions."""

import numpy as np
import pandas as pd

from pmsvar.kernels.threads import over_chunks
from pmsvar.restrictions.base import Scope
from pmsvar.restrictions.plan import Restrictions, lower, restriction_list
from pmsvar.restrictions.structure import structure_of
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import read_identified


def audit(post: InferenceData, restrictions: Restrictions) -> pd.DataFrame:
    """Find the posterior probability that each restriction holds.

    On a posterior that does not impose a restriction, a low probability marks it as informative,
    not as wrong.

    Parameters
    ----------
    post : InferenceData
        An identified result.
    restrictions : Restriction or list of Restriction
        Restrictions on shocks that ``post`` names.

    Returns
    -------
    pandas.DataFrame
        A row for each restriction and date, and a last row ``"all"`` for all together, with the
        columns ``shock``, ``date`` and ``probability``.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), Table 2, which reports one minus these numbers.
    """
    result = read_identified(post)
    scope, structure = Scope(result.design, result.named), structure_of(result)
    rows = [row for each in restriction_list(restrictions) for row in each._split("date")]
    inequalities = [lower(row, scope) for row in rows]
    holds = np.ones((len(rows), result.size), bool)

    def fill(draws: slice) -> None:
        batch = structure[draws]
        for verdicts, group in zip(holds, inequalities, strict=True):
            for inequality in group:
                verdicts[draws] &= inequality.margin(batch) > 0

    over_chunks(fill, result.size, structure.B[0].nbytes)
    table = {
        name: [*(str(getattr(row, name, "")) for row in rows), ""] for name in ("shock", "date")
    }
    return pd.DataFrame(
        {**table, "probability": [*holds.mean(axis=1), holds.all(axis=0).mean()]},
        index=pd.Index([*map(repr, rows), "all"], name="restriction"),
    )
