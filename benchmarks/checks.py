"""How often each residual check fails, on models that are right and on models with one fault.

python -m benchmarks.checks [--samples 200] [words from the names of some cases]
"""

import argparse
import logging
import time
import warnings

import numpy as np
import pandas as pd

import pmsvar as sv

BURN_IN = 100
SLOWER = 4  # cases that need the Gibbs sampler get this many times fewer samples


def normal(rng, shape):
    return rng.standard_normal(shape)


def student(rng, shape, df=5, by_shock=False):
    mixing = rng.chisquare(df, shape if by_shock else (shape[0], 1))
    return normal(rng, shape) * np.sqrt((df - 2) / mixing)


def independent_student(rng, shape):
    return student(rng, shape, by_shock=True)


def stochastic(rng, shape, by_shock=False):
    """Give the log variance a persistence of 0.95 and steps of 0.3."""
    h = 0.3 * normal(rng, shape if by_shock else (shape[0], 1))
    for t in range(1, len(h)):
        h[t] += 0.95 * h[t - 1]
    return np.exp(h / 2) * normal(rng, shape)


def stochastic_by_shock(rng, shape):
    return stochastic(rng, shape, by_shock=True)


def garch(rng, shape):
    shocks, variance = normal(rng, shape), np.ones(shape[1])
    for t in range(1, len(shocks)):
        variance = 0.05 + 0.15 * shocks[t - 1] ** 2 + 0.8 * variance
        shocks[t] *= np.sqrt(variance)
    return shocks


def moderation(rng, shape):
    """Halve the standard deviations for the last 100 dates."""
    shocks = normal(rng, shape)
    shocks[-100:] /= 2
    return shocks


def large_shock(rng, shape):
    shocks = normal(rng, shape)
    shocks[-20] = -15
    return shocks


def simulate(seed, shocks=normal, n=3, rows=200, second=0.0):
    """Draw a random stable VAR(1). ``second`` adds each variable's own second lag."""
    rng = np.random.default_rng([seed, n])
    first = np.diag(rng.uniform(0.4, 0.9, n)) + normal(rng, (n, n)) * 0.15 / np.sqrt(n)
    first *= min(1, 0.95 / np.abs(np.linalg.eigvals(first)).max())
    impact = np.eye(n) + normal(rng, (n, n)) * 0.5 / np.sqrt(n)
    y = shocks(rng, (rows + BURN_IN, n)) @ impact.T
    for t in range(2, len(y)):
        y[t] += 0.2 + first @ y[t - 1] + second * y[t - 2]
    dates = pd.period_range("1970Q1", periods=rows, freq="Q")
    return pd.DataFrame(y[BURN_IN:], dates, [f"y{i + 1}" for i in range(n)])


def rebound(seed):
    """Let all series fall by 15 for one date and come back, as in 2020."""
    data = simulate(seed)
    data.iloc[-20] -= 15
    return data


def misprint(seed):
    """Put one value of one series off by 30, in 800 dates."""
    data = simulate(seed, rows=800)
    data.iloc[-20, 0] -= 30
    return sv.var_model(data, 1)


def with_dummies(seed):
    data = rebound(seed)
    dummies = pd.DataFrame(np.eye(len(data))[:, -20:-17], data.index, ["d1", "d2", "d3"])
    return sv.var_model(data, 2, exog=dummies)


def with_known_scale(seed):
    data = simulate(seed, moderation)
    return sv.var_model(data, 2, volatility=pd.Series(0.5, data.index[-100:]))


def with_holes(seed):
    data = simulate(seed)
    holes = np.random.default_rng(seed).uniform(size=data.shape) < 0.1
    return sv.var_model(data.mask(holes), 2, missing="impute")


def with_aggregation(seed):
    """See the first series only as yearly means."""
    data = simulate(seed)
    data["y1"] = data["y1"].rolling(4).mean().where(data.index.quarter == 4)
    return sv.var_model(data, 2, aggregated={"y1": "mean"}, prior=sv.Minnesota(0.5))


def case(shocks=normal, lags=2, n=3, rows=200, second=0.0, **options):
    return lambda seed: sv.var_model(simulate(seed, shocks, n, rows, second), lags, **options)


RIGHT = {
    "3 variables, 2 lags": case(),
    "60 dates": case(rows=60),
    "6 variables, 12 lags, 500 dates": case(lags=12, n=6, rows=500),
    "10 variables, 4 lags, Minnesota": case(lags=4, n=10, prior=sv.Minnesota()),
    "8 variables, 12 lags": case(lags=12, n=8),
    "known volatility": with_known_scale,
    "dummies for an outlier": with_dummies,
    "gibbs: a tenth missing": with_holes,
    "gibbs: one series aggregated": with_aggregation,
    "gibbs: StudentT": case(student, errors=sv.StudentT()),
    "gibbs: StudentT by shock": case(independent_student, errors=sv.StudentT(by_shock=True)),
    "gibbs: CommonVolatility": case(stochastic, volatility=sv.CommonVolatility()),
    "gibbs: ShockVolatility": case(stochastic_by_shock, volatility=sv.ShockVolatility()),
}
WRONG = {
    "second lag of -0.3 left out": case(lags=1, second=-0.3),
    "second lag of -0.5 left out": case(lags=1, second=-0.5),
    "prior too tight": case(prior=sv.Minnesota(0.02, own_lag_mean=0)),
    "GARCH": case(garch),
    "stochastic volatility": case(stochastic),
    "break in variance": case(moderation),
    "t errors": case(student),
    "one large shock": case(large_shock),
    "fall and rebound": lambda seed: sv.var_model(rebound(seed), 2),
    "misprint in 800 dates": misprint,
    "second lag of -0.5 left out, and stochastic volatility": case(stochastic, 1, second=-0.5),
    "gibbs: second lag of -0.5 left out, under StudentT": case(
        student, 1, second=-0.5, errors=sv.StudentT()
    ),
    "gibbs: stochastic volatility, under StudentT": case(stochastic, errors=sv.StudentT()),
    "gibbs: fall and rebound, under CommonVolatility": lambda seed: sv.var_model(
        rebound(seed), 2, volatility=sv.CommonVolatility()
    ),
}


def failures(build, seeds, gibbs=False):
    """Tell for each sample which checks fail for some variable."""
    options = {"tune": 200, "cores": 1} if gibbs else {}
    found = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of short chains
            fit = sv.sample(
                build(seed), 200, chains=2, random_seed=seed, progressbar=False, **options
            )
        table = sv.residual_checks(fit)
        found.append((table < table.attrs["threshold"]).any())
    return pd.DataFrame(found).assign(any=lambda table: table.any(axis=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--samples", type=int, default=200)
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    print("| Case | Samples | Autocorrelation | Changing variance | Fat tails | Any | Seconds |")
    for name, build in (RIGHT | WRONG).items():
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        gibbs, start = name.startswith("gibbs"), time.perf_counter()
        found = failures(build, range(arguments.samples // SLOWER**gibbs), gibbs)
        shares = " | ".join(f"{share:.1%}" for share in found.mean())
        seconds = time.perf_counter() - start
        print(f"| {name} | {len(found)} | {shares} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
