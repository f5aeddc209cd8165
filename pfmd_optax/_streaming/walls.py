"""Exponential losses, such as Poisson's, whose Hessian misleads far from the minimum.

Up their wall, a filter would come down by one unit and then trust that for good. On their
flat side it would gain no precision. So it learns from the quadratic model at the *foot*,
the minimum on a line downhill. That is biased if the counts are overdispersed, so it serves
only in the first rounds and in surprising ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming.kinks import Loss

_FIRST_ROUNDS = 8  # For each weight.
_SURPRISE = 4.0  # Later, a loss must be above that at zero by so many largest excesses.
_STEEP = 1.5  # A wall's mean slope from zero is this many times below that of its two ends.
_GROWTH = 12.0  # Of a slope between two probes. A square's grows threefold at most.
_ROUNDING = 1e-4  # Slopes this close to a line are a square's, and need no search.
_OCTAVES, _HALVINGS = 16.0, 12  # The range and the length of the search for the foot.


class Watch(NamedTuple):
    """What tells a point on a wall.

    Attributes:
        zero: The offsets that give parameters of zero.
        value: The loss there.
        gradient: Its gradient.
        height: How far a loss must be above that one to be looked into.
    """

    zero: jax.Array
    value: jax.Array
    gradient: jax.Array
    height: jax.Array

    def is_up(self, point: jax.Array, value: jax.Array, g: jax.Array) -> jax.Array:
        rise, ends = value - self.value, jnp.sum((g + self.gradient) * (point - self.zero))
        is_gentle = (ends / 2 <= _STEEP * rise) & (rise < jnp.inf)
        return (rise > jnp.maximum(self.height, 0)) & ~is_gentle


def height(rounds: jax.Array, size: int, largest: jax.Array) -> jax.Array:
    return jnp.where(rounds < _FIRST_ROUNDS * size, -jnp.inf, _SURPRISE * largest)


def foot(
    loss: Loss,
    watch: Watch,
    point: jax.Array,
    value: jax.Array,
    g: jax.Array,
    spread: jax.Array,
) -> jax.Array:
    """The foot, or `point` if the loss is not exponential. A wall's lies towards zero."""
    back, way = watch.zero - point, -divide(divide(g, spread), spread)
    reach = jnp.sum(abs(g * back)) + jnp.sum(abs(g)) * ~back.any()
    is_up = watch.is_up(point, value, g)
    move = jnp.where(is_up, back, way * divide(reach, -jnp.sum(way * g)))

    def slope(share: jax.Array) -> jax.Array:
        return jax.jvp(loss, (point + share * move,), (move,))[1]

    def halved(share: jax.Array, octaves: jax.Array) -> tuple[jax.Array, Any]:
        return share * 2 ** jnp.where(slope(share) <= 0, octaves, -octaves), None

    def searched(_: jax.Array) -> jax.Array:
        octaves = _OCTAVES / 2 ** jnp.arange(1, _HALVINGS + 1, dtype=g.dtype)
        with backend.loops():
            share, _ = jax.lax.scan(halved, jnp.ones_like(reach), octaves)
        near, far = jax.vmap(slope)(share * jnp.array([2, 4], g.dtype))
        is_tame = (near < -2 * first) | (far < _GROWTH * near)
        is_tame = jnp.where(is_up, behind > _GROWTH * first, is_tame)
        share = jnp.where(is_up, jnp.minimum(share, 1), share)
        return jnp.where(is_tame, point, point + share * move)

    behind, first, ahead = jax.vmap(slope)(jnp.array([-1, 0, 1], g.dtype))
    is_square = abs(behind + ahead - 2 * first) < _ROUNDING * (abs(behind) + abs(ahead))
    return backend.when(~is_square & g.any(), searched, point)
