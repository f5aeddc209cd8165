"""The update that takes a parameter to a learner's iterate, in the parameter's dtype."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import by_platform, rounded
from pfmd_optax._core.numerics import max_radius, reach, saturate


def _within(x: jax.Array, like: jax.Array, share: float = 1.0) -> jax.Array:
    """Clips to a share of the range of `like`, if an iterate could overflow that dtype."""
    return saturate(x, 4 * share * reach(like)) if reach(like) < max_radius(x.dtype) else x


def _target(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    return _within(start + _within(offset, param, 1 / 4), param)


def to_iterate(
    offset: jax.Array, start: jax.Array, left_open: ArrayLike, param: jax.Array
) -> jax.Array:
    """start + offset + left_open − param, or 0 for a parameter that is infinite."""
    move = _target(start, offset, param) - param + left_open
    return jnp.where(jnp.isfinite(param), move, 0)


def increment(
    offset: jax.Array, start: jax.Array, old_offset: jax.Array, gradient: jax.Array
) -> jax.Array:
    """offset − old_offset, for an `update` that is not given `params`.

    We cannot correct their rounding later, so a narrow dtype's update is rounded now.
    """
    if jnp.finfo(gradient.dtype).bits >= min(jnp.finfo(start.dtype).bits, 32):
        return offset - old_offset
    param = rounded(_target(start, old_offset, gradient), gradient.dtype)
    move = to_iterate(offset, start, 0, param.astype(gradient.dtype))
    return jnp.where(move == 0, 0, rounded(param + move, gradient.dtype) - param)


def as_update(move: jax.Array, moving: ArrayLike, gradient: jax.Array) -> jax.Array:
    """The move in the gradient's dtype. It is 0 unless `moving`."""
    return jnp.where(moving, _within(move, gradient), 0).astype(gradient.dtype)


def as_applied(update: jax.Array, param: jax.Array) -> jax.Array:
    """The update, made to depend on the new parameter. A TPU then sums it as it writes."""
    return by_platform(
        lambda: update, lambda: jnp.where(jnp.isnan(param + update), 0, update)
    )
