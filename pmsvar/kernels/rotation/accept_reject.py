"""The accept-reject loop over (B, Sigma, Q).

A candidate is drawn piece by piece, and each check asks only for the pieces it needs, so most
candidates are rejected after a few random numbers. The checks see B through ``rows``, a list of
linear functions of it: the residuals at the restricted dates, then the coefficients lag by lag.
For a conjugate posterior these are ``mean + loading @ noise`` with a lower-triangular
``loading``, so the first k rows need only the first k rows of noise.

Signs and ratios of the first shock's impact need not even Sigma. That impact points along
x ~ N(0, Sigma), whose marginal distribution is a multivariate t. So x is drawn first, and Sigma
only if it passes, from its conditional distribution IW(scale + x x', df + 1).
"""

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.rotation.codes import RESPONSE, SHOCK
from pmsvar.kernels.rotation.contributions import plays_role
from pmsvar.kernels.rotation.gram_schmidt import inline, orthonormalise


@inline
def _draw_chol(
    n: int, rng: np.random.Generator, scale_chol: np.ndarray, df: float, chol: np.ndarray
) -> None:
    """Solve chol @ bartlett = scale_chol, drawing the Bartlett factor a column at a time."""
    for j in range(n - 1, -1, -1):
        for i in range(j, n):
            chol[i, j] = scale_chol[i, j]
        for k in range(j + 1, n):
            z = rng.standard_normal()
            for i in range(k, n):
                chol[i, j] -= chol[i, k] * z
        inverse = 1.0 / np.sqrt(rng.chisquare(df - n + 1 + j))
        for i in range(j, n):
            chol[i, j] *= inverse


@inline
def _draw_direction(
    n: int, rng: np.random.Generator, scale_chol: np.ndarray, paths: np.ndarray
) -> None:
    """Draw the first shock's impact up to a positive factor, as x ~ N(0, scale)."""
    for i in range(n):
        paths[0, 0, i] = 0.0
    for k in range(n):
        z = rng.standard_normal()
        for i in range(k, n):
            paths[0, 0, i] += scale_chol[i, k] * z


@inline
def _draw_chol_given_direction(
    n: int,
    rng: np.random.Generator,
    scale_chol: np.ndarray,
    df: float,
    chol: np.ndarray,
    q: np.ndarray,
    paths: np.ndarray,
    updated: np.ndarray,
) -> None:
    """Complete `_draw_direction` with Sigma, the rotation's first column and the impact's size."""
    length = 1.0 / np.sqrt(rng.chisquare(df - n + 1))
    for i in range(n):
        q[0, i] = paths[0, 0, i] * length
    for k in range(n):  # Givens rotations turn [scale_chol, x] into a triangle
        inverse = 1.0 / np.sqrt(scale_chol[k, k] ** 2 + q[0, k] ** 2)
        cosine, sine = scale_chol[k, k] * inverse, q[0, k] * inverse
        for i in range(k, n):
            updated[i, k] = cosine * scale_chol[i, k] + sine * q[0, i]
            q[0, i] = cosine * q[0, i] - sine * scale_chol[i, k]
    _draw_chol(n, rng, updated, df + 1, chol)
    square = 0.0
    for i in range(n):
        q[0, i] = paths[0, 0, i]
    _whiten(n, 0, chol, q)
    for i in range(n):
        square += q[0, i] * q[0, i]
    inverse = 1.0 / np.sqrt(square)
    for i in range(n):
        q[0, i] *= inverse
        paths[0, 0, i] *= inverse


@inline
def _draw_column(
    n: int,
    rng: np.random.Generator,
    j: int,
    chol: np.ndarray,
    q: np.ndarray,
    paths: np.ndarray,
    form: int,
    edges: np.ndarray,
    constraints: np.ndarray,
) -> None:
    """Draw column j of the rotation, stored as row j of ``q``, and its impact.

    It is uniform among the unit vectors orthogonal to the earlier columns and to its constraints,
    which meanwhile occupy the free rows of ``q``.
    """
    last = j + edges[j + 1] - edges[j]
    if j == 0 and edges[0] == 1:
        for i in range(n):
            q[0, i] = constraints[form, 0, i]
    else:
        for row in range(j, last + 1):
            for i in range(n):
                if row < last:
                    q[row, i] = constraints[form, edges[j] + row - j, i]
                else:
                    q[row, i] = rng.standard_normal()
            orthonormalise(n, q, row, 1 if last == j else 2)
        for i in range(n):
            q[j, i] = q[last, i]
    for i in range(n):
        total = 0.0
        for k in range(i + 1):
            total += chol[i, k] * q[j, k]
        paths[j, 0, i] = total


