"""Confident predictions, whose Hessian is tiny however large the features are.

They show in a comparison with the mean curvature on the way from parameters of zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, root
from pfmd_optax._streaming.hessian import ROUNDINGS, Rows
from pfmd_optax._streaming.tangents import Loss, Tangent

_FLAT = 1e-3  # The logistic loss has this share of its mean curvature at a margin of 10.
_NEGLIGIBLE = 0.1  # Of what a confident prediction gains over parameters of zero.


class Confidence(NamedTuple):
    """What that comparison shows. The defaults are those of a square.

    Attributes:
        least_scale: Each feature's size in the mean curvature. A rare feature that took its
            scale from the Hessian would get an enormous weight.
        most_excess: A cap on the excess that the Hessian predicts. On a confident mistake
            that is exponential in the margin, and would pass for wild.
        has_flattened: Whether the Hessian is far below the mean curvature.
        negligible: An excess that it is no merit to be below.
        stake: What a right and confident classification gains over zero, or else 0.
    """

    least_scale: jax.Array
    most_excess: ArrayLike = jnp.inf
    has_flattened: ArrayLike = False
    negligible: ArrayLike = 0.0
    stake: ArrayLike = 0.0


def _secant(origin: Tangent, here: Tangent) -> tuple[jax.Array, jax.Array]:
    """Each feature's size in the mean curvature over the move, and at least how much."""
    g, other, move = here.gradient, origin.gradient, here.point - origin.point
    rounding = 4 * ROUNDINGS * jnp.finfo(g.dtype).eps * (abs(g) + abs(other))
    low, high = (jnp.sum((g - other) * move + x * rounding * abs(move)) for x in (-1, 1))
    size = divide(jnp.maximum(abs(g - other) - rounding, 0), root(jnp.maximum(high, 0)))
    return backend.flushed(jnp.where(jnp.isfinite(size), size, 0)), low


def judged(
    loss: Loss, origin: Tangent, here: Tangent, hessian: Rows, is_ridge: jax.Array
) -> Confidence:
    move, is_smooth = here.point - origin.point, ~hessian.rest.any()
    least_scale, mean = _secant(origin, here)
    bend = jnp.where(hessian.count > 0, hessian.bend(move), jnp.inf)
    is_confident = bend < mean / 2
    gain = jnp.where(is_confident, origin.value - here.value, 0)
    slope = jnp.sum(here.gradient * move)
    most = jnp.where(
        is_confident & is_smooth, mean + slope * divide(slope, 2 * mean), jnp.inf
    )

    def if_a_class(_: jax.Array) -> jax.Array:
        """Past zero a classifier's slope at most doubles, and an exponential's does not."""
        rise = loss(origin.point - move) - origin.value
        return jnp.where(rise < -2 * jnp.sum(origin.gradient * move), gain, 0)

    is_right = is_smooth & (4 * hessian.excess < gain)
    is_right &= jnp.where(is_ridge, 0, here.gradient).any()
    stake = backend.when(is_right, if_a_class, jnp.zeros_like(gain))
    return Confidence(least_scale, most, bend < _FLAT * mean, _NEGLIGIBLE * gain, stake)
