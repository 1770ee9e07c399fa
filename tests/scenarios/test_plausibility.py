import numpy as np
import pytest
from scipy import stats

import pmsvar as sv
from pmsvar.kernels.conditioning.plausibility import calibrate, mode
from tests.helpers import group, replace
from tests.scenarios.helpers import fat_tailed, forecast


def mixture(saturated, size=20_000):
    """Draws of q whose body peaks at 0.65, with a share of explosive ones."""
    rng = np.random.default_rng(0)
    body = 0.5 + rng.beta(4, 8, size) / 2
    return np.where(rng.uniform(size=size) < saturated, calibrate(rng.pareto(1, size) + 3, 1), body)


@pytest.mark.parametrize(("saturated", "peak"), [(0, 0.65), (0.1, 0.65), (0.45, 0.65), (0.55, 1)])
def test_saturated_draws_decide_the_mode_only_as_a_majority(saturated, peak):
    assert abs(mode(mixture(saturated)) - peak) < 0.015


def test_a_peak_at_no_distortion_stays_there():
    assert mode(0.5 + stats.halfnorm.rvs(0, 0.05, 5000, random_state=0)) < 0.515


def with_plausibility(fit, q):
    """A forecast with these draws, and the attribute that an earlier release gave them."""
    found = forecast(fit, 1, sv.Path("rate", [1.0]), uncertainty="mean_only")
    predictions = group(found, "predictions").assign_attrs(plausibility_mode=1.0)
    predictions["plausibility"] = predictions["kl"].copy(data=q.reshape(4, -1))
    return replace(found, predictions=predictions)


def test_the_table_and_the_summary_agree_and_tell_of_the_tail(fit):
    q = mixture(0.2, 4000)
    found = with_plausibility(fit, q)
    peak = sv.risk_table(found)["plausibility"].item()
    assert abs(peak - 0.65) < 0.03
    line = sv.summary(found).facts["Plausibility"]
    assert line.startswith(f"{peak:.2f}")
    assert f"median {np.median(q):.2f}, {np.mean(q > 0.99):.0%} of the draws above" in line
    with pytest.warns(UserWarning, match="mode at 0.66, but its median is 0.78"):
        sv.risk_table(with_plausibility(fit, mixture(0.48, 4000)))


def test_the_summary_tells_of_fat_tails_and_of_a_zero_background(post):
    found = forecast(fat_tailed(post, 5), 1, sv.Path("rate", [1.0]), uncertainty="mean_only")
    assert "formula for normal shocks" in sv.summary(found).facts["Plausibility"]
    facts = sv.summary(forecast(post, 1, driving="demand", background="zero")).facts
    assert facts["Driving shocks"] == "demand; the others are zero"


def test_every_figure_of_a_tilted_forecast_is_the_tilt_s(fit):
    plain, path = forecast(fit, 2), sv.Path("rate", [1.0])
    moment = (
        lambda y: y.sel(variable="output", horizon=2) > y.sel(variable="output").median(),
        0.9,
    )
    tilted = sv.tilt(plain, moment, random_seed=1)
    q, predictions = float(tilted["tilting"]["plausibility"]), tilted["predictions"]
    assert q > 0.6
    assert (
        q == sv.risk_table(tilted)["plausibility"].item() == predictions.attrs["plausibility_mode"]
    )
    assert (predictions["plausibility"] == q).all()
    assert (plain["predictions"]["plausibility"] == 0.5).all()

    both = sv.tilt(forecast(fit, 2, path, uncertainty="mean_only"), moment, random_seed=1)
    assert np.isnan(both["predictions"].attrs["plausibility_mode"])
    assert np.isnan(sv.risk_table(both)["plausibility"].item())
    assert sv.summary(both).facts["Plausibility"] == "not defined after a tilt"
