"""The gradient that keeps an unconstrained learner near a convex set."""

import jax
import jax.numpy as jnp

from pfmd_optax._core import angles
from pfmd_optax._core.angles import Angle
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.numerics import root


def _cosine(blocks: Blocks, u: Vector, v: Vector) -> Scalars:
    lengths = [
        blocks.norm(x) if blocks.entrywise else blocks.measured(x).length for x in (u, v)
    ]
    return jax.tree.map(angles.cosine, blocks.dot(u.tree, v.tree), *lengths)


def _bisected(cosine: jax.Array) -> jax.Array:
    """The cosine of half the angle, and half the length of the two unit vectors' sum."""
    return root((1 + cosine) / 2)


def surrogate(
    blocks: Blocks,
    gradient: Vector,
    away: Vector,
    outside: Scalars,
    angle: Angle | None = None,
) -> tuple[Vector, Angle | None]:
    """½(g + ‖g‖ n) outside the set and ½g inside, where n is the direction of `away`.

    It is the gradient of ½(⟨g, w⟩ + ‖g‖ dist(w, set)), and no longer than g. The regret
    of the projected iterates is at most twice the learner's regret on it. Given the angle
    between g and n, it also returns its own.
    """
    norm = blocks.norm(gradient)
    push = blocks.resize(away, jax.tree.map(jnp.multiply, outside, norm))
    tree = jax.tree.map(lambda g, n: g / 2 + n / 2, *map(blocks.value, (gradient, push)))

    def length(norm: jax.Array, outside: jax.Array, cosine: jax.Array) -> jax.Array:
        return norm * jnp.where(outside, _bisected(cosine), 0.5)

    cosine = _cosine(blocks, gradient, away) if angle is None else angle.cosine
    if angle is not None:
        angle = angle._replace(cosine=jnp.where(outside, _bisected(cosine), cosine))
    return blocks.with_length(tree, jax.tree.map(length, norm, outside, cosine)), angle
