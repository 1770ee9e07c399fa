"""A backtest of 100 origins against separate fits and forecasts, and two cores against one."""

import threading
import time
import warnings
from contextlib import contextmanager

import numpy as np

import pmsvar as sv
from pmsvar.parallel.processes import can_fork
from pmsvar.parallel.threads import available_cores, serial_blas

ORIGINS, LAGS, HORIZON, DRAWS, ROUNDS = 100, 12, 12, 1000, 3
DATA = sv.datasets.load("us_monetary").dropna()


def build(frame):
    return sv.var_model(frame, LAGS, prior=sv.Minnesota())


def separately(origins=ORIGINS):
    for stop in range(len(DATA) - origins, len(DATA)):
        fit = sv.sample(build(DATA.iloc[:stop]), DRAWS // 4, random_seed=stop, cores=1, quiet=True)
        sv.forecast(fit, HORIZON, random_seed=stop, cores=1, progressbar=False)


def backtest(cores, origins=ORIGINS):
    options = {"draws": DRAWS, "random_seed": 1, "cores": cores, "progressbar": False}
    return sv.backtest(build, DATA, DATA.index[-1 - origins], HORIZON, **options)


@contextmanager
def like_a_notebook():
    """Keep another thread alive, so that helpers are new interpreters and not forks."""
    stop = threading.Event()
    (thread := threading.Thread(target=stop.wait)).start()
    yield
    stop.set()
    thread.join()


def seconds(work, *args):
    """Give the time on the clock, and this process's own."""
    start = np.array([time.perf_counter(), time.process_time()])
    work(*args)
    return [time.perf_counter(), time.process_time()] - start


def main():
    separately(2), backtest(1, 2)  # compile
    print(
        f"{DATA.shape[1]} variables, {LAGS} lags, {HORIZON} steps, {DRAWS} draws, {ORIGINS} "
        f"origins; {available_cores()} cores available; scripts fork: {can_fork()}"
    )
    rounds = []
    for _ in range(ROUNDS):
        apart, one, two = seconds(separately), seconds(backtest, 1), seconds(backtest, 2)
        with like_a_notebook():
            fresh = seconds(backtest, 2)
        rounds.append([*(one / apart), *(one / two), *(one / fresh)])
        print(
            f"separate {apart[0]:.1f} s, one core {one[0]:.1f} s, two {two[0]:.1f} s, two in a "
            f"notebook {fresh[0]:.1f} s"
        )
    ratios = np.median(rounds, axis=0).reshape(3, 2)
    titles = (
        "Backtest over separate calls (at most 1.5)",
        "Two cores against one (at least 1.7)",
        "The same in a notebook, with the start of an interpreter",
    )
    for title, (clock, processor) in zip(titles, ratios, strict=True):
        print(f"{title}: {clock:.2f}; by this process's own time {processor:.2f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Some log scores are unreliable")
    with serial_blas():
        main()
