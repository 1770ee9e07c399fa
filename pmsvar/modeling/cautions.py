"""Warnings about a model that is valid, but is probably not what its author meant."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import chdtr, chdtri

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import warn
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import DF, PROCESS, SHOCK_SCALE, Design
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.likelihoods.base import Part
from pmsvar.modeling.priors.families import (
    Flat,
    Jeffreys,
    Minnesota,
    NormalInverseWishart,
    Prior,
    own_lag_means,
)

# Flat() always understates the shocks, and in a long sample even a slight bias spoils the coverage
# of their narrow bands. So we judge the bias itself: it is 7% in the monetary and oil models of the
# literature, which chose this prior knowingly.
_TOLERATED_BIAS = 0.1
_TYPICAL_DF = 5.0  # of macroeconomic data, to judge by where the model estimates it

# A path's geometric mean is reported beyond this factor from 1, judged on so many draws of a chain.
_DISPLACED, _JUDGED = 1.5, 100
_EXPLOSIVE = 0.1  # a larger share of such draws shapes the 68% band of a distant forecast
_LONG_RUN = 8  # dates; a fit of fewer gains less than the default prior of the step takes

_DUMMIES = ("sum_of_coefficients", "initial_observation")
# The arguments of each prior that speak only of B, and only of Sigma.
_ONLY_OF: dict[type, dict[str, tuple[str, ...]]] = {
    Minnesota: {
        "B": ("tightness", "decay", "own_lag_mean", *_DUMMIES, "exog_scale", "cross"),
        "Sigma": ("df",),
    },
    NormalInverseWishart: {"B": ("mean", "covariance"), "Sigma": ("scale", "df")},
}


def warn_of_short_sample(prior: Prior, design: Design, own: Collection[str]) -> None:
    """Warn where `Flat` makes the shocks much too small.

    It spreads a sum of squares that has T - m degrees of freedom over T - n + 1 of them.
    """
    if not isinstance(prior, Flat) or "B" in own:
        return
    T, m = (
        int((~np.isnan(design.evidence[design.lags :])).sum(axis=0).min()),
        len(design.regressors),
    )
    assumed = T if "Sigma" in own else T - design.n + 1
    if DF in design.known or DF in design.latent:
        return _warn_under_fat_tails(design, T, m, (T - m) / assumed, "Sigma" not in own)
    bias = 1 - np.sqrt((T - m) / assumed)
    if bias > _TOLERATED_BIAS:
        coverage = np.diff(chdtr(T - m, chdtri(assumed, [0.95, 0.05])))[0]
        warn(
            f"The sample is short for the prior sv.Flat(): with {m} regressors and {T} "
            f"observations it understates the size of the shocks by about {bias:.0%}, and a 90% "
            f"band for that size covers the truth about {coverage:.0%} of the time. Use "
            "prior=sv.Jeffreys(), which allows for the regressors, or prior=sv.Minnesota(), or "
            "fewer lags.",
            UserWarning,
        )


def _warn_under_fat_tails(design: Design, T: int, m: int, ratio: float, ours: bool) -> None:
    """Do so for Student-t errors, whose scale gives way (df + n + 2) / df times as much.

    The prior pulls Sigma towards zero as m dates without errors would. If that outweighs the cost
    of making outliers of the dates that B cannot fit exactly, there is no posterior.
    """
    df, n = float(design.known.get(DF, _TYPICAL_DF)), design.n
    remedy = "Use prior=sv.Jeffreys(), which allows for the regressors, or prior=sv.Minnesota()."
    if ours and DF in design.known and df * (T - m) <= n * m:
        raise ValueError(
            f"With the prior sv.Flat(), {m} regressors and {T} observations, Student-t errors of "
            f"{df:g} degrees of freedom have no proper posterior. {remedy}"
        )
    if (bias := 1 - ratio ** ((df + n + 2) / df / 2)) > _TOLERATED_BIAS:
        warn(
            f"The sample is short for the prior sv.Flat(): with {m} regressors, {T} observations "
            f"and Student-t errors it understates the size of the shocks by about {bias:.0%} at "
            f"{df:g} degrees of freedom, and by more at fewer. {remedy}",
            UserWarning,
        )


def warn_of_constant_runs(design: Design, parts: Collection[Part]) -> None:
    """Warn of a series that stays constant for so long that a shock's scale could go to zero.

    Its equation then fits those dates exactly, and the likelihood has no bound. Against a fixed
    step of the volatility that gain is lost, and so it is if the coefficients need as many dates to
    fit.
    """
    given = {
        name: value for part in parts if part.frees_level for name, value in part.given.items()
    }
    alone = SHOCK_SCALE in design.latent or (design.n == 1 and bool(design.stochastic))
    step = given.get(PROCESS[design.stochastic][1]) if design.stochastic else None
    if not (given and alone) or (step is not None and not is_symbolic(step)):
        return
    same = design.X[:, : design.n] == design.Y
    for name, column in zip(design.variables, same.T, strict=True):
        runs = np.flatnonzero(np.diff(np.r_[False, column, False])).reshape(-1, 2).tolist()
        first, stop = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
        if stop - first >= max(_LONG_RUN, len(design.regressors) - design.lags):
            warn(
                f"{name!r} does not change from {design.calendar.label(first)} to "
                f"{design.calendar.label(stop - 1)}, so the volatility of one shock can go to zero "
                "there. The posterior may then be improper, and the draws only a local mode. Use a "
                "market rate in place of an official one, set those values to NaN and impute them, "
                "or fix the step, as in sv.ShockVolatility(step=0.3).",
                UserWarning,
            )


def _given(prior: Prior, names: Collection[str]) -> list[str]:
    """List those of a prior's arguments that are not at their defaults."""
    return [
        field.name
        for field in dataclasses.fields(prior)
        if field.name in names
        and (
            is_symbolic(value := getattr(prior, field.name))
            or not np.array_equal(value, np.asarray(field.default))
        )
    ]


