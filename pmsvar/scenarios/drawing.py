"""Drawing a scenario's futures, with or without feedback to the parameters."""

import contextlib
import dataclasses
import json
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.choice import step_by_chains
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.identification.options import Options
from pmsvar.identification.weights.importance import log_weights
from pmsvar.parallel.executors import Execution, in_order
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import stream
from pmsvar.restrictions.plan import Plan
from pmsvar.results.alignment import typical_impact
from pmsvar.results.reading import RECORD_KEY, Result, structure_of
from pmsvar.results.recipes import draws_for, read_recipe
from pmsvar.scenarios import reweighing
from pmsvar.scenarios.feedback import Gibbs
from pmsvar.scenarios.revision import future_after_revision, revised
from pmsvar.scenarios.system import System
from pmsvar.scenarios.updating import (
    AmongNamed,
    ByExchange,
    ByWalking,
    FromClosedForm,
    Target,
    Update,
)
from pmsvar.scenarios.volatility import draw_future, updates_volatility

_CHUNK_BYTES = 2**23  # enough to hide the cost of a call, and still many chunks to share out
_SLOW_CHUNK = 128  # draws; where each is made in turn, these take a fraction of a second
# Step 1 picks among as many weighted draws as are worth six, within a limit. That is judged by the
# rough weights of some draws of the posterior, which count as equal within round-off.
_WORTH, _MOST_CANDIDATES, _PILOT, _PILOT_ERROR, _EQUAL = 6, 100, 200, 0.2, 1e-9
_WALKERS = 64  # of a chain by MCMC, which is enough to tune its moves on
# Otherwise a few walkers side by side share the cost of each call. Each needs its own burn-in, and
# so gives at least this many draws.
_FEW_WALKERS, _DRAWS_OF_ONE = 8, 125
# The numbers that a draw holds for each range, and the copies of its shocks, for sizing chunks.
_FOR_A_RANGE, _COPIES = 1024, 4
_QUICK_CHUNKS = 16  # so few are done before a progress bar could be read


@dataclass(frozen=True, eq=False)
class _Chunk:
    system: System
    seed: int

    def __call__(self, job: tuple[int, Structure]) -> Arrays:
        rng, structure = stream(self.seed, "forecast", job[0]), job[1]
        if not self.system.revises:
            return draw_future(self.system, structure, rng)[1]
        structure = revised(self.system, structure, rng)
        drawn = future_after_revision(self.system, structure, rng)[1]
        return drawn | {MISSING: structure.latent[MISSING]}


