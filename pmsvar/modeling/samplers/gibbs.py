"""The Gibbs sampler of a conjugate VAR with missing observations."""

import numpy as np

from pmsvar.checks.arguments import whole_number
from pmsvar.core.completion import Completion
from pmsvar.core.design import MISSING
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.samplers.request import Request
from pmsvar.parallel.executors import check_interrupt, in_order
from pmsvar.parallel.interrupts import most_draws
from pmsvar.parallel.progress import progress
from pmsvar.parallel.seeds import stream


def gibbs(blueprint: Blueprint, shape: tuple[int, int], request: Request) -> dict[str, np.ndarray]:
    """Alternate between all missing values at once and exact draws of B and Sigma.

    The draws are by (chain, draw). After an interrupt there may be fewer of both.
    """
    if request.ctrl_c.pressed:  # there is no time for the burn-in
        raise KeyboardInterrupt
    tune = request.options.get("tune")
    tune = 500 if tune is None else whole_number(tune, "tune", 0)
    (chains, draws), (m, n) = shape, blueprint.guide.mean.shape
    sizes = {"B": (m, n), "Sigma": (n, n), MISSING: blueprint.design.holes.shape}
    kept, lengths = {name: np.empty(shape + size) for name, size in sizes.items()}, [0] * chains

    def run(chain: int) -> None:
        rng = stream(request.seed, f"{blueprint.prefix}gibbs", chain)
        completion, posterior = Completion(blueprint.design, blueprint.start), blueprint.guide
        no_future = np.empty((1, 0))
        for step in range(-tune, draws):
            check_interrupt()
            B, chol = posterior.draw(rng, 1)
            missing = completion.draw_missing(rng, B, chol, no_future)
            posterior = completion.posterior(missing, no_future)
            if step >= 0:
                for name, value in zip(kept, (B, chol @ chol.mT, missing), strict=True):
                    kept[name][chain, step] = value[0]
                lengths[chain] = step + 1

    execution = request.execution()
    try:
        with (
            progress("Gibbs sampling", chains, execution.progressbar) as show,
            in_order(run, range(chains), execution) as finished,
        ):
            for count, _ in enumerate(finished, 1):
                show(count, "chains")
    except KeyboardInterrupt:
        request.ctrl_c.pressed = True
        chosen, length = most_draws(lengths.copy())
        return {name: values[chosen, :length] for name, values in kept.items()}
    return kept
