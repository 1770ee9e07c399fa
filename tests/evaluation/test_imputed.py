"""Integrating out the latest imputed values changes only the Monte Carlo error of the scores."""

import numpy as np
import pytest

import pmsvar as sv
from tests.evaluation.helpers import keep_imputed, scores
from tests.helpers import AGREE, simulate

OPTIONS = {
    "normal": {},
    "student": {"errors": sv.StudentT(4)},
    "common": {"volatility": sv.CommonVolatility()},
    "by_shock": {"volatility": sv.ShockVolatility(0.9, 0.3)},
}


@pytest.mark.filterwarnings("ignore:.*(apart|unreliable|level)")
@pytest.mark.parametrize(
    "name", ["normal", *(pytest.param(k, marks=pytest.mark.slow) for k in list(OPTIONS)[1:])]
)
def test_the_scores_are_those_of_the_mixture_over_imputed_values(name, monkeypatch):
    data, draws = simulate(90, 5, n=2), 4000
    growth = data["prices"].rolling(5).apply((np.array([1, 2, 3, 2, 1]) / 3).dot)
    data["prices"] = growth.where(data.index.month % 3 == 0)

    def build(frame):
        frame.iloc[-1, 0] = np.nan
        prior = sv.Minnesota(own_lag_mean=0.5)
        return sv.var_model(frame, 2, prior=prior, aggregated={"prices": "growth"}, **OPTIONS[name])

    monkeypatch.setattr("pmsvar.evaluation.tails._IMPRECISE", np.inf)
    ours = scores(build, data, "2007-02", 4, step=4, draws=draws).isel(origin=0)
    keep_imputed(monkeypatch)
    plain = scores(build, data, "2007-02", 4, step=4, draws=draws).isel(origin=0)
    gaps, error = abs(ours - plain), np.hypot(ours["log_score_mcse"], plain["log_score_mcse"])
    assert (gaps["log_score"] / error).max() < AGREE
    # The two share their draws, and imputations given those are nearly independent.
    assert gaps["pit"].max() < AGREE * 0.5 / np.sqrt(draws)
    for score in ("error", "crps"):
        assert (gaps[score] / data.std().to_numpy()).max() < AGREE / np.sqrt(draws)
    nowcast = {"horizon": 1, "variable": "prices"}
    assert ours["log_score_mcse"].sel(nowcast) < plain["log_score_mcse"].sel(nowcast) / 2
