"""A path of log variances h, given the sums of squares of k errors at each date.

Its prior is a stationary AR(1) about zero, and the errors are normal or Student-t. The posterior is
then log-concave with a tridiagonal curvature, and close to the normal distribution at its mode. We
write a path as that mode plus *scores*, which the normal would make independent and standard.
Parameters that move while the scores stay take the path along, and mix almost as if it were
integrated out. Every move is judged by the exact density, so the approximation costs no accuracy.

Arrays hold one path in each row. ``laws`` has each row's persistence, step and degrees of freedom.
"""

import math

import numpy as np

from pmsvar.kernels.compiling import kernel

# Newton's method stops after a step this short, which leaves an error of about its square. Longer
# steps than the second number could overshoot for ever.
_TOLERANCE, _LONGEST, _ITERATIONS = 1e-4, 1.5, 200
_RUN = 16  # dates whose factors can be multiplied together without overflow
# A path of this many dates needs three steps for a quarter turn, and longer ones a few more. Some
# turns are short, so that a path can leave a steep slope.
_DATES, _STEPS, _SHORT, _SHORT_SHARE = 200, 3, 0.25, 0.1


@kernel(error_model="numpy", fastmath={"contract"})
def _standardise(squares: np.ndarray, h: np.ndarray, out: np.ndarray) -> None:
    """Fill in squares / exp(h), for several dates at once, as the library's exp cannot.

    Taylor's series for a 256th of h is exact to 1e-12 for scales from 1e-8 to 1e8.
    """
    for t in range(len(h)):
        y = h[t] * (-1 / 256)
        tail = 1 / 120 + y * (
            1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
        )
        out[t] = (
            squares[t] * (1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * tail))))) ** 256
        )


