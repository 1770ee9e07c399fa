"""Running the samplers until one of them reaches the effective size, or none can."""

import dataclasses
import math
from dataclasses import dataclass

from pmsvar.core.structure import Structure
from pmsvar.identification.choice import SamplerChoice
from pmsvar.identification.mcmc.chains import Chains, run_chains
from pmsvar.identification.options import Options
from pmsvar.identification.rejection.accepted import AcceptedDraws
from pmsvar.identification.rejection.sampler import AcceptReject
from pmsvar.identification.rejection.stopping import SWITCH, run
from pmsvar.identification.sources import stored_worth
from pmsvar.identification.supply import Supply
from pmsvar.parallel.executors import Execution
from pmsvar.restrictions.plan import Plan
from pmsvar.results.reading import Result

# Beyond this many stored reduced forms for each draw asked for, MCMC is the cheaper way to more.
_CHEAP_FORMS = 30


@dataclass(eq=False)
class Attempt:
    """A run on one fit: by accept-reject into ``pool``, or by MCMC if there are ``chains``."""

    result: Result
    choice: SamplerChoice
    ending: str = ""
    sampler: AcceptReject | None = None
    pool: AcceptedDraws | None = None
    chains: Chains | None = None

    @property
    def stored(self) -> bool:
        """Whether its reduced forms are the fit's own draws."""
        used = self.sampler if self.chains is None else self.choice.sampler
        return used is not None and isinstance(used.source, Structure)

    @property
    def latest(self) -> Chains | AcceptedDraws | None:
        """The draws that it has, if any."""
        return self.chains or (self.pool if self.pool and self.pool.accepted else None)


def sample(
    supply: Supply,
    plan: Plan,
    options: Options,
    seed: int,
    draws: int,
    execution: Execution,
    method: str,
    enough: float,
    independent: bool,
) -> Attempt:
    """Aim at ``draws``, and start again with more reduced forms if they allow under ``enough``."""
    races, last = method == "auto" and not options.conditionally_uniform, None
    while True:
        choice = SamplerChoice(supply.result, plan, options, seed, draws, execution)
        now = Attempt(supply.result, choice)
        try:
            if method != "mcmc":
                job = supply.result, plan, options, seed, draws, execution, independent
                now.sampler, now.pool, now.ending = run(*job, choice if races else None)
            most = _CHEAP_FORMS * draws if races and supply.has_closed_form else math.inf
            if not _has_grown(supply, now, draws, enough, execution, most):
                content = now.ending == "reduced form" and not _lacks(now, draws, enough)
                lifted = races and not content and choice.lifts(now.ending)
                if not (method == "mcmc" or now.ending == SWITCH or lifted):
                    return now
                stored = isinstance(choice.sampler.source, Structure)
                worth = stored_worth(now.result) if stored else 0
                found = run_chains(choice.sampler, draws, execution, worth, choice.pilot)
                now.chains, now.ending = found
                if not _has_grown(supply, now, draws, enough, execution, math.inf):
                    return now
        except KeyboardInterrupt:
            if (best := now if now.latest else last) is None:
                raise
            return dataclasses.replace(best, ending="interrupted")
        last, seed = now, supply.seed_of_a_rerun()
        if execution.max_tries and now.latest:
            left = execution.max_tries - now.latest.tries
            execution = dataclasses.replace(execution, max_tries=left)


def _lacks(attempt: Attempt, draws: int, enough: float) -> bool:
    """Tell whether too few reduced forms kept an attempt from being worth enough."""
    if attempt.ending != "reduced form" or attempt.latest is None:
        return False
    return enough >= draws or attempt.latest.effective_size < enough


def _has_grown(
    supply: Supply, attempt: Attempt, draws: int, enough: float, execution: Execution, most: float
) -> bool:
    """Get the reduced forms that an attempt lacked, if another attempt is within the budget."""
    if attempt.latest is None or not _lacks(attempt, draws, enough):
        return False
    affordable = 2 * attempt.latest.tries < (execution.max_tries or math.inf)
    return affordable and supply.grow(enough / attempt.latest.effective_size, most)
