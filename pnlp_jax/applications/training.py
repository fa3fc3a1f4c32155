"""Train a network on the decisions that its outputs lead to."""

import logging
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..backend.kernel import run_once
from ..backend.strictness import lenient
from ..backend.trees import is_traced, lists_to_arrays, select, take
from ..core.points import Solution
from ..model.checks import require_positive
from ..model.problem import Problem
from ..sweeps.sweep import sweep

if TYPE_CHECKING:
    import optax

Schedule = Callable[[Array], ArrayLike]


class Training(tuple):
    """The pair of the trained network and the mean loss before each step.

    Attributes:
        failed: For each step, how many of its examples were left out as their solve failed.
    """

    failed: Array

    def __new__(cls, network: Any, losses: Array, failed: Array) -> "Training":
        pair = super().__new__(cls, (network, losses))
        pair.failed = failed
        return pair

    def __getnewargs__(self) -> tuple:
        return *self, self.failed


jax.tree_util.register_pytree_node(
    Training, lambda pair: ((*pair, pair.failed), None), lambda _, parts: Training(*parts)
)


class _Progress(NamedTuple):
    weights: Any
    state: Any  # the optimiser's
    latest: Solution | None  # of each example, if it is to start from there


@lenient
def train_through(
    network: Any,
    problem: Problem,
    u0: PyTree,
    inputs: PyTree,
    targets: PyTree,
    loss: Callable[[Solution, Any], Array],
    *,
    steps: int = 200,
    optimiser: "optax.GradientTransformation | None" = None,
    batch_size: int | None = None,
    smoothing: ArrayLike | Schedule = 0.0,
    warm_start: bool = True,
    seed: int = 0,
) -> Training:
    """Train a network whose output is the parameter of `problem`, on the decisions it leads to.

    It minimises, over the network's weights, the mean over the examples of::

        loss(solve(problem, u0, network(input)), target)

    The gradient passes through each solution by the implicit function theorem.

    Args:
        network: An Equinox module, or another callable pytree, that maps one input to one alpha.
        problem: The optimisation that follows it. See `soften`, if it can be infeasible.
        u0: A guess for all inputs.
        inputs: With one row for each example.
        targets: With one row for each example, too.
        loss: A scalar function of one example's `Solution` and target. Examples whose solve
            fails are left out of that step, and a warning is logged at the end.
        steps: How often the weights are updated.
        optimiser: By default Adam with rate 0.01.
        batch_size: The examples in each step; by default all. Each epoch shuffles them anew.
        smoothing: As for `solve`, or a function of the step, such as an Optax schedule. A linear
            program needs it, as its exact derivatives are zero.
        warm_start: Start each example from its own last solution. Else each starts from `u0` in
            every step. Either way, no example's solution depends on the rest of its batch.
        seed: For the shuffles.

    Returns:
        The trained network, and the mean loss before each step (NaN if every solve failed). The
        pair's attribute `failed` counts, for each step, the examples that were left out.

    Example:
        Recover a gain of 1.5 from decisions that a bound clips at 1.

        >>> import optax
        >>> problem = pn.Problem(lambda u, a: (u - a) ** 2, upper=1.0)
        >>> network, losses = pn.train_through(
        ...     jax.tree_util.Partial(jnp.multiply, jnp.array(1.0)), problem, 0.0,
        ...     inputs=[0.25, 0.5, 2.0], targets=[0.375, 0.75, 1.0],
        ...     loss=lambda solution, seen: (solution.u - seen) ** 2,
        ...     steps=30, optimiser=optax.sgd(2.0), warm_start=False)
        >>> round(float(network(1.0)), 4)
        1.5
    """
    import optax

    require_positive(steps=steps, batch_size=batch_size)
    inputs = lists_to_arrays(inputs, "inputs")
    examples = inputs, lists_to_arrays(targets, "targets")
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(examples)}
    if len(sizes) != 1 or () in sizes:
        raise ValueError("`inputs` and `targets` must each have one row for each example.")
    if not isinstance(batch_size, numbers.Integral | None):
        raise ValueError(f"`batch_size` must be a whole number, but it is {batch_size!r}.")
    batches = _batches(sizes.pop()[0], batch_size, steps, seed)
    weights, rest = eqx.partition(network, eqx.is_inexact_array)
    optimiser = optimiser or optax.adam(1e-2)

    def solved(weights: Any, inputs: PyTree, step: Array, guesses: Solution | None) -> Solution:
        alphas = jax.vmap(eqx.combine(weights, rest))(inputs)
        s = smoothing(step) if callable(smoothing) else smoothing
        return sweep(
            problem, u0, alphas, guesses=guesses, neighbours=False, smoothing=s, progress=False
        )

    def train(weights: Any, examples: tuple, batches: Any, latest: Any) -> tuple:
        def update(last: _Progress, turn: tuple) -> tuple[_Progress, tuple]:
            step, rows = turn
            rows = slice(None) if rows is None else rows
            (inputs, targets), guesses = take((examples, last.latest), rows)

            def objective(weights: Any) -> tuple[Array, Solution]:
                solutions = solved(weights, inputs, step, guesses)
                return _mean_loss(loss, solutions, targets), solutions

            (value, found), gradient = jax.value_and_grad(objective, has_aux=True)(last.weights)
            updates, state = optimiser.update(gradient, last.state, last.weights)
            moved = eqx.apply_updates(last.weights, updates), state
            kept = select(jnp.isfinite(value), moved, (last.weights, last.state))
            latest = last.latest and _with_rows(last.latest, rows, found)
            return _Progress(*kept, latest), (value, jnp.sum(~found.success))

        start = _Progress(weights, optimiser.init(weights), latest)
        end, history = jax.lax.scan(update, start, (jnp.arange(steps), batches))
        return end.weights, *history

    latest = solved(weights, inputs, jnp.int32(0), None) if warm_start else None
    weights, losses, failed = run_once(train, weights, examples, batches, latest)
    if not is_traced(failed) and failed.any():
        logging.getLogger("pnlp_jax").warning(
            f"{int(failed.sum())} solves, in {int((failed > 0).sum())} of {steps} steps, failed "
            "and were left out. If they are infeasible, `pn.soften` gives them a gradient."
        )
    return Training(eqx.combine(weights, rest), losses, failed)


def _batches(count: int, size: int | None, steps: int, seed: int) -> np.ndarray | None:
    """The rows of each step, or None for all. The last of an epoch is filled from its first."""
    if size is None or size >= count:
        return None
    random, per_epoch = np.random.default_rng(seed), -(-count // size)
    epochs = [
        np.resize(random.permutation(count), (per_epoch, size))
        for _ in range(-(-steps // per_epoch))
    ]
    return np.vstack(epochs)[:steps]


def _mean_loss(loss: Callable[..., Array], solutions: Solution, targets: PyTree) -> Array:
    solved = solutions.success
    # A masked NaN would still reach the gradient, so `loss` never sees a failed example.
    rows = jnp.where(solved, jnp.arange(len(solved)), jnp.argmax(solved))
    losses = jax.vmap(loss)(*take((solutions, targets), rows))
    if losses.shape != solved.shape:
        raise ValueError(f"`loss` must return a scalar, not shape {losses.shape[1:]}.")
    return jnp.mean(losses, where=solved)


def _with_rows(latest: Solution, rows: Any, found: Solution) -> Solution:
    """Where a run failed, the guess before it is the better one."""

    def stored(old: Array, new: Array) -> Array:
        success = jnp.expand_dims(found.success, range(1, new.ndim))
        return old.at[rows].set(jnp.where(success, new, old[rows]))

    return jax.tree.map(stored, latest, found)