def draw_each(structure: Structure, system: System, seed: int, execution: Execution) -> Arrays:
    """Draw one future for each draw, in their order. An interrupt leaves those of the first few."""
    size, k, journal = len(structure), len(system.rows), execution.checkpoint
    each = 8 * (
        (k + _COPIES) * system.driving.size
        + _FOR_A_RANGE * len(system.ranges)
        + structure.B[0].size
    )
    step = max(_CHUNK_BYTES // each, 1)
    slow = (
        system.ranges
        or system.revises
        or updates_volatility(system)
        or (system.targets and structure.tails is not None)
    )
    step = min(step, _SLOW_CHUNK) if slow else step
    starts = range(0, size, step)
    saved = {at for at in starts if journal and journal.has("futures", at)}
    jobs = ((at, structure[at : at + step]) for at in starts if at not in saved)
    found: Arrays = {}
    done = 0
    try:
        with (
            progress(
                "Forecasting", size, execution.progressbar and len(starts) > _QUICK_CHUNKS
            ) as show,
            in_order(_Chunk(system, seed), jobs, execution) as parts,
        ):
            for at in starts:
                part = journal.read("futures", at) if journal and at in saved else next(parts)
                for name, values in part.items():
                    if name not in found:
                        found[name] = np.empty((size, *values.shape[1:]))
                    found[name][at : at + step] = values
                done = at + step
                if journal and at not in saved:
                    journal.write("futures", at, part)
                show(done, "draws")
    except KeyboardInterrupt:
        if not done:
            raise
    return {name: values[:done] for name, values in found.items()}


def yardstick(
    structure: Structure, system: System, seed: int, execution: Execution, interrupted: bool
) -> np.ndarray:
    """Draw paths to compare a finished forecast with. After an interrupt, a few have to do."""
    execution = dataclasses.replace(execution, checkpoint=None)
    if not interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            if len(y := draw_each(structure, system, seed, execution)["y"]) == len(structure):
                return y
        warn("The forecast was interrupted at its very end. All its draws are finished.")
    few = structure[:: math.ceil(len(structure) / _SLOW_CHUNK)]
    return draw_each(few, system, seed, dataclasses.replace(execution, executor=None))["y"]


def is_restricted(result: Result) -> bool:
    """Tell whether restrictions, and not the data alone, gave a result its shocks."""
    by_data = result.design.by_shock and RECORD_KEY not in result.posterior.attrs
    return result.identified and not by_data


def obstacle_to_feedback(result: Result, system: System, has_rules: bool, insisted: bool) -> str:
    """Say why a scenario cannot update the parameters, if it cannot."""
    if system.window.overlap:
        return (
            "the origin lies inside the sample, whose later data the parameters have already seen"
        )
    if read_recipe(result, edited=True) is None or (
        is_restricted(result) and "identification" not in result.groups
    ):
        return "the result has no conjugate prior or Gibbs sampler, as sv.sample records them"
    if not insisted and read_recipe(result) is None:
        return "the result's draws were selected or edited"
    mixed = system.plain_conditioning and system.imposed.any() and system.informative
    if mixed and structure_of(result).tails is not None:
        return (
            "with Student-t errors, conditions on both shocks and variables have no known density"
        )
    if result.design.stochastic and not system.window.volatility.simulated.all():
        return "volatility= sets aside the process that the model gives the volatility"
    if mixed and result.design.stochastic:
        return (
            "with stochastic volatility, conditions on shocks and variables have no known density"
        )
    rotations = result.groups.get("identification", xr.Dataset()).attrs.get("rotations", "joint")
    if result.design.by_shock and rotations != "joint":
        return "the shocks were named with rotations='conditionally_uniform'"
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
    execution: Execution,
) -> tuple[Arrays, str]:
    """Run the Gibbs sampler for ``shape`` (chains, draws), and describe it.

    An interrupt leaves fewer draws.
    """
    (chains, draws), (plan, options) = shape, identification or (None, Options())
    recipe, window = read_recipe(result, edited=True), system.window
    assert recipe is not None
    sampler = GibbsSampler(result.design, recipe, window.extended(), window.volatility)
    if system.revises:
        sampler.data.held = system.past_weights([row for row in system.rows if row.past])
    structure, picks = draws_for(recipe, result), stream(seed, "starts").permutation(result.size)
    candidates, update = 1, Update
    used = "exact" if sampler.is_conjugate else "blocked"
    if plan is not None:
        group, pilot = result.groups["identification"], structure[picks[:_PILOT]]
        logs = log_weights(plan, options, pilot, stream(seed, "weights"), _PILOT_ERROR)
        if np.ptp(logs) > _EQUAL:
            weights = np.exp(logs - logs.mean())
            candidates = math.ceil(_WORTH * weights.mean() * (1 / weights).mean())
            candidates = min(candidates, _MOST_CANDIDATES)
        if method == "mcmc" and not recipe.has_closed_form:
            raise ValueError(
                "Feedback by MCMC needs a conjugate prior with a fixed df, which "
                "Minnesota(cross=...) is not, and takes no stochastic volatility, no scales or "
                "tails by shock, no exogenous block and no estimated steady state. Use "
                "method='accept_reject'."
            )
        if method == "mcmc" and system.revises:
            raise ValueError(
                "Feedback by MCMC takes no condition on the figure of a span that has begun. Use "
                "method='accept_reject'."
            )
        used, update = "accept_reject", FromClosedForm if sampler.is_conjugate else ByExchange
        update = AmongNamed if result.design.by_shock else update
        walks = recipe.has_closed_form and not system.revises
        if walks and step_by_chains(method, plan, options, group, candidates):
            used, update = "mcmc", ByWalking
    walkers = _WALKERS if used == "mcmc" else int(np.clip(draws // _DRAWS_OF_ONE, 1, _FEW_WALKERS))
    similar = reweighing.similar_scenario(system, structure)
    most = chains * (1 if similar is None else reweighing.ROUNDS)
    picks = np.resize(picks, most * walkers)
    starts = [structure[picks[c * walkers : (c + 1) * walkers]] for c in range(most)]
    centre = typical_impact(result.posterior).mean(axis=0) if result.design.by_shock else None
    job = Target(sampler, plan, options, candidates, seed, centre), update, starts, tune, draws
    gibbs = Gibbs(similar or system, *job, system if similar else None)
    drawn, interrupted = _run_chains(gibbs, chains, execution)
    words = f"Gibbs, with {used} draws of the parameters"
    if similar is None:
        return drawn, words
    log_weight, size = drawn.pop("log_weight"), chains * draws
    if interrupted:
        size = min(math.ceil(reweighing.worth(log_weight)), _SLOW_CHUNK, max(size - 1, 1))
        execution = dataclasses.replace(execution, checkpoint=None, executor=None)
    picks = reweighing.resample(log_weight, size, stream(seed, "resample"))
    drawn = {name: values[picks] for name, values in drawn.items()}
    latent = {name: drawn[name] for name in result.design.latent}
    chosen = Structure(result.design, drawn["B"], drawn["impact"], latent)
    futures = draw_each(chosen, system, seed, execution)
    words += f", reweighted for the imposed shocks and worth {reweighing.worth(log_weight):,.0f}"
    return {name: values[: len(futures["y"])] for name, values in drawn.items()} | futures, words


def _run_chains(gibbs: Gibbs, chains: int, execution: Execution) -> tuple[Arrays, bool]:
    """Run the chains, and as many again while their weights leave them worth less than half.

    Also tells whether an interrupt ended them. Chains on threads then give what they have so far.
    """
    runs: list[Arrays] = []
    interrupted = False
    try:
        for first in range(0, len(gibbs.starts), chains):
            with (
                progress("Gibbs sampling", chains, execution.progressbar) as show,
                in_order(gibbs, range(first, first + chains), execution, "feedback") as finished,
            ):
                for run in finished:
                    runs.append(run)
                    gibbs.kept.pop(len(runs) - 1, None)
                    show(len(runs) - first, "chains")
            if gibbs.aim is not None:
                log_weight = np.concatenate([run["log_weight"] for run in runs])
                if reweighing.worth(log_weight) >= chains * gibbs.draws / 2:
                    break
    except KeyboardInterrupt:
        under_way = [list(kept) for at, kept in sorted(gibbs.kept.items()) if at >= len(runs)]
        runs, interrupted = runs + [gibbs.chain(kept) for kept in under_way if kept], True
        if not runs:
            raise
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}, interrupted
