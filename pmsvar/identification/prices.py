"""Rough times of the samplers' steps, in microseconds of one core for one draw.

The choice between the samplers, and that of a sweep's length, rest on counts and these prices. They
never look at the clock, so the seed fixes them. A price that is off by half costs little.

Most prices are a fixed part, plus a part that grows with the size of the model.
"""

from pmsvar.identification.options import Options
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import ContributionInequality, Equality
from pmsvar.restrictions.plan import Plan

ACCEPTED = 50  # an accepted draw's weight and its share of the result
_PYTHON = 2  # what a sweep spends outside compiled code, shared among a population
_RULE = 15  # a call of a user's function, likewise
_TRY, _TRY_PER_VARIABLE = 0.1, 0.02  # most tries end after one column, so this is linear in n
_FORM, _FORM_PER_COEFFICIENT = 2, 0.02  # a normal draw for each coefficient
_MOVE, _MOVE_PER_COEFFICIENT = 0.6, 1e-3  # a move recomputes only what it changes
_BUILT_COLUMNS = 3  # a factor on a move, which must rebuild the columns under zeros or a proxy
_STABILITY, _STABILITY_PER_CUBE = 2, 6e-4  # eigenvalues are cubic in the companion matrix's size
_ZERO_PER_COEFFICIENT = 0.01  # the gradient of one zero restriction, for its weight
_MISSING, _MISSING_PER_CUBE = 20, 8e-4  # factoring the regression again, and the missing values

# Accept-reject counts its budget in tries, which are rotations in the compiled loop. These are its
# other steps in that unit. They decide where a run stops, so they too are fixed and never timed.
DEFERRED_COST = 100  # a draw that is completed and then fails a check in Python
STABILITY_COST = 1000  # a draw that is found to be explosive
DRAW_COST = 300  # an accepted draw, with its weight
BATCH_COST = 20_000  # the overhead of a batch


def _coefficients(plan: Plan) -> int:
    return plan.design.n * len(plan.design.regressors)


def try_price(plan: Plan) -> float:
    """Price a rotation in the accept-reject loop."""
    return _TRY + _TRY_PER_VARIABLE * plan.design.n


def form_price(plan: Plan) -> float:
    """Price a whole reduced form."""
    return _FORM + _FORM_PER_COEFFICIENT * _coefficients(plan)


def move_price(plan: Plan) -> float:
    """Price a walker's move, with its share of the rest of a sweep."""
    built = plan.instrument is not None or bool(plan.of(Equality))
    plain = _MOVE + _MOVE_PER_COEFFICIENT * _coefficients(plan)
    return plain * (_BUILT_COLUMNS if built else 1) + _RULE * len(plan.of(Rule))


def judging_price(plan: Plan, options: Options, weighted: bool) -> float:
    """Price what follows the moves of a sweep: stability and, if ``weighted``, the weights."""
    n, stable = plan.design.n, options.stable or plan.long_run
    price = _PYTHON + stable * (_STABILITY + _STABILITY_PER_CUBE * (n * plan.design.lags) ** 3)
    if weighted:
        # Contributions at single dates differ only in the date, so one integral serves them all.
        roles = {(e.shock, e.variable, e.dates[1:]) for e in plan.of(ContributionInequality)}
        price += n * len(roles) * options.weighted
        price += _ZERO_PER_COEFFICIENT * len(plan.of(Equality)) * _coefficients(plan)
    return price


def missing_price(plan: Plan) -> float:
    """Price a draw of the missing values, and the closed form that follows from it."""
    width = plan.design.n + len(plan.design.regressors)
    return _MISSING + _MISSING_PER_CUBE * width**2 * (width + len(plan.design.holes))
