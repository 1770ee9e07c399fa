"""Rough times of the samplers' steps, in microseconds of one core for one draw.

The choice between the samplers, and that of a sweep's length, rest on counts and these prices. They
never look at the clock, so the seed fixes them. A price that is off by half costs little.
"""

from pmsvar.identification.options import Options
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import ContributionInequality, Equality
from pmsvar.restrictions.plan import Plan

ACCEPTED = 50  # an accepted draw's weight and its share of the result
_PYTHON = 2  # what a sweep spends outside compiled code, shared among a population
_RULE = 15  # a call of a user's function, likewise


def _coefficients(plan: Plan) -> int:
    return plan.design.n * len(plan.design.regressors)


def try_price(plan: Plan) -> float:
    """Price a rotation in the accept-reject loop."""
    return 0.1 + 0.02 * plan.design.n


def form_price(plan: Plan) -> float:
    """Price a whole reduced form."""
    return 2 + 0.02 * _coefficients(plan)


def move_price(plan: Plan) -> float:
    """Price a walker's move, with its share of the rest of a sweep."""
    built = plan.instrument is not None or bool(plan.of(Equality))
    return (0.6 + 1e-3 * _coefficients(plan)) * (3 if built else 1) + _RULE * len(plan.of(Rule))


def judging_price(plan: Plan, options: Options, weighted: bool) -> float:
    """Price what follows the moves of a sweep: stability and, if ``weighted``, the weights."""
    n, stable = plan.design.n, options.stable or plan.long_run
    price = _PYTHON + stable * (2 + 6e-4 * (n * plan.design.lags) ** 3)
    if weighted:
        # Roles at single dates share their integral.
        roles = {(e.shock, e.variable, e.dates[1:]) for e in plan.of(ContributionInequality)}
        price += n * len(roles) * options.weighted
        price += 0.01 * len(plan.of(Equality)) * _coefficients(plan)
    return price


def missing_price(plan: Plan) -> float:
    """Price a draw of the missing values, and the closed form that follows from it."""
    width = plan.design.n + len(plan.design.regressors)
    return 20 + 8e-4 * width**2 * (width + len(plan.design.holes))