@inline
def _draw_noise(
    n: int, rng: np.random.Generator, r: int, chol: np.ndarray, noise: np.ndarray
) -> None:
    for i in range(n):
        noise[r, i] = rng.standard_normal()
    for i in range(n - 1, -1, -1):
        total = 0.0
        for k in range(i + 1):
            total += chol[i, k] * noise[r, k]
        noise[r, i] = total


@inline
def _combine(
    n: int, r: int, mean: np.ndarray, loading: np.ndarray, noise: np.ndarray, rows: np.ndarray
) -> None:
    row, count = np.uint64(r), min(r + 1, len(noise))
    for i in range(n):
        rows[row, i] = mean[row, i]
    # Four rows at a time, since it is the stores that take the time.
    for block in range(count // 4):
        k = 4 * block
        a, b, c, d = loading[row, k], loading[row, k + 1], loading[row, k + 2], loading[row, k + 3]
        for i in range(n):
            first = a * noise[k, i] + b * noise[k + 1, i]
            rows[row, i] += first + (c * noise[k + 2, i] + d * noise[k + 3, i])
    for k in range(count // 4 * 4, count):
        for i in range(n):
            rows[row, i] += loading[row, k] * noise[k, i]


@inline
def _whiten(n: int, r: int, chol: np.ndarray, rows: np.ndarray) -> None:
    for i in range(n):
        total = rows[r, i]
        for k in range(i):
            total -= chol[i, k] * rows[r, k]
        rows[r, i] = total / chol[i, i]


@inline
def _respond(
    n: int, j: int, h: int, lags: int, dates: int, rows: np.ndarray, paths: np.ndarray
) -> None:
    column, step = np.uint64(j), np.uint64(h)  # unsigned indices spare the check for negative ones
    for i in range(n):
        paths[column, step, i] = 0.0
    for lag in range(min(h, lags)):
        first, then = np.uint64(dates + lag * n), np.uint64(h - 1 - lag)
        for i in range(n):
            total = 0.0
            for k in range(n):
                total += rows[first + np.uint64(k), i] * paths[column, then, k]
            paths[column, step, i] += total


@inline
def _shock(n: int, j: int, date: int, q: np.ndarray, rows: np.ndarray) -> float:
    total = 0.0
    for i in range(n):
        total += q[j, i] * rows[date, i]
    return total


@kernel(error_model="numpy")
def screen(
    unroll: tuple[int, ...],
    rng: np.random.Generator,
    forms: int,
    rotations: int,
    first_only: bool,
    leading: int,
    checks: np.ndarray,
    terms: np.ndarray,
    lags: int,
    dates: int,
    df: float,
    scale_chol: np.ndarray,
    mean: np.ndarray,
    loading: np.ndarray,
    given_chol: np.ndarray,
    given_rows: np.ndarray,
    constraints: np.ndarray,
    edges: np.ndarray,
    out_form: np.ndarray,
    out_impact: np.ndarray,
    out_noise: np.ndarray,
    rejected: np.ndarray,
    tries: np.ndarray,
) -> tuple[int, int]:
    """Try ``rotations`` rotations on each of ``forms`` reduced forms and keep all that pass.

    Reduced forms are read from ``given_chol`` and ``given_rows``, or drawn if those are empty.
    With ``first_only`` a reduced form is left at its first success. ``rejected`` counts by check
    and ``tries`` by reduced form. Returns the numbers of reduced forms done, which is fewer than
    asked once the ``out_`` arrays could overflow, and of candidates kept.

    The ``leading`` checks read only the direction of the first impact column, and come before
    Sigma is drawn. That needs drawn reduced forms with one rotation each.

    Column j of a rotation is orthogonal to the rows ``edges[j]`` to ``edges[j + 1]`` of its form's
    ``constraints``. If ``edges[0]`` is one, row 0 is the first column itself.

    ``unroll`` is empty or has an entry for each variable. A tuple's length is known at compile
    time, so the latter compiles a version for that size whose short loops are unrolled.
    """
    n = len(unroll) or out_impact.shape[1]
    fresh = len(given_chol) == 0
    horizon = 0
    for c in range(len(checks)):
        horizon = max(horizon, checks[c].horizon)
    chol, updated = np.zeros((n, n)), np.empty((n, n))
    q = np.empty((n, n))
    paths = np.empty((n, horizon + 1, n))
    depth = np.zeros(n, np.int64)
    rows = np.empty((len(mean) if fresh else given_rows.shape[1], n))
    noise = np.empty((out_noise.shape[2], n))
    parts = np.empty(n)
    kept = 0

    for form in range(forms):
        if kept + (1 if first_only else rotations) > len(out_form):
            return form, kept
        if leading:
            _draw_direction(n, rng, scale_chol, paths)
            depth[0] = 0
        elif fresh:
            _draw_chol(n, rng, scale_chol, df, chol)
        else:
            for i in range(n):
                for k in range(i + 1):
                    chol[i, k] = given_chol[form, i, k]
        rows_ready = noise_ready = 0

        for _ in range(rotations):
            tries[form] += 1
            columns_ready = min(leading, 1)
            # The step after the last check completes a survivor.
            for c in range(len(checks) + 1):
                survived = c == len(checks)
                if leading and c == leading:
                    _draw_chol_given_direction(n, rng, scale_chol, df, chol, q, paths, updated)
                while columns_ready < (n if survived else checks[c].columns):
                    _draw_column(n, rng, columns_ready, chol, q, paths, form, edges, constraints)
                    depth[columns_ready] = 0
                    columns_ready += 1
                while noise_ready < len(noise) and (survived or noise_ready < checks[c].rows):
                    _draw_noise(n, rng, noise_ready, chol, noise)
                    noise_ready += 1
                if survived:
                    break

                check = checks[c]
                while rows_ready < check.rows:
                    if fresh:
                        _combine(n, rows_ready, mean, loading, noise, rows)
                    else:
                        for i in range(n):
                            rows[rows_ready, i] = given_rows[form, rows_ready, i]
                    if rows_ready < dates:
                        _whiten(n, rows_ready, chol, rows)
                    rows_ready += 1

                j = check.column
                if check.horizon > 0:
                    for k in range(columns_ready):
                        while depth[k] < check.horizon and (k == j or check.kind != RESPONSE):
                            depth[k] += 1
                            _respond(n, k, depth[k], lags, dates, rows, paths)

                if check.kind == RESPONSE:
                    total, constant = 0.0, check.value
                    for k in range(check.start, check.stop):
                        total += terms[k].weight * paths[j, terms[k].horizon, terms[k].variable]
                    if check.variable >= 0 and paths[j, check.horizon, check.variable] < 0:
                        total = -total
                elif check.kind == SHOCK:
                    total, constant = check.value * _shock(n, j, check.start, q, rows), 0.0
                else:
                    for k in range(n):
                        parts[k] = 0.0
                        for t in range(check.start, check.stop):
                            response = paths[k, check.stop - 1 - t, check.variable]
                            parts[k] += response * _shock(n, k, t, q, rows)
                    total, constant = 0.0, 1.0 if plays_role(n, parts, j, check.role) else -1.0

                if check.orients:
                    flip = 1.0 if total > 0 else -1.0
                    total *= flip
                    for i in range(n):
                        q[j, i] *= flip
                        for k in range(depth[j] + 1):
                            paths[j, k, i] *= flip
                if not total + constant > 0:
                    rejected[c] += 1
                    break

            if survived:
                out_form[kept] = form
                for i in range(n):
                    for k in range(n):
                        out_impact[kept, i, k] = paths[k, 0, i]
                for k in range(len(noise)):
                    for i in range(n):
                        out_noise[kept, i, k] = noise[k, i]
                kept += 1
                if first_only:
                    break
    return forms, kept
