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
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import backend
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.learner import Indirect
from pfmd_optax._core.numerics import Tree, product

_PULL = 0.02  # Of the gap. It is stable while a later factor times the delay is below 100.
_HELD_PULL = 0.1  # Of the iterate. It sets the pace under a small later factor.
_ROUNDINGS = 2**10  # An entry that falls keeps the rounding error of where it was.


def _rounding(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    narrow, wide = jnp.finfo(param.dtype), jnp.finfo(start.dtype)
    spacing = float(narrow.eps) * (abs(param).astype(wide.dtype) + float(narrow.tiny))
    return spacing + _ROUNDINGS * float(wide.eps) * (abs(start) + abs(offset))


@jax.custom_jvp
def _gap(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    """param − (start + offset), shortened by rounding, which an update corrects in full."""
    found = (param - start) - offset
    excess = abs(found) - _rounding(start, offset, param)
    return jnp.where(excess > 0, jnp.sign(found) * excess, 0)


# Any finite difference is larger than rounding, so the derivative ignores that case.
_gap.defjvp(lambda x, dx: (_gap(*x), dx[2] - dx[0] - dx[1]))


@jax.jit
def _seen(
    has_fallen: jax.Array, start: jax.Array, offset: jax.Array, param: jax.Array
) -> jax.Array:
    """The parameter, or after a fall the value that it was meant to have."""
    return _either(has_fallen & (offset != 0), (start + offset).astype(param.dtype), param)


def _either(condition: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """`where` for arrays that may be sharded in different ways."""
    return jnp.where(condition, x + jnp.zeros_like(y), y + jnp.zeros_like(x))


def _is_held(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    # With this much room, the first updates survive rounding after a small later factor.
    least = _ROUNDINGS * float(jnp.finfo(start.dtype).eps)
    room = 4 * _rounding(start, offset, param) + least
    return abs(offset) > 2 * abs(param - start) + room


def _is_blocked(
    gradient: jax.Array, start: jax.Array, offset: jax.Array, param: jax.Array
) -> jax.Array:
    return _is_held(start, offset, param) & (product(gradient, jnp.sign(offset)) < 0)


@jax.jit
def _allowed(gradient: jax.Array, *place: jax.Array) -> jax.Array:
    """The gradient, or 0 where it is blocked. It stays NaN if it is not finite."""
    return gradient * jnp.where(_is_blocked(gradient, *place), 0, 1).astype(gradient.dtype)


@jax.jit
def _left_open(is_loose: bool, gradient: jax.Array, *place: jax.Array) -> jax.Array:
    start, offset, param = place
    gap = _gap(*place)
    whole = jnp.where(gap == 0, gap, (param - start) - offset)
    is_idle = (gradient == 0) & (offset == 0)
    free = jnp.where(is_idle | is_loose, whole, (1 - _PULL) * gap)
    return jnp.where(_is_held(*place), gap + _HELD_PULL * offset, free)


class Tether(NamedTuple):
    """Where a step begins.

    Attributes:
        start: The initial parameters.
        offset: Gives the iterate. A CPU would store one that two branches read.
        params: The parameters, at which the gradient was taken.
        is_loose: Whether to leave the gaps open, except those of held entries.
        has_fallen: Whether any gap is the rounding of the last update.
    """

    start: Tree
    offset: Callable[[], Tree]
    params: Tree
    is_loose: bool
    has_fallen: jax.Array

    def _place(self) -> tuple[Tree, Tree, Tree]:
        offset = self.offset()
        seen = functools.partial(_seen, self.has_fallen)
        return self.start, offset, jax.tree.map(seen, self.start, offset, self.params)

    def split(self, gradient: Tree) -> tuple[Tree, Tree]:
        """The gradient that the learner gets, and the gap that the update leaves open."""
        place = self._place()
        allowed = jax.tree.map(_allowed, gradient, *place)
        left_open = functools.partial(_left_open, self.is_loose)
        return allowed, jax.tree.map(left_open, gradient, *place)

    def split_if_needed(self, gradient: Tree, blocks: Blocks) -> tuple[Tree, Tree]:
        """Like `split`, for large parameters. A CPU first looks for any gap."""

        def has_gap() -> jax.Array:
            return blocks.sums(lambda *x: [abs(_gap(*x))], *self._place())[0] > 0

        none = gradient, optax.tree.zeros_like(self.start)
        return backend.if_needed(has_gap, lambda x: self.split(x[0]), none, self.params)

    def loss(self, gradient: Tree, value_fn: Callable[..., Any]) -> Callable[..., Any]:
        """The loss whose gradient at the iterate is the one that the learner gets."""
        blocked = jax.tree.map(_is_blocked, gradient, *self._place())
        gaps = jax.tree.map(_gap, *self._place())

        @functools.wraps(value_fn)
        def shifted(point: Tree, **extra: Any) -> Any:
            moved = optax.tree.add(point, gaps)
            return value_fn(jax.tree.map(_either, blocked, self.params, moved), **extra)

        return type(value_fn)(shifted) if isinstance(value_fn, Indirect) else shifted
