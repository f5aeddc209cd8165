"""What the recipes share. None of this is in the paper.

A recipe has no bound to keep, so it can take the parameters as it finds them, distrust an
outlier, and back out of a place where no gradient is finite.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import when
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import Conditional, Context, Report
from pfmd_optax._core.numerics import Tree

_GROWTH = 2.0  # An outlier doubles the hint and no more. A lasting rise is soon followed.
_PATIENCE = 3  # Fewer skips in a row are taken for bad data.


class Round(NamedTuple):
    """One step of a recipe.

    Attributes:
        taken: Whether the gradient is finite. If not, the state must stay as it is.
        gradient: The gradient, clipped.
        hint: The hint with this gradient counted.
        context: What else the step knows.
    """

    taken: ArrayLike
    gradient: Vector
    hint: jax.Array
    context: Context


class Recipe(Conditional):
    """A heuristic learner. Its state is a NamedTuple with these fields among others:

    - `hint`, the largest norm of a clipped gradient. The first non-zero one is trusted.
    - `skips`, the number of steps in a row that were skipped.
    """

    def step_if(
        self, taken: ArrayLike, state: Any, gradient: Vector, context: Context
    ) -> tuple[Any, Report]:
        norm = self.blocks.norm(gradient)
        limit = jnp.where(state.hint > 0, _GROWTH * state.hint, norm)
        hint = jnp.maximum(state.hint, jnp.minimum(norm, limit))
        state = self.advance(
            state, Round(taken, self.blocks.clip(gradient, limit), hint, context)
        )
        state = state._replace(skips=jnp.where(taken, 0, state.skips + 1))
        attempt = (state.skips - _PATIENCE + 1).astype(hint.dtype)
        lost = taken is not True and attempt > 0
        state = when(lost, lambda old: self.retreat(old, attempt, context), state)
        return state, Report(clipped=taken & (norm > limit), retreated=lost)

    @abc.abstractmethod
    def advance(self, state: Any, round_: Round) -> Any:
        """The recipe's rule. It also stores the hint."""

    @abc.abstractmethod
    def retreat(self, state: Any, attempt: jax.Array, context: Context) -> Any:
        """Goes back a little, at attempts 1, 2, ... The first also shortens later steps.

        The gaps may be in the data, so a long series of attempts must not undo the run.
        """


def undone(attempt: jax.Array) -> jax.Array:
    """The share of the last step that an attempt takes back. They add up to 1."""
    return 3 * 0.25**attempt


def real_offset(start: Tree, offset: Tree, params: Tree) -> Tree:
    """Where the parameters are, as an offset from the start.

    A gap within their rounding is ours, and the next update repays it. A larger one is the
    user's edit.
    """
    return jax.tree.map(found_at, start, offset, params)


@jax.jit
def found_at(
    start: jax.Array, offset: jax.Array, param: jax.Array, stride: ArrayLike = 0.0
) -> jax.Array:
    """`real_offset` for one leaf. An update of length `stride` was rounded too."""
    narrow, wide = jnp.finfo(param.dtype), jnp.finfo(start.dtype)
    rounding = float(narrow.eps) * (
        jnp.abs(param).astype(wide.dtype) + stride + float(narrow.tiny)
    )
    rounding += 2 * float(wide.eps) * (jnp.abs(start) + jnp.abs(offset))
    return jnp.where(jnp.abs(param - (start + offset)) > rounding, param - start, offset)
