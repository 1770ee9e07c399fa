"""One draw of all unobserved values: against statsmodels' simulation smoother, and by length.

Run ``python -m benchmarks.mixed_frequency``. The model has five monthly and two quarterly series in
growth rates, and 12 lags. Each side starts from new parameters, as it would in a Gibbs sampler.
"""

import time

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

import pmsvar as sv
from benchmarks.volatility import simulate
from pmsvar.gibbs.recipe import Recipe
from pmsvar.likelihoods.completion import CompletedData
from pmsvar.likelihoods.missing import Missing
from pmsvar.modeling.registry import only_blueprint
from pmsvar.parallel.threads import serial_blas

N, LAGS, QUARTERLY = 7, 12, ("y5", "y6")
DATES, LENGTHS, TURNS = 780, (400, 800, 1600, 3200), 9
WEIGHTS = np.array([1, 2, 3, 2, 1]) / 3


def problem(dates):
    """Give the data, our sampler of the missing values, and parameters to draw them under."""
    data = simulate(N, LAGS, dates, seed=1)
    for name in QUARTERLY:
        data[name] = data[name].rolling(5).apply(WEIGHTS.dot).where(data.index.month % 3 == 0)
    how = dict.fromkeys(QUARTERLY, "growth")
    part = only_blueprint(
        sv.var_model(data, LAGS, prior=sv.Minnesota(own_lag_mean=0), aggregated=how)
    )
    completed = CompletedData(part.design, Recipe.of_closed_form(part.design, part.start).formulas)
    rng = np.random.default_rng(1)
    state = dict(zip(("B", "chol"), part.guide.draw(rng, 1), strict=True))
    return data, lambda: Missing().draw(completed, state, rng), state


def smoother(data, state):
    """Write the same model in state-space form. Only the states are simulated, which is fastest."""
    width, B, chol = N * LAGS, state["B"][0], state["chol"][0]
    model = MLEModel(data.to_numpy(), width, k_posdef=N)
    design, transition = np.eye(N, width), np.eye(width, k=-N)
    for i in map(data.columns.get_loc, QUARTERLY):
        design[i, i : 5 * N : N] = WEIGHTS
    transition[:N] = B[:width].T
    model["design"], model["selection"] = design, np.eye(width, N)
    model.ssm.initialize_known(np.zeros(width), np.eye(width))
    simulator = model.simulation_smoother(SIMULATION_STATE)

    def draw():
        model["transition"], model["state_cov"] = transition, chol @ chol.T
        model["state_intercept"] = np.pad(B[width], (0, width - N))
        simulator.simulate()
        return simulator.simulated_state

    return draw


def seconds(*jobs):
    """Time the jobs in turns, after a warm-up."""
    times = np.empty((TURNS + 1, len(jobs)))
    for row in times:
        for k, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            row[k] = time.perf_counter() - started
    return times[1:]


def main():
    data, ours, state = problem(DATES)
    times = seconds(ours, smoother(data, state))
    (own, theirs), ratios = 1000 * np.median(times, axis=0), times[:, 1] / times[:, 0]
    print(f"{DATES} months: pmsvar {own:.2f} ms, statsmodels {theirs:.0f} ms")
    print(f"Ratio {np.median(ratios):.0f} ({ratios.min():.0f} to {ratios.max():.0f})")
    medians = np.median(seconds(*(problem(dates)[1] for dates in LENGTHS)), axis=0)
    for dates, each in zip(LENGTHS, medians, strict=True):
        print(f"{dates:>5} months: {1000 * each:.2f} ms, {each / medians[0]:.1f} times the first")


if __name__ == "__main__":
    with serial_blas():
        main()
