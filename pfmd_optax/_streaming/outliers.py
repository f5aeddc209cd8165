"""Tells a wild round from a rare one: the rare one comes again."""

import jax
import jax.numpy as jnp

from pfmd_optax._core.numerics import divide

_GROWTH = 100.0  # A round counts in full up to this many times the largest size so far.
_FORGETTING = 4  # That size falls as t⁻⁴, so that huge first losses do not hide a wild one.


def weigh(largest: jax.Array, size: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight of round t, given its size in the loss's units, and the next `largest`."""
    limit = jnp.where(largest > 0, _GROWTH * largest, size)
    weight = jnp.where(size > limit, divide(limit, size) ** 2, 1)
    return weight, jnp.maximum(largest * (t / (t + _FORGETTING)), jnp.minimum(size, limit))
