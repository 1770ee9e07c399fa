"""Arguments mean what they say, and none is dropped without a word."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmsvar as sv
from tests.helpers import MARKET, flat, group, identify, replace
from tests.scenarios.helpers import forecast, normal_gap, repeated

PATH = sv.Path("rate", [1.0])
COVARIANCE = np.array([[4.0, 0.1, -0.5], [0.1, 0.01, 0.0], [-0.5, 0.0, 1.0]])


@contextmanager
def silently():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def targets(found):
    y = flat(found["predictions"]["y"])
    return np.c_[y[:, 3, 2], y[:, 0, 2], y[:, 1, 0]]


@pytest.mark.parametrize(
    "values",
    [
        {4: 2.0, 1: 1.0},
        {"2006-12": 2.0, "2006-09": 1.0},
        pd.Series([2.0, 1.0], pd.PeriodIndex(["2006-12", "2006-09"], freq="M")),
        pd.Series([2.0, 1.0], pd.Index([4, 1], name="horizon")),
        xr.DataArray([2.0, 1.0], {"horizon": [4, 1]}),
    ],
    ids=lambda values: type(values).__name__,
)
def test_a_covariance_and_the_misses_are_in_the_order_given(fit, values):
    paths = sv.Path("rate", values), sv.Path("output", [np.nan, 0.0])
    found = forecast(fit, 4, *paths, uncertainty=COVARIANCE)
    assert normal_gap(targets(found), [2, 1, 0], COVARIANCE) < 4
    labels = ["rate at 2006-12", "rate at 2006-09", "output at 2006-10"]
    assert list(found["predictions"]["miss"]["condition"]) == labels


@pytest.mark.parametrize(
    "labels",
    [
        ["rate at 2006-12", "rate at 2006-09", "output at 2006-10"],
        [4, 1, 2],
        pd.PeriodIndex(["2006-12", "2006-09", "2006-10"], freq="M"),
        pd.MultiIndex.from_tuples([("rate", 4), ("rate", "2006-09"), ("output", 2)]),
    ],
    ids=["own", "steps", "dates", "pairs"],
)
def test_a_labelled_covariance_is_read_by_its_labels(fit, labels):
    paths = sv.Path("output", {2: 0.0}), sv.Path("rate", [1.0, np.nan, np.nan, 2.0])
    frame = pd.DataFrame(COVARIANCE, labels, labels).iloc[:, [1, 0, 2]]
    assert (
        normal_gap(targets(forecast(fit, 4, *paths, uncertainty=frame)), [2, 1, 0], COVARIANCE) < 4
    )


def test_a_covariance_by_variable_and_labels_that_do_not_fit(fit):
    def spreads(labels):
        frame = pd.DataFrame(np.diag([4.0, 0.0]), labels, labels)
        found = forecast(fit, 2, PATH, sv.Average("output", 0), uncertainty=frame)
        return flat(found["predictions"]["y"])[:, 0, 2].std()

    with silently():
        assert spreads(["output", "rate"]) < 1e-9
        assert spreads([0, 1]) > 1
    with pytest.warns(UserWarning, match="name no target, so it is read in the order"):
        assert spreads(["x", "z"]) > 1
    for labels in (["prices", "rate"], ["2010-01", "2010-02"], ["rate", "rate"]):
        with pytest.raises(ValueError, match="do not name each target once"):
            spreads(labels)


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([PATH], {"tune": 5}, r"tune has no effect: .*\(feedback=False\)"),
        ([PATH], {"method": "mcmc"}, "method has no effect"),
        ([PATH], {"restrictions": MARKET}, "restrictions has no effect"),
        ([], {"driving": "demand"}, "driving has no effect: there are no conditions"),
        ([], {"non_driving": "demand"}, "non_driving has no effect"),
        ([sv.Range("rate", 0)], {"uncertainty": "mean_only"}, "no condition has a target"),
        ([], {"solver": "kalman"}, "solver has no effect"),
        ([sv.ShockPath("demand", [1.0])], {"background": "zero"}, "background has no effect"),
        ([PATH, sv.Range("output", 0)], {"weights": [1, 5]}, "weight of Range.* has no effect"),
    ],
)
def test_an_argument_without_effect_warns(post, conditions, options, message):
    with pytest.warns(UserWarning, match=message):
        forecast(post, 2, *conditions, **options)


def test_a_reduced_form_has_no_method_and_a_table_without_quantiles_no_quantile(fit):
    with pytest.warns(UserWarning, match="method has no effect: a reduced-form fit"):
        found = forecast(fit, 1, PATH, feedback=True, method="mcmc", draws=2)
    with pytest.warns(UserWarning, match="quantile has no effect"):
        sv.risk_table(found, quantile=0.5)


def test_containers_whose_keys_would_be_taken_for_values_are_refused(fit):
    with pytest.raises(TypeError, match="plain list"):
        forecast(fit, 2, PATH, sv.Path("rate", [2.0]), weights={1: 5, 2: 3})
    for values in (pd.DataFrame([[1.0, 2.0]]), {1.0, 2.0}):
        with pytest.raises(TypeError, match="A path is a list"):
            sv.Path("rate", values)
    with pytest.raises(ValueError, match="same variable and date twice"):
        sv.Combination({("rate", "2007-01"): 1, ("rate", pd.Period("2007-01")): 1}, 0)


def test_values_of_a_statistic_belong_to_their_own_forecast_and_draws(fit):
    plain = forecast(fit, 1)
    rate = plain["predictions"]["y"].sel(variable="rate", horizon=1)
    with pytest.raises(TypeError, match="values of one forecast"):
        sv.risk_table({"a": plain, "b": forecast(fit, 1, PATH)}, at_risk={"rate": rate})
    mean = float(rate.mean()) + 0.3
    tilted = sv.tilt(plain, (rate.isel(draw=slice(None, None, -1)), mean), random_seed=1)
    assert float((tilted["tilting"]["weight"] * rate).sum()) == pytest.approx(mean)
    with pytest.raises(ValueError, match="other draws"):
        sv.tilt(plain, (rate.assign_coords(draw=rate["draw"] + 1), mean))


def with_scale(fit, scale):
    """The same draws with a scale by date: a known one, or one for each draw."""
    constants, posterior = group(fit, "constant_data"), group(fit, "posterior")
    if scale.ndim == 1:
        return replace(fit, constant_data=constants.assign(error_scale=("time", scale)))
    constants = constants.assign_coords(latent=["error_scale"]).assign(in_posterior=("latent", [1]))
    posterior = posterior.assign(error_scale=(("chain", "draw", "time"), scale[None]))
    return replace(fit, constant_data=constants, posterior=posterior, conjugate=None)


def scales_of(fit, **options):
    """Each draw's future scale, from how far the same first shock moves the forecast."""
    found = forecast(fit, 3, **options)
    y, shocks = (flat(found["predictions"][name]) for name in ("y", "shocks"))
    B, Sigma = (flat(found["posterior"][name]) for name in ("B", "Sigma"))
    data = found["observed_data"]["y"].to_pandas().loc[: options.get("origin")].to_numpy()
    whole = np.concatenate([np.broadcast_to(data[-2:], (len(y), 2, 3)), y], axis=1)
    X = np.concatenate([whole[:, 1:-1], whole[:, :-2], np.ones((len(y), 3, 1))], axis=2)
    return (y - X @ B)[..., 0] / shocks[..., 0] / np.sqrt(Sigma[:, :1, 0])


