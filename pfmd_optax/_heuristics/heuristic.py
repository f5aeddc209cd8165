"""What the heuristics share. None of this is in the paper.

A heuristic has no regret bound to keep. So it clips outliers, steps back from parameters
whose gradients are not finite, and follows changes that others make to the parameters.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import when
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._proven.hints import confirmed

GROWTH = 2.0  # The most that one gradient can multiply the largest norm by.
_PATIENCE = 3  # Fewer skips in a row are taken for bad data.


class Heuristic(Learner):
    """A learner whose state is a NamedTuple with these fields among others:

    - `hint`, the largest norm of a clipped gradient, negated until there are two.
    - `skips`, the number of steps in a row that were skipped.
    """

    @property
    def follows(self) -> bool:
        return True

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        norm = self.blocks.norm(gradient)
        is_first = (state.hint == 0) | (state.hint < 0) & (norm == 0)
        # The state is in units of the hint, so a lower one shrinks the first gradient.
        state = state._replace(hint=confirmed(state.hint, norm))
        limit = jnp.where(state.hint > 0, GROWTH * state.hint, norm)
        hint = jnp.maximum(state.hint, jnp.minimum(norm, limit))
        state = self.advance(state, self.blocks.clip(gradient, limit), hint, context)
        return state._replace(hint=jnp.where(is_first, -hint, hint)), Report(norm > limit)

    def skip(
        self, state: Any, skipped: jax.Array, context: Context
    ) -> tuple[Any, ArrayLike]:
        state = state._replace(skips=jnp.where(skipped, state.skips + 1, 0))
        attempt = (state.skips - _PATIENCE + 1).astype(state.hint.dtype)
        lost = attempt > 0
        return when(lost, lambda old: self.retreat(old, attempt, context), state), lost

    @abc.abstractmethod
    def advance(
        self, state: Any, gradient: Vector, hint: jax.Array, context: Context
    ) -> Any:
        """The heuristic's rule, given the clipped gradient and the new largest norm."""

    @abc.abstractmethod
    def retreat(self, state: Any, attempt: jax.Array, context: Context) -> Any:
        """Steps back after non-finite gradients. Attempt 1 also lowers the step size.

        The NaN may be in the data, so a long series of attempts must not undo the run.
        """


def undone(attempt: jax.Array) -> jax.Array:
    """The share of the last step that an attempt takes back. They add up to 1."""
    return 3 * 0.25**attempt
