"""What a run tells its user: diagnostics, warnings and the reason for finding nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import NoDrawsError, warn
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc.chains import Chains
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.accepted import AcceptedDraws, Selection
from pmsvar.identification.rejection.sampler import EXPLOSIVE
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.external import CorrelationInequality, Instrument, first_stage_statistics
from pmsvar.restrictions.plan import Plan
from pmsvar.results.bridge import pareto_k

HEAVY = "heavy weights"
_SHORTFALLS = {
    "interrupted": "Sampling was interrupted. These are the draws made so far.",
    "budget": "The budget of tries is spent. Raise max_tries, or loosen the restrictions.",
    "memory": "The weights are so uneven that the accepted draws filled their memory allowance. "
    "Use fewer narrative restrictions, or weighted=False.",
    "reduced form": "The fit has too few reduced-form draws for more. Sample the model for longer.",
    "short chains": "The chains mix slowly or spend little time inside the restrictions. Sample "
    "for longer.",
}
_WEAK_F = 10  # the usual rule of thumb for a first stage
# Weights are heavy if Pareto k passes ArviZ's limit while they cost over a tenth of the draws'
# worth, or if they cost nearly all of it.
_PARETO_K, _NEARLY_EVEN, _NEARLY_NOTHING = 0.7, 0.9, 0.05
_FEW_ABANDONED = 0.05  # a smaller share of the reduced forms hardly changes a posterior


def rejection_table(stages: Sequence[str], pool: AcceptedDraws) -> xr.Dataset:
    """Count, for each restriction, the candidates that got as far as it and those it rejected."""
    reached = pool.tries - np.cumsum(pool.rejected) + pool.rejected
    names = list(dict.fromkeys(stages))
    owner = np.array([names.index(stage) for stage in stages], int)
    log_pass = np.zeros(len(names))
    with np.errstate(divide="ignore"):
        np.add.at(log_pass, owner, np.log1p(-pool.rejected / np.maximum(reached, 1)))
    counts = {
        "reached": reached[[stages.index(name) for name in names]],
        "rejected": np.bincount(owner, pool.rejected, len(names)).astype(np.int64),
        "rejection_rate": 0.0 - np.expm1(log_pass),
    }
    variables = {name: ("restriction", values) for name, values in counts.items()}
    return xr.Dataset(variables, {"restriction": np.array(names, str)})


def nothing_passed(stages: Sequence[str], pool: AcceptedDraws) -> NoDrawsError:
    """Explain a run without draws."""
    table = rejection_table(stages, pool).to_dataframe()
    worst = table[table.rejected > 0].sort_values("rejection_rate", ascending=False).head(5)
    lines = [
        f"  {row.rejection_rate:8.3%}  {row.Index}, reached by {row.reached:,}"
        for row in worst.itertuples()
    ]
    return NoDrawsError(
        f"None of {pool.tries:,} candidates met all the restrictions. These reject the most, as a "
        "share of the candidates that had passed the checks before them:\n"
        + "\n".join(lines)
        + "\nCheck their signs, dates and units, loosen them, or raise max_tries."
    )


def diagnostics(
    stages: Sequence[str], pool: AcceptedDraws, selection: Selection, orientations: int
) -> xr.Dataset:
    """Build the group ``identification``."""
    log_weight = pool.column("log_weight")
    return rejection_table(stages, pool).assign(
        log_weight=("candidate", log_weight),
        reduced_form=("candidate", pool.column("form")),
        copies=("candidate", np.bincount(selection.picks, minlength=pool.accepted)),
        effective_size=selection.effective_size,
        pareto_k=pareto_k(log_weight),
        tries=pool.tries,
        accepted=pool.accepted,
        acceptance_probability=pool.accepted / pool.tries / orientations,
        reduced_forms=pool.forms,
        abandoned=pool.abandoned,
    )


def chain_diagnostics(chains: Chains) -> xr.Dataset:
    """Build the group ``identification`` of an MCMC run, whose draws all have the same weight."""
    sources, size = chains.batches[0]["sources"].tolist(), len(chains.column("form"))
    names, started = list(dict.fromkeys(sources)), chains.facts("walkers").sum()
    rejected = np.zeros(len(names), np.int64)
    np.maximum.at(
        rejected, [names.index(each) for each in sources], chains.facts("violations").sum(axis=0)
    )
    logs = chains.facts("log_probability")
    return xr.Dataset(coords={"restriction": np.array(names, str)}).assign(
        reached=("restriction", np.full(len(names), started)),
        rejected=("restriction", rejected),
        rejection_rate=("restriction", rejected / started),
        log_weight=("candidate", np.zeros(size)),
        copies=("candidate", np.ones(size, np.int64)),
        effective_size=chains.effective_size,
        r_hat=chains.r_hat,
        pareto_k=np.nan,
        tries=chains.tries,
        accepted=size,
        acceptance_probability=np.exp(logs.max()) * np.exp(logs - logs.max()).mean(),
        sweeps_between_draws=("population", chains.facts("spacing")),
        mixed=("population", chains.facts("mixed").astype(np.int64)),
    )


def warn_of_free_signs(plan: Plan) -> None:
    """Warn where a shock and its negative are equally admissible, often from a misspelt name."""
    if plan.ordering is not None or plan.of(Rule):
        return
    oriented = {vars(each)["shock"] for each in plan.inequalities if each.fixes_sign}
    oriented |= {
        each.shock for each in plan.of(CorrelationInequality) if (each.quantile or 0) >= 0.5
    }
    for column, name in enumerate(plan.shocks):
        if column not in oriented:
            warn(
                f"No restriction fixes the sign of the shock {name!r}, so its responses mix both "
                "signs. Add a Sign or a ShockSign for it, or check the spelling of its name."
            )


def warn_of_idle_options(options: Options) -> None:
    """Warn of options that the chosen kind of rotations does not use."""
    if options.conditionally_uniform and options.unit_free:
        warn(
            "zero_weights has no effect: conditionally uniform rotations give zeros no weight, and "
            "do not depend on units. Leave it out, or use rotations='joint'.",
            UserWarning,
        )
    if not options.conditionally_uniform and options.max_rotations != Options.max_rotations:
        warn(
            "max_rotations has no effect: it limits the retries of rotations="
            "'conditionally_uniform'. To limit a joint run, use max_tries.",
            UserWarning,
        )


def warn_of_options_for_rotations(options: Options, given: dict[str, Any]) -> None:
    """Warn of arguments that have no use where shocks are only named."""
    given |= {"max_rotations": options.max_rotations != Options.max_rotations}
    given |= {"zero_weights": options.unit_free}
    if idle := [name for name, value in given.items() if value not in (None, False)]:
        warn(
            f"sv.identify made no use of {quoted(idle)}: the data identify these shocks, so it "
            "only names them and draws no rotations. Leave that out.",
            UserWarning,
        )


def warn_of_weak_instrument(instrument: Instrument, draws: Structure) -> None:
    """Warn if a proxy is weak for every variable."""
    best = first_stage_statistics(instrument.projection, draws)["robust_F"].max()
    if best < _WEAK_F:
        warn(
            f"{instrument.source} is a weak instrument: its largest robust first-stage F is "
            f"{best:.1f}. The bands may then be too narrow; sv.first_stage has the details."
        )


def warn_of_shortfall(group: xr.Dataset) -> None:
    """Warn of a run that ended early."""
    if (ending := group.attrs["ending"]) in _SHORTFALLS:
        size, draws = float(group["effective_size"]), group.attrs["requested_size"]
        r_hat = f", with an R-hat of {float(group['r_hat']):.2f}" if "r_hat" in group else ""
        warn(
            f"The effective size is {size:,.0f} of the {draws:,} asked for{r_hat}. "
            f"{_SHORTFALLS[ending]}"
        )


def _warn_of_explosive(share: str) -> None:
    warn(
        f"{share} are explosive, have no long run and were left out. Pass stable=True to accept "
        "that, or restrict a finite horizon."
    )


def warn_of_chains(chains: Chains, stable_unasked: bool) -> None:
    """Warn of explosive draws that the user did not ask to leave out."""
    if stable_unasked and (share := -np.expm1(chains.facts("log_stable")).mean()) > 0:
        _warn_of_explosive(f"{share:.1%} of the reduced-form draws")


def warn_of_weights(group: xr.Dataset, pool: AcceptedDraws) -> None:
    """Warn of heavy weights, and of explosive and abandoned reduced forms."""
    k = float(group["pareto_k"])
    share = pool.weight_size / pool.accepted
    # A shape fitted to a tail of nearly equal weights means nothing.
    if (
        (short := group.attrs["ending"] == HEAVY)
        or (k > _PARETO_K and share < _NEARLY_EVEN)
        or share < _NEARLY_NOTHING
    ):
        effect = "may be overstated. Compare with a longer run"
        if short:
            effect = (
                f"of {group.attrs['requested_size']:,} was out of reach. Capping the largest "
                "weights, which biases the tails a little, gave "
                f"{float(group['effective_size']):,.0f}. Set max_tries to go on without a cap"
            )
        warn(
            f"The importance weights are heavy (Pareto k {k:.2f}; {pool.accepted:,} accepted draws "
            f"are worth {pool.weight_size:,.0f}), so the effective size {effect}, or use fewer "
            "narrative and zero restrictions. A common cause is a Contribution to a variable "
            "that did nothing unexpected at that date."
        )
    if EXPLOSIVE in group["restriction"] and group["rejected"].sel(restriction=EXPLOSIVE) > 0:
        share = float(group["rejection_rate"].sel(restriction=EXPLOSIVE))
        _warn_of_explosive(f"{share:.1%} of the draws")
    if pool.abandoned > _FEW_ABANDONED * pool.forms:
        warn(
            f"{pool.abandoned / pool.forms:.0%} of the reduced-form draws had no admissible "
            "rotation within max_rotations and were left out. Their identified sets are empty or "
            "small: raise max_rotations to see whether the results move."
        )
