import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy import stats
from statsmodels.tsa.api import VAR

import pmsvar as sv
from pmsvar.kernels.projection.small_samples import reliability
from pmsvar.results.bridge import groups_of
from tests.helpers import flat, group, identify, simulate


def sample(strength=1.0, seed=0):
    data, rng = simulate(200), np.random.default_rng(seed)
    news = data["rate"] - 0.7 * data["rate"].shift().fillna(0)
    return data.assign(
        z=strength * news + rng.standard_normal(200),
        w=strength * news + 2 * rng.standard_normal(200),
    )


def table(data, ahead, lagged, lags=2, treatment=None):
    columns = {
        f"{k}_{lag}": each.shift(lag) for k, each in enumerate(lagged) for lag in range(1, lags + 1)
    }
    rate = data["rate"] if treatment is None else treatment
    return pd.DataFrame(
        {"y": ahead, "rate": rate, "z": data["z"], "w": data["w"], "const": 1.0, **columns}
    ).dropna()


@pytest.mark.filterwarnings("ignore:.*the horizons 5:UserWarning")  # about the multiplier's sets
@pytest.mark.parametrize("response", ["level", "long_difference", "cumulative", "multiplier"])
@pytest.mark.parametrize("hac_lags", [None, 0])
def test_least_squares_equals_statsmodels(response, hac_lags):
    data, y = sample(), sample()["output"]
    found = sv.local_projection(
        data,
        "output",
        "rate",
        horizons=[0, 5],
        lags=2,
        controls="prices",
        response=response,
        hac_lags=hac_lags,
        small_sample=False,
    )["estimates"]
    for h in (0, 5):
        ahead = {"level": y.shift(-h), "long_difference": y.shift(-h) - y.shift()}.get(
            response, y.rolling(h + 1).sum().shift(-h)
        )
        summed = data["rate"].rolling(h + 1).sum().shift(-h) if response == "multiplier" else None
        own = table(
            data,
            ahead,
            [y.diff() if response == "long_difference" else y, data["rate"], data["prices"]],
            treatment=summed,
        )
        options = {"maxlags": h + 1 if hac_lags is None else 0}
        fit = sm.OLS(own["y"], own.drop(columns=["y", "z", "w"])).fit(
            cov_type="HAC", cov_kwds=options
        )
        at = found.sel(horizon=h, level=0.95)
        expected = [fit.params["rate"], fit.bse["rate"], *fit.conf_int().loc["rate"], fit.nobs]
        np.testing.assert_allclose(
            [at[k] for k in ("theta", "standard_error", "lower", "upper", "observations")],
            expected,
            rtol=1e-8,
        )
    assert found.attrs["inference"] == "frequentist"


@pytest.mark.parametrize("instruments", [["z"], ["z", "w"]])
def test_instruments_equal_linearmodels(instruments):
    data = sample()
    data.loc[:"2001-06", "z"] = np.nan
    found = sv.local_projection(data, "output", "rate", instruments, horizons=3, lags=2)[
        "estimates"
    ].sel(horizon=3)
    own = table(data, data["output"].shift(-3), [data["output"], data["rate"]])
    controls = own.drop(columns=["y", "rate", "z", "w"])
    fit = IV2SLS(own["y"], controls, own["rate"], own[instruments]).fit(
        cov_type="kernel", bandwidth=4
    )
    np.testing.assert_allclose(
        [found["theta"], found["standard_error"]], [fit.params["rate"], fit.std_errors["rate"]]
    )
    first = sm.OLS(own["rate"], own[instruments].join(controls)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    purged = np.column_stack([sm.OLS(own[name], controls).fit().resid for name in instruments])
    Q, slope = purged.T @ purged, first.params[instruments].to_numpy()
    noise = np.trace(first.cov_params().loc[instruments, instruments].to_numpy() @ Q)
    assert float(found["effective_F"]) == pytest.approx(slope @ Q @ slope / noise)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([0.0, 0.05, 0.15, 1.0]),
    st.integers(0, 100),
    st.sampled_from([["z"], ["z", "w"]]),
)
def test_anderson_rubin_sets_hold_exactly_the_values_that_the_test_accepts(strength, seed, names):
    data = sample(strength, seed)
    found = sv.local_projection(data, "output", "rate", names, horizons=1, lags=0, hac_lags=0)[
        "estimates"
    ].sel(horizon=1)
    own = table(data, data["output"].shift(-1), [])
    own = (own - own.mean()).to_numpy()
    grid = np.tan(np.linspace(-1.5707, 1.5707, 301))
    scores = (own[:, 0] - grid[:, None] * own[:, 1])[..., None] * own[:, 2 : 2 + len(names)]
    values = np.array(
        [
            len(g) * g.mean(0) @ np.linalg.solve(np.atleast_2d(np.cov(g.T, ddof=0)), g.mean(0))
            for g in scores
        ]
    )
    for level in (0.67, 0.95):
        at = found.sel(level=level)
        inside = (
            (at["piece_lower"].values <= grid[:, None])
            & (grid[:, None] <= at["piece_upper"].values)
        ).any(axis=1)
        np.testing.assert_array_equal(inside, values <= stats.chi2.ppf(level, len(names)))


