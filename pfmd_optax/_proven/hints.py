"""The hints of the learners with a proof, which share one `clip_to_hints`."""

from typing import Any

import jax
import jax.numpy as jnp

from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.hints import read_hint
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import divide
from pfmd_optax._reductions.clipping import ClippingState, ClipToHints


def next_hint(blocks: Blocks, gradient: Vector, context: Context) -> Scalars:
    """The largest of this round's hint, the gradient's norm, and the user's `hint`."""
    hint = jax.tree.map(jnp.maximum, context.bound, blocks.norm(gradient))
    if context.extra.get("hint") is None:
        return hint
    return jax.tree.map(jnp.maximum, hint, read_hint(blocks, context))


def rescaling(blocks: Blocks, gradient: Vector, context: Context) -> Scalars:
    """This round's hint over the next: the factor for a state kept in units of the hint."""
    return jax.tree.map(divide, context.bound, next_hint(blocks, gradient, context))


class KeepHints(ClipToHints):
    """Gives its learner the raw gradient, and the hint as `context.bound`.

    The learner clips where it uses the gradient, so no clipped copy is written to memory.
    """

    @property
    def reads(self) -> set[str]:
        return {"hint"}

    def next_hint(self, hint: Scalars, gradient: Vector, context: Context) -> Scalars:
        return next_hint(self.blocks, gradient, context._replace(bound=hint))

    def inner_step(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[Any, Report]:
        return self.inner.step(state.inner, gradient, context._replace(bound=state.hint))
