"""Keeps a learner's iterate near parameters that something else also moves.

A *gap* is the distance, beyond rounding, between a parameter and the iterate. It comes from
a later transformation in the chain, or from the user's own edit. The rule is the same for
every learner, works entry by entry, and needs no state:

- An update is the iterate's own move, plus a small share of the gap. Closing all of the gap
  at once would be unstable under a later factor above 2, or a delay.
- An entry is *held* if its iterate is over twice as far from the start as its parameter.
  It gets no gradient that would take it farther, and its parameter is drawn out faster.

With no gap it changes nothing.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import backend
from pfmd_optax._core.learner import Learner
from pfmd_optax._core.numerics import Tree, either, is_small, product

PULL = 0.02  # Of the gap. It is stable while a later factor times the delay is below 100.
_HELD_PULL = 0.1  # Of the iterate. It sets the pace under a small later factor.
_ROUNDINGS = 2**10  # An entry that falls keeps the rounding error of where it was.


def _rounding(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    narrow, wide = jnp.finfo(param.dtype), jnp.finfo(start.dtype)
    spacing = float(narrow.eps) * (abs(param).astype(wide.dtype) + float(narrow.tiny))
    return spacing + _ROUNDINGS * float(wide.eps) * (abs(start) + abs(offset))


@jax.custom_jvp
def gap(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    """param − (start + offset), shortened by rounding, which an update corrects in full."""
    found = (param - start) - offset
    excess = abs(found) - _rounding(start, offset, param)
    return jnp.where(excess > 0, jnp.sign(found) * excess, 0)


# Any finite difference is larger than rounding, so the derivative ignores that case.
gap.defjvp(lambda x, dx: (gap(*x), dx[2] - dx[0] - dx[1]))


@jax.jit
def _seen(
    has_fallen: jax.Array, start: jax.Array, offset: jax.Array, param: jax.Array
) -> jax.Array:
    """The parameter, or after a fall the value that it was meant to have."""
    return either(has_fallen & (offset != 0), (start + offset).astype(param.dtype), param)


def _is_held(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    # With this much room, the first updates survive rounding after a small later factor.
    least = _ROUNDINGS * float(jnp.finfo(start.dtype).eps)
    room = 4 * _rounding(start, offset, param) + least
    return abs(offset) > 2 * abs(param - start) + room


@jax.jit
def _allowed(gradient: jax.Array, *place: jax.Array) -> jax.Array:
    """The gradient, or 0 where it is blocked. It stays NaN if it is not finite."""
    is_blocked = _is_held(*place) & (product(gradient, jnp.sign(place[1])) < 0)
    return gradient * jnp.where(is_blocked, 0, 1).astype(gradient.dtype)


@jax.jit
def _left_open(is_loose: bool, gradient: jax.Array, *place: jax.Array) -> jax.Array:
    start, offset, param = place
    found = gap(*place)
    whole = jnp.where(found == 0, found, (param - start) - offset)
    is_idle = (gradient == 0) & (offset == 0)
    free = jnp.where(is_idle | is_loose, whole, (1 - PULL) * found)
    return jnp.where(_is_held(*place), found + _HELD_PULL * offset, free)


class Tether(NamedTuple):
    """Where a step begins.

    Attributes:
        learner: The learner.
        state: Its state.
        start: The initial parameters.
        params: The parameters, at which the gradient was taken.
        is_loose: Whether to leave the gaps open, except those of held entries.
        has_fallen: Whether any gap is the rounding of the last update.
    """

    learner: Learner
    state: Any
    start: Tree
    params: Tree
    is_loose: bool
    has_fallen: jax.Array

    def split(self, gradient: Tree) -> tuple[Tree, Tree]:
        """The gradient that the learner gets, and the gap that the update leaves open.

        For large parameters, a CPU first looks for any gap.
        """
        none = gradient, optax.tree.zeros_like(self.start)
        if is_small(self.start):
            return self._split(none)
        return backend.if_needed(self._has_gap, self._split, none, self.params)

    def _place(self) -> tuple[Tree, Tree, Tree]:
        """Each caller forms the iterate anew. A CPU would store one that two read."""
        offset = self.learner.offset(self.state)
        seen = functools.partial(_seen, self.has_fallen)
        return self.start, offset, jax.tree.map(seen, self.start, offset, self.params)

    def _has_gap(self) -> jax.Array:
        return self.learner.blocks.sums(lambda *x: [abs(gap(*x))], *self._place())[0] > 0

    def _split(self, none: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        leaves = none[0], *self._place()
        left_open = functools.partial(_left_open, self.is_loose)
        return jax.tree.map(_allowed, *leaves), jax.tree.map(left_open, *leaves)
