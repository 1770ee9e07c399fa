"""Posterior predictive checks of the residuals."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pmsvar.analysis.parameters import document
from pmsvar.analysis.residuals import deviations
from pmsvar.checks.arguments import whole_number
from pmsvar.core.labels import VARIABLE
from pmsvar.core.structure import Structure
from pmsvar.kernels.diagnostics import discrepancies
from pmsvar.likelihoods.fat_tails import draw_mixing
from pmsvar.parallel.seeds import RandomSeed, entropy, stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read, structure_of

CHECKS = AUTOCORRELATION, VARIANCE, TAILS = "autocorrelation", "changing_variance", "fat_tails"
DRAWS, SEED = 200, 0  # the defaults, which `summary` shares
FEWEST_DATES = 24  # in a shorter sample, a date's neighbours are all the others

_LEVEL = 0.05  # the chance of any false alarm, which Bonferroni's rule shares among all checks
_FURTHER_LAGS = 12  # beyond the model's own: a year of monthly data
_DATES_FOR_A_LAG = 4  # Box and Jenkins's rule of thumb for the longest autocorrelation
# Replication goes on until so many replicates exceed the data, which gives a p-value to within a
# fifth of itself, or until that many would have at the threshold.
_EXCEEDANCES = 25
_OUTLYING = 4.5  # standard deviations, which one normal error in 150,000 reaches
_DATES_FOR_A_REGRESSOR = 2  # with fewer, a regression would absorb the autocorrelation itself
_ALL = slice(None)


@document
def residual_checks(
    idata: InferenceData, *, draws: int = DRAWS, random_seed: RandomSeed = SEED
) -> pd.DataFrame:
    """Check the residuals for autocorrelation, changing variance and fat tails.

    These are posterior predictive checks. Each draw's standardised residuals are set against errors
    that the same draw simulates, with the model's own volatility and tails. A p-value is the share
    of the simulations that show more of the fault than the data do.

    Parameters
    ----------
    {idata}
    draws : int, default 200
        The most draws to use. They are spread evenly over all chains.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the simulations, so that by default a result always gives the same table.

    Returns
    -------
    pandas.DataFrame
        The p-values, with a row for each variable and the columns ``autocorrelation``,
        ``changing_variance`` and ``fat_tails``. A check fails below ``table.attrs["threshold"]``,
        which is 0.05 divided by the number of p-values. `summary` names the remedies.

    References
    ----------
    Gelman, Meng and Stern (1996).

    Examples
    --------
    >>> table = sv.residual_checks(fit)
    >>> table < table.attrs["threshold"]
    """
    result = read(idata)
    if origin := result.posterior.attrs.get("pmsvar_draws_from"):
        raise ValueError(
            f"These draws come from {origin}, and were not fitted to the data. Pass the posterior."
        )
    if (dates := len(result.design.Y)) < FEWEST_DATES:
        raise ValueError(
            f"The sample has {dates} dates after the first lags, and the checks need "
            f"{FEWEST_DATES}. Use a longer sample, or look at sv.residuals."
        )
    result.require_finite()
    return checks_of(result, whole_number(draws, "draws"), entropy(random_seed))


def evenly(size: int, most: int) -> np.ndarray:
    """Pick at most so many of the flat draws, at equal distances."""
    count = min(size, most)
    return np.arange(count) * size // count


def checks_of(result: Result, draws: int = DRAWS, seed: int = SEED) -> pd.DataFrame:
    """Compute the table of `residual_checks`."""
    design, batch = result.design, structure_of(result)[evenly(result.size, draws)]
    threshold = _LEVEL / (len(CHECKS) * design.n)
    lags = min(design.lags + _FURTHER_LAGS, len(design.Y) // _DATES_FOR_A_LAG)
    measures: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        AUTOCORRELATION: partial(discrepancies.autocorrelation, lags=lags),
        VARIANCE: discrepancies.changing_variance,
        TAILS: discrepancies.fat_tails,
    }
    with serial_blas():
        # One draw at a time, since with missing values each has a lag matrix of its own.
        raw = np.array([batch[k].residuals(_ALL) for k in range(len(batch))])
        sizes = deviations(batch, _ALL)
        series = np.ascontiguousarray((raw / sizes).mT)
        found = {name: measure(series) for name, measure in measures.items()}
        # One fault can pass for another, so a fault must also show once that other is removed.
        # Strongly autocorrelated residuals have runs of large values, as under volatility.
        again = measures[VARIANCE](discrepancies.prewhitened(series))
        found[VARIANCE] = np.minimum(found[VARIANCE], again)
        if (calm := _without_outliers(batch, series, sizes)) is not None:
            again = measures[AUTOCORRELATION](calm)
            found[AUTOCORRELATION] = np.minimum(found[AUTOCORRELATION], again)
        replicate = partial(_replicate, batch, sizes, stream(seed, "residual_checks"))
        p_values = _p_values(measures, found, replicate, _EXCEEDANCES / threshold)
    table = pd.DataFrame(p_values, pd.Index(design.variables, name=VARIABLE))
    table.attrs = {"threshold": threshold, "draws": len(batch)}
    return table.rename_axis(columns="check")


def _without_outliers(batch: Structure, series: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """Give the residuals as they would roughly be had outliers not pulled at B; None without any.

    A fall and rebound as in 2020 distorts the coefficients, which leaves the residuals of all other
    dates autocorrelated, and more lags are no cure for that. So we blank the outliers and the dates
    that have them as lags, and take out of the other residuals what the regressors explain.
    """
    design = batch.design
    outlying = (np.abs(series.mean(axis=0)) > _OUTLYING).any(axis=0)
    if not outlying.any() or batch.tails is not None:  # fat tails keep outliers from pulling
        return None
    kept = np.convolve(outlying, np.ones(design.lags + 1))[: len(outlying)] == 0
    means = {name: values.mean(axis=0) for name, values in batch.latent.items()}
    X = Structure(design, None, None, means).regression(_ALL)[0]
    # The constant and exog come first, then as many lags as the dates can carry.
    X = np.roll(X, -design.n * design.lags, axis=1)[kept, : kept.sum() // _DATES_FOR_A_REGRESSOR]
    if not X.size:
        return None
    calm = np.zeros_like(series)
    for i, size in enumerate(sizes.mean(axis=0).T):
        weighted, mean = X / size[kept, None], series[:, i, kept].mean(axis=0)
        weighted /= np.maximum(np.linalg.norm(weighted, axis=0), np.finfo(float).tiny)
        rest = mean - weighted @ np.linalg.lstsq(weighted, mean)[0]
        # The draws keep their spread about the mean, at the size of errors without outliers.
        calm[:, i, kept] = rest + rest.std() * (series[:, i, kept] - mean)
    return calm


def _replicate(batch: Structure, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Simulate standardised errors (draw, variable, time), or one series that serves all variables.

    Only independent Student-t shocks give the variables' errors different distributions.
    """
    tails, (draws, dates, n) = batch.tails, sizes.shape
    by_shock = tails is not None and tails.shape[1] > 1
    shocks = rng.standard_normal((draws, dates, n if by_shock else 1))
    if tails is not None:
        shocks *= draw_mixing(rng, tails[:, None], shocks.shape)
    errors = (shocks * batch.scale(_ALL)) @ batch.impact.mT / sizes if by_shock else shocks
    return np.ascontiguousarray(errors.mT)


def _p_values(
    measures: dict[str, Callable[[np.ndarray], np.ndarray]],
    found: dict[str, np.ndarray],
    replicate: Callable[[], np.ndarray],
    most: float,
) -> dict[str, np.ndarray]:
    """Count the replicates that exceed the data. The data count as one, so no p-value is zero."""
    above = {name: np.ones(values.shape[1]) for name, values in found.items()}
    tried = dict.fromkeys(found, 1)
    while pending := [k for k in found if above[k].min() <= _EXCEEDANCES and tried[k] < most]:
        errors = replicate()
        for name in pending:
            above[name] += (measures[name](errors) >= found[name]).sum(axis=0)
            tried[name] += len(errors)
    return {name: above[name] / tried[name] for name in found}
