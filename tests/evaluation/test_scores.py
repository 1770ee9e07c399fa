"""The scores against closed forms, scoringrules and brute-force simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scoringrules
from scipy import special, stats

import pmsvar as sv
from pmsvar.kernels.scoring.covariances import spread
from pmsvar.kernels.scoring.rules import log_mean, mixture_scores, student_scores
from tests.evaluation.helpers import DATA, plain, repeating_draws, run, scores, simulate_futures
from tests.helpers import AGREE, group, simulate


def student_predictive(sample, lags, scale=1):
    """One step ahead under Jeffreys's prior: the mean, the scale matrix and the df."""
    y, n = sample.to_numpy(), sample.shape[1]
    rows = range(lags, len(y) + 1)
    X = np.array([np.r_[y[t - lags : t][::-1].ravel(), 1] for t in rows])
    X, x, Y = X[:-1], X[-1], y[lags:]
    B = np.linalg.lstsq(X, Y)[0]
    df = len(Y) - X.shape[1] - n + 1
    return (
        x @ B,
        (Y - X @ B).T @ (Y - X @ B) * (scale**2 + x @ np.linalg.solve(X.T @ X, x)) / df,
        df,
    )


@pytest.mark.parametrize("window", [None, 20])
def test_one_step_scores_are_those_of_the_student_t_density(window):
    data, size = simulate(28), 40_000
    build = lambda frame: sv.var_model(frame, 2, prior=sv.Jeffreys())  # noqa: E731
    found = scores(build, data, "2001-12", 1, draws=size, window=window).isel(horizon=0)
    for k, row in enumerate(range(24, 28)):
        own, y = found.isel(origin=k), data.iloc[row].to_numpy()
        mean, shape, df = student_predictive(data.iloc[row - (window or row) : row], 2)
        t = stats.t(df, mean, scale := np.sqrt(np.diag(shape)))
        assert (own["outcome"] == y).all()
        assert (abs(own["log_score"] - t.logpdf(y)) < AGREE * own["log_score_mcse"]).all()
        joint = stats.multivariate_t(mean, shape, df).logpdf(y)
        assert abs(own["joint_log_score"] - joint) < AGREE * own["joint_log_score_mcse"]
        # Each of these varies less over the draws than over simulated outcomes.
        limit = AGREE / np.sqrt(size)
        assert (abs(own["error"] - (y - mean)) < limit * t.std()).all()
        assert (abs(own["pit"] - t.cdf(y)) < limit / 2).all()
        assert (abs(own["crps"] - scoringrules.crps_t(y, df, mean, scale)) < limit * t.std()).all()


def test_mixtures_agree_with_scoringrules():
    rng = np.random.default_rng(0)
    means, deviations, y = rng.normal(size=(300, 1)), rng.lognormal(0, 0.5, (300, 1)), 1.3
    exact = scoringrules.crps_mixnorm(y, means[:, 0], deviations[:, 0], backend="numpy")
    orders = [rng.permutation(300) for _ in range(200)]
    found = [mixture_scores(y - means[k], deviations[k], 4) for k in orders]
    crps = np.array([each["crps"] for each in found])
    # scoringrules also pairs each draw with itself, which takes a little from the second term.
    spread_of_pairs = stats.foldnorm.mean(
        abs(means - means.T) / (both := np.hypot(deviations, deviations.T)), scale=both
    )
    exact += (spread_of_pairs.mean() - spread_of_pairs[~np.eye(300, dtype=bool)].mean()) / 2
    assert abs(crps.mean() - exact) < AGREE * stats.sem(crps)
    log_score = -scoringrules.logs_mixnorm(y, means[:, 0], deviations[:, 0], backend="numpy")
    assert found[0]["log_score"] == pytest.approx(log_score)
    assert found[0]["pit"] == pytest.approx(stats.norm.cdf(y, means, deviations).mean())


def test_student_scores_agree_with_scoringrules():
    gaps, scale, df = np.array([-30, -1, 0, 2.0]), np.array([1, 2, 0.1, 5]), np.array([2, 3, 9, 80])
    found = student_scores(gaps, scale, df)
    np.testing.assert_allclose(found["crps"], scoringrules.crps_t(gaps, df, 0, scale))
    np.testing.assert_allclose(found["log_score"], stats.t.logpdf(gaps, df, 0, scale))


