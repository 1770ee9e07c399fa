"""Drawing a scenario's futures, with or without feedback to the parameters."""

import json
import math
from dataclasses import dataclass

import numpy as np

from pmsvar.identification.batches import Options, log_weights
from pmsvar.identification.choice import step_by_chains
from pmsvar.identification.execution import Effort, in_order, progress
from pmsvar.identification.walkers import Arrays
from pmsvar.restrictions.plan import RECORD_KEY, Plan
from pmsvar.restrictions.structure import Structure, structure_of
from pmsvar.results.building import read_conjugate
from pmsvar.results.reading import Result
from pmsvar.scenarios.feedback import Gibbs
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import System
from pmsvar.tables.arguments import stream
from pmsvar.tables.holes import Completion

_CHUNK_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class _Chunk:
    system: System
    seed: int

    def __call__(self, job: tuple[int, Structure]) -> Arrays:
        return Solver(self.system, job[1]).draw(stream(self.seed, "forecast", job[0]))


def draw_each(result: Result, system: System, seed: int, effort: Effort) -> Arrays:
    """Draw one future for each draw of a result, in their order."""
    structure, k = structure_of(result), len(system.rows)
    each = 8 * ((k + 4) * system.driving.size + 256 * len(system.ranges) + structure.B[0].size)
    step = max(_CHUNK_BYTES // each, 1)
    starts = range(0, result.size, step)
    found: Arrays = {}
    with (
        progress("Forecasting", result.size, effort.progressbar and len(starts) > 16) as show,
        in_order(
            _Chunk(system, seed), ((at, structure[at : at + step]) for at in starts), effort
        ) as parts,
    ):
        for at, part in zip(starts, parts, strict=True):
            for name, values in part.items():
                if name not in found:
                    found[name] = np.empty((result.size, *values.shape[1:]))
                found[name][at : at + step] = values
            show(at + step, "draws")
    return found


def obstacle_to_feedback(result: Result, system: System, has_rules: bool, insisted: bool) -> str:
    """Say why a scenario cannot update the parameters, if it cannot."""
    if system.outlook.overlap:
        return (
            "the origin lies inside the sample, whose later data the parameters have already seen"
        )
    if read_conjugate(result, edited=True) is None or (
        result.identified and "identification" not in result.groups
    ):
        return (
            "the result has no conjugate prior with fixed hyperparameters, as sv.sample records it"
        )
    if not insisted and read_conjugate(result) is None:
        return "the result's draws were selected or edited"
    records = json.loads(result.posterior.attrs.get(RECORD_KEY, "[]"))
    if not has_rules and any(record["kind"] == "Custom" for record in records):
        return "a result does not keep the function of a Custom rule, so restrictions= is needed"
    return ""


def draw_with_feedback(
    result: Result,
    system: System,
    identification: tuple[Plan, Options] | None,
    shape: tuple[int, int],
    tune: int | None,
    method: str,
    seed: int,
    effort: Effort,
) -> tuple[Arrays, str]:
    """Run the Gibbs sampler for ``shape`` (chains, draws), and name the method of its step 1."""
    (chains, draws), (plan, options) = shape, identification or (None, Options())
    known = read_conjugate(result, edited=True)
    assert known is not None
    completion = Completion(result.design, known, system.outlook.extended())
    structure, picks = structure_of(result), stream(seed, "starts").permutation(result.size)
    candidates, used = 1, "exact"
    if plan is not None:
        group = result.groups["identification"]
        logs = log_weights(plan, options, structure[picks[:200]], stream(seed, "weights"), 0.2)
        if np.ptp(logs) > 1e-9:  # take as many as are worth six, judging by the posterior's weights
            weights = np.exp(logs - logs.mean())
            candidates = min(math.ceil(6 * weights.mean() * (1 / weights).mean()), 100)
        used = (
            "mcmc" if step_by_chains(method, plan, options, group, candidates) else "accept_reject"
        )
    if used == "mcmc":
        walkers, candidates, burn_in = 64, 0, 6
    else:  # a few walkers side by side share the cost of each call, and each needs its burn-in
        walkers, burn_in = int(np.clip(draws // 125, 1, 8)), 25
    picks = np.resize(picks, chains * walkers)
    starts = [structure[picks[c * walkers : (c + 1) * walkers]] for c in range(chains)]
    tune = burn_in if tune is None else tune
    gibbs = Gibbs(system, completion, plan, options, starts, candidates, tune, draws, seed)
    runs = []
    with (
        progress("Gibbs sampling", chains, effort.progressbar) as show,
        in_order(gibbs, range(chains), effort, "feedback") as finished,
    ):
        for run in finished:
            runs.append(run)
            show(len(runs), "chains")
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}, used
