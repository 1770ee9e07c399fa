"""Tight restrictions: accept-reject against MCMC, the choice between them, and large models.

Name the parts to run: published, large, slice.
"""

import sys
import time
import warnings

import numpy as np

import pmsvar as sv
from benchmarks.cases import large_model, published_models
from pmsvar.identification.strides import ShapedStride
from pmsvar.identification.walkers import Walkers

DRAWS = 400


def timed(fit, restrictions, draws=DRAWS, **options):
    start = time.perf_counter()
    post = sv.identify(fit, restrictions, draws=draws, random_seed=1, progressbar=False, **options)
    return time.perf_counter() - start, post["identification"]


def projected(fit, restrictions, probability, shocks, tries, **options):
    """Time accept-reject for a while, and give it a perfect weight and every sign flip."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        try:
            timed(fit, restrictions, method="accept_reject", max_tries=tries, **options)
        except sv.NoDrawsError as error:
            tries = int(str(error).split()[2].replace(",", ""))
    return (time.perf_counter() - start) / tries * DRAWS / (probability * 2**shocks)


def published():
    for name, (fit, restrictions, options) in published_models().items():
        timed(fit, restrictions[:1], 10, method="mcmc")  # compile
        timed(fit, restrictions[:1], 10, method="accept_reject")
        chains, group = timed(fit, restrictions, method="mcmc", **options)
        probability = float(group["acceptance_probability"])
        if probability > 1e-8:
            plain = timed(fit, restrictions, method="accept_reject", **options)[0]
        else:
            plain = projected(fit, restrictions, probability, 3, 2e7, **options)
        auto, chosen = timed(fit, restrictions, **options)
        print(
            f"{name}: {probability:.1g} pass; accept-reject {plain:.3g} s, MCMC {chains:.3g} s "
            f"(R-hat {float(group['r_hat']):.3f}), auto {auto:.3g} s by {chosen.attrs['method']}, "
            f"{auto / min(plain, chains):.2f} of the better",
            flush=True,
        )


def large():
    for n, shocks, signs in [(15, 5, 60), (35, 8, 105)]:
        fit, restrictions = large_model(n, shocks, signs)
        timed(fit, restrictions[:1], 10, method="accept_reject")
        seconds, group = timed(fit, restrictions)
        probability = float(group["acceptance_probability"])
        plain = projected(fit, restrictions, probability, shocks, 1e7)
        print(
            f"{n} variables, {shocks} shocks, {signs} signs: {probability:.1g} pass; "
            f"{seconds:.3g} s for {float(group['effective_size']):.0f} effective draws, R-hat "
            f"{float(group['r_hat']):.3f}; accept-reject {plain:.2g} s, ratio "
            f"{plain / seconds:.2g}",
            flush=True,
        )


def slice_move(self, block, tuned_move=Walkers._move):
    """Move a column by elliptical slice sampling: shrink a bracket until the restrictions hold."""
    if not isinstance(self._strides[block], ShapedStride):
        return tuned_move(self, block)
    everyone, size, j = self.state, self.size, block[1]
    self.state = everyone = {name: values.copy() for name, values in everyone.items()}
    fresh = self.rng.standard_normal(everyone["normals"][:, j].shape)
    angle, left = self.rng.uniform(0, 2 * np.pi, size), np.arange(size)
    low, high = angle - 2 * np.pi, angle.copy()
    while len(left):
        self.state = {name: values[left] for name, values in everyone.items()}
        normals, turn = self.state["normals"].copy(), angle[left, None]
        normals[:, j] = np.cos(turn) * normals[:, j] + np.sin(turn) * fresh[left]
        changes = self._derive({"normals": normals})
        changes["score"] = self.shortfall(self.structure(changes), self.limit)
        inside = changes["score"] <= self.limit
        for name, values in changes.items():
            everyone[name][left[inside]] = values[inside]
        left = left[~inside]
        low, high = np.where(angle < 0, angle, low), np.where(angle > 0, angle, high)
        angle = self.rng.uniform(low, high)
    self.state = everyone
    return np.arange(size) < 0.3 * size


def against_slice():
    fit, restrictions = large_model(10, 3, 27)
    timed(fit, restrictions[:1], 10, method="mcmc")
    for name, move in {"tuned angles": Walkers._move, "elliptical slices": slice_move}.items():
        Walkers._move, original = move, Walkers._move
        seconds, group = timed(fit, restrictions, method="mcmc")
        Walkers._move = original
        print(f"{name}: {float(group['effective_size']) / seconds:.0f} effective draws a second")


if __name__ == "__main__":
    parts = {"published": published, "large": large, "slice": against_slice}
    for part in sys.argv[1:] or parts:
        parts[part]()
