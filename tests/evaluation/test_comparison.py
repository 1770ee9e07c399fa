"""The table and the figures that compare backtests."""

import numpy as np
import pytest
from scipy import signal, stats

import pmsvar as sv
from pmsvar.kernels.scoring.overlap import Overlap
from tests.evaluation.helpers import DATA, plain, run
from tests.helpers import AGREE, group, replace


@pytest.fixture(scope="module")
def pair():
    small = run(lambda frame: plain(frame[["prices"]]), start="2004-02", horizon=3, draws=400)
    return {"both": run(start="2003-12", draws=400), "small": small}


def column(result, name, score, horizon=1):
    own = group(result, name)[score].sel(variable="prices", horizon=horizon)
    return own.sel(origin=slice("2004-02", None)).dropna("origin").values


def test_the_table_uses_common_origins(pair):
    table = sv.compare_forecasts(pair)
    assert table.loc["output", 1]["origins"].to_dict() == {"both": 12, "random_walk": 12}
    assert table.loc["prices", 3]["origins"].to_dict() == {"small": 8, "random_walk": 8}
    row = table.loc["prices", 1, "both"]
    ours, theirs = (
        {score: column(pair["both"], name, score) for score in ("error", "crps", "log_score")}
        for name in ("scores", "random_walk")
    )
    assert row["origins"] == 10
    assert row["rmse_ratio"] == pytest.approx(
        np.linalg.norm(ours["error"]) / np.linalg.norm(theirs["error"])
    )
    assert row["crps_ratio"] == pytest.approx(ours["crps"].sum() / theirs["crps"].sum())
    assert row["log_score_gain"] == pytest.approx(np.mean(ours["log_score"] - theirs["log_score"]))
    assert table.loc["prices", 3, "small"].filter(regex="_(se|p)$").isna().all()  # too few origins


def test_swapping_the_baseline_inverts_the_comparison(pair):
    first = sv.compare_forecasts(pair, baseline="small")
    assert first.index.unique("variable").tolist() == ["prices"]
    first = first.loc["prices", 1, "both"]
    second = sv.compare_forecasts(pair, baseline="both").loc["prices", 1, "small"]
    for name in ("rmse_ratio", "crps_ratio"):
        assert first[name] * second[name] == pytest.approx(1)
        assert first[f"{name}_se"] / first[name] == pytest.approx(
            second[f"{name}_se"] / second[name]
        )
        assert first[f"{name}_p"] == pytest.approx(second[f"{name}_p"])
    assert first["log_score_gain"] == pytest.approx(-second["log_score_gain"])


def test_start_and_end_are_dates_of_outcomes(pair):
    table = sv.compare_forecasts(pair["both"], start="2004-06", end="2004-06")
    error = group(pair["both"], "scores")["error"].sel(variable="output", horizon=2)
    assert table.loc[("output", 2, "model"), "rmse"] == pytest.approx(
        abs(error.sel(origin="2004-04-01").item())
    )


def test_what_cannot_be_compared_is_refused(pair, fit):
    both, own = pair["both"], group(pair["both"], "scores")
    for backtests, options, words in [
        ({"fit": fit}, {}, "'fit' is no backtest"),
        (pair, {"baseline": "smal"}, "Did you mean 'small'"),
        (pair, {"end": "2001-01"}, "no forecast in common"),
        (replace(both, scores=own.sel(horizon=1)), {}, "Select with lists"),
        (pair | {"other": run(data=100 * DATA)}, {}, "different outcomes of 'output'"),
        (pair | {"other": run(data=DATA.reset_index(drop=True), start=58)}, {}, "frequencies"),
    ]:
        with pytest.raises(ValueError, match=words):
            sv.compare_forecasts(backtests, **options)


def test_other_publication_lags_are_reported(pair):
    def late(frame):
        frame.iloc[-1, 0] = np.nan
        return sv.var_model(frame, 1, missing="impute")

    with pytest.warns(UserWarning, match="knows as much as 'both'"):
        sv.compare_forecasts(pair | {"late": run(late, start="2004-11")})


