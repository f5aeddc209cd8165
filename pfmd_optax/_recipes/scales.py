"""How the recipes judge the size of gradients. None of this is in the paper."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Report

_GROWTH = 2.0


def limit_growth(
    blocks: Blocks, gradient: Vector, hint: jax.Array
) -> tuple[Vector, jax.Array, Report]:
    """The gradient clipped to twice the largest so far, and the new largest.

    An outlier then doubles the hint and no more, while a lasting rise is followed
    within a few steps. The first non-zero gradient is trusted.
    """
    norm = blocks.norm(gradient)
    limit = jnp.where(hint > 0, _GROWTH * hint, norm)
    hint = jnp.maximum(hint, jnp.minimum(norm, limit))
    return blocks.clip(gradient, limit), hint, Report(norm > limit)


def next_spread(
    spread: jax.Array, x: jax.Array, keep: ArrayLike, add: ArrayLike, least: float
) -> jax.Array:
    """√max(keep · spread² + add · x², least · x²), for an x in units of the hint.

    It is never 0, and it ends in a root, which XLA writes in place.
    """
    square = (x.conj() * x).real
    floor = least * square + jnp.finfo(spread.dtype).tiny
    return jnp.sqrt(jnp.maximum(keep * spread**2 + add * square, floor))
