"""Zero weights, robust bounds and external constraints, each against its plain counterpart.

Run ``python -m benchmarks.vocabulary`` on Linux.
"""

import numpy as np
from threadpoolctl import threadpool_limits

import pmsvar as sv
from benchmarks.identification import timed
from models import external_constraints as paper
from pmsvar.identification.weights.zeros import log_zero_weight
from pmsvar.restrictions.plan import make_plan
from pmsvar.results.reading import read, structure_of
from tests.bounds_reference import slsqp_column
from tests.reference import responses
from tests.zero_reference import log_weight

QUIET = {"random_seed": 1, "progressbar": False}


def median(job):
    seconds, (outcome,) = timed([job], 1)
    return np.median(seconds), outcome


def zero_weights():
    fit = sv.sample(sv.var_model(paper.DATA.drop(columns="total_reserves"), 4), 1)
    listed = [sv.Zero("a", "gdp"), sv.Zero("a", "deflator", 2), sv.Zero("b", "gdp")]
    listed += [sv.Sign(shock, "fed_funds", "+") for shock in "ab"]
    draws = structure_of(read(sv.identify(fit, listed, **QUIET)))
    plan = make_plan(listed, draws.design)
    pattern = [[("response", 0, 0), ("response", 1, 2)], [("response", 0, 0)], [], [], []]
    fast = median(lambda: log_zero_weight(plan, draws[:1000]))[0] / 1000
    slow = median(lambda: log_weight(pattern, draws.B[0], draws.impact[0], 4))[0]
    print(
        f"Zero weights: {fast * 1e6:.1f} µs, against {slow * 1e3:.0f} ms: {slow / fast:,.0f} times"
    )


def linear_bounds(fit):
    target = {"shock": "monetary", "variable": "gdp", "horizon": 60, "draws": 200}
    fast, bounds = median(lambda: sv.robust_bounds(fit, paper.SR, **target, **QUIET))
    first = bounds["posterior"].isel(chain=0, draw=0)
    paths = responses(first["B"].values, np.linalg.cholesky(first["Sigma"].values), 12, 60)
    A = (paths[:6, [5, 1, 2, 4]] * np.array([1, -1, -1, -1])[:, None]).reshape(-1, 6)
    rng, goals = np.random.default_rng(1), np.vstack([-paths[:, 0], paths[:, 0]])
    slow, found = median(lambda: [slsqp_column(c, A, rng, 5) for c in goals])
    gain = np.max(found - np.r_[-first["lower"], first["upper"]])
    print(
        f"Linear bounds: {fast / 200 * 1e3:.1f} ms, against {slow * 1e3:.0f} ms: "
        f"{slow / fast * 200:,.0f} times; SLSQP gains at most {gain:.1e}"
    )


def external_filter(fit):
    constraints = [paper.correlated(0.99), paper.greenbook()]
    drawing, signs = median(lambda: sv.identify(fit, paper.SR, draws=100_000, **QUIET))
    filtering, _ = median(lambda: sv.audit(signs, constraints))
    print(
        f"100,000 draws: {drawing:.2f} s to draw, "
        f"{filtering:.2f} s to filter: {filtering / drawing:.2f} times"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        zero_weights()
        linear_bounds(paper.reduced_form())
        external_filter(paper.reduced_form())