def test_unreliable_log_scores_are_counted_and_marked(pair):
    own = group(pair["both"], "scores").copy(deep=True)
    own["log_score_mcse"][3, 0, 0] = 0.9
    doubtful = replace(pair["both"], scores=own)
    with pytest.warns(sv.SamplingWarning, match="1 of 'model', for outcomes from 2004-04"):
        assert sv.compare_forecasts(doubtful)["unreliable"].sum() == 1
    with pytest.warns(sv.SamplingWarning, match="unreliable"):
        assert sv.plot_scores(doubtful).axes[0].lines[1].get_marker() == "x"
    sv.compare_forecasts(doubtful, start="2004-05")
    sv.plot_scores(doubtful, score="crps")


@pytest.mark.parametrize("score", ["log_score", "crps", "squared_error"])
def test_a_line_of_scores_ends_at_the_total_gain(pair, score):
    figure = sv.plot_scores(pair, score=score, baseline="small", horizons=2)
    name, sign = {"squared_error": "error"}.get(score, score), 1 if score == "log_score" else -1
    ours, theirs = (column(pair[k], "scores", name, 2) ** (1 + (name == "error")) for k in pair)
    dates, gains = figure.axes[0].lines[0].get_data()
    assert gains[-1] == pytest.approx(sign * np.sum(ours - theirs))
    assert dates[0] == np.datetime64("2004-04-01") and dates[-1] == np.datetime64("2004-12-01")


def test_calibration_is_the_distribution_of_the_pit(pair):
    figure = sv.plot_calibration(pair, horizons=[1, 3], labels={"prices": "Prices"})
    figure.canvas.draw()
    assert figure.axes[2].get_title() == "Prices, 1 step ahead"
    x, y = figure.axes[2].lines[1].get_data()
    pit = column(pair["both"], "scores", "pit")
    np.testing.assert_allclose(y, stats.ecdf(pit).cdf.evaluate(x))
    with pytest.raises(ValueError, match=r"backtested: \[1, 2, 3\]"):
        sv.plot_calibration(pair, horizons=4)


def squared_error_gaps(rng, runs, dates, horizon, persistence=1.0):
    """Loss differences of two equally good forecasts, whose errors have a part in common."""
    shocks = rng.standard_normal((3, runs, dates[-1] + horizon))
    sums = signal.lfilter(persistence ** np.arange(horizon), 1, shocks)[..., dates + horizon - 1]
    return (sums[0] + sums[1]) ** 2, (sums[0] + sums[2]) ** 2


DESIGNS = {
    "few": (np.arange(12), 1),
    "no_overlap": (np.arange(0, 160, 4), 4),
    "overlap": (np.arange(40), 4),
    "long_overlap": (np.arange(100), 12),
    "steps": (np.arange(0, 180, 3), 12),
    "gap": (np.r_[0:30, 45:80], 6),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_test_keeps_its_size(name):
    (dates, horizon), runs, rng = DESIGNS[name], 1500, np.random.default_rng(0)
    overlap, limit = Overlap.of(dates, horizon), AGREE * np.sqrt(0.05 * 0.95 / runs)
    first, second = squared_error_gaps(rng, runs, dates, horizon)
    assert np.mean([overlap.p_value(each) < 0.05 for each in first - second]) < 0.05 + limit
    # Under the working model, the variance has no bias and the size is right from both sides.
    shocks = rng.standard_normal((runs, dates[-1] + horizon))
    sums = signal.lfilter(np.ones(horizon), 1, shocks)[:, dates + horizon - 1]
    assert abs(np.mean([overlap.p_value(each) < 0.05 for each in sums]) - 0.05) < limit
    excess = [overlap.standard_error(each) ** 2 - each.mean() ** 2 for each in sums]
    assert abs(np.mean(excess)) < AGREE * stats.sem(excess)


def test_the_errors_of_ratios_match_their_spread():
    from pmsvar.evaluation.comparison import _row

    dates, runs = np.arange(400), 300
    first, second = squared_error_gaps(np.random.default_rng(1), runs, dates, 1)
    overlap, rows = Overlap.of(dates, 1), []
    for pair in zip(first / 4, second, strict=True):
        own = [{"error": k**0.5, "crps": k**0.5, "log_score": -k} for k in pair]
        rows.append(_row(*own, overlap))
    for name in ("rmse_ratio", "crps_ratio", "log_score_gain"):
        stated = np.sqrt(np.mean([row[f"{name}_se"] ** 2 for row in rows]))
        assert abs(np.log(np.std([row[name] for row in rows]) / stated)) < AGREE / np.sqrt(2 * runs)
