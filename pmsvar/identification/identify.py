"""The public way from a reduced-form fit to the structural posterior."""

import os
from typing import Any

from pmsvar.checks.arguments import flag, number, position, whole_number
from pmsvar.checks.limits import require_room
from pmsvar.identification import report
from pmsvar.identification.choice import METHODS, require_joint
from pmsvar.identification.naming import name_shocks
from pmsvar.identification.options import ROTATIONS, ZERO_WEIGHTS, Options
from pmsvar.identification.posteriors import draw_posterior
from pmsvar.identification.sources import require_reduced_form
from pmsvar.identification.weights.units import warn_of_units
from pmsvar.parallel.checkpoint import resuming
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import RandomSeed, entropy
from pmsvar.restrictions.plan import Restrictions, make_plan
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import read


def identify(
    fit: InferenceData,
    restrictions: Restrictions,
    *,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    weighted: bool = True,
    rotations: str = "joint",
    stable: bool = False,
    max_tries: float | None = None,
    max_rotations: int = 100_000,
    omega_error: float = 0.05,
    zero_weights: str = "paper",
) -> InferenceData:
    """Draw from the posterior of a structural VAR under restrictions.

    Where scales or tails by shock identify the shocks, the restrictions only name them: they choose
    among their orders and signs, and nothing is rotated. The data can then reject them.

    An interrupt (Ctrl-C) returns the draws made so far, with a warning.

    Parameters
    ----------
    fit : InferenceData
        The result of `sample` or ``pm.sample`` on a `var_model`; it is left untouched. A fit from
        `sample` supplies as many new reduced-form draws as needed, unless it went to NUTS. Then
        its own draws are reused, and limit the effective size.
    restrictions : Restriction or list of Restriction
        What must hold.
    draws : int, default 1000
        The effective size to reach: the means of the named shocks' responses are as accurate as
        those of so many independent draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws, whatever ``cores`` and ``executor`` are.
    cores : int, optional
        The number of threads, or of an executor's workers to keep busy; by default all cores.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the batches instead of pmsvar's own threads. It is left open.
    progressbar : bool, default True
        Show progress.
    method : {"auto", "accept_reject", "mcmc"}, default "auto"
        Both samplers draw from the same posterior. MCMC is the faster where few candidates pass,
        and ``"auto"`` chooses from a short pilot run.
    checkpoint : str or path, optional
        A file that keeps the finished batches. After a kill, the same call goes on from there and
        gives the result of an uninterrupted run.
    weighted : bool, default True
        Weigh narrative restrictions by 1/ω. False gives the unconditional likelihood of Giacomini,
        Kitagawa and Read. Zero restrictions keep their weights.
    rotations : {"joint", "conditionally_uniform"}, default "joint"
        ``"joint"`` rejects (B, Sigma) along with a rotation that fails. The alternative retries
        rotations at each (B, Sigma) until one meets all restrictions, which is another posterior.
    stable : bool, default False
        Keep only draws whose companion roots lie inside the unit circle. A restriction on the long
        run does so too, with a warning unless this is set.
    max_tries : int, optional
        The budget of candidates. By default 2 billion, or 50 million while none has passed; there,
        a rejection by a slow check such as `Custom` counts as many. For MCMC, 200 million moves.
        In naming, the draws to which the fit may grow: ten times its own or ``draws``.
    max_rotations : int, default 100000
        With conditionally uniform rotations, the tries after which a (B, Sigma) is abandoned.
    omega_error : float, default 0.05
        The relative standard error of a weight, where ω has to be simulated.
    zero_weights : {"paper", "unit_free"}, default "paper"
        The importance weight of zero restrictions. That of Arias, Rubio-Ramírez and Waggoner
        (2018) depends on the units of the data. ``"unit_free"`` gives one posterior in any units.

    Returns
    -------
    InferenceData
        ``posterior`` holds equally weighted draws of ``B``, ``Sigma`` and ``impact``.
        ``identification`` holds the raw log weights, the effective size, Pareto k and the counts,
        and R-hat after MCMC. Its attribute ``method`` names the sampler. After naming,
        ``acceptance_probability`` is the posterior probability that some naming meets the
        restrictions, and ``naming`` says how often each name fell on each shock of the fit.

    Raises
    ------
    NoDrawsError
        If nothing passes within the budget. It names the restrictions that reject the most.

    Warns
    -----
    SamplingWarning
        If the effective size falls short of ``draws``, or the weights are heavy.
    UserWarning
        If the paper's weight of zeros gives materially other results than the unit-free one. In
        naming, if the data speak against the restrictions, or if those fit several shocks.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), Algorithm 1.
    """
    result = read(fit)
    require_reduced_form(result)
    draws = whole_number(draws, "draws")
    options = Options(
        weighted=flag(weighted, "weighted"),
        conditionally_uniform=position(rotations, ROTATIONS, "kind of rotations") == 1,
        stable=flag(stable, "stable"),
        max_rotations=whole_number(max_rotations, "max_rotations"),
        omega_error=number(omega_error, "omega_error", 0, 1),
        unit_free=position(zero_weights, ZERO_WEIGHTS, "kind of zero_weights") == 1,
    )
    plan = make_plan(restrictions, result.design)
    report.warn_of_free_signs(plan)
    position(method, METHODS, "method")
    if not result.design.by_shock:
        require_joint(method, options)
        report.warn_of_idle_options(options)
    require_room(
        "The posterior",
        (3 * draws, result.design.n, len(result.design.regressors)),
        "Ask for fewer draws.",
    )
    if result.design.by_shock:
        given = {"method": method != "auto", "executor": executor, "checkpoint": checkpoint}
        report.warn_of_options_for_rotations(options, given)
        execution = Execution(max_tries, cores, None, progressbar)
        return name_shocks(result, plan, options, entropy(random_seed), draws, execution)
    settings = plan.restrictions, options, draws, method, max_tries
    with resuming(checkpoint, result.content, random_seed, settings) as (journal, seed):
        execution = Execution(max_tries, cores, executor, progressbar, journal)
        post = draw_posterior(result, plan, options, seed, draws, execution, method)
    if not (options.unit_free or options.conditionally_uniform):
        warn_of_units(plan, read(post))
    return post
