"""The predictive distribution of a fit, scored against what happened.

Given a draw of the parameters, of any missing values, of the future volatility and of the factors
that make tails fat, the future is normal. The predictive distribution is the mixture over draws.
The figure of an aggregated series is a weighted sum of future and imputed values, so it is normal
too: its mean and its responses are the same sums of the series' own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING, Design
from pmsvar.core.structure import Structure
from pmsvar.kernels.diagnostics.monte_carlo import FEWEST_DRAWS, r_hat_limit, split_r_hats
from pmsvar.kernels.regression.dynamics import propagate, responses
from pmsvar.kernels.scoring.covariances import spread
from pmsvar.kernels.scoring.rules import log_mean, mixture_scores
from pmsvar.likelihoods.fat_tails import draw_mixing
from pmsvar.parallel.seeds import stream
from pmsvar.scenarios.volatility_chains import Process
from pmsvar.scenarios.window import ForecastWindow

MCSE, JOINT, JOINT_MCSE = "log_score_mcse", "joint_log_score", "joint_log_score_mcse"

_CHUNK_NUMBERS = 2**18  # responses that are held at once: 2 MB, which fits a core's cache


@dataclass(frozen=True, eq=False)
class Mixture:
    """The ``outcomes`` (step, variable), and by draw what is needed to score them.

    That is their gaps from its means, its standard deviations, and its joint log density by step.
    """

    outcomes: np.ndarray
    gaps: np.ndarray
    deviations: np.ndarray
    joint: np.ndarray


def _variances(structure: Structure, window: ForecastWindow, seed: int) -> np.ndarray:
    """Draw the future shocks' variances (draw, step, shock).

    The random numbers come step by step, so a longer horizon leaves the earlier steps as they are.
    """
    process = Process(window, structure, stream(seed, "unused"))
    size, steps, paths = process.known.shape
    innovations = stream(seed, "volatility").standard_normal((steps, size, paths))
    scale = process.scale(innovations.swapaxes(0, 1))
    if (df := structure.tails) is not None:
        scale = scale * draw_mixing(stream(seed, "tails"), df, (steps, *df.shape)).swapaxes(0, 1)
    return np.ascontiguousarray(scale**2 * np.ones(structure.design.n))


def _figures(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weigh each run of values along the second axis."""
    return sliding_window_view(values, len(weights), axis=1) @ weights


def means_of(structure: Structure, window: ForecastWindow, steps: int) -> np.ndarray:
    """Give the means (draw, step, variable) of what is published."""
    design, means = structure.design, window.inputs(structure)[:, :steps].copy()
    propagate(np.ascontiguousarray(structure.B), design.lags, means[..., None])
    for each in design.aggregations:
        rows = np.arange(window.first_row + 1 - len(each.weights), window.first_row)
        past = structure.latent[MISSING][:, design.holes_in(rows, each.column)]
        means[..., each.column] = _figures(np.hstack([past, means[..., each.column]]), each.weights)
    return means


def figure_responses(structure: Structure, steps: int) -> np.ndarray:
    """Give the responses of what is published: the figures, for an aggregated series."""
    theta = responses(structure.B, structure.design.lags, structure.impact, steps - 1)
    for each in structure.design.aggregations:
        padded = np.pad(theta[:, :, each.column], [(0, 0), (len(each.weights) - 1, 0), (0, 0)])
        theta[:, :, each.column] = _figures(padded, each.weights)
    return theta


def only_figures(values: np.ndarray, design: Design, origin: int) -> np.ndarray:
    """Blank the data of each aggregated series in the rows where none of its spans ends."""
    values, rows = values.copy(), np.arange(len(values)) - (origin + 1 - len(design.values))
    for each in design.aggregations:
        values[~each.ends(rows), each.column] = np.nan
    return values


def mixture(
    structure: Structure, window: ForecastWindow, outcomes: np.ndarray, seed: int
) -> Mixture:
    """Set each draw's distribution against the ``outcomes`` (step, variable), which may be NaN."""
    design, steps = structure.design, len(outcomes)
    gaps = outcomes - means_of(structure, window, steps)
    variances = _variances(structure, window, seed)[:, :steps].copy()
    parts, chunk = [], max(_CHUNK_NUMBERS // (steps * design.n**2), 1)
    for own in (slice(at, at + chunk) for at in range(0, len(gaps), chunk)):
        parts.append(spread(figure_responses(structure[own], steps), variances[own], gaps[own], 0))
    return Mixture(outcomes, gaps, *map(np.concatenate, zip(*parts, strict=True)))


def scores_of(found: Mixture, chains: int) -> dict[str, np.ndarray]:
    """Give the scores by (step, variable) and the joint one by step; NaN without an outcome."""
    seen = ~np.isnan(found.outcomes)
    gaps, deviations = found.gaps[:, seen], found.deviations[:, seen]
    if not (np.isfinite(gaps).all() and np.isfinite(deviations).all()):
        raise ValueError(
            "The forecasts of some draws are too explosive to compute. Use a tighter prior, a "
            "longer first sample or a shorter horizon."
        )
    _warn_of_disagreement(gaps.reshape(chains, len(gaps) // chains, -1))
    scores = {}
    for name, values in mixture_scores(gaps, deviations, chains).items():
        scores[name] = np.full(seen.shape, np.nan)
        scores[name][seen] = values
    joint = np.where(seen.any(axis=1), log_mean(found.joint, chains), np.nan)
    return scores | {JOINT: joint[0], JOINT_MCSE: joint[1]}


def _warn_of_disagreement(gaps: np.ndarray) -> None:
    """Check the forecasts themselves, since PyMC only logs its doubts of chains from NUTS."""
    if (draws := gaps.shape[1]) < FEWEST_DRAWS:
        return
    above = gaps > np.median(gaps, axis=(0, 1))  # explosive draws would swamp any variance
    if (r_hat := np.nan_to_num(split_r_hats(above), nan=1).max()) > r_hat_limit(draws):
        warn(
            f"The chains disagree about the forecasts: R-hat reaches {r_hat:.2f}. Raise draws, and "
            "tune in sample_kwargs."
        )
