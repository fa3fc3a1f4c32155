"""Equations with as many rows as variables, and no objective.

Their multipliers are zero, but where the Jacobian is singular any multiple of its left null vector
will do. That line of Fritz John points hides the branches that cross there. A linear objective
moves no root, and makes such a crossing as simple as one of gradients. So the system gets one, and
its multipliers are left out of what is reported.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.kkt import NewtonSystem, Weights
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..model import degrees
from ..model.instance import Instance
from ..model.model import Model
from .fritz_john import Parts, Sheet, System

_REFINEMENTS = 30  # Krylov steps


def lacks_objective(model: Model) -> Array | None:
    """None if the form of the problem rules that out. Else its numbers decide, as in ``0 * u``."""
    layout = model.layout
    if type(model) is not Model or layout.alpha.size != 1 or layout.variables != layout.u.size:
        return None
    if layout.equalities < layout.variables:
        return None
    if model.program.degrees((False,) * len(model.constants))[0].power == 0:
        return jnp.array(True)
    jointly = [degrees.CONSTANT] * len(model.constants) + [degrees.VARIABLE] * 2
    if model.program.degrees_given(jointly)[0].power == degrees.UNKNOWN.power:
        return None
    anywhere = jnp.asarray(_generic(layout.variables + 1))
    return ~jax.grad(lambda x: model.values(x, anywhere[-1:])[0])(anywhere[:-1]).any()


def stand_in(is_lacking: Any, lengths: Any, f_scale: Any) -> Any:
    """The gradient of that objective. It is zero or None for any other problem."""
    return None if is_lacking is None else is_lacking * _generic(len(lengths)) * f_scale / lengths


def _generic(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1.5, count)


def root_multipliers(system: System, x: Array, alpha: Array) -> tuple[Sheet, Array]:
    """The working set of a root, which holds the equations alone, and their multipliers."""
    nlp, y = Instance.of(system.model, alpha), jnp.zeros(system.sizes.m)
    lin, sheet = nlp.linearise(x, y), Sheet(nlp.is_equality, 0 * x)
    scale = Scale.plain(system.size_of(x), system.c_scale, system.f_scale)
    kkt = NewtonSystem.assemble(lin, scale, Weights.of_active_set(sheet.active, nlp.fixed, x.dtype))
    accuracy = Tolerances.of(x.dtype).step_accuracy
    return sheet, kkt.solve(
        kkt.factorise(nlp, 1.0), -system.stand_in, y, accuracy, _REFINEMENTS, 1.0
    ).y


def reported(system: System, w: Any) -> Parts:
    """`System.unscaled`, with the multipliers of the problem as it was given."""
    parts = system.unscaled(w)
    if system.stand_in is None:
        return parts
    kept = ~system.stand_in.any()
    return parts._replace(y=parts.y * kept, z=parts.z * kept, lam0=parts.lam0 * kept + ~kept)