def warn_of_idle_arguments(prior: Prior, design: Design, own: Collection[str]) -> None:
    """Warn of arguments of a prior that have nothing to act on."""
    if len(own) == 2 and isinstance(prior, Jeffreys):
        warn(
            "With your own coefficients and covariance, prior applies to nothing. Leave it out.",
            UserWarning,
        )
    for part in own:
        if idle := _given(prior, _ONLY_OF.get(type(prior), {}).get(part, ())):
            warn(
                f"The model has your own prior for {part}, which takes the place of "
                f"{quoted(idle)} in prior. Leave that out, or write it into your own prior.",
                UserWarning,
            )
    if not isinstance(prior, Minnesota) or "B" in own:
        return
    if prior.sum_of_coefficients is not None:
        means = own_lag_means(prior, design)
        if not is_symbolic(means) and not means.any():
            warn(
                "sum_of_coefficients has no effect, because every own_lag_mean is 0. It is meant "
                "for variables in levels: leave it out, or give those an own_lag_mean of 1.",
                UserWarning,
            )
    if len(design.regressors) == design.n * design.lags and _given(prior, ["exog_scale"]):
        warn(
            "exog_scale has no effect in a model with no constant and no exog, or whose constant "
            "follows from a steady state. Leave it out.",
            UserWarning,
        )


def warn_of_no_steady_state(B: np.ndarray, lags: int) -> None:
    """Warn if many draws (chain, draw, ...) are explosive, and so never reach their means."""
    judged = B[:, :: B.shape[1] // _JUDGED + 1]
    if (share := 1 - is_stable(judged.reshape(-1, *B.shape[2:]), lags).mean()) > _EXPLOSIVE:
        warn(
            f"About {share:.0%} of the draws are explosive, and their forecasts do not converge to "
            "the steady state. Use growth rates for series that trend, and give the prior an "
            "own_lag_mean below 1.",
            UserWarning,
        )


def warn_of_displaced_level(scale: np.ndarray, whose: Sequence[str]) -> None:
    """Warn if stochastic scales (chain, draw, date, path) lie far from 1 on the whole."""
    levels = np.concatenate(
        [np.log(chain[:: len(chain) // _JUDGED + 1]).mean(axis=1) for chain in scale]
    )
    low, middle, high = np.quantile(levels, [0.05, 0.5, 0.95], axis=0)
    far = np.flatnonzero((np.abs(middle) > np.log(_DISPLACED)) & (low * high > 0))
    if len(far):
        sizes = ", ".join(f"{np.exp(middle[k]):.2g} for {whose[k]}" for k in far.tolist())
        warn(
            f"The typical scale in the sample is {sizes}, and not near 1. Sigma, impact and the "
            "default sizes in irf and fevd refer to a scale of 1, and forecasts return to it. Pass "
            "date= or scale_to= for sizes that the data fix. The usual cause is a prior that pulls "
            "on Sigma: estimate the tightness, use cross=, and leave the prior's scales at their "
            "defaults.",
            UserWarning,
        )
