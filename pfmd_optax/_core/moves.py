"""The update that takes a parameter to a learner's iterate, in the parameter's dtype."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.backend import by_platform, rounded, traced_once
from pfmd_optax._core.learner import Learner
from pfmd_optax._core.numerics import Tree, max_radius, reach, saturate


def _within(x: jax.Array, like: jax.Array, share: float = 1.0) -> jax.Array:
    """Clips to a share of the range of `like`, if an iterate could overflow that dtype."""
    return saturate(x, 4 * share * reach(like)) if reach(like) < max_radius(x.dtype) else x


def _target(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    return _within(start + _within(offset, param, 1 / 4), param)


def _to_iterate(
    offset: jax.Array, start: jax.Array, left_open: ArrayLike, param: jax.Array
) -> jax.Array:
    """start + offset + left_open − param, or 0 for a parameter that is infinite."""
    move = _target(start, offset, param) - param + left_open
    return jnp.where(jnp.isfinite(param), move, 0)


def _increment(
    offset: jax.Array, start: jax.Array, old_offset: jax.Array, gradient: jax.Array
) -> jax.Array:
    """offset − old_offset, for an `update` that is not given `params`.

    We cannot correct their rounding later, so a narrow dtype's update is rounded now.
    """
    if jnp.finfo(gradient.dtype).bits >= min(jnp.finfo(start.dtype).bits, 32):
        return offset - old_offset
    param = rounded(_target(start, old_offset, gradient), gradient.dtype)
    move = _to_iterate(offset, start, 0, param.astype(gradient.dtype))
    return jnp.where(move == 0, 0, rounded(param + move, gradient.dtype) - param)


def as_update(move: jax.Array, moving: ArrayLike, gradient: jax.Array) -> jax.Array:
    """The move in the gradient's dtype. It is 0 unless `moving`."""
    return jnp.where(moving, _within(move, gradient), 0).astype(gradient.dtype)


def _update(
    move: Callable[..., jax.Array], moving: jax.Array, like: jax.Array, *leaves: jax.Array
) -> jax.Array:
    return as_update(move(*leaves), moving, like)


class Move(NamedTuple):
    """A round's update. Each use computes it from the new state, so it is never stored.

    Attributes:
        learner: The learner.
        old: Its state before the step.
        like: The gradients, whose dtypes the updates have.
        params: The parameters, or None.
        start: The initial parameters.
        left_open: The gap that the update does not close.
        moving: Whether there is an update at all.
    """

    learner: Learner
    old: Any
    like: Tree
    params: Tree
    start: Tree
    left_open: Tree
    moving: jax.Array

    def inputs(self) -> tuple[Tree, Tree, Tree]:
        """What the move of a leaf takes after its new offset."""
        if self.params is not None:
            return self.start, self.left_open, self.params
        return self.start, self.learner.offset(self.old), self.like

    def _of_leaf(self, moving: jax.Array) -> Callable[..., jax.Array]:
        move = _increment if self.params is None else _to_iterate
        return functools.partial(traced_once(functools.partial(_update, move)), moving)

    def updates(self, state: Any, after: jax.Array) -> Tree:
        """The updates that lead to this state's iterate. They wait for `after`."""
        update = self._of_leaf(backend.after(after, self.moving))
        return jax.tree.map(update, self.like, self.learner.offset(state), *self.inputs())

    def for_a_sum(self) -> Callable[..., jax.Array]:
        """`(offset, like, *inputs) -> update`, made to depend on the new parameter.

        A TPU then sums it as it writes.
        """
        update = self._of_leaf(self.moving)

        def applied(offset: jax.Array, like: jax.Array, *leaves: jax.Array) -> jax.Array:
            found = update(like, offset, *leaves)
            if self.params is None:
                return found
            return by_platform(
                lambda: found, lambda: jnp.where(jnp.isnan(leaves[-1] + found), 0, found)
            )

        return traced_once(applied)
