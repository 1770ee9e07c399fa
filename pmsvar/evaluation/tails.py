"""Second estimates of the log scores whose first ones rest on few draws.

One step ahead, a conjugate model has a closed form. With stochastic volatility or fat tails, each
draw gets many more futures, by importance sampling. Nothing here helps where only rare values of
the parameters explain an outcome, and the new Monte Carlo error then stays large.
"""

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular

from pmsvar.core.structure import Structure
from pmsvar.evaluation.predictive import JOINT, JOINT_MCSE, MCSE, Mixture, figure_responses
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.scoring.covariances import spread
from pmsvar.kernels.scoring.rules import log_mean, log_normal
from pmsvar.kernels.scoring.surges import raise_outliers, raise_volatility
from pmsvar.parallel.seeds import stream
from pmsvar.scenarios.volatility_chains import Process
from pmsvar.scenarios.window import ForecastWindow

_IMPRECISE = 0.1  # the Monte Carlo error beyond which a log score is estimated again
# Futures for each draw. About one surge in twenty has the right size, if it has the right place.
_FUTURES = 32
_ORDINARY = 0.25  # the share of them without a surge, which keeps every weight below 4
_CHUNK_NUMBERS = 2**20  # responses that are held at once: 8 MB


def refined(
    scores: dict[str, np.ndarray],
    found: Mixture,
    structure: Structure,
    window: ForecastWindow,
    closed_form: Conjugate | None,
    chains: int,
    seed: int,
) -> dict[str, np.ndarray]:
    """Replace the imprecise log scores. ``closed_form`` is the posterior, if that is conjugate."""
    # The joint score is taken as one more variable.
    values = np.column_stack([scores["log_score"], scores[JOINT]])
    errors = np.column_stack([scores[MCSE], scores[JOINT_MCSE]])
    has_futures = window.volatility.simulated.any() or structure.tails is not None
    for step, wanted in enumerate(errors > _IMPRECISE):
        if wanted.any() and has_futures:
            rng = stream(seed, "surges", step)
            logs = _with_surges(structure, window, found.gaps[:, : step + 1], rng)
            values[step, wanted], errors[step, wanted] = log_mean(logs[:, wanted], chains)
        elif wanted.any() and step == 0 and closed_form is not None:
            exact = _one_step(closed_form, structure, window, found.outcomes[0])
            values[step, wanted], errors[step, wanted] = exact[wanted], 0
    single = {"log_score": values[:, :-1], MCSE: errors[:, :-1]}
    return scores | single | {JOINT: values[:, -1], JOINT_MCSE: errors[:, -1]}


def _one_step(
    posterior: Conjugate, structure: Structure, window: ForecastWindow, outcome: np.ndarray
) -> np.ndarray:
    """Give the Student-t log density of each variable, and then the joint one."""
    design, seen = structure.design, ~np.isnan(outcome)
    x = np.r_[design.values[::-1][: design.lags].ravel(), window.regressors[0]]
    inflation = np.sum(solve_triangular(posterior.root, x, trans="T") ** 2)
    inflation += window.scale(structure[:1])[0, 0, 0] ** 2
    df = posterior.df - design.n + 1
    scale = np.sqrt(np.diag(posterior.scale) * inflation / df)
    z, root = (outcome - x @ posterior.mean) / scale, np.sqrt(np.diag(posterior.scale))
    correlations = (posterior.scale / np.outer(root, root))[np.ix_(seen, seen)]
    joint = stats.multivariate_t.logpdf(z[seen], shape=correlations, df=df)
    return np.r_[stats.t.logpdf(z, df) - np.log(scale), joint - np.log(scale[seen]).sum()]


def _with_surges(
    structure: Structure, window: ForecastWindow, gaps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give each draw's log densities at the last step of ``gaps``, averaged over its futures."""
    size, steps, n = gaps.shape
    total = np.full((size, n + 1), -np.inf)
    chunk = max(_CHUNK_NUMBERS // (steps * n * max(n, steps)), 1)
    for own in (slice(at, at + chunk) for at in range(0, size, chunk)):
        part, part_gaps = structure[own], np.ascontiguousarray(gaps[own])
        theta, process = figure_responses(part, steps), Process(window, part, stream(0, "unused"))
        for _ in range(_FUTURES):
            variances, log_weights = _surging(part, process, steps, rng)
            deviations, joint = spread(theta, variances, part_gaps, steps - 1)
            logs = np.column_stack([log_normal(part_gaps[:, -1], deviations[:, -1]), joint[:, -1]])
            # NaN stands for no outcome, or for a surge too large to compute, which has no density.
            logs = np.where(np.isnan(logs), -np.inf, logs + log_weights[:, None])
            total[own] = np.logaddexp(total[own], logs)
    return total - np.log(_FUTURES)


def _surging(
    structure: Structure, process: Process, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the variances (draw, step, shock) of one future each, and their log weights."""
    size, df = len(structure), structure.tails
    kinds = np.array([process.simulated.any(), df is not None])
    shares = np.r_[_ORDINARY, (1 - _ORDINARY) * kinds / kinds.sum()]
    kind, density = rng.choice(len(shares), size, p=shares), np.full(size, _ORDINARY)
    innovations, mixing = np.zeros(process.known.shape), np.ones(1)
    if kinds[0]:
        normals = rng.standard_normal((size, steps, process.laws.shape[2]))
        innovations[:, :steps], ratio = raise_volatility(
            normals, process.laws[:, 0], kind == 1, rng
        )
        density += shares[1] * ratio
    if df is not None:
        usual = rng.chisquare(df[:, None], (size, steps, df.shape[1]))
        chi_squares, ratio = raise_outliers(usual, df, kind == 2, rng)
        mixing = (df[:, None] - 2) / chi_squares
        density += shares[2] * ratio
    with np.errstate(over="ignore"):
        variances = process.scale(innovations)[:, :steps] ** 2 * mixing
    return variances * np.ones(structure.design.n), -np.log(density)
