"""From a reduced-form fit to the structural posterior."""

import itertools
from concurrent.futures import Executor

import numpy as np
import xarray as xr

from pmsvar.identification import report
from pmsvar.identification.batches import AcceptReject, Options, StoredForms
from pmsvar.identification.execution import in_order, progress
from pmsvar.identification.pool import Pool, Selection
from pmsvar.kernels.threads import available_cores, serial_blas
from pmsvar.restrictions.plan import RECORD_KEY, Plan, Restrictions, make_plan
from pmsvar.results.bridge import InferenceData, assemble, smallest_ess
from pmsvar.results.building import data_groups, posterior_group, read_conjugate
from pmsvar.results.labels import CHAIN, DRAW, shock_labels
from pmsvar.results.reading import Result, read
from pmsvar.tables.arguments import (
    RandomSeed,
    entropy,
    flag,
    number,
    position,
    stream,
    whole_number,
)

_ROTATIONS = ("joint", "conditionally_uniform")
_DEFAULT_WORK, _DEFAULT_FRUITLESS_WORK = 2_000_000_000, 50_000_000
_POOL_BYTES = 2**29


def identify(
    fit: InferenceData,
    restrictions: Restrictions,
    *,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    weighted: bool = True,
    rotations: str = "joint",
    stable: bool = False,
    max_tries: float | None = None,
    max_rotations: int = 100_000,
    omega_error: float = 0.05,
) -> InferenceData:
    """Draw from the posterior of a structural VAR under restrictions.

    An interrupt (Ctrl-C) returns the draws made so far, with a warning.

    Parameters
    ----------
    fit : InferenceData
        The result of `sample` or ``pm.sample`` on a `var_model`; it is left untouched. A conjugate
        fit from `sample` supplies as many new reduced-form draws as needed. Any other fit's own
        draws are reused, and limit the effective size.
    restrictions : Restriction or list of Restriction
        What must hold.
    draws : int, default 1000
        The effective size to reach, counting importance weights and shared reduced-form draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws, whatever ``cores`` and ``executor`` are.
    cores : int, optional
        The number of threads, or of an executor's workers to keep busy; by default all cores.
    executor : concurrent.futures.Executor, optional
        Runs the batches instead of pmsvar's own threads. It is left open.
    progressbar : bool, default True
        Show progress.
    weighted : bool, default True
        Weigh narrative restrictions by 1/ω. False gives the unconditional likelihood of Giacomini,
        Kitagawa and Read.
    rotations : {"joint", "conditionally_uniform"}, default "joint"
        ``"joint"`` rejects (B, Sigma) along with a rotation that fails. The alternative retries
        rotations at each (B, Sigma) until one meets all restrictions, which is another posterior.
    stable : bool, default False
        Keep only draws whose companion roots lie inside the unit circle.
    max_tries : int, optional
        The budget of candidates. By default 2 billion, or 50 million while none has passed; there,
        a rejection by a slow check such as `Custom` counts as many.
    max_rotations : int, default 100000
        With conditionally uniform rotations, the tries after which a (B, Sigma) is abandoned.
    omega_error : float, default 0.05
        The relative standard error of a weight, where ω has to be simulated.

    Returns
    -------
    InferenceData
        ``posterior`` holds equally weighted draws of ``B``, ``Sigma`` and ``impact``.
        ``identification`` holds the raw log weights, the effective size, Pareto k and the counts.

    Raises
    ------
    NoDrawsError
        If nothing passes within the budget. It names the restrictions that reject the most.

    Warns
    -----
    SamplingWarning
        If the effective size falls short of ``draws``, or the weights are heavy.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), Algorithm 1.
    """
    result = read(fit)
    if result.identified:
        raise ValueError(
            "This result is already identified. Pass the reduced-form fit, with all the "
            "restrictions in one list."
        )
    draws = whole_number(draws, "draws")
    cores = available_cores() if cores is None else whole_number(cores, "cores")
    if max_tries is not None:
        number(max_tries, "max_tries", 0)
    options = Options(
        weighted=flag(weighted, "weighted"),
        conditionally_uniform=position(rotations, _ROTATIONS, "kind of rotations") == 1,
        stable=flag(stable, "stable"),
        max_rotations=whole_number(max_rotations, "max_rotations"),
        omega_error=number(omega_error, "omega_error", 0, 1),
    )
    plan = make_plan(restrictions, result.design)
    report.warn_of_free_signs(plan)
    seed = entropy(random_seed)

    offset = stream(seed, "resample").uniform()
    with serial_blas():
        source = read_conjugate(result) or _stored_forms(result)
        sampler = AcceptReject(plan, source, options, seed, draws)
    if isinstance(source, StoredForms):
        pool = Pool(len(sampler.stages), offset, result.size, _chain_size(result))
    else:
        pool = Pool(len(sampler.stages), offset)
    ending = _fill(pool, sampler, draws, max_tries, cores, executor, progressbar)
    if not pool.accepted:
        raise report.nothing_passed(sampler.stages, pool)

    selection = pool.select(draws)
    if selection.effective_size >= draws and ending != "interrupted":
        ending = "complete"
    diagnostics = report.diagnostics(sampler.stages, pool, selection, sampler.screen.orientations)
    diagnostics.attrs = {
        "method": "accept_reject",
        "ending": ending,
        "requested_size": draws,
        "random_seed": str(seed),
        "weighted": int(weighted),
        "rotations": rotations,
        "stable": int(stable),
        "reduced_forms": "stored" if isinstance(source, StoredForms) else "fresh",
    }
    posterior = _posterior(result, plan, pool, selection, isinstance(source, StoredForms), cores)
    post = assemble(
        {"posterior": posterior, "identification": diagnostics, **data_groups(result.design)}
    )
    report.warn_of_faults(diagnostics, pool, draws, ending)
    return post


