"""How `tuned` follows parameters that something else has moved."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import in_order, traced_once
from pfmd_optax._core.numerics import Tree, product
from pfmd_optax._heuristics import gaps
from pfmd_optax._heuristics.tuned.rule import Tuned, TunedState, with_offset

# A gap may change the move since the last review by a factor in this range. The rest of it
# is taken for an edit, which says nothing about the rates.
_SHORTEST, _LONGEST = 0.001, 16.0
_MOST_DECAY = 0.02  # A longer gap, as a share of the parameter, is an edit.


def _carried(least: jax.Array, *leaves: jax.Array) -> jax.Array:
    """The anchor, shifted by the part of the gap that is not a shorter or longer move."""
    start, offset, param, anchor = leaves
    gap, planned = gaps.gap(start, offset, param), offset - anchor
    way, length = jnp.sign(planned), abs(planned)
    along = jnp.clip(product(way, gap), (least - 1) * length, (_LONGEST - 1) * length)
    return anchor + (gap - way * along)


def _after_decay(*leaves: jax.Array) -> jax.Array:
    """The start, shifted by a gap that outweighs our steps and looks like weight decay.

    In the offset it would count as our own move uphill, and the rates would never rise.
    """
    start, offset, param, anchor = leaves
    gap, planned = gaps.gap(start, offset, param), offset - anchor
    is_decay = (product(gap, jnp.sign(param)) < 0) & (abs(gap) < _MOST_DECAY * abs(param))
    outweighs = -product(gap, jnp.sign(planned)) > 1.5 * abs(planned)
    return start + jnp.where(is_decay & outweighs, gap, 0)


class Following(Tuned):
    def follow(self, state: TunedState, start: Tree, params: Tree) -> tuple[Any, Tree]:
        def shift(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params, state.anchor
            return state, jax.tree.map(traced_once(_after_decay), *leaves)

        def carry(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params, state.anchor
            # Steps that are delayed look short. After an overshoot they count in full.
            least = jnp.where(state.rates.debt < 0, 1, _SHORTEST)
            carried = functools.partial(traced_once(_carried), least)
            return state._replace(anchor=jax.tree.map(carried, *leaves)), start

        def move(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params
            offset = jax.tree.map(traced_once(gaps.followed), *leaves)
            return with_offset(state, offset), start

        return in_order(
            (state, start), *(lambda x, f=f: f(*x) for f in (shift, carry, move))
        )
