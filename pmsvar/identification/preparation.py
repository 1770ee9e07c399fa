"""What must be settled about a plan before it is sampled."""

import dataclasses

import numpy as np

from pmsvar.identification import report
from pmsvar.identification.batches import Options
from pmsvar.identification.execution import Effort
from pmsvar.identification.runs import run
from pmsvar.identification.zeros import require_attainable, uniform_is_unambiguous
from pmsvar.restrictions.external import (
    CorrelationInequality,
    FitInequality,
)
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.faults import warn
from pmsvar.results.reading import Result
from pmsvar.tables.arguments import stream


def prepare(result: Result, plan: Plan, options: Options, seed: int, effort: Effort) -> Plan:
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
    # Enough draws to put 400 in the thinner tail, whose probability is then right to about 5%.
    tail = min(min(q, 1 - q) for each in waiting if (q := each.quantile))
    size = int(np.clip(400 / tail, 10_000, 100_000))
    pilot = dataclasses.replace(plan, inequalities=signs)
    pilot_seed = int(stream(seed, "threshold").integers(2**63))
    _, pool, ending = run(result, pilot, options, pilot_seed, size, effort)
    if ending == "interrupted":
        raise KeyboardInterrupt
    if pool.weight_size < size / 4:
        warn(
            f"The quantile of {waiting[0].source} rests on only {pool.weight_size:,.0f} draws. "
            "Raise max_tries, or give the threshold as above=..."
        )
    log_weight = pool.column("log_weight")
    weights, latent = np.exp(log_weight - log_weight.max()), result.latent()
    batches = [
        Structure(plan.design, b.B, b.impact, {k: v[b.form] for k, v in latent.items()})
        for b in pool.batches
    ]
    settled: dict[Inequality, Inequality] = {}
    for each in waiting:
        values = np.concatenate([each.correlation(batch) for batch in batches])
        above = np.quantile(values, each.quantile or 0, weights=weights, method="inverted_cdf")
        settled[each] = dataclasses.replace(each, above=float(above))
    return dataclasses.replace(
        plan, inequalities=tuple(settled.get(e, e) for e in plan.inequalities)
    )