@pytest.mark.parametrize("estimated", [False, True])
def test_a_volatility_without_a_normal_level_stays_where_it_ends(fit, estimated):
    scale = np.geomspace(1, 5, 78) ** (np.linspace(0.5, 1, 6)[:, None] if estimated else 1)
    fit, own = with_scale(repeated(fit, 6), scale), np.broadcast_to(scale, (6, 78))
    with pytest.warns(UserWarning, match="scale is .* in 2006-08, .* holds it there"):
        np.testing.assert_allclose(scales_of(fit), own[:, [-1, -1, -1]])
    with pytest.warns(UserWarning, match="holds it there"):
        np.testing.assert_allclose(scales_of(fit, origin="2006-06"), own[:, [-2, -1, -1]])
    with pytest.warns(UserWarning, match="holds it there"):
        np.testing.assert_allclose(scales_of(fit, volatility=[2, 2])[:, 2], own[:, -1])
    with silently():
        np.testing.assert_allclose(scales_of(fit, origin="2006-05"), own[:, -3:])
        held = scales_of(fit, origin="2006-05", volatility="last")
        np.testing.assert_allclose(held, own[:, [-4, -4, -4]])
        np.testing.assert_allclose(scales_of(fit, volatility=2), 2)


def test_an_episode_at_the_sample_s_end_is_over_with_a_warning(fit):
    ending, earlier = (with_scale(repeated(fit, 6), 1 + 3 * np.eye(78)[at]) for at in (-1, -2))
    with pytest.warns(UserWarning, match="scale is 4 in 2006-08, .* back to 1"):
        np.testing.assert_allclose(scales_of(ending), 1)
    with silently():
        np.testing.assert_allclose(scales_of(earlier), 1)
        np.testing.assert_allclose(scales_of(ending, volatility="last"), 4)
        np.testing.assert_allclose(scales_of(ending, volatility=[3, 2])[0], [3, 2, 1])
    with pytest.raises(ValueError, match="Did you mean 'last'"):
        forecast(ending, 1, volatility="lst")


def test_feedback_reads_the_future_at_the_held_scale(data):
    """Under a flat prior, a scale of 3 at all dates is the plain model with a smaller Sigma."""
    found = []
    for scale in (1.0, 3.0):
        fit = sv.sample(sv.var_model(data, 1, volatility=np.full(79, scale)), 5, random_seed=1)
        found.append(forecast(fit, 3, PATH, feedback=True, volatility="last")["predictions"]["y"])
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_checkpoint_answers_only_for_its_own_scenario(fit, tmp_path, feedback):
    post = identify(fit, MARKET, 8)
    flipped = group(post, "posterior").copy(deep=True)
    flipped["impact"][..., 2] *= -1
    stable = group(post, "identification").assign_attrs(stable=1)
    options = {
        "feedback": feedback,
        "checkpoint": tmp_path / "run",
        "tune": 0 if feedback else None,
    }
    first = forecast(post, 2, PATH, **options)
    again = forecast(post, 2, PATH, random_seed=None, **options)
    xr.testing.assert_identical(group(first, "predictions"), group(again, "predictions"))
    for result, horizon, path, more in [
        (post, 3, PATH, {}),
        (post, 2, sv.Path("rate", [1 + 1e-12]), {}),
        (post, 2, PATH, {"driving": "demand"}),
        (post, 2, PATH, {"volatility": 2}),
        (post, 2, PATH, {"uncertainty": [[1.0]]}),
        (replace(post, posterior=flipped), 2, PATH, {}),
        *[(replace(post, identification=stable), 2, PATH, {})] * feedback,
    ]:
        with pytest.raises(ValueError, match="another run"):
            forecast(result, horizon, path, **options, **more)
