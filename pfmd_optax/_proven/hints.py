"""The hints of the learners with a proof, which no single gradient can raise far.

A hint is stored negated while it rests on the first gradient alone.
"""

import jax
import jax.numpy as jnp

from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.hints import read_hint
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import divide
from pfmd_optax._paper.scale_free import ClippingState, ClipToHints

GROWTH = 4.0  # The most that a hint rises in a round.
FIRST = 16.0  # The first hint is at most this many times the second gradient.


def confirmed(stored: jax.Array, norm: jax.Array) -> jax.Array:
    """The hint that a gradient of this norm is clipped to."""
    is_second = (stored < 0) & (norm > 0)
    return jnp.where(is_second, jnp.minimum(-stored, FIRST * norm), abs(stored))


def raised(hint: jax.Array, norm: jax.Array) -> jax.Array:
    """The next hint."""
    return jnp.where(hint > 0, jnp.clip(norm, hint, GROWTH * hint), norm)


def this_hint(blocks: Blocks, gradient: Vector, context: Context) -> Scalars:
    return jax.tree.map(confirmed, context.bound, blocks.norm(gradient))


def next_hint(blocks: Blocks, gradient: Vector, context: Context) -> Scalars:
    """The hint after this round, which is at least the user's `hint`."""
    hint = jax.tree.map(raised, this_hint(blocks, gradient, context), blocks.norm(gradient))
    if context.extra.get("hint") is None:
        return hint
    return jax.tree.map(jnp.maximum, hint, read_hint(blocks, context))


def in_units(blocks: Blocks, gradient: Vector, context: Context) -> Vector:
    """The gradient clipped to this round's hint, and divided by it."""
    return blocks.in_units(gradient, this_hint(blocks, gradient, context))


def rescaling(blocks: Blocks, gradient: Vector, context: Context) -> Scalars:
    """This round's hint over the next: the factor for a state kept in units of the hint."""
    hints = (x(blocks, gradient, context) for x in (this_hint, next_hint))
    return jax.tree.map(divide, *hints)


class KeepHints(ClipToHints):
    """Gives its learner the raw gradient, and the stored hint as `context.bound`.

    The learner clips where it uses the gradient, so no clipped copy is written to memory.
    """

    @property
    def reads(self) -> set[str]:
        return {"hint"}

    def next_hint(self, hint: Scalars, gradient: Vector, context: Context) -> Scalars:
        def stored(old: jax.Array, norm: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where((old == 0) | (old < 0) & (norm == 0), -new, new)

        new = next_hint(self.blocks, gradient, context._replace(bound=hint))
        if context.extra.get("hint") is not None:  # The user's hint needs no confirming.
            return new
        return jax.tree.map(stored, hint, self.blocks.norm(gradient), new)

    def learn(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        return self.inner_step(gradient, context._replace(bound=state.hint), state)
