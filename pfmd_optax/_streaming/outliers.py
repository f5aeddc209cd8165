"""Tells a wild round from a rare one: the rare one comes again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, hypot

_GROWTH = 100.0  # A round counts in full up to this many times the largest size so far.
_FORGETTING = 4  # That size falls as t⁻⁴, so that huge first losses do not hide a wild one.
_QUIET = 3.0  # A size this many times below the earlier ones' root mean square is quiet.
_SHORTEST, _LONGER = 8, 4  # The least length of a lull, and its least ratio to all before.


def weigh(largest: jax.Array, size: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weight of round t, given its size in the loss's units, and the next `largest`."""
    limit = jnp.where(largest > 0, _GROWTH * largest, size)
    weight = jnp.where(size > limit, divide(limit, size) ** 2, 1)
    return weight, jnp.maximum(largest * (t / (t + _FORGETTING)), jnp.minimum(size, limit))


class Lull(NamedTuple):
    """The latest stretch of sizes that are all quiet. Sizes of 0 are not counted.

    Attributes:
        earlier: The number of sizes before it.
        length: Its own number.
        total: The norm of all sizes.
        own: The norm of its own.
    """

    earlier: jax.Array
    length: jax.Array
    total: jax.Array
    own: jax.Array


def _is_wild(others: jax.Array, size: jax.Array) -> jax.Array:
    """Whether a size far outweighs others of this norm."""
    return (others > 0) & (size > _GROWTH**0.5 * others)


def most_weight(lull: Lull, sizes: jax.Array) -> jax.Array:
    """The weight at which each wild size counts as a usual one, or 1 if none is wild."""
    shares = divide(divide(lull.total, sizes) ** 2, lull.earlier + lull.length)
    return jnp.min(jnp.where(_is_wild(lull.total, sizes), shares, 1), initial=1)


def in_hindsight(lull: Lull, size: jax.Array) -> tuple[Lull, jax.Array]:
    """Finds sizes that came too early for `weigh`, and gives the share of the norm to keep.

    They were wild if they outweigh a much longer lull. A gradual fall never counts, since
    the lull then begins with a size near theirs. So that no lesser wild size hides in
    a lull, it ends at one far above its own, and a short one begins anew at one far below.
    """
    is_lower = (size > 0) & (_GROWTH * size * jnp.sqrt(lull.length) < lull.own)
    ended = Lull(lull.earlier + lull.length, 0 * lull.length, lull.total, 0 * lull.own)
    lull = backend.select(is_lower & (lull.length < _SHORTEST), ended, lull)
    is_loud = (size > 0) & (_QUIET * size * jnp.sqrt(lull.earlier) >= lull.total)
    is_loud |= _is_wild(lull.own, size)
    length, total = lull.length + (size > 0), hypot(lull.total, size)
    earlier = lull.earlier + jnp.where(is_loud, length, 0)
    length, own = (jnp.where(is_loud, 0, x) for x in (length, hypot(lull.own, size)))
    is_long = length >= jnp.maximum(_SHORTEST, _LONGER * earlier)
    was_wild = is_long & _is_wild(own, total)
    kept = jnp.where(was_wild, divide(own, total), 1)
    return Lull(earlier, length, jnp.where(was_wild, own, total), own), kept
