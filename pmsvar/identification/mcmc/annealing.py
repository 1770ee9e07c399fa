"""Sequential Monte Carlo on the restrictions' margins: from anywhere to the posterior."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.design import MISSING
from pmsvar.identification.mcmc.walkers import Walkers
from pmsvar.kernels.diagnostics.resampling import kish_size, systematic
from pmsvar.likelihoods.base import FREE

# Annealing has stalled if so many levels in a row have left this share of the violation. The most
# levels halve the probability far more often than any restrictions that can hold would need.
_PATIENCE, _STALLED, _MOST_LEVELS = 40, 0.99, 4000
_LONGEST_SPACING = 2048  # sweeps between draws; slower chains are reported as unmixed
# A sweep doubles until its moves take this many times as long as judging it, or fewer than this
# share of the walkers pass, or those that do have lost this much of their correlation.
_MOVING, _PASSING, _FAR = 2, 0.5, 0.3

Move = Callable[[Walkers], None]

# Walkers have forgotten once no correlation passes this by so many standard errors.
_FORGOTTEN, _STANDARD_ERRORS = 0.2, 2.5
# From this spacing on, they are stuck if this many times the sweeps took them hardly any farther.
_LONG, _MORE_SWEEPS, _HARDLY = 64, 8, 1.3
_EQUAL = 1e-9  # log weights that differ by less are equal but for round-off
_RELATIVE, _ABSOLUTE = 1e-18, 1e-24  # variances that are only round-off
_SHOWN = 5  # restrictions in an error, which are enough to find the culprit


def tuned_sweep(walkers: Walkers) -> None:
    """Move the walkers, and adapt the moves to them."""
    walkers.sweep(tune=True)


def tighten(walkers: Walkers, budget: float, move: Move = tuned_sweep) -> float:
    """Bring all walkers inside the restrictions; return the log probability of being there.

    Each level keeps the better half of them, copies it and moves the copies apart. So the work
    grows with the logarithm of that probability, and separate regions keep their proportions.
    """
    log_probability, limits = 0.0, [np.inf]
    while (score := walkers["score"]).any():
        middle = np.sort(score)[len(score) // 2]
        keep = (score < middle) | (score == 0)
        if not keep.any():
            keep = score == middle
        if not keep.all():
            walkers.limit = float(np.nextafter(score[~keep].min(), 0)) if middle else 0.0
            log_probability += np.log(keep.mean())
            walkers.select(systematic(keep * 1.0, len(keep), walkers.rng.uniform()))
        else:
            walkers.limit = float(middle)
        limits.append(walkers.limit)
        stalled = len(limits) > _PATIENCE and limits[-1] > _STALLED * limits[-_PATIENCE]
        if stalled or walkers.tries > budget or len(limits) > _MOST_LEVELS:
            raise _dead_end(walkers, stalled)
        move(walkers)
    walkers.limit = 0.0
    return log_probability


def _dead_end(walkers: Walkers, stalled: bool) -> NoDrawsError:
    shares: dict[str, float] = {}
    closest = walkers.draws()
    for each in walkers.moves.column_order.tested:
        failing = float(np.mean(~(each.margin(closest) > 0)))
        shares[each.source] = max(failing, shares.get(each.source, 0))
    worst = sorted(shares, key=shares.__getitem__, reverse=True)[:_SHOWN]
    lines = "".join(f"\n  {shares[name]:8.3%}  {name}" for name in worst if shares[name])
    reason = "stopped getting closer" if stalled else "ran out of its budget"
    remedy = "." if stalled else ", or raise max_tries."
    if any(shares[rule.source] for rule in walkers.moves.violation.rules):
        remedy += (
            " A Custom rule shows no way towards the draws that pass it, so a rare one can be "
            "missed: try method='accept_reject', or state it with the other restrictions."
        )
    return NoDrawsError(
        f"The search for draws that meet all the restrictions {reason} after {walkers.tries:,} "
        f"tries. These fail in the draws that came closest:{lines}\nCheck their signs, dates and "
        f"units, or loosen them{remedy}"
    )


def apply_weights(walkers: Walkers, resample: bool = True, move: Move = tuned_sweep) -> None:
    """Raise the power of the importance weights to one, keeping half the walkers' worth a step.

    Walkers that were drawn with the weights already are not to be resampled.
    """
    walkers.weigh()
    if np.ptp(walkers.state["log_weight"]) < _EQUAL:
        return
    walkers.temperature = 0.0 if resample else 1.0
    while walkers.temperature < 1:
        logs, rise = (
            walkers.state["log_weight"] - walkers.state["log_weight"].max(),
            1 - walkers.temperature,
        )
        if not (last := _spare_worth(rise, logs) >= 0):
            rise = brentq(_spare_worth, 0, rise, (logs,))
        weights = np.exp(rise * logs)
        walkers.select(systematic(weights, len(weights), walkers.rng.uniform()))
        walkers.temperature = 1.0 if last else walkers.temperature + rise
        move(walkers)


def _spare_worth(power: float, logs: np.ndarray) -> float:
    return kish_size(np.exp(power * logs)) - len(logs) / 2


def _watched(walkers: Walkers) -> np.ndarray:
    """List what must be forgotten: the named shocks' impact, Sigma's scale and the like."""
    named, n = len(walkers.plan.shocks), walkers.plan.design.n
    parts = [walkers["impact"][..., :named], np.diagonal(walkers["chol"], axis1=1, axis2=2)]
    parts += [walkers.state["log_weight"], walkers["B"][:, :n]]
    parts += [walkers[name] for name in (MISSING, FREE) if name in walkers.moves.latent]
    if walkers.moves.tracked and not parts[3].size:  # only residuals are restricted
        parts.append(walkers["noise"][:, : min(n, walkers.moves.tracked)])
    return np.hstack([part.reshape(walkers.size, -1) for part in parts])


def _distances(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Give one less the correlation of each watched quantity, or one if it does not vary."""
    spread = then.var(axis=0) + now.var(axis=0)
    varies = spread > _RELATIVE * (now**2).mean(axis=0) + _ABSOLUTE
    return np.where(varies, (now - then).var(axis=0) / np.where(varies, spread, 1), 1)


