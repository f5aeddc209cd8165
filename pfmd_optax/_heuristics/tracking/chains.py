"""How `tracking` follows parameters that something else has moved."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import traced_once
from pfmd_optax._core.numerics import Tree, divide, product, root, saturate, square
from pfmd_optax._heuristics import gaps
from pfmd_optax._heuristics.gaps import Correction
from pfmd_optax._heuristics.tracking.rule import LARGEST, Tracking, TrackingState, step_size

# A gap below this share of a parameter may be weight decay. Steps must grow to resist a
# decay, and must not grow against a constraint.
_BLOCKED = 0.01
_LONG_UPDATE = 64.0  # Few entries of an update are this many times the shared step size.


def _corrected(
    size: jax.Array, trace: jax.Array, planned: jax.Array, gap: jax.Array, param: jax.Array
) -> jax.Array:
    """The trace with the real step in place of a planned one that was blocked."""
    step = size * planned
    blocked = (abs(step - gap) < abs(step) / 2) | (abs(gap) > _BLOCKED * abs(param))
    return trace - saturate(jnp.where(blocked, gap, 0) / size, 2 * LARGEST)


def _real_offset(start: jax.Array, planned: jax.Array, param: jax.Array) -> jax.Array:
    """The parameter's offset, or 0 where it has the opposite sign to the planned one."""
    real = gaps.followed(start, planned, param)
    return jnp.where(product(real, jnp.sign(planned)) < 0, 0, real)


class Following(Tracking):
    def follow(self, state: TrackingState, start: Tree, params: Tree) -> tuple[Any, Tree]:
        corrections = functools.partial(self._corrections, params)
        slack = _LONG_UPDATE * step_size(state, 0.0)
        return gaps.close(self, corrections, state, start, params, slack)

    def _corrections(self, params: Tree, state: TrackingState) -> list[Correction]:
        """Keeps the step sizes from growing on steps that were blocked, cut or delayed."""

        def correct(old: TrackingState, start: Tree) -> TrackingState:
            leaves = old.trace, old.normalized, gaps.gaps(start, old.offset, params), params
            sizes = jax.tree.map(functools.partial(step_size, old), old.own)
            return old._replace(trace=jax.tree.map(traced_once(_corrected), sizes, *leaves))

        def terms(own: jax.Array, planned: jax.Array, *place: jax.Array) -> Any:
            (start, _, param), gap = place, gaps.gap(*place)
            real = planned - gap / step_size(state, own)
            moved = abs(real) > abs(planned) / 100
            return (
                product(real, planned),
                jnp.where(moved, square(planned), 0),
                jnp.where(param == start, 0, abs(param - start)),
                abs(gap),
            )

        def weigh(old: TrackingState, start: Tree) -> TrackingState:
            leaves = old.own, old.normalized, start, old.offset, params
            along, whole, distance, blocked = self.blocks.sums(terms, *leaves)
            # The share of the last step that was applied, apart from frozen coordinates.
            share = jnp.where(whole > 0, divide(along, whole), 1)
            # While all updates have been held back, the trace is only rounding.
            share = jnp.where((distance == 0) & (blocked > 0), 0, share)
            trust = root(jnp.clip(2 * share, 0, 1))
            return old._replace(trust=trust * old.trust)

        def move(old: TrackingState, start: Tree) -> TrackingState:
            real = traced_once(_real_offset)
            return old._replace(offset=jax.tree.map(real, start, old.offset, params))

        return [correct, weigh, move]
