"""Minibatches of unrelated problems, as a layer of a network would get them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import pnlp_jax as pn

QP = pn.Problem(
    lambda u, a: u @ a["Q"] @ u / 2 + a["q"] @ u,
    g=lambda u, a: a["G"] @ u - a["h"],
    h=lambda u, a: a["A"] @ u - a["b"],
)


def random_programs(size: int, count: int, rows_each: int = 1) -> dict[str, np.ndarray]:
    """With so many inequalities for each variable, an equality for every four, and an interior."""
    random, rows = np.random.default_rng(size), rows_each * size
    root, G, A = (random.normal(size=(count, k, size)) / size**0.5 for k in (size, rows, size // 4))
    inside = random.normal(size=(count, size))
    return {
        "Q": root @ root.transpose(0, 2, 1) + 0.1 * np.eye(size),
        "q": random.normal(size=(count, size)),
        "A": A,
        "b": np.einsum("kij,kj->ki", A, inside),
        "G": G,
        "h": np.einsum("kij,kj->ki", G, inside) + random.uniform(0.1, 1.0, (count, rows)),
    }


def nonconvex_terms(u: Any, target: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The nearest point of a sphere, under a ripple, whose neighbouring entries keep apart."""
    cost = xp.sum((u - target) ** 2 + 0.1 * xp.sin(3 * u))
    return cost, 0.1 - (u[1:] - u[:-1]) ** 2, xp.sum(u**2) - u.shape[0]


def nonconvex_layer(size: int, count: int) -> tuple[pn.Problem, np.ndarray, np.ndarray]:
    """The problem, a guess and the targets."""
    problem = pn.Problem(*(lambda u, a, k=k: nonconvex_terms(u, a, jnp)[k] for k in range(3)))
    return problem, (-1.0) ** np.arange(size), np.random.default_rng(0).normal(size=(count, size))
