"""The gradient that keeps an unconstrained learner near a convex set."""

import jax
import jax.numpy as jnp

from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.numerics import divide, root


def _cosine(blocks: Blocks, u: Vector, v: Vector) -> Scalars:
    """The cosine of the angle in each block, or 0 where there is none."""

    def normalize(dot: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.clip(jnp.nan_to_num(divide(divide(dot, a), b)), -1, 1)

    lengths = [
        blocks.norm(x) if blocks.entrywise else blocks.measured(x).length for x in (u, v)
    ]
    return jax.tree.map(normalize, blocks.dot(u.tree, v.tree), *lengths)


def surrogate(blocks: Blocks, gradient: Vector, away: Vector, outside: Scalars) -> Vector:
    """½(g + ‖g‖ n) outside the set and ½g inside, where n is the direction of `away`.

    It is the gradient of ½(⟨g, w⟩ + ‖g‖ dist(w, set)), and no longer than g. The regret
    of the projected iterates is at most twice the learner's regret on it.
    """
    norm = blocks.norm(gradient)
    push = blocks.resize(away, jax.tree.map(jnp.multiply, outside, norm))
    tree = jax.tree.map(lambda g, n: g / 2 + n / 2, *map(blocks.value, (gradient, push)))

    def length(norm: jax.Array, outside: jax.Array, cosine: jax.Array) -> jax.Array:
        return norm * jnp.where(outside, root((1 + cosine) / 2), 0.5)

    cosine = _cosine(blocks, gradient, away)
    return blocks.vector(tree, jax.tree.map(length, norm, outside, cosine))
