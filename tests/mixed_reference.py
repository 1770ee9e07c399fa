"""Mixed frequencies by the book: figures by rolling means, and normals in covariance form."""

import numpy as np
import pandas as pd

import pmsvar as sv
from tests.helpers import flat


def figures_of(values, kind, span):
    """Give the figure of the span that ends in each row of a (row, draw) table."""
    values = pd.DataFrame(values)
    if kind == "growth":
        levels = pd.concat([0 * values[:1], values.cumsum()])
        return levels.rolling(span).mean().diff(span)[1:].to_numpy()
    return getattr(values.rolling(span), kind)().to_numpy()


def published(data, **series):
    """Keep only the figures of some series, each given as (kind, span) or (kind, span, offset)."""
    data = data.copy()
    for name, (kind, span, *offset) in series.items():
        ends = (np.arange(len(data)) + 1 - sum(offset)) % span == 0
        data[name] = np.where(ends, figures_of(data[name].to_numpy(), kind, span)[:, 0], np.nan)
    return data


def weights_of(kind, span, rows):
    """Give the weights (last row, row) of all figures; NaN marks one that reaches too far back."""
    return figures_of(np.eye(rows), kind, span)


def observations(data, series, rows=None):
    """State the data as linear functions of the flattened table, which may go on to more rows."""
    rows, functions, values = rows or len(data), [], []
    for name, unit in zip(data.columns, np.eye(data.shape[1]), strict=True):
        weights = weights_of(*series[name][:2], rows) if name in series else np.eye(rows)
        for own, value in zip(weights, data[name], strict=False):
            if np.isfinite(value + own.sum()):
                functions.append(np.kron(own, unit))
                values.append(value)
    return np.array(functions), np.array(values)


def simulated(B, impact, scale, start, spread):
    """Write the flattened table as a mean and loadings on independent standard normals.

    The presample has the means ``start`` and the deviations ``spread``, and ``scale`` is by date
    and shock. The last regressor is the constant.
    """
    (lags, n), rows = start.shape, len(start) + len(scale)
    mean, loadings = np.zeros((rows, n)), np.zeros((rows, n, rows * n))
    mean[:lags] = start
    loadings[:lags, :, : lags * n] = np.diag(spread.ravel()).reshape(lags, n, -1)
    for t in range(lags, rows):
        mean[t], loadings[t, :, t * n : (t + 1) * n] = B[-1], impact * scale[t - lags]
        for k in range(lags):
            mean[t] += B[k * n : (k + 1) * n].T @ mean[t - 1 - k]
            loadings[t] += B[k * n : (k + 1) * n].T @ loadings[t - 1 - k]
    return mean.ravel(), loadings.reshape(rows * n, -1)


def conditioned(mean, loadings, functions, values):
    """Condition such a normal on the values of linear functions."""
    inverse = np.linalg.pinv(functions @ loadings, 1e-12)
    gain = loadings @ inverse
    return mean + gain @ (values - functions @ mean), loadings - gain @ functions @ loadings


def presample(design, centre, precision):
    """Give the means and deviations of the first rows, from a prior of the missing values."""
    start, spread = design.values, np.zeros(design.values.shape)
    start.flat[design.holes] = centre
    spread.flat[design.holes] = np.where(precision > 0, precision, 1) ** -0.5
    return start[: design.lags], spread[: design.lags]


def fine_draws(idata, name):
    """Give a series's draws (draw, row) from the first row on, by their labels, with any future."""
    missing = idata["posterior"]["y_missing"]
    labels = missing[missing.dims[-1]].values
    past = flat(missing)[:, [label.endswith(f" {name}") for label in labels]]
    if "predictions" not in idata:
        return past
    return np.hstack([past, flat(idata["predictions"]["y"].sel(series=name))])


def assert_figures_hold(idata, data, series):
    """Check the published figures in every draw, both as stored and as `aggregated` gives them."""
    for name, (kind, span, *_) in series.items():
        found = figures_of(fine_draws(idata, name)[:, : len(data)].T, kind, span)
        gaps = (found - data[[name]].to_numpy()) / data[name].std()
        assert np.isfinite(gaps).all(axis=1).sum() >= data[name].count() - 1
        assert np.nanmax(np.abs(gaps)) < 1e-9
        ours = sv.aggregated(idata, variable=name).isel(series=0)
        dates = data.index.to_timestamp() if isinstance(data.index, pd.PeriodIndex) else data.index
        given = data[name].set_axis(dates).reindex(ours["time"].values).to_numpy()
        assert np.nanmax(np.abs(flat(ours) - given)) < 1e-9 * data[name].std()
