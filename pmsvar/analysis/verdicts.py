"""What `summary` says of explosive draws and of checks that fail, and the remedies it names."""

import textwrap

from pmsvar.analysis.residual_checks import (
    AUTOCORRELATION,
    FEWEST_DATES,
    TAILS,
    VARIANCE,
    checks_of,
    evenly,
)
from pmsvar.core.design import DF, SCALE, SHOCK_DF, SHOCK_SCALE
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.reading import Result

# A draw's stability costs the cube of the companion matrix's order. This allows 400 draws of 6
# variables with 12 lags, in a tenth of a second or two.
_WORK = 400 * 72**3
_FEWEST_DRAWS, _MOST_DRAWS = 100, 4000  # the share's standard error is at most 5 and 0.8 points
_WIDTH = 80  # of a printed line, after its heading


def model_verdicts(result: Result) -> dict[str, str]:
    """Give the lines on stability and on the residuals; none for draws from a prior."""
    if result.posterior.attrs.get("pmsvar_draws_from"):
        return {}
    if not result.finite:
        return {"Checks": "not made, as some draws are NaN or infinite"}
    lines = {"Explosive": [_explosive(result)], "Checks": _checks(result)}
    return {
        heading: "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in own)
        for heading, own in lines.items()
    }


def _of(used: int, result: Result) -> str:
    return f"{used:,} draw{'s' * (used > 1)}" + f" spread over the {result.size:,}" * (
        used < result.size
    )


def _explosive(result: Result) -> str:
    design = result.design
    most = min(max(_WORK // (design.n * design.lags) ** 3, _FEWEST_DRAWS), _MOST_DRAWS)
    with serial_blas():
        stable = is_stable(result.flat("B")[evenly(result.size, most)], design.lags)
    if stable.all():
        return f"none of {_of(len(stable), result)}"
    share = f"{100 * (1 - stable.mean()):.3g}% of {_of(len(stable), result)}"
    if not stable.any():
        return f"{share}; look for a series that explodes, and take its log or its growth rate"
    if _is_truncated(result):
        return f"{share}; sv.roots tells which"
    return f"{share}; sv.identify(..., stable=True) leaves them out"


def _checks(result: Result) -> list[str]:
    if len(result.design.Y) < FEWEST_DATES:
        return [f"not made, as they need {FEWEST_DATES} observations"]
    table = checks_of(result)
    failed, threshold = table < table.attrs["threshold"], table.attrs["threshold"]
    # Volatility can cure the other two faults, and so comes first.
    faults = {
        VARIANCE: ("changing variance", _for_variance(result)),
        TAILS: ("fat tails", _for_tails(result)),
        AUTOCORRELATION: ("autocorrelation", _for_autocorrelation(result)),
    }
    lines = [
        f"{words} in {', '.join(table.index[failed[check]])}: try {remedy}"
        for check, (words, remedy) in faults.items()
        if failed[check].any()
    ]
    draws = _of(table.attrs["draws"], result)
    basis = f"(sv.residual_checks on {draws}; threshold {threshold:.2g})"
    if not lines:
        return [f"no autocorrelation, changing variance or fat tails found {basis}"]
    return [*lines, "mend them in this order " * (len(lines) > 1) + basis]


def _is_truncated(result: Result) -> bool:
    """Tell whether an `svar_model` was sampled whole, and so never went through `identify`."""
    group = result.groups.get("identification")
    return group is not None and group.attrs["method"] == "truncation"


def _may_differ_by_shock(result: Result) -> bool:
    return not (_is_truncated(result) or result.design.foreign.any())


def _for_variance(result: Result) -> str:
    design = result.design
    if design.stochastic == SHOCK_SCALE:
        return "a prior on step that allows larger changes, or a shorter sample"
    options = ["volatility=sv.ShockVolatility()"] * _may_differ_by_shock(result)
    if design.stochastic != SCALE and SHOCK_SCALE not in design.latent:
        options.insert(0, "volatility=sv.CommonVolatility()")
    return " or ".join(options) or "a shorter sample"


def _for_tails(result: Result) -> str:
    design, dummies = result.design, "dummies in exog for the outliers"
    if SHOCK_DF in design.latent:
        return f"fewer degrees of freedom, or {dummies}"
    if DF not in (*design.known, *design.latent):
        return f"errors=sv.StudentT(), or {dummies}"
    options = ["fewer degrees of freedom"] * (DF in design.known)
    options += ["errors=sv.StudentT(by_shock=True)"] * _may_differ_by_shock(result)
    return ", or ".join([*options, dummies])


def _for_autocorrelation(result: Result) -> str:
    design, ordinary = result.design, result.design.ordinary
    options = [f"more lags than {design.lags}"]
    if not str(result.posterior.attrs.get("pmsvar_prior")).startswith(("Flat", "Jeffreys")):
        options.append("a prior that shrinks less")
    # An outlier that is discounted at its own date still pulls at B as the lag of the next.
    if (ordinary[:-2] & ~ordinary[1:-1] & ordinary[2:]).any():
        options.insert(0, "dummies also for the dates that have an outlier among their lags")
    return ", or ".join(options)