@pytest.mark.parametrize("steady", [0, 2, 4])
def test_joint_densities_leave_out_the_series_without_an_outcome(steady):
    rng = np.random.default_rng(steady)
    theta, variances = rng.normal(size=(2, 4, 3, 3)), rng.lognormal(size=(2, 4, 3))
    gaps = rng.normal(size=(2, 4, 3))
    variances[:, :steady] = variances[:, :1]
    gaps[:, 1, 0] = gaps[:, 2, 1:] = np.nan
    deviations, joint = spread(theta, variances, gaps, 0)
    np.testing.assert_allclose(spread(theta, variances, gaps, 3)[1][:, 3], joint[:, 3])
    for d, h in np.ndindex(2, 4):
        cov = sum(theta[d, h - s] * variances[d, s] @ theta[d, h - s].T for s in range(h + 1))
        seen = ~np.isnan(gaps[d, h])
        np.testing.assert_allclose(deviations[d, h] ** 2, np.diag(cov))
        normal = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)])
        assert joint[d, h] == pytest.approx(normal.logpdf(gaps[d, h, seen]))


@pytest.mark.parametrize("copies", [1, 5])
def test_the_monte_carlo_error_matches_the_spread_over_seeds(copies):
    means = np.random.default_rng(0).normal(0, 0.4, (1000 // copies, 400)).repeat(copies, axis=0)
    found, error = log_mean(stats.norm.logpdf(2, means), 4)
    assert found[0] == pytest.approx(special.logsumexp(stats.norm.logpdf(2, means[:, 0]), b=1e-3))
    assert abs(np.log(found.std() / error.mean())) < AGREE / np.sqrt(2 * 400)


def test_an_outcome_far_in_the_tail_is_flagged():
    data = DATA.copy()
    data.iloc[-1, 0] += 20
    with pytest.warns(sv.SamplingWarning, match="1 of 'output' at the origin 2004-10"):
        result = run(plain, data)
    flagged = group(result, "scores")["log_score_mcse"] > 0.25
    assert flagged.sum() == 1 and sv.summary(result).facts["Unreliable"].startswith("1 ")


@pytest.mark.parametrize("scale", [1, 2])
def test_one_step_of_a_conjugate_model_is_exact_in_the_tail(scale):
    data = simulate(40)
    data.iloc[-1] += [60, np.nan, -40]
    build = lambda frame: sv.var_model(frame, 2, prior=sv.Jeffreys())  # noqa: E731
    found = scores(build, data, "2003-03", 1, volatility=scale).isel(origin=0, horizon=0)
    (mean, shape, df), y = student_predictive(data.iloc[:-1], 2, scale), data.to_numpy()[-1]
    exact = stats.t.logpdf(y, df, mean, np.sqrt(np.diag(shape)))
    np.testing.assert_allclose(found["log_score"], exact)
    joint = stats.multivariate_t.logpdf(y[::2], mean[::2], shape[::2, ::2], df)
    assert float(found["joint_log_score"]) == pytest.approx(joint)


@pytest.mark.filterwarnings("ignore:.*(unreliable|mixes slowly|typical scale)")
@pytest.mark.parametrize("kind", ["student", pytest.param("common", marks=pytest.mark.slow)])
def test_surges_reach_an_outcome_of_sixty_standard_deviations(kind, monkeypatch):
    """Given a draw, two steps depend on two variances, over which we integrate on a grid."""
    fits, data = repeating_draws(monkeypatch, 4), simulate(62, n=1)
    data.iloc[-2:] += 60
    options = {"errors": sv.StudentT(5)}
    if kind == "common":
        options = {"volatility": sv.CommonVolatility(0.9, 0.4)}
    settings = {"step": 2, "draws": 4000, "sample_kwargs": {"chains": 1, "tune": 20}}
    found = scores(lambda frame: sv.var_model(frame, 1, **options), data, "2004-12", **settings)
    grid, logs, y = np.linspace(-8, 14, 441), [], data["output"].to_numpy()
    first, second = grid[:, None], grid[None]
    for _, own in group(fits[0], "posterior").isel(chain=0).groupby("draw"):
        (slope, constant), deviation = own["B"].values.ravel(), own["Sigma"].item() ** 0.5
        if kind == "common":
            last = 2 * np.log(own["error_scale"].values.ravel()[-1])
            law = stats.norm.logpdf(first, 0.9 * last, 0.4)
            law = law + stats.norm.logpdf(second, 0.9 * first, 0.4)
        else:
            law = sum(stats.invgamma.logpdf(np.exp(k), 2.5, 0, 1.5) + k for k in (first, second))
        mean = slope * y[-3] + constant
        variances = np.exp(first), slope**2 * np.exp(first) + np.exp(second)
        steps = zip(y[-2:], (mean, slope * mean + constant), variances, strict=True)
        densities = [stats.norm.logpdf(k, m, deviation * np.sqrt(v)) for k, m, v in steps]
        logs.append([special.logsumexp(law + each, b=0.05**2) for each in densities])
    exact, errors = special.logsumexp(logs, axis=0, b=1 / 4), found["log_score_mcse"].values.ravel()
    assert (errors < 0.25).all()
    assert (abs(found["log_score"].values.ravel() - exact) < AGREE * errors).all()


def test_the_random_walk_has_a_student_t_density_from_the_published_past():
    def late(frame):
        frame.iloc[-2:, 1] = np.nan
        return sv.var_model(frame, 1, missing="impute")

    data = DATA.copy()
    data.iloc[10, 0] = np.nan
    walk = group(run(late, data, "2004-10", window=30, step=5), "random_walk").isel(origin=0)
    for name, last in [("output", 57), ("prices", 55)]:
        past = data[name].reset_index(drop=True).loc[:last].dropna()
        variance = np.mean(np.diff(past) ** 2 / np.diff(past.index))
        t = stats.t(len(past) - 1, past[last], np.sqrt(variance * (np.array([58, 59]) - last)))
        own = walk.sel(variable=name)
        np.testing.assert_allclose(own["log_score"], t.logpdf(data[name].iloc[58:]))
        np.testing.assert_allclose(own["error"], data[name].iloc[58:] - past[last])


STEPS = 3
TURBULENT = simulate(90, 3, n=2)
TURBULENT.iloc[-12:, 0] *= 2.5
EXOG = pd.DataFrame({"x": 3 * np.random.default_rng(1).normal(size=90)}, TURBULENT.index)
SCALES = [3.0, 0.5, 2.0]


def _ragged(frame):
    frame.iloc[-2:, 0] = frame.iloc[-1, 1] = frame.iloc[30, 1] = np.nan
    return {"missing": "impute"}


def _own_coefficients(_):
    return {"coefficients": pm.Normal("beta", 0, 0.5, shape=(5, 2))}


MODELS = {
    "conjugate": lambda _: {},
    "ragged": _ragged,
    "exog": lambda _: {"exog": EXOG},
    "known_volatility": lambda _: {"volatility": {"2006-12": 3}},
    "student": lambda _: {"errors": sv.StudentT(3)},
    "common": lambda _: {"volatility": sv.CommonVolatility(0.8, 0.8)},
    "by_shock": lambda _: {
        "volatility": sv.ShockVolatility([0.9, 0.3], [0.4, 1.0]),
        "errors": sv.StudentT([3, 30], by_shock=True),
    },
}
SLOW_MODELS = {
    "hyperprior": lambda _: {"prior": sv.Minnesota(pm.Gamma("tightness", 4, 8))},
    "cross": lambda _: {"prior": sv.Minnesota(cross=0.5)},
    "estimated_scale": lambda f: {"volatility": {str(f.index[-1]): pm.LogNormal("s", 1, 0.5)}},
    "estimated_tails": lambda _: {"errors": sv.StudentT()},
    "shock_tails": lambda _: {"errors": sv.StudentT(by_shock=True)},
    "shock_paths": lambda _: {"volatility": sv.ShockVolatility()},
    "regimes": lambda _: {"volatility": sv.Regimes("2006-07")},
    "common_and_shock_tails": lambda _: {
        "volatility": sv.CommonVolatility(),
        "errors": sv.StudentT(4, by_shock=True),
    },
    "everything": lambda f: (
        {"volatility": sv.ShockVolatility(), "errors": sv.StudentT(), "exog": EXOG} | _ragged(f)
    ),
    "block": lambda _: {"exogenous_block": "prices"},
    "steady_state": lambda _: {
        "steady_state": {"output": pm.Normal("mean", 1, 0.5)},
        "prior": sv.Minnesota(own_lag_mean=0.5),
    },
    "nuts": _own_coefficients,
    "structural": lambda _: {"restrictions": [sv.Sign("demand", ["output", "prices"], "+")]},
}


def assert_like_simulation(found, simulated, errors, covariance, size):
    """Compare the scores at one horizon, from ``size`` draws, with simulated values of the series.

    A density is the mean over paths of the last error's density, which has no bias in the tail.
    """
    seen, count = found["outcome"].notnull().values, len(simulated)
    assert (found["log_score"].notnull() == seen).all()
    gaps = (found["outcome"].values - simulated + errors)[:, seen]
    covariance, limit = covariance[:, seen][:, :, seen], AGREE * np.sqrt(1 / size + 1 / count)

    def check(score, mcse, densities):
        error = np.hypot(mcse, stats.sem(densities) / densities.mean())
        assert abs(score - np.log(densities.mean())) < AGREE * error + 1e-9

    squares = np.sum(gaps * np.linalg.solve(covariance, gaps[..., None])[..., 0], axis=1)
    joint = np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
    check(float(found["joint_log_score"]), float(found["joint_log_score_mcse"]), joint)
    for k, column in enumerate(np.flatnonzero(seen)):
        own = {name: float(each) for name, each in found.isel(series=column).items()}
        y, values = own["outcome"], simulated[:, column]
        densities = stats.norm.pdf(gaps[:, k], 0, np.sqrt(covariance[:, k, k]))
        check(own["log_score"], own["log_score_mcse"], densities)
        assert abs(own["error"] - (y - values.mean())) < limit * values.std()
        assert abs(own["pit"] - (values < y).mean()) < limit / 2
        crps = scoringrules.crps_ensemble(y, values, estimator="pwm", backend="numpy")
        assert abs(own["crps"] - crps) < limit * values.std()


@pytest.mark.filterwarnings("ignore:.*(apart|mixes slowly|errors' scale|level)")
@pytest.mark.parametrize(
    "name", [*MODELS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_MODELS)]
)
def test_scores_agree_with_simulated_futures(name, monkeypatch):
    fits, samples, size = repeating_draws(monkeypatch), [], 20_000

    def build(frame):
        with pm.Model():
            options = (MODELS | SLOW_MODELS)[name](frame)
            samples.append(frame)
            return (sv.svar_model if "restrictions" in options else sv.var_model)(
                frame, 2, **options
            )

    exog = EXOG if name in ("exog", "everything") else None
    scale = SCALES if name == "known_volatility" else None
    options = {"exog": exog, "volatility": "last" if name == "estimated_scale" else scale}
    options |= {"step": STEPS, "draws": size, "sample_kwargs": {"chains": 1, "tune": 50}}
    found = scores(build, TURBULENT, TURBULENT.index[-1 - STEPS], STEPS, **options).isel(origin=0)
    monkeypatch.setattr("pmsvar.evaluation.tails._IMPRECISE", 0)
    monkeypatch.setattr("pmsvar.evaluation.tails._FUTURES", 2)
    again = scores(build, TURBULENT, TURBULENT.index[-1 - STEPS], STEPS, **options).isel(origin=0)
    future = None if exog is None else exog.to_numpy()[-STEPS:]
    paths, *last = simulate_futures(fits[0], samples[0], 2, STEPS, 2 * size, future, scale)
    np.testing.assert_array_equal(found["outcome"], TURBULENT.iloc[-STEPS:])
    for step, own in enumerate(zip(*last, strict=True)):
        for each in (found, again):  # the second has all its log scores from surges, if it can
            assert_like_simulation(each.isel(horizon=step), paths[:, step - STEPS], *own, size)


WEIGHTS = {"growth": np.array([1, 2, 3, 2, 1]) / 3, "mean": np.ones(3) / 3, "sum": np.ones(3)}


@pytest.mark.filterwarnings("ignore:The sample is short")
@pytest.mark.parametrize(
    ("kind", "steps", "options"),
    [
        ("growth", 4, {}),
        pytest.param("mean", 5, {"errors": sv.StudentT(4)}, marks=pytest.mark.slow),
        pytest.param("sum", 6, {"volatility": sv.CommonVolatility()}, marks=pytest.mark.slow),
    ],
)
def test_an_aggregated_series_is_scored_by_its_figures(kind, steps, options, monkeypatch):
    fits, size, weights = repeating_draws(monkeypatch), 20_000, WEIGHTS[kind]
    data = simulate(90, 5, n=2)
    figures = data["prices"].rolling(len(weights)).apply(lambda values: values @ weights)
    data["prices"] = figures.where(data.index.month % 3 == 0)

    def build(frame):
        return sv.var_model(frame.iloc[1:], 2, aggregated={"prices": kind}, **options)

    settings = {"step": steps, "draws": size, "sample_kwargs": {"chains": 1, "tune": 50}}
    result = run(build, data, data.index[-1 - steps], steps, window=61, **settings)
    found = group(result, "scores").isel(origin=0)
    np.testing.assert_array_equal(found["outcome"], data.iloc[-steps:])
    sample = data.iloc[-60 - steps : -steps].assign(prices=np.nan)
    paths, *last = simulate_futures(fits[0], sample, 2, steps, 2 * size)
    share = np.array([1, weights[-1]])
    for step, (errors, covariance) in enumerate(zip(*last, strict=True)):
        recent = paths[:, : 61 + step][:, -len(weights) :]
        values = np.column_stack([recent[:, -1, 0], recent[:, :, 1] @ weights])
        own = errors * share, covariance * np.outer(share, share)
        assert_like_simulation(found.isel(horizon=step), values, *own, size)
    # The random walk is that of the quarterly figures.
    past = data["prices"].iloc[:-steps].dropna().to_numpy()
    walk = group(result, "random_walk")["log_score"].sel(variable="prices")[0].dropna("horizon")
    scale = np.sqrt(np.mean(np.diff(past) ** 2) * np.array([1, 2]))
    outcomes = data["prices"].dropna().iloc[-2:]
    np.testing.assert_allclose(walk, stats.t.logpdf(outcomes, len(past) - 1, past[-1], scale))
