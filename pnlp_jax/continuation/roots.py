"""Equations with as many rows as variables, and no objective.

Their multipliers are zero, but where the Jacobian is singular any multiple of its left null vector
will do. That line of Fritz John points hides the branches that cross there. A linear objective
moves no root, and makes such a crossing as simple as one of gradients. So the system gets one, and
its multipliers are left out of what is reported.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.kkt import NewtonSystem, Weights
from ..core.scaling import Scale
from ..core.tolerances import Tolerances
from ..model.instance import Instance
from ..model.model import Model
from .fritz_john import Parts, Sheet, System

_REFINEMENTS = 30  # Krylov steps


def stand_in(model: Model, lengths: Any, f_scale: Any) -> Any:
    """The gradient of that objective, or None for any other problem."""
    layout = model.layout
    if type(model) is not Model or layout.alpha.size != 1 or layout.variables != layout.u.size:
        return None
    f, _ = model.program.degrees((False,) * len(model.constants))
    if f.power > 0 or layout.equalities < layout.variables:
        return None
    return np.random.default_rng(0).uniform(0.5, 1.5, layout.variables) * f_scale / lengths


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
    return parts._replace(y=0 * parts.y, z=0 * parts.z, lam0=0 * parts.lam0 + 1)
