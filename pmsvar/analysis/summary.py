"""A readable account of a result."""

import html
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.analysis.bands import BAND_COLUMNS, bands_with_errors
from pmsvar.analysis.reports import forecast_report, report_without_var
from pmsvar.analysis.tables import warn_of_unused_bands
from pmsvar.analysis.verdicts import model_verdicts
from pmsvar.core.design import SCALE, SHOCK_SCALE
from pmsvar.core.labels import CHAIN, DRAW, SERIES, SERIES_BIS, SHOCK, VARIABLE
from pmsvar.identification.bounds.summary import robust_summary
from pmsvar.identification.naming import NAMING
from pmsvar.identification.separation import separation_of, warn_of_inseparable
from pmsvar.likelihoods.parts import parts_of
from pmsvar.restrictions.plan import THRESHOLD_KEY, restrictions_of
from pmsvar.results.bridge import InferenceData, groups_of
from pmsvar.results.reading import Result, read


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A report that prints as text, in a terminal and in Jupyter.

    Attributes
    ----------
    facts : dict
        The printed lines, by heading. Their wording is for people and may change.
    table : pandas.DataFrame
        The printed table.
    title : str
        What the table holds.
    """

    facts: dict[str, str]
    table: pd.DataFrame
    title: str

    def __repr__(self) -> str:
        width = max(map(len, self.facts)) + 2
        lines = [
            heading.ljust(width) + text.replace("\n", "\n" + " " * width)
            for heading, text in self.facts.items()
        ]
        table = self.table.to_string(float_format=lambda value: f"{value:.3g}")
        return "\n".join([*lines, "", self.title, table])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def summary(idata: InferenceData, *, prob: float = 0.68, band: str = "equal_tailed") -> Summary:
    """Describe a result: its model, restrictions, sampling and main estimates.

    For a fit or an identified result it also gives the share of explosive draws, and those of the
    `residual_checks` that fail, each with a remedy. Both use a subset of the draws, and say so.

    Parameters
    ----------
    idata : InferenceData
        Any result.
    prob : float, default 0.68
        The probability within the table's bands.
    band : {"equal_tailed", "hdi"}, default "equal_tailed"
        The kind of band.

    Returns
    -------
    Summary
        Its table has the main estimates: impact responses, for a fit the residual standard
        deviations, and for forecasts and projections a few horizons. The columns whose names start
        with ``mcse`` are Monte Carlo standard errors. `tidy` gives whole tables.

    Warns
    -----
    UserWarning
        If scales or tails by shock do not tell two shocks apart; see `shock_separation`.
    """
    groups = groups_of(idata)
    if (report := report_without_var(groups, prob, band)) is not None:
        return Summary(*report)
    result = read(idata)
    facts = _model_facts(result)
    if "predictions" in groups:
        more, table, title = forecast_report(groups, prob, band)
        return Summary(facts | more, table, title)
    for key, above in json.loads(result.posterior.attrs.get(THRESHOLD_KEY, "{}")).items():
        line = f"{above:.3f} for {key.rpartition(' ')[0]}"
        facts["Thresholds"] = f"{facts.get('Thresholds', '')}\n{line}".strip()
    if "nonempty_share" in (attrs := result.posterior.attrs):
        facts["Restrictions"] = "\n".join(map(repr, restrictions_of(idata)))
        facts["Identified sets"] = f"{attrs['method']}; {attrs['nonempty_share']:.1%} not empty"
        warn_of_unused_bands(prob, band, robust=True)
        table = robust_summary(idata, prob).drop_vars("nonempty_share").to_dataframe().unstack()
        response = f"{attrs['variable']} to the shock {result.posterior[SHOCK].item()}"
        return Summary(facts, table, f"Robust response of {response}, with {100 * prob:g}% regions")
    if result.identified:
        facts["Shocks"] = f"{', '.join(result.named)} ({len(result.named)} of {result.design.n})"
        facts["Restrictions"] = "\n".join(map(repr, restrictions_of(idata))) or "none recorded"
        title = "Impact responses to a shock of one standard deviation"
        array = result.posterior["impact"].sel({SHOCK: list(result.named)})
    else:
        title = "Residual standard deviations"
        own = xr.DataArray(np.arange(result.design.n), dims=SERIES)
        Sigma = result.posterior["Sigma"].drop_vars(SERIES_BIS)
        array = Sigma.isel({SERIES: own, SERIES_BIS: own}) ** 0.5
    if result.design.by_shock and result.design.n > 1:
        facts["Told apart"] = _separation_facts(result)
    if result.identified and {SCALE, SHOCK_SCALE} & {*result.design.latent}:
        title += " at a scale of 1"
    if "identification" in result.groups:
        facts |= _sampling_facts(result.groups["identification"], result.size)
    facts |= model_verdicts(result)
    dims = [dim for dim in (SHOCK, SERIES) if dim in array.dims]
    table = bands_with_errors(array, prob, band).to_dataframe(dims)[BAND_COLUMNS]
    table.index.names = [VARIABLE if dim == SERIES else dim for dim in dims]
    kind = "highest-density" if band == "hdi" else "equal-tailed"
    return Summary(facts, table, f"{title}, with {100 * prob:g}% {kind} bands")


def _model_facts(result: Result) -> dict[str, str]:
    design, sizes = result.design, result.posterior.sizes
    others = ", ".join(design.regressors[design.n * design.lags :]) or "no constant"
    kind = "Structural" if result.identified else "Reduced-form"
    facts = {
        "Model": f"{kind} VAR({design.lags}); {others}",
        "Variables": ", ".join(design.variables),
        "Sample": f"{design.calendar.span()} ({len(design.Y)} observations)",
    }
    if prior := result.posterior.attrs.get("pmsvar_prior"):
        facts["Prior"] = prior
    facts |= dict(part.describe(design) for part in reversed(parts_of(design)))
    if route := result.posterior.attrs.get("pmsvar_route"):
        facts["Route"] = route
    facts["Draws"] = f"{result.size:,} ({sizes[CHAIN]} × {sizes[DRAW]:,})"
    if origin := result.posterior.attrs.get("pmsvar_draws_from"):
        facts["Draws"] += f" from {origin}, not from the posterior"
    if "diverging" in result.groups.get("sample_stats", ()):
        facts["Divergences"] = f"{int(result.groups['sample_stats']['diverging'].sum()):,}"
    return facts


def _separation_facts(result: Result) -> str:
    warn_of_inseparable(table := separation_of(result))
    return "\n".join(
        f"{shock} and {other}: {'yes' if row.told_apart else 'NO'} (rotation within "
        f"{row.angle:.1f} degrees, {f'p = {row.p_value:.2g}' if row.p_value >= 0 else 'no test'})"
        for (shock, other), row in zip(table.index, table.itertuples(), strict=True)
    )


def _sampling_facts(group: xr.Dataset, size: int) -> dict[str, str]:
    attrs, k = group.attrs, float(group["pareto_k"])
    target = [f"{attrs['rotations'].replace('_', ' ')} rotations"]
    if attrs["method"] == "truncation":
        target = ["the truncated model"]
    target += ["stable draws only"] * int(attrs["stable"])
    target += ["unit-free weights of zeros"] * (attrs.get("zero_weights") == "unit_free")
    weights = "none" if attrs["weighted"] else "switched off"
    if np.ptp(group["log_weight"].values) > 0:
        weights = "uneven" + (f", Pareto k {k:.2f}" if np.isfinite(k) else "")
    worth = f"{float(group['effective_size']):,.0f} ({attrs['requested_size']:,} asked for)"
    if attrs["ending"] != "complete":
        worth += f"; stopped short: {attrs['ending']}"
    if size != group["copies"].sum():
        worth += "; before draws were selected"
    if attrs["method"] == NAMING:
        chance = (
            f"{float(group['acceptance_probability']):.1%} that some naming meets the restrictions"
        )
        names = group[NAMING].to_pandas().iterrows()
        return {
            "Probability": "at least " * (not attrs["exhaustive"])
            + chance
            + ", if stable" * int(attrs["stable"]),
            "Naming": "\n".join(
                f"{k} is {v.idxmax()} of the fit in {v.max():.0%}" for k, v in names
            ),
            "Weights": weights,
            "Effective size": worth,
        }
    strength = {}
    if "first_stage_robust_F" in group:
        pairs = group["first_stage_robust_F"].to_series().items()
        strength["First stage"] = "robust F: " + ", ".join(f"{k} {v:.1f}" for k, v in pairs)
    if attrs["method"] == "mcmc":
        sampler = f"MCMC, R-hat {float(group['r_hat']):.3f}"
        if not group["mixed"].all():
            sampler += "; walkers keep to separate regions, whose shares come from annealing"
        passing = f"about {float(group['acceptance_probability']):.1g} of raw rotations"
        return strength | {
            "Target": ", ".join(target),
            "Sampler": sampler,
            "Passing": passing,
            "Effective size": worth,
        }
    return strength | {
        "Target": ", ".join(target),
        "Accepted": f"{int(group['accepted']):,} of {int(group['tries']):,} tries",
        "Weights": weights,
        "Effective size": worth,
    }