def lengthen(walkers: Walkers) -> None:
    """Put more moves in a sweep, so that less time goes into judging sweeps."""
    while walkers.moving_price < _MOVING * walkers.judging_price:
        then = _watched(walkers)
        tuned_sweep(walkers)
        now = _watched(walkers)
        if walkers.passed < _PASSING or walkers.moves.violation.rules:
            return
        moved = (now != then).any(axis=1)
        if not moved.any() or _distances(then[moved], now[moved]).min() > _FAR:
            return
        walkers.rounds *= 2


def settle(walkers: Walkers, budget: float, independent: bool = False) -> tuple[int, bool]:
    """Move the walkers until they have forgotten where they were half-way.

    Returns the sweeps that this takes, and whether they did forget. Walkers in separate regions
    never do. They no longer get farther from where they were, or cross so seldom that even at that
    rate the longest spacing would not be enough. If they start as ``independent`` draws of the
    posterior, the first half of the way counts too, which halves the noise.
    """
    lengthen(walkers)
    seen, distances = {0: _watched(walkers)}, {}
    noise, spacing, done = 1 / np.sqrt(walkers.size), 1, 0
    while True:
        while done < 2 * spacing:
            tuned_sweep(walkers)
            done += 1
            if _on_ladder(done):
                seen[done] = _watched(walkers)
        distances[spacing] = _distances(seen[spacing], seen[done])
        if independent:
            distances[spacing] = (distances[spacing] + _distances(seen[0], seen[spacing])) / 2
        slow = (
            1 - distances[spacing] > _FORGOTTEN + _STANDARD_ERRORS * noise
        )  # by their correlation
        if not slow.any():
            return spacing, True
        far = distances[spacing][slow]
        stuck = spacing >= _LONG and (
            far.sum() <= _HARDLY * distances[spacing // _MORE_SWEEPS][slow].sum()
            or far.max() * _LONGEST_SPACING < spacing
        )
        if stuck or spacing >= _LONGEST_SPACING or walkers.tries > budget:
            return spacing, False
        spacing = next(step for step in range(spacing + 1, 2 * spacing + 1) if _on_ladder(step))


def _on_ladder(count: int) -> bool:
    """Tell whether a count is 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, ..."""
    return count // (count & -count) in (1, 3, 5)