def test_sets_are_reported_drawn_and_saved_as_what_they_are(tmp_path):
    found = sv.local_projection(
        sample(0.05, 3), "output", "rate", "z", horizons=range(12), lags=1, levels=[0.1, 0.8, 0.999]
    )
    own = group(found, "estimates")
    assert {"interval", "two rays", "whole line"} == set(own["kind"].values.ravel())
    unbounded = own["kind"] != "interval"
    assert (np.isinf(own["lower"]) == unbounded).all() and (
        np.isinf(own["length"]) == unbounded
    ).all()
    table = sv.tidy(found)
    assert (
        table["set"][table["kind"] == "two rays"].str.fullmatch(r"-inf to \S+ or \S+ to inf").all()
    )
    assert "unbounded" in [line.get_label() for line in sv.plot_projection(found).axes[0].lines]
    loaded = sv.load(sv.save(found, tmp_path / "lp.nc"))
    for name, each in groups_of(found).items():
        xr.testing.assert_identical(each, group(loaded, name))
    assert "frequentist" in str(sv.summary(loaded))


def test_without_lags_the_controls_enter_at_their_own_date():
    data = sample().dropna()
    expected = IV2SLS(
        data["output"], sm.add_constant(data["prices"]), data["rate"], data["z"]
    ).fit()
    for function in (sv.local_projection, sv.innovation_powered):
        with pytest.warns(UserWarning) as caught:
            found = function(data, "output", "rate", "z", horizons=0, lags=0, controls="prices")
        assert "'prices' enter at the treatment's own date" in str(caught[0].message)
        assert found["estimates"]["theta"].item() == pytest.approx(expected.params["rate"])


def noise(size=300, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(size, 3)), columns=["y", "x", "c"])


def test_the_aic_does_not_drop_the_controls():
    assert sv.local_projection(noise(), "y", "x", horizons=0, lags="aic")["estimates"].lags == 0
    with pytest.warns(UserWarning, match="AIC prefers no lags"):
        found = sv.local_projection(noise(), "y", "x", horizons=0, lags="aic", controls="c")
    expected = sv.local_projection(noise(), "y", "x", horizons=0, lags=1, controls="c")
    xr.testing.assert_identical(group(found, "estimates"), group(expected, "estimates"))


def test_the_aic_passes_over_controls_without_an_error_of_their_own():
    data = sv.datasets.load("us_monthly").loc["1960":"2007"]
    data = data.assign(trend=np.arange(len(data)), gap=data["fed_funds"] - data["unemployment"])
    first, second = (
        sv.local_projection(
            data, "unemployment", "fed_funds", horizons=0, lags="aic", max_lags=24, controls=each
        )["estimates"].lags
        for each in ([], ["trend", "gap"])
    )
    assert first == second


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (noise(55), {"horizons": [0, 24, 25, 48]}, "too short for the horizons 24 to 25, 48:"),
        (noise(55), {"horizons": 5, "small_sample": False}, "cover less often"),
        (noise().cumsum(), {}, "stay correlated"),
        (noise().cumsum(), {"horizons": 36, "lags": 1}, "few independent episodes"),
        (noise(), {"max_lags": 4}, "max_lags has no effect"),
        (noise(), {"instrument": []}, "least-squares"),
        (noise(), {"controls": "x"}, "they have no effect"),
    ],
)
def test_warnings(data, options, message):
    with pytest.warns(UserWarning, match=message):
        sv.local_projection(data, "y", "x", **{"horizons": 0, "lags": 0} | options)


@pytest.mark.filterwarnings("error")
def test_a_long_sample_keeps_the_usual_sets_and_does_not_warn():
    default, usual, corrected = (
        group(
            sv.local_projection(noise(900), "y", "x", horizons=range(9), lags=2, small_sample=each),
            "estimates",
        )
        for each in (None, False, True)
    )
    xr.testing.assert_identical(default, usual)
    assert (corrected["length"] > usual["length"]).all()


@pytest.mark.parametrize(("count", "lags"), [(1, 0), (1, 3), (2, 3), (3, 60)])
def test_the_variance_s_bias_and_freedom_equal_a_simulation(count, lags):
    rng = np.random.default_rng(count)
    dates = np.sort(rng.choice(40, 30, replace=False))
    basis = np.linalg.qr(np.c_[np.ones(30), rng.standard_t(3, (30, 2 + count))])[0]
    z, errors = basis[:, 3:], rng.standard_normal((40_000, 30))
    scores = (errors - errors @ basis @ basis.T)[..., None] * z
    variances = scores.mT @ np.maximum(1 - abs(dates[:, None] - dates) / (lags + 1), 0) @ scores
    found = reliability(z, basis[:, :3], lags, dates)
    total = count * (count + 1) * found.bias**2 / found.freedom
    for values, expected in [
        (np.trace(variances, axis1=1, axis2=2) / count, found.bias),
        (((variances - variances.mean(axis=0)) ** 2).sum(axis=(1, 2)), total),
    ]:
        assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values))