def _stored_forms(result: Result) -> StoredForms:
    B, Sigma = result.flat("B"), result.flat("Sigma")
    if not (np.isfinite(B).all() and np.isfinite(Sigma).all()):
        raise ValueError("The fit has NaN or infinite draws. Select the draws that are complete.")
    return StoredForms(B, np.linalg.cholesky(Sigma))


def _chain_size(result: Result) -> float:
    """Estimate how many independent draws the fit is worth."""
    if "conjugate" in result.groups or result.posterior.sizes[DRAW] < 8:
        return result.size
    return np.nan_to_num(smallest_ess(result.posterior[["B", "Sigma"]]), nan=result.size)


def _fill(
    pool: Pool,
    sampler: AcceptReject,
    draws: int,
    max_tries: float | None,
    cores: int,
    executor: Executor | None,
    progressbar: bool,
) -> str:
    """Add batches until there is a reason to stop, and return it."""
    numbers = itertools.count() if sampler.repeats else range(sampler.round_length)
    goal = float(draws)
    try:
        with (
            progress("Identifying", draws, progressbar) as show,
            in_order(sampler, numbers, cores, executor) as batches,
        ):
            for count, batch in enumerate(batches, 1):
                pool.add(batch)
                show(pool.effective_size * draws / goal, f"effective, {pool.tries:,} tries")
                # Stored reduced forms must all get the same number of rotations.
                if count % sampler.round_length == 0:
                    if pool.effective_size >= goal:
                        worth = pool.select(draws).effective_size
                        if worth >= draws:
                            return "complete"
                        goal = pool.effective_size * max(draws / worth, 1.01)
                    if pool.weight_size >= max(draws, 10 * pool.effective_size) and (
                        isinstance(sampler.source, StoredForms)
                    ):
                        return "reduced form"
                    if pool.bytes > _POOL_BYTES and pool.accepted > 4 * draws:
                        return "memory"
                elif pool.accepted:
                    continue
                if _spent(pool, max_tries):
                    return "budget"
    except KeyboardInterrupt:
        if not pool.accepted:
            raise
        return "interrupted"
    return "reduced form"


def _spent(pool: Pool, max_tries: float | None) -> bool:
    if max_tries is not None:
        return pool.tries >= max_tries
    return pool.work >= (_DEFAULT_WORK if pool.accepted else _DEFAULT_FRUITLESS_WORK)


def _posterior(
    result: Result, plan: Plan, pool: Pool, selection: Selection, stored: bool, cores: int
) -> xr.Dataset:
    B, impact = (pool.gather(name, selection.picks, cores) for name in ("B", "impact"))
    forms = pool.column("form")[selection.picks]
    Sigma = result.flat("Sigma")[forms] if stored else impact @ impact.mT
    posterior = posterior_group(
        plan.design,
        selection.chains,
        {"B": B, "Sigma": Sigma, "impact": impact},
        shock_labels(plan.shocks, plan.design.n),
    )
    for name in set(map(str, result.posterior.data_vars)) - {"B", "Sigma"} if stored else ():
        own = result.posterior[name].transpose(CHAIN, DRAW, ...)
        values = result.flat(name)[forms].reshape(selection.chains, -1, *own.shape[2:])
        new = {dim: own[dim].values for dim in own.dims if dim not in posterior.dims}
        posterior = posterior.assign({name: (own.dims, values)}).assign_coords(new)
    posterior.attrs[RECORD_KEY] = plan.record()
    if "pmsvar_prior" in result.posterior.attrs:
        posterior.attrs["pmsvar_prior"] = result.posterior.attrs["pmsvar_prior"]
    return posterior
