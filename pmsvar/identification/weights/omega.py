"""ω, the probability that fresh shocks satisfy the narrative restrictions.

Restrictions without a common date are independent, so ω is a product over blocks of dates. A block
is integrated exactly where it can be. Otherwise shocks are simulated until the restrictions have
held a fixed number of times: trials over successes is then an *unbiased* estimate of 1/ω with a
known relative error, so the importance sampler stays exact and no zero is ever inverted.
"""

import math
from collections.abc import Sequence

import numpy as np

from pmsvar.core.design import SHOCK_DF, SHOCK_SCALE
from pmsvar.core.structure import Structure
from pmsvar.kernels.rotation.codes import CHECK, OVERWHELMING
from pmsvar.kernels.rotation.contributions import simulate_contributions
from pmsvar.kernels.rotation.roles import joint_overwhelming, role_probability
from pmsvar.likelihoods.fat_tails import draw_mixing
from pmsvar.parallel.executors import check_interrupt
from pmsvar.restrictions.inequalities import ContributionInequality, Inequality, ShockInequality

# The simulation for one draw gives up after this many random shocks, so that restrictions which
# almost never hold end in an error and not in a hang. However many dates they span, it allows this
# many trials for each success that it needs.
TRIAL_LIMIT, _TRIALS_PER_SUCCESS = 200_000_000, 1000
_SUCCESSES_IN_A_CALL = 2**13  # Ctrl-C is noticed between calls of the compiled simulation
# A user's rule is slow to call. Its first call gets this many trials for each success needed, which
# is enough unless it seldom holds. The calls then double, up to 16 MB of shocks.
_FIRST_TRIALS, _SHOCKS_IN_A_CALL = 8, 2**21


def log_omega(
    blocks: Sequence[Sequence[Inequality]],
    structure: Structure,
    rng: np.random.Generator,
    error: float,
) -> np.ndarray:
    """Compute each draw's log ω from `date_blocks`, with a relative error of at most ``error``."""
    total = np.zeros(len(structure))
    exact: dict[tuple[int, ...], np.ndarray] = {}
    simulated = []
    for block in blocks:
        signs = [each for each in block if isinstance(each, ShockInequality)]
        rest = [each for each in block if not isinstance(each, ShockInequality)]
        total -= len(signs) * math.log(2)
        if not rest:
            continue
        # Negating a shock's whole path leaves the size of its contribution as it is, so one sign
        # for each shock is independent of it.
        lone_signs = len({each.shock for each in signs}) == len(signs)
        only = rest[0]
        # Within one date, a scale or fat tails that multiply all shocks alike cancel.
        one_date, latent = len(only.dates) == 1, structure.design.latent
        normal = structure.tails is None or (one_date and SHOCK_DF not in latent)
        integrable = len(rest) == 1 and lone_signs and normal
        if integrable and isinstance(only, ContributionInequality):
            undated = one_date and SHOCK_SCALE not in latent
            key = (only.shock, only.variable, only.role, *(() if undated else only.dates))
            if key not in exact:
                exact[key] = np.log(_integrate(only, structure))
            total += exact[key]
        else:
            simulated.append((signs, rest))
    for signs, rest in simulated:
        wanted = math.ceil(len(simulated) / error**2)
        step = max(_SUCCESSES_IN_A_CALL // wanted, 1)
        for first in range(0, len(structure), step):
            check_interrupt()
            draws = slice(first, first + step)
            total[draws] += np.log(_simulate(signs, rest, structure[draws], rng, wanted))
    return total


def _integrate(inequality: ContributionInequality, structure: Structure) -> np.ndarray:
    variances = sum(
        (structure.response(inequality.last - t)[:, inequality.variable] * structure.scale(t)) ** 2
        for t in inequality.dates
    )
    return role_probability(np.sqrt(variances), inequality.shock, inequality.role)


def _simulate(
    signs: Sequence[ShockInequality],
    rest: Sequence[Inequality],
    structure: Structure,
    rng: np.random.Generator,
    wanted: int,
) -> np.ndarray:
    """Estimate the probability of ``rest`` given ``signs``."""
    dates = sorted({date for each in rest for date in each.dates})
    pattern = np.zeros((len(dates), structure.design.n))
    for each in signs:
        pattern[dates.index(each.date), each.shock] = each.sign
    contributions = [each for each in rest if isinstance(each, ContributionInequality)]
    limit = max(TRIAL_LIMIT // pattern.size, _TRIALS_PER_SUCCESS * wanted)
    kinds = {(each.shock, each.role) for each in contributions}
    if (
        len(contributions) == len(rest)
        and len(dates) == len(kinds) == 1
        and contributions[0].role == OVERWHELMING
        and SHOCK_DF not in structure.design.latent
    ):
        sizes = np.abs(structure.impact[:, [each.variable for each in contributions]])
        sizes = sizes * structure.scale(dates)
        estimate, hits = joint_overwhelming(rng, sizes, contributions[0].shock, wanted, limit)
    elif len(contributions) == len(rest):
        checks = np.zeros(len(rest), CHECK)
        checks[["column", "variable", "role", "start", "stop"]] = [
            (c.shock, c.variable, c.role, dates.index(c.first), dates.index(c.last) + 1)
            for c in contributions
        ]
        steps = range(max(len(each.dates) for each in rest))
        paths = np.stack([structure.response(h) for h in steps], axis=1)
        scales, tails = (
            np.ones((len(paths), *pattern.shape)) * structure.scale(dates),
            structure.tails,
        )
        errors = scales, np.empty((len(paths), 0)) if tails is None else np.array(tails)
        trials, hits = simulate_contributions(rng, paths, pattern, *errors, checks, wanted, limit)
        estimate = hits / trials
    else:
        counts = [
            _simulate_rules(rest, structure[d : d + 1], dates, pattern, rng, wanted, limit)
            for d in range(len(structure))
        ]
        trials, hits = np.array(counts).T
        estimate = hits / trials
    if (hits < wanted).any():
        sources = " and ".join(dict.fromkeys(each.source for each in rest))
        raise RuntimeError(
            f"The importance weight cannot be estimated: for one draw, {sources} held in only "
            f"{hits.min()} of {limit:,} simulations of the shocks. Loosen these restrictions, "
            "raise omega_error, or use weighted=False."
        )
    return estimate


def _simulate_rules(
    inequalities: Sequence[Inequality],
    one_draw: Structure,
    dates: Sequence[int],
    pattern: np.ndarray,
    rng: np.random.Generator,
    wanted: int,
    limit: int,
) -> tuple[int, int]:
    trials = hits = 0
    while trials < limit:
        check_interrupt()
        size = min(max(_FIRST_TRIALS * wanted, trials), max(_SHOCKS_IN_A_CALL // pattern.size, 1))
        z = rng.standard_normal((size, *pattern.shape))
        if (df := one_draw.tails) is not None:
            z *= draw_mixing(rng, df, (size, len(dates), df.shape[1]))
        z = np.where(pattern == 0, z, pattern * np.abs(z))
        fresh = one_draw.with_shocks({date: z[:, t] for t, date in enumerate(dates)})
        passes = np.flatnonzero(np.all([each.margin(fresh) > 0 for each in inequalities], axis=0))
        if hits + len(passes) >= wanted:
            return trials + int(passes[wanted - hits - 1]) + 1, wanted
        trials, hits = trials + size, hits + len(passes)
    return trials, hits
