"""How well scales or tails by shock tell two shocks apart.

The posterior alone can mislead. Where two shocks share their volatility or their outliers, every
rotation of them fits equally well, but a model of independent shocks still settles on the one that
suits the sample's noise. So a pair must also pass a test. Under its null hypothesis, the direction
of the pair at each date is uniform and independent of the others, whatever its length does.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, special

from pmsvar.checks.faults import warn
from pmsvar.core.design import SHOCK_DF, SHOCK_SCALE
from pmsvar.core.labels import is_reserved
from pmsvar.core.structure import Structure
from pmsvar.kernels.rotation.matching import arranged, directions
from pmsvar.results.alignment import alignment, typical_impact
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read, structure_of

# A pair is told apart at this level, if 68% of its angles also lie within so many degrees of their
# centre. Uniform angles would need 31 degrees.
_LEVEL, _WIDEST, _SHARE = 0.01, 15, 0.68
_DRAWS = 400  # on which the sample's shocks are averaged
_RIGID = 0.99  # of the variation of the log scales; a few paths that hold it are the ones to test
_CAP = 6  # on a date's weight in the test of volatility, or one outlier would leave it no power
_TYPICAL_DF = 5  # at which the test of tails has the most power
_ROUNDS = 30  # of Tyler's iteration, which converges quickly from shocks that are nearly white
_MOST_LISTED = 6


def shock_separation(idata: InferenceData) -> pd.DataFrame:
    """Tell, for each pair of shocks, how well their volatilities or tails identify them.

    Parameters
    ----------
    idata : InferenceData
        A fit or an identified result, of a model with scales or tails by shock.

    Returns
    -------
    pandas.DataFrame
        A row for each pair. 68% of the posterior lies within ``angle`` degrees of the central
        rotation of the pair; that is 31 where the data say nothing. ``p_value`` tests that all its
        rotations fit equally well, as they do if the two volatilities move in proportion.
        ``told_apart`` says that the angle is under 15 and the p-value under 0.01. With
        aggregated series the test does not hold, so ``p_value`` is NaN and no pair is told apart.
    """
    result = read(idata)
    if not result.design.by_shock:
        raise ValueError(
            "In this model only restrictions tell the shocks apart. For the data to do so, use "
            "volatility=sv.ShockVolatility(), sv.Regimes(breaks) or sv.StudentT(by_shock=True)."
        )
    return separation_of(result)


def separation_of(result: Result) -> pd.DataFrame:
    """Do so for a result that has been read."""
    order, signs = alignment(result.posterior, ranked=False)
    columns = directions(arranged(typical_impact(result.posterior), order, signs))
    turns = np.linalg.solve(columns.mean(axis=0), columns)
    tests, rows = _tests(result, order, signs), {}
    for i, j in itertools.combinations(range(result.design.n), 2):
        angles = np.arctan2(turns[:, j, i] - turns[:, i, j], turns[:, i, i] + turns[:, j, j])
        angle = np.degrees(np.quantile(np.abs(angles), _SHARE))
        rows[result.shocks[i], result.shocks[j]] = angle, tests[i, j]
    index = pd.MultiIndex.from_tuples(list(rows), names=["shock", "other"])
    table = pd.DataFrame(list(rows.values()), index, ["angle", "p_value"], float)
    return table.assign(told_apart=(table["angle"] < _WIDEST) & (table["p_value"] < _LEVEL))


def _tests(result: Result, order: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Give the p-value of each pair, above the diagonal.

    With an aggregated series there is none. Every date's shocks then rest on imputed values, which
    were drawn as if the shocks were independent, and so speak for the model whatever is true.
    """
    design, few = result.design, slice(None, None, max(result.size // _DRAWS, 1))
    found = np.full((design.n, design.n), np.nan)
    if design.aggregations:
        return found
    impulses, logs = _sample(structure_of(result)[few], order[few], signs[few])
    spans, scales = _spans(logs) if SHOCK_SCALE in design.latent else [], np.exp(logs.mean(axis=0))
    for i, j in itertools.combinations(range(design.n), 2):
        pair = impulses[:, [i, j]] / np.sqrt(scales[:, [i]] * scales[:, [j]])
        found[i, j] = _p_value(pair, spans, SHOCK_DF in design.latent)
    return found


def _sample(
    draws: Structure, order: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shocks at their actual size under the mean parameters, and the draws' log scales.

    Both are relative to each shock's geometric mean scale, and leave out dates with missing values.
    """
    rows = np.flatnonzero(~np.isnan(draws.design.Y).any(axis=1))
    logs = np.log(draws.scale(rows)) + np.zeros((len(draws), len(rows), draws.design.n))
    logs = np.take_along_axis(logs, order[:, None], axis=2)
    levels = logs.mean(axis=1, keepdims=True)
    impact = (arranged(draws.impact, order, signs) * np.exp(levels)).mean(axis=0)
    means = {name: each.mean(axis=0) for name, each in draws.latent.items()}
    residuals = Structure(draws.design, draws.B.mean(axis=0), impact, means).residuals(rows)
    return residuals @ np.linalg.inv(impact).T, logs - levels


def _spans(logs: np.ndarray) -> list[np.ndarray]:
    """List sets of paths along which two volatilities may part.

    They are the model's own if it has few, as with regimes, and else waves of ever shorter length.
    """
    dates, paths = logs.shape[1], logs.mT.reshape(-1, logs.shape[1])
    _, sizes, rows = np.linalg.svd(paths[:: max(len(paths) // _DRAWS, 1)], full_matrices=False)
    rank = int(np.searchsorted(np.cumsum(sizes**2), _RIGID * (sizes**2).sum())) + 1
    if not sizes[0] > np.finfo(float).resolution * dates:
        return []
    if rank < min(dates, len(sizes)) ** 0.5:
        return [rows[:rank].T]
    waves = np.cos(np.pi * np.outer((np.arange(dates) + 0.5) / dates, np.arange(1, dates // 3 + 2)))
    counts = waves.shape[1] // 3 ** np.arange(int(np.log(waves.shape[1]) / np.log(3)) + 1)
    return [waves[:, :count] for count in counts]


def _p_value(pair: np.ndarray, spans: list[np.ndarray], tails: bool) -> float:
    """Test for directions that persist along some paths, or that gather on two axes.

    Given the lengths, the statistics are chi-square. Bonferroni's rule joins those of the paths,
    and Fisher's joins in that of the axes, which is nearly independent of them.
    """
    for _ in range(_ROUNDS):
        squares = np.maximum((pair**2).sum(axis=1), np.finfo(float).tiny)
        weights = np.minimum(squares / squares.mean(), _CAP)
        scatter = (pair.T * weights / squares) @ pair
        pair = pair @ np.linalg.inv(np.linalg.cholesky(scatter / np.trace(scatter))).T
    twice, found = np.exp(2j * np.arctan2(*pair.T)), []
    for span in spans:
        # Whitening took out a constant. It moves a date of capped weight half as much.
        paths = span - np.average(span, 0, weights * np.where(weights < _CAP, 1, 0.5))
        basis = linalg.orth(weights[:, None] * paths)
        found.append(special.chdtrc(2 * basis.shape[1], 2 * (np.abs(twice @ basis) ** 2).sum()))
    found = [min(len(found) * min(found), 1.0)] if found else []
    if tails or len(spans) > 1:  # volatility that changes freely also fattens each shock's tails
        # The part of the log density of two t shocks that varies with four times their direction.
        ratio = squares / (squares + np.median(squares) * _TYPICAL_DF * np.sqrt(2))
        weights = (ratio / (1 + np.sqrt(1 - ratio**2))) ** 2
        found.append(np.exp(-(np.abs(weights @ twice**2) ** 2) / (weights @ weights)))
    with np.errstate(divide="ignore"):
        return float(special.chdtrc(2 * len(found), -2 * np.log(found).sum())) if found else 1.0


def warn_of_inseparable(table: pd.DataFrame) -> None:
    """Warn of the pairs that are not told apart, unless the user left both without a name."""
    unclear = table.index[~table["told_apart"]]
    pairs = [f"{shock} from {other}" for shock, other in unclear if not is_reserved(shock)]
    if pairs and table["p_value"].isna().all():
        warn(
            "With aggregated series there is no test of whether the data tell the shocks apart, "
            "and their bands can be narrow even where the data do not; forecasts are not affected. "
            "To be safe, identify the shocks by restrictions, under sv.CommonVolatility().",
            UserWarning,
        )
    elif pairs:
        more = f", nor {len(pairs) - _MOST_LISTED} further pairs" * (len(pairs) > _MOST_LISTED)
        warn(
            f"The data do not clearly tell apart {', '.join(pairs[:_MOST_LISTED])}{more}: their "
            "volatilities may move in proportion, and their tails be alike. Such shocks are only "
            "weakly identified, and their bands may be too narrow; forecasts are not affected. See "
            "sv.shock_separation. Identify them by restrictions, for instance under "
            "sv.CommonVolatility(), or use a longer sample.",
            UserWarning,
        )
