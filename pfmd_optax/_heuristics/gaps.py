"""Gaps: how far the parameters are from where the last update should have put them.

They come from a later transformation in the chain, or from the user's own edits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core.backend import if_needed, in_order, traced_once
from pfmd_optax._core.learner import Learner
from pfmd_optax._core.numerics import Tree

Correction = Callable[[Any, Tree], Any]  # From a state and the start to a state.

# A step of this share of a parameter survives rounding after a later factor of 1/256. So
# until a parameter has moved, its updates may add up to this.
_VISIBLE = 2.0**-14


def has_gap(
    start: jax.Array, offset: jax.Array, param: jax.Array, slack: ArrayLike = 0.0
) -> jax.Array:
    """Whether a parameter is farther from the iterate than rounding can explain."""
    narrow, wide = jnp.finfo(param.dtype), jnp.finfo(start.dtype)
    rounding = float(narrow.eps) * (jnp.abs(param).astype(wide.dtype) + float(narrow.tiny))
    rounding += 2 * float(wide.eps) * (jnp.abs(start) + jnp.abs(offset) + slack)
    rounding += jnp.where(param == start, _VISIBLE * jnp.abs(start), 0)
    return jnp.abs(param - (start + offset)) > rounding


@jax.custom_jvp
def gap(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    """param − (start + offset), or 0 for rounding, which the next update corrects."""
    return jnp.where(has_gap(start, offset, param), (param - start) - offset, 0)


# Any finite difference is larger than rounding, so the derivative ignores that case.
gap.defjvp(lambda x, dx: (gap(*x), dx[2] - dx[0] - dx[1]))


def followed(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    """The offset that the parameter really has."""
    return offset + gap(start, offset, param)


def gaps(start: Tree, offset: Tree, params: Tree) -> Tree:
    return jax.tree.map(traced_once(gap), start, offset, params)


def close(
    learner: Learner,
    corrections: Callable[[Any], Sequence[Correction]],
    state: Any,
    start: Tree,
    params: Tree,
    slack: ArrayLike,
    forced: jax.Array | bool = False,
) -> tuple[Any, Tree]:
    """Applies the `corrections(state)`, and shifts the start by what they leave of the gap.

    A CPU does so only if there is a gap, or if it is `forced`. An entry that lands near
    zero keeps the rounding of the update that led there, and `slack` bounds such an update.
    """
    blocks = learner.blocks

    def has_any_gap() -> jax.Array:
        def edits(start: jax.Array, offset: jax.Array, param: jax.Array) -> list[jax.Array]:
            return [has_gap(start, offset, param, slack).astype(state.hint.dtype)]

        planned = learner.offset(state)
        return (blocks.sums(edits, start, planned, params)[0] > 0) | forced

    def shift(state: Any, start: Tree) -> tuple[Any, Tree]:
        offset = learner.offset(state)
        return state, optax.tree.add(start, gaps(start, offset, params))

    def absorb(old: tuple[Any, Tree]) -> tuple[Any, Tree]:
        own = (lambda x, f=f: (f(*x), x[1]) for f in corrections(old[0]))
        return in_order(old, *own, lambda x: shift(*x))

    return if_needed(has_any_gap, absorb, (state, start), params)
