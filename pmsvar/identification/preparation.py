"""What must be settled about a plan before it is sampled."""

import dataclasses
import math

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.core.structure import Structure
from pmsvar.identification import report
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.stopping import run
from pmsvar.identification.weights.zeros import require_attainable, uniform_is_unambiguous
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.external import (
    CorrelationInequality,
    FitInequality,
)
from pmsvar.restrictions.plan import Plan
from pmsvar.results.reading import Result, structure_of

# The pilot that sets a quantile puts this many draws in the thinner tail, whose probability is then
# right to about 5%. It also passes so many times the draws asked for, which keeps the threshold's
# error small beside the posterior's own.
_IN_THE_TAIL, _TIMES_THE_DRAWS = 400, 4
_FEWEST, _IN_ONE_RUN, _MOST_RUNS = 10_000, 100_000, 10  # a run's draws are in memory together


def prepare(
    result: Result, plan: Plan, options: Options, seed: int, draws: int, execution: Execution
) -> Plan:
    """Check a plan's zeros and proxy, and set its thresholds from a run without outside series."""
    require_attainable(plan)
    if options.conditionally_uniform and not uniform_is_unambiguous(plan):
        raise ValueError(
            "With these zeros on several shocks, a conditionally uniform rotation would depend on "
            "the order of the shocks. Use rotations='joint'."
        )
    if plan.instrument is not None:
        report.warn_of_weak_instrument(plan.instrument, structure_of(result))
    waiting = [each for each in plan.of(CorrelationInequality) if each.above is None]
    if not waiting:
        return plan
    outside = CorrelationInequality | FitInequality
    signs = tuple(e for e in plan.inequalities if not e.dates and not isinstance(e, outside))
    quantiles = np.array([each.quantile for each in waiting], float)
    size = max(
        _FEWEST,
        min(_IN_THE_TAIL / np.minimum(quantiles, 1 - quantiles).min(), _IN_ONE_RUN),
        _TIMES_THE_DRAWS * draws * (quantiles / (1 - quantiles)).max(),
    )
    runs = min(math.ceil(size / _IN_ONE_RUN), _MOST_RUNS)
    size = min(math.ceil(size / runs), _IN_ONE_RUN)
    pilot, latent = dataclasses.replace(plan, inequalities=signs), result.latent()
    logs, values = [], []
    for pilot_seed in stream(seed, "threshold").integers(2**63, size=runs).tolist():
        _, pool, ending = run(result, pilot, options, pilot_seed, size, execution)
        if ending == "interrupted":
            raise KeyboardInterrupt
        logs.append(pool.column("log_weight"))
        for b in pool.batches:
            batch = Structure(plan.design, b.B, b.impact, {k: v[b.form] for k, v in latent.items()})
            values.append([each.correlation(batch) for each in waiting])
        if pool.weight_size < size / 4:
            warn(
                f"The quantile of {waiting[0].source} rests on only "
                f"{len(logs) * pool.weight_size:,.0f} draws. Raise max_tries, or give the "
                "threshold as above=..."
            )
            break
    weights = np.exp((log_weight := np.concatenate(logs)) - log_weight.max())
    return plan.with_thresholds(np.hstack(values), weights)