@pytest.mark.parametrize(
    ("own", "outside"), [("Q", "Q-MAR"), ("Q-SEP", "Q-MAR"), ("Q-NOV", "Q-NOV")]
)
def test_a_series_by_fiscal_quarters_is_matched_by_its_months(own, outside):
    data = noise(60).set_axis(pd.period_range("1990Q1", periods=60, freq=own))
    fiscal = data["x"].set_axis(data.index.asfreq(outside))
    found = sv.local_projection(data, "x", fiscal, horizons=0, lags=0)
    assert found["estimates"]["theta"].item() == pytest.approx(1)


def test_unnamed_series_are_all_kept():
    y, x = (pd.Series(noise()[name].to_numpy()) for name in "yx")
    found = sv.local_projection(noise(), y, x, horizons=0, lags=0)
    np.testing.assert_array_equal(found["observed_data"]["y"], np.c_[y, x])


def test_the_treatment_s_own_impact_is_one():
    found = sv.local_projection(sample(), "rate", "rate", "z", horizons=0, lags=2)["estimates"]
    np.testing.assert_allclose([found["lower"], found["upper"]], 1)


def test_aic_equals_statsmodels():
    data = sv.datasets.load("us_monthly").loc["1960":"2007"]
    found = sv.local_projection(
        data, "unemployment", "fed_funds", horizons=0, lags="aic", max_lags=18
    )
    assert (
        found["estimates"].attrs["lags"]
        == VAR(data[["unemployment", "fed_funds"]].to_numpy()).select_order(18).aic
    )


def test_projections_on_each_draw_equal_statsmodels(post, tmp_path):
    outside = pd.Series(
        np.cumsum(np.sin(np.arange(90.0) ** 2)),
        pd.period_range("2000-06", periods=90, freq="M"),
        name="stocks",
    )
    found = sv.shock_projection(post, outside, horizons=[0, 4], shock_lags=3)
    theta = found["posterior"]["theta"].sel(variable="stocks", shock="supply", horizon=4)
    shock = sv.shocks(post).sel(shock="supply")[0, 3].to_series().to_period("M")
    columns = [
        outside.shift(-4),
        *(shock.shift(k) for k in range(4)),
        outside.shift(1),
        outside.shift(2),
    ]
    own = pd.concat(columns, axis=1).dropna().to_numpy()
    error = found["posterior"]["standard_error"].sel(variable="stocks", shock="supply", horizon=4)
    fit = sm.OLS(own[:, 0], sm.add_constant(own[:, 1:])).fit()
    assert (flat(theta)[3], flat(error)[3]) == pytest.approx((fit.params[1], fit.bse[1]))
    loaded = sv.load(sv.save(found, tmp_path / "draws.nc"))
    assert len(sv.plot_shock_projection(loaded).axes) == 2
    assert "stocks" in str(sv.summary(loaded))


def test_projections_on_draws_warn_where_their_bands_mislead(fit, data):
    post = identify(fit, sv.Recursive(), 50)
    with pytest.warns(UserWarning, match="too short for the horizons 50:"):
        sv.shock_projection(post, data, horizons=[0, 50])
    with pytest.warns(UserWarning, match="only the uncertainty about the shock"):
        sv.shock_projection(post, data, horizons=[2, 4])


@pytest.mark.filterwarnings("ignore:The bands show only:UserWarning")
def test_a_lagged_shock_that_the_controls_explain_does_no_harm():
    data = simulate(n=1)
    post = identify(sv.sample(sv.var_model(data, 1), 5, random_seed=1), sv.Recursive(), 20)
    theta = sv.shock_projection(post, data, horizons=0, lags=4)["posterior"]["theta"]
    np.testing.assert_allclose(theta.values.ravel(), post["posterior"]["impact"].values.ravel())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": [0, 300]}, "horizon 300 is too long"),
        ({"horizons": -1}, "at least 0"),
        ({"instrument": "zz"}, "Did you mean 'z'"),
        ({"instrument": "none"}, "missing at every date"),
        ({"instrument": "ones"}, "constant"),
        ({"treatment": "ones"}, "treatment is constant"),
        ({"lags": "bic"}, "'aic'"),
        ({"levels": 95}, "below 1"),
        ({"response": "levels"}, "Did you mean 'level'"),
    ],
)
def test_bad_input(options, message):
    options = {"outcome": "output", "treatment": "rate", "horizons": 1, "lags": 1} | options
    with pytest.raises(ValueError, match=message):
        sv.local_projection(sample().assign(none=np.nan, ones=1), **options)
