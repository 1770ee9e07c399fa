"""What must hold for the backtest of any model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsvar as sv
from tests.evaluation.helpers import assert_same, run
from tests.helpers import AGREE, group
from tests.laws.economies import LIKELIHOODS, PRIORS, Economy, seeds

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(errors' scale|typical scale|log scores are unreliable)"
)

ROWS, HORIZON = 70, 3
OTHERS = {
    "student": {"errors": sv.StudentT(6)},
    "common_paths": {"volatility": sv.CommonVolatility()},
}


def backtest(economy, origins=2, data=None, horizon=HORIZON, **options):
    """Backtest the prior and the likelihood that go with the economy's seed."""
    kinds, priors = [*LIKELIHOODS, *OTHERS], list(PRIORS)
    kind, prior = kinds[(economy.seed + 2) % len(kinds)], priors[(economy.seed + 3) % len(priors)]
    given = economy.arguments(prior, kind if kind in LIKELIHOODS else "plain") | OTHERS.get(
        kind, {}
    )
    whole = given.pop("data")
    if isinstance(given.get("volatility"), dict):
        given["volatility"] = pd.Series(given["volatility"])
    data = whole if data is None else data(whole)
    start = economy.dates[-HORIZON - origins]
    options |= {"exog": given.get("exog")}
    return run(lambda frame: sv.var_model(frame, **given), data, start, horizon, **options)


@seeds(2, 14)
def test_nothing_after_an_origin_changes_its_forecast(seed):
    def other_future(data):
        data.iloc[-HORIZON:] += 1.5
        return data

    economy = Economy(seed, rows=ROWS)
    results = [backtest(economy, 1, data, step=9) for data in (None, other_future)]
    for name in ("scores", "random_walk"):
        first, second = (group(each, name)["error"] for each in results)
        np.testing.assert_allclose(second, first + 1.5, rtol=0, atol=1e-12)


@seeds(1, 14)
def test_an_origin_depends_only_on_the_seed_and_its_date(seed):
    economy = Economy(seed, rows=ROWS)
    whole = backtest(economy)
    assert_same(backtest(economy, 1, step=2), whole)
    shorter = group(backtest(economy, horizon=2, step=9), "scores")
    for name in ("error", "log_score", "crps", "pit", "joint_log_score"):
        np.testing.assert_allclose(shorter[name], group(whole, "scores")[name][:1, :2], rtol=1e-9)
    other = group(backtest(economy, step=9, random_seed=2), "scores")
    assert not (other["error"][0] == group(whole, "scores")["error"][0]).any()


@seeds(1, 7)
@pytest.mark.parametrize("change", ["units", "order", "shift"])
def test_units_order_and_the_calendar_change_only_labels(seed, change):
    economy, size = Economy(seed, rows=ROWS), 4000
    other = economy.rewritten(**{change: True})
    first, second = (
        group(backtest(each, 1, step=9, draws=size), "scores").sel(series=each.names)
        for each in (economy, other)
    )
    errors = np.hypot(first["log_score_mcse"], second["log_score_mcse"]).values
    gaps = first["log_score"].values - second["log_score"].values - np.log(other.scale)
    assert (abs(gaps) <= AGREE * errors).all()
    # A tenth of the draws allows for chains, and the data vary more than any forecast's mean.
    limit = AGREE * np.sqrt(2 / (size / 10)) * economy.data[economy.names].std().to_numpy()
    for name in ("error", "crps"):
        assert (abs(first[name].values - second[name].values / other.scale) < limit).all()


@seeds(1, 7)
def test_second_estimates_of_log_scores_agree_with_the_first(seed, monkeypatch):
    """Closed forms and importance sampling, for outcomes that do not need them."""
    economy, found = Economy(seed, rows=ROWS), []
    for limit in (np.inf, 0):
        monkeypatch.setattr("pmsvar.evaluation.tails._IMPRECISE", limit)
        found.append(group(backtest(economy, 1, step=9, draws=4000), "scores"))
    for name in ("log_score", "joint_log_score"):
        errors = np.hypot(*(each[f"{name}_mcse"] for each in found))
        assert (abs(found[0][name] - found[1][name]) < AGREE * errors).all()


def test_the_kind_of_index_changes_only_labels():
    data = Economy(0, rows=ROWS).data
    ends, numbers = data.to_timestamp(how="end"), data.set_axis(data.index.asi8)
    first, *others = (
        group(run(data=k, start=k.index[-2]), "scores") for k in (data, ends, numbers)
    )
    for each in others:
        np.testing.assert_array_equal(each["log_score"], first["log_score"])
    assert others[0]["origin"].values[0] == ends.index[-2]
    assert others[1]["time"].values.tolist() == [[numbers.index[-1], numbers.index[-1] + 1]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_true_model_is_calibrated_and_beats_a_random_walk(seed):
    economy = Economy(seed, rows=700)
    build = lambda frame: sv.var_model(frame, economy.lags)  # noqa: E731
    result = run(build, economy.data, economy.dates[249], 3, step=3)
    pit = group(result, "scores")["pit"].values.reshape(150, -1)
    assert stats.kstest(pit, "uniform").pvalue.min() > 0.003 / pit.shape[1]
    assert (sv.compare_forecasts(result).xs("model", level="model")["log_score_gain"] > 0).all()
