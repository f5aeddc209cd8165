"""The angle between a gradient and a learner's dual, from the pass that measures g.

With it, an accelerator needs no pass for ‖θ − g‖: one pass takes the sums, and one writes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.numerics import Tree, divide, product, root, square


class Angle(NamedTuple):
    """Numbers with no derivative. A length that follows from them uses `with_length`.

    Attributes:
        cosine: That of the angle between the gradient and the dual.
        dual_length: The norm of the dual's tree as measured, so that the errors of
            `subtract` do not add up.
    """

    cosine: jax.Array
    dual_length: jax.Array


def cosine(dot: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """From the inner product and the two norms. It is 0 where there is no angle."""
    return jnp.clip(jnp.nan_to_num(divide(divide(dot, a), b)), -1, 1)


def measure(
    blocks: Blocks, gradient: Tree, dual: Vector | None
) -> tuple[Vector, Angle | None]:
    """A gradient of any scale with its norm, and its angle to the dual, if there is one."""
    if dual is None:
        return blocks.measure(gradient, any_scale=True), None
    gradient = backend.flushed(gradient)
    g_tree, d_tree, stored = jax.lax.stop_gradient((gradient, dual.tree, dual.length))

    def measurements(*scales: Any) -> list[tuple[jax.Array, Angle]]:
        count = len(scales)  # It is 1 on a CPU, whose stored ‖θ‖ was measured.

        def terms(g: jax.Array, d: jax.Array) -> list[jax.Array]:
            squares = [square(g if s is None else s * g) for s in scales]
            # A CPU would store a scaled gradient that two sums read, so scale θ.
            dots = [product(d if s is None else s * d, g) for s in scales]
            return squares + dots + ([square(d)] if count > 1 else [])

        sums = blocks.sums(terms, g_tree, d_tree, derived=False)
        length = root(sums[-1]) if count > 1 else stored
        return [
            (norm, Angle(cosine(dot, norm, length), length))
            for norm, dot in zip(map(root, sums[:count]), sums[count:], strict=False)
        ]

    norm, angle = backend.norm_at_any_scale(measurements, blocks.full(gradient))
    return blocks.with_length(gradient, norm), angle


def subtract(
    blocks: Blocks, dual: Vector, gradient: Vector, angle: Angle | None
) -> tuple[Vector, ArrayLike]:
    """θ − g, and the angle by which θ turns. A CPU measures the one, and needs no turn."""
    if angle is None:
        return blocks.minus(dual, blocks.value(gradient)), 0.0
    tree = optax.tree.sub(blocks.value(dual), blocks.value(gradient))

    def from_angle() -> tuple[jax.Array, jax.Array]:
        """Where θ ≈ g, the length's error is about √eps ‖g‖."""
        norms = dual.factor * angle.dual_length, blocks.norm(gradient)
        (a, b), c = jax.lax.stop_gradient(norms), angle.cosine
        along, across = a - b * c, b * root((1 - c) * (1 + c))
        return root(along**2 + across**2), jnp.arctan2(across, along)

    def measured() -> tuple[jax.Array, jax.Array]:
        length = blocks.measure(jax.lax.stop_gradient(tree)).length
        return length, jnp.zeros_like(length)

    length, turn = backend.by_platform(measured, from_angle)
    return blocks.with_length(tree, length), turn


def between(blocks: Blocks, u: Vector, v: Vector, angle: Angle | None) -> Scalars:
    """The cosine of two vectors in each block, unless their `angle` is known already."""
    if angle is not None:
        return angle.cosine
    lengths = [
        blocks.norm(x) if blocks.entrywise else blocks.measured(x).length for x in (u, v)
    ]
    return jax.tree.map(cosine, blocks.dot(u.tree, v.tree), *lengths)


def distance(a: jax.Array, b: jax.Array, turn: ArrayLike) -> jax.Array:
    """The distance between vectors with these norms and this angle between them."""
    return root((a - b) ** 2 + a * b * (2 * jnp.sin(turn / 2)) ** 2)