@kernel(error_model="numpy", fastmath={"contract"})
def _slopes(
    squares: np.ndarray, k: int, df: float, h: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> None:
    """Fill in the first derivatives of the dates' log likelihoods, and minus the second."""
    _standardise(squares, h, bends)
    if df == np.inf:
        for t in range(len(h)):
            slopes[t], bends[t] = (bends[t] - k) / 2, bends[t] / 2
    else:
        for t in range(len(h)):
            share = bends[t] / (df - 2 + bends[t])
            slopes[t], bends[t] = ((df + k) * share - k) / 2, (df + k) * share * (1 - share) / 2


@kernel(error_model="numpy", fastmath={"contract"})
def _find_mode(
    squares: np.ndarray, k: int, law: np.ndarray, mode: np.ndarray, roots: np.ndarray
) -> bool:
    """Climb from ``mode`` in place. ``roots`` become the inverse roots of the curvature's pivots.

    The pivots are ratios of leading minors, whose recursion need not wait for a division.
    """
    size, persistence, variance, pulls = len(mode), law[0], law[1] ** 2, np.empty(len(mode))
    for _ in range(_ITERATIONS):
        _slopes(squares, k, law[2], mode, pulls, roots)
        for t in range(size):
            pulls[t] = variance * (pulls[t] + roots[t] * mode[t])
            roots[t] = 1 + persistence**2 + variance * roots[t]
        roots[-1] -= persistence**2
        inverse, passed, aim, far = 1.0, 0.0, 0.0, 0
        for first in range(0, size, _RUN):
            minor, before = 1.0, inverse
            for t in range(np.uint64(first), np.uint64(min(first + _RUN, size))):
                minor, before = roots[t] * minor - persistence**2 * before, minor
                inverse = roots[t] = before / minor
                passed = pulls[t] = inverse * pulls[t] + inverse * persistence * passed
        backward_pulls, backward_roots = pulls[::-1], roots[::-1]
        for t in range(size):
            aim = backward_pulls[t] = backward_pulls[t] + persistence * backward_roots[t] * aim
        for t in range(size):
            step = pulls[t] - mode[t]
            far += abs(step) > _TOLERANCE
            mode[t] += min(max(step, -_LONGEST), _LONGEST)
        if not np.isfinite(aim):
            break
        if not far:
            for t in range(size):
                roots[t] = math.sqrt(variance * roots[t])
            return True
    return False


@kernel(error_model="numpy", fastmath={"contract"})
def _place(
    law: np.ndarray, mode: np.ndarray, roots: np.ndarray, scores: np.ndarray, h: np.ndarray
) -> None:
    pull, gap = law[0] / law[1] ** 2, 0.0
    for t in range(len(h) - 1, -1, -1):
        gap = roots[t] * scores[t] + roots[t] ** 2 * pull * gap
        h[t] = mode[t] + gap


@kernel(error_model="numpy", fastmath={"reassoc"})
def _sum_of_logs(values: np.ndarray) -> float:
    """Take one logarithm for each run of dates."""
    total = 0.0
    for first in range(0, len(values), _RUN):
        product = 1.0
        for t in range(np.uint64(first), np.uint64(min(first + _RUN, len(values)))):
            product *= values[t]
        total += math.log(product)
    return total


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _log_density(
    squares: np.ndarray, k: int, law: np.ndarray, roots: np.ndarray, h: np.ndarray
) -> float:
    """Give the joint log density of the errors and the scores."""
    size, persistence, step, df, x = len(h), law[0], law[1], law[2], np.empty(len(h))
    innovations, levels, errors, later = (1 - persistence**2) * h[0] ** 2, h[0], 0.0, h[1:]
    for t in range(size - 1):
        innovations, levels = innovations + (later[t] - persistence * h[t]) ** 2, levels + later[t]
    _standardise(squares, h, x)
    if df == np.inf:
        for t in range(size):
            errors -= x[t] / 2
    else:
        for t in range(size):
            x[t] = 1 + x[t] / (df - 2)
        height = math.lgamma((df + k) / 2) - math.lgamma(df / 2) - k / 2 * math.log(df / 2 - 1)
        errors = size * height - (df + k) / 2 * _sum_of_logs(x)
    for t in range(size):
        x[t] = roots[t] * (1 / step)
    prior = math.log1p(-(persistence**2)) - innovations / step**2
    return errors + (prior - k * levels) / 2 + _sum_of_logs(x)


@kernel(error_model="numpy")
def carry(
    squares: np.ndarray,
    k: int,
    laws: np.ndarray,
    modes: np.ndarray,
    roots: np.ndarray,
    scores: np.ndarray,
    paths: np.ndarray,
    logs: np.ndarray,
    measure: bool,
) -> None:
    """Find the paths that have these scores or, with ``measure``, the scores of these paths.

    ``modes`` holds a guess. It, ``roots`` and the log densities are filled in too. The last are NaN
    where a law is not valid.
    """
    for r in range(len(squares)):
        law, mode, root, h = laws[r], modes[r], roots[r], paths[r]
        valid = abs(law[0]) < 1 and law[1] > 0 and law[2] > 2
        if not (valid and _find_mode(squares[r], k, law, mode, root)):
            logs[r] = np.nan
            continue
        if measure:
            pull, gap = law[0] / law[1] ** 2, 0.0
            for t in range(len(h) - 1, -1, -1):
                scores[r, t] = (h[t] - mode[t]) / root[t] - root[t] * pull * gap
                gap = h[t] - mode[t]
        else:
            _place(law, mode, root, scores[r], h)
        logs[r] = _log_density(squares[r], k, law, root, h)


@kernel(error_model="numpy", fastmath={"contract"})
def _kick(
    squares: np.ndarray,
    k: int,
    law: np.ndarray,
    roots: np.ndarray,
    scores: np.ndarray,
    h: np.ndarray,
    momenta: np.ndarray,
    length: float,
) -> None:
    """Add the force that the normal approximation lacks."""
    size, precision = len(h), law[1] ** -2
    inner, pull, passed = (1 + law[0] ** 2) * precision, law[0] * precision, 0.0
    slopes = np.empty(size)
    _slopes(squares, k, law[2], h, slopes, np.empty(size))
    for t in range(size):
        force = slopes[t] + pull * ((h[t - 1] if t else 0.0) + (h[t + 1] if t < size - 1 else 0.0))
        force = force - (inner if 0 < t < size - 1 else precision) * h[t] + passed
        passed = pull * roots[t] ** 2 * force
        momenta[t] += length * (roots[t] * force + scores[t])


@kernel(error_model="numpy")
def redraw(
    rng: np.random.Generator,
    squares: np.ndarray,
    k: int,
    laws: np.ndarray,
    modes: np.ndarray,
    roots: np.ndarray,
    scores: np.ndarray,
    paths: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Move what `carry` gave, in place, by split Hamiltonian dynamics (Shahbaba et al. 2014).

    Under the normal approximation, a quarter turn would give an independent path.
    """
    size = squares.shape[1]
    steps = round(_STEPS * max(size / _DATES, 1.0) ** 0.25)
    z, h, momenta = np.empty(size), np.empty(size), np.empty(size)
    for r in range(len(squares)):
        law, root, gain = laws[r], roots[r], -logs[r]
        if np.isnan(gain):
            continue
        angle = np.pi / 2 / steps * (_SHORT if rng.random() < _SHORT_SHARE else 1.0)
        cosine, sine = math.cos(angle), math.sin(angle)
        for t in range(size):
            z[t], momenta[t] = scores[r, t], rng.standard_normal()
            gain += momenta[t] ** 2 / 2
        _kick(squares[r], k, law, root, z, paths[r], momenta, angle / 2)
        for left in range(steps - 1, -1, -1):
            for t in range(size):
                z[t], momenta[t] = (
                    cosine * z[t] + sine * momenta[t],
                    cosine * momenta[t] - sine * z[t],
                )
            _place(law, modes[r], root, z, h)
            _kick(squares[r], k, law, root, z, h, momenta, angle if left else angle / 2)
        log = _log_density(squares[r], k, law, root, h)
        for t in range(size):
            gain -= momenta[t] ** 2 / 2
        if gain + log > -rng.standard_exponential():
            logs[r] = log
            for t in range(size):
                scores[r, t], paths[r, t] = z[t], h[t]


@kernel(error_model="numpy")
def draw_levels(
    rng: np.random.Generator,
    slopes: np.ndarray,
    bends: np.ndarray,
    weights: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """Move each u from zero by slice sampling, within about ``widths``.

    Its log density is ``slope * u - (bend * u² + weight * exp(2 u)) / 2``.
    """
    found = np.zeros(len(slopes))
    for r in range(len(slopes)):
        height, low = -weights[r] / 2 - rng.standard_exponential(), -widths[r] * rng.random()
        high = low + widths[r]
        while np.isfinite(widths[r] + height + slopes[r]):
            u = found[r] = low + (high - low) * rng.random()
            if slopes[r] * u - (bends[r] * u**2 + weights[r] * math.exp(2 * u)) / 2 >= height:
                break
            low, high = (u, high) if u < 0 else (low, u)
    return found
