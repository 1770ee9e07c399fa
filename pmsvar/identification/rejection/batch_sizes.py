"""How many reduced forms an accept-reject batch holds, and how many rotations each one gets.

The sizes follow from a short pilot run, and never from the clock or the number of cores, so the
seed fixes them. They decide the speed and which draws a seed gives, but not the posterior.
A *try* is one rotation of one reduced form, and a *survivor* is a try that passes the compiled
checks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmsvar.core.design import Design
from pmsvar.identification.rejection.filtering import Survivors

# A run is cut into about this many batches, so that workers can share it and the last batch does
# not overshoot the goal by much.
_BATCHES = 16
_FEWEST_SURVIVORS = 32  # with fewer, a batch's time goes into Python's overhead
_MOST_COEFFICIENTS = 2**19  # in the survivors of a batch, which limits them to 4 MB
# Eigenvalues for stability, or a simulated weight for a user's rule, make each survivor slow.
_MOST_SLOW_SURVIVORS = 64
# Deferred checks reject some survivors, and their cost for each call needs many to spread over.
_FEWEST_DEFERRED_SURVIVORS = 512
# The tries in a batch are limited, since progress is shown and budgets are checked between batches.
# A try takes longer in a larger model, so beyond this many variables the limit falls in proportion.
_MOST_TRIES, _SMALL_MODEL = 2**18, 10
_MOST_NUMBERS = 2**21  # 16 MB, for the coefficients and residuals of whole reduced forms
_FEWEST_FORMS = 8  # where each gives at most one draw, so that a batch is worth its overhead

# The pilot ends at this many survivors, which give the acceptance rate to about a fifth of itself,
# or after half the tries of the largest batch.
_PILOT_SURVIVORS, _PILOT_TRIES = 32, 2**17
# Its rounds double in size between these limits, so that an easy problem has a short pilot.
_FIRST_ROUND, _LARGEST_ROUND = 128, 2**15
# A round spreads its tries over many reduced forms, since some admit far more rotations than
# others. Lazy ones are cheap and get a few rotations each. Whole ones are dear, so their number is
# fixed, at one that leaves each a rotation in the first round.
PILOT_ROTATIONS, PILOT_FORMS = 8, _FIRST_ROUND

# If more than this share of the tries fails before Sigma is drawn, skipping Sigma saves more than
# sharing it between rotations would. The kernel can do only one of the two.
_EARLY_REJECTIONS = 0.85
# Rotations that share a reduced form save drawing it, but their survivors are dependent. These are
# the survivors to aim at for each reduced form. A whole one costs more, so it is shared more.
_LAZY_YIELD, _WHOLE_YIELD = 0.02, 0.1
# Beyond these many rotations, the reduced form is a small part of the cost anyway.
_MOST_LAZY_ROTATIONS, _MOST_ROTATIONS = 64, 4096
# A run can stop only after a whole pass over stored reduced forms. So one pass aims at this share
# of the draws, which limits the overshoot.
_SHARE_OF_A_PASS = 0.25


@dataclass(frozen=True)
class Pilot:
    """The counts of a pilot run. ``early`` tries failed on the first impact's direction alone."""

    tries: int
    survivors: int
    early: int

    @classmethod
    def run(cls, attempt: Callable[[int], Survivors], leading: int) -> "Pilot":
        """Call ``attempt`` with growing numbers of tries. The ``leading`` checks count as early."""
        tries = survivors = early = 0
        while survivors < _PILOT_SURVIVORS and tries < _PILOT_TRIES:
            size = min(max(tries, _FIRST_ROUND), _LARGEST_ROUND)
            found = attempt(size)
            tries, survivors = tries + size, survivors + len(found.form)
            early += int(found.rejected[:leading].sum())
        return cls(tries, survivors, early)

    @property
    def rate(self) -> float:
        """The share of tries that survive, kept above zero."""
        return (self.survivors + 1) / (self.tries + 1)

    def tries_for(self, survivors: int, design: Design) -> float:
        """Give the tries of a batch that aims at that many survivors."""
        return min(survivors / self.rate, _MOST_TRIES * min(1, _SMALL_MODEL / design.n))

    def forms_for(self, tries: float) -> int:
        """Give the reduced forms that use up ``tries``, if each is rotated until one survives."""
        return max(int(tries * self.rate), _FEWEST_FORMS)

    def rotations_of_drawn(self, lazy: bool) -> int:
        """Choose the rotations of each reduced form that is drawn from a closed form."""
        if not lazy:
            return int(np.clip(_WHOLE_YIELD / self.rate, 1, _MOST_ROTATIONS))
        if self.early > _EARLY_REJECTIONS * self.tries:
            return 1
        return int(np.clip(_LAZY_YIELD / self.rate, 1, _MOST_LAZY_ROTATIONS))

    def rotations_of_stored(self, stored: int, draws: int) -> int:
        """Choose the rotations that each of the ``stored`` reduced forms gets in one pass."""
        return int(np.clip(_SHARE_OF_A_PASS * draws / (stored * self.rate), 1, _MOST_ROTATIONS))


def survivors_wanted(design: Design, draws: int, slow: bool, deferred: bool) -> int:
    """Choose how many survivors a batch aims at.

    ``slow`` says that each costs much, and ``deferred`` that checks in Python follow the kernel's.
    """
    room = max(_MOST_COEFFICIENTS // (len(design.regressors) * design.n), 1)
    wanted = max(draws // _BATCHES, _FEWEST_SURVIVORS)
    if slow:
        wanted = min(wanted, _MOST_SLOW_SURVIVORS)
    elif deferred:
        wanted = max(wanted, _FEWEST_DEFERRED_SURVIVORS)
    return min(wanted, room)


def most_forms(design: Design, lazy: bool) -> int:
    """Limit the reduced forms of a batch. Lazy ones take no memory unless they survive."""
    return _MOST_TRIES if lazy else max(_MOST_NUMBERS // (design.n * sum(design.X.shape)), 1)
