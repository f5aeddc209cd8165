"""Running sizes, which the heuristics divide by."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.numerics import square


def next_spread(
    spread: jax.Array, x: jax.Array, keep: ArrayLike, add: ArrayLike, least: ArrayLike
) -> jax.Array:
    """√max(keep · spread² + add · x², least · x²), for an x near 1 in size. Never 0."""
    floor = least * square(x) + jnp.finfo(spread.dtype).tiny
    return jnp.sqrt(jnp.maximum(keep * spread**2 + add * square(x), floor))


def running_spread(
    spread: jax.Array, x: jax.Array, rounds: jax.Array, window: int | None, least: float
) -> jax.Array:
    """The root mean square of about the last `window` values, or of all."""
    share = 1 / jnp.clip(rounds, 1, window).astype(spread.dtype)
    return next_spread(spread, x, 1 - share, share, least)
