"""Exponential losses, such as Poisson's, whose Hessian misleads far from the minimum.

Up their wall, a filter would come down by one unit and then trust that for good. On their
flat side it would gain no precision. So it learns from the quadratic model at the *foot*,
the minimum on a line downhill. That is biased if the counts are overdispersed, so it serves
only in the first rounds and in surprising ones.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, hypot
from pfmd_optax._streaming.tangents import Loss, Tangent, tangent, uphill

_FIRST_ROUNDS = 8  # For each weight.
_SURPRISE = 4.0  # Later, a loss must be above that at zero by so many largest excesses.
_STEEP = 1.5  # A wall's mean slope from zero is this many times below that of its two ends.
_GROWTH = 12.0  # Of a slope between two probes. A square's grows threefold at most.
_ROUNDING = 1e-4  # Slopes this close to a line are a square's, and need no search.
_OCTAVES, _HALVINGS = 16.0, 12  # The range and the length of the search for the foot.


def height(rounds: jax.Array, size: int, largest: jax.Array) -> jax.Array:
    """How far a loss must be above that at zero to be looked into."""
    return jnp.where(rounds < _FIRST_ROUNDS * size, -jnp.inf, _SURPRISE * largest)


def is_up(origin: Tangent, height: ArrayLike, here: Tangent) -> jax.Array:
    """Whether a point is on a wall, seen from parameters of zero."""
    rise = here.value - origin.value
    ends = jnp.sum((here.gradient + origin.gradient) * (here.point - origin.point))
    is_gentle = (ends / 2 <= _STEEP * rise) & (rise < jnp.inf)
    return (rise > jnp.maximum(height, 0)) & ~is_gentle


def _foot(
    loss: Loss, origin: Tangent, height: jax.Array, here: Tangent, spread: jax.Array
) -> jax.Array:
    """The foot, or `here` if the loss is not exponential. A wall's lies towards zero."""
    point, _, g = here
    back, way = origin.point - point, -uphill(g, hypot(spread, g))
    reach = jnp.sum(abs(g * back)) + jnp.sum(abs(g)) * ~back.any()
    is_high = is_up(origin, height, here)
    move = jnp.where(is_high, back, way * divide(reach, -jnp.sum(way * g)))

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
        is_tame = jnp.where(is_high, behind > _GROWTH * first, is_tame)
        share = jnp.where(is_high, jnp.minimum(share, 1), share)
        return jnp.where(is_tame, point, point + share * move)

    behind, first, ahead = jax.vmap(slope)(jnp.array([-1, 0, 1], g.dtype))
    is_square = abs(behind + ahead - 2 * first) < _ROUNDING * (abs(behind) + abs(ahead))
    return backend.when(~is_square & g.any(), searched, point)


def expansion(
    loss: Loss, origin: Tangent, height: jax.Array, played: jax.Array, spread: jax.Array
) -> Tangent:
    """Where to take the Hessian: at the point played, or at a foot that is lower."""
    here = tangent(loss, played)

    def at_the_foot(_: Tangent) -> Tangent:
        foot = tangent(loss, _foot(loss, origin, height, here, spread))
        return backend.select(foot.value < here.value, foot, here)

    return backend.when(here.value - origin.value > height, at_the_foot, here)
