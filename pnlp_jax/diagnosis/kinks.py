"""Name the kinks or jumps at which a run stopped."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.kernel import kernel
from ..core.points import Solution, shorten
from ..core.status import Status
from ..model.kinks.measures import crossings
from ..model.model import Model

_DISTANCES = 10.0 ** np.arange(-12, 1)  # as shares of the size of x


def of_kinks(model: Model, alpha: Any, solution: Solution) -> str:
    if solution.status != Status.NONSMOOTH:
        held = [model.layout.kink_labels[k] for k in np.flatnonzero(np.asarray(solution.kinks))]
        return (
            "These steps did not settle the problem, so it was solved again with its kinks as "
            f"constraints. Kinks that hold: {shorten(held) or 'none'}."
        )
    x = model.layout.with_slacks(model.layout.u.pack(solution.u, model.dtype))
    found = jax.device_get(_crossed(model, x, alpha))
    names = {site.path: site.name for site in model.program.lifting.others}
    nearest = min((np.argmax(flags) for flags in found.values() if flags.any()), default=-1)
    culprits = dict.fromkeys(f"`{names[key[0]]}`" for key, flags in found.items() if flags[nearest])
    return f"The run stopped where this is not smooth: {shorten(list(culprits)) or 'a kink'}."


@kernel
def _crossed(model: Model, x: Array, alpha: Array) -> dict:
    """For each use that is not lifted, whether it lies within each of the distances."""
    move = np.random.default_rng(0).normal(size=len(x)).astype(x.dtype) * (jnp.abs(x) + (x == 0))
    return jax.vmap(lambda share: crossings(model, alpha, x - share * move, x + share * move))(
        _DISTANCES.astype(x.dtype)
    )
