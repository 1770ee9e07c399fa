"""The integer codes and record layouts in which inequalities reach the compiled kernels.

numba freezes these into its cache and does not notice a change here: after editing this file,
delete the ``__pycache__`` folder beside it.
"""

import numpy as np

RESPONSE, SHOCK, CONTRIBUTION = range(3)

ROLES = ("most_important", "least_important", "overwhelming", "negligible")
MOST_IMPORTANT, LEAST_IMPORTANT, OVERWHELMING, NEGLIGIBLE = range(4)

CHECK = np.dtype(
    [
        ("kind", np.int64),
        ("column", np.int64),  # the shock
        ("orients", np.int64),  # flip the column where that makes the check pass
        ("columns", np.int64),  # what the check needs: this many columns of Q,
        ("rows", np.int64),  # this many linear functions of B,
        ("horizon", np.int64),  # and responses up to here
        ("start", np.int64),  # a range of terms, or of restricted dates
        ("stop", np.int64),
        ("variable", np.int64),  # who receives a contribution, or a ratio's denominator, or -1
        ("role", np.int64),
        ("value", np.float64),  # the constant of a linear form, or the sign of a shock
    ]
)

TERM = np.dtype([("horizon", np.int64), ("variable", np.int64), ("weight", np.float64)])
