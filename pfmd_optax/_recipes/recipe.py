"""What the recipes share. None of this is in the paper.

A recipe has no regret bound to keep. So it clips outliers, steps back from parameters whose
gradients are not finite, and follows changes that others make to the parameters.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core.backend import if_needed, in_order, when
from pfmd_optax._core.blocks import Parts, Terms, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree
from pfmd_optax._recipes import amplifier
from pfmd_optax._recipes.gaps import gap, gaps, has_gap

Correction = Callable[[Any, Tree], Any]  # From a state and the start to a state.

GROWTH = 2.0  # The most that one gradient can multiply the hint by.
_PATIENCE = 3  # Fewer skips in a row are taken for bad data.
_LONG_UPDATE = 16.0  # Few entries of an update are this many times the mean offset.


class Recipe(Learner):
    """A heuristic learner. Its state is a NamedTuple with these fields among others:

    - `hint`, the largest norm of a clipped gradient. The first non-zero one is trusted.
    - `skips`, the number of steps in a row that were skipped.
    - `amplifier`, an `Amplifier`. It is None in a pickle of 0.2.0 before `upgrade`.
    """

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        norm = self.blocks.norm(gradient)
        limit = jnp.where(state.hint > 0, GROWTH * state.hint, norm)
        hint = jnp.maximum(state.hint, jnp.minimum(norm, limit))
        state = self.advance(state, self.blocks.clip(gradient, limit), hint, context)
        return state._replace(hint=hint), Report(norm > limit)

    def skip(
        self, state: Any, skipped: jax.Array, context: Context
    ) -> tuple[Any, ArrayLike]:
        state = state._replace(skips=jnp.where(skipped, state.skips + 1, 0))
        attempt = (state.skips - _PATIENCE + 1).astype(state.hint.dtype)
        lost = attempt > 0
        return when(lost, lambda old: self.retreat(old, attempt, context), state), lost

    def follow(
        self, state: Any, start: Tree, params: Tree
    ) -> tuple[Any, Tree, jax.Array | None]:
        def has_any_gap() -> jax.Array:
            # An entry that lands near zero keeps the rounding of the update that led there.
            slack = _LONG_UPDATE * amplifier.mean_distance(state.amplifier, start)

            def edits(
                start: jax.Array, planned: jax.Array, param: jax.Array
            ) -> list[jax.Array]:
                return [has_gap(start, planned, param, slack).astype(state.hint.dtype)]

            planned = self.blocks.value(self.iterate(state))
            return self.blocks.sums(edits, start, planned, params)[0] > 0

        def shift(state: Any, start: Tree) -> tuple[Any, Tree]:
            offset = self.blocks.value(self.iterate(state))
            return state, optax.tree.add(start, gaps(start, offset, params))

        def absorb(old: tuple[Any, Tree]) -> tuple[Any, Tree]:
            own = (lambda x, f=f: (f(*x), x[1]) for f in self.corrections(old[0], params))
            return in_order(old, *own, lambda x: shift(*x))

        state, start = if_needed(
            lambda: has_any_gap() | amplifier.is_waiting(state.amplifier),
            absorb,
            (state, start),
            params,
        )
        return state, start, amplifier.factor(state.amplifier)

    def calibrate(
        self,
        state: Any,
        start: Tree,
        params: Tree,
        more: Terms = lambda *_: [],
        *trees: Tree,
        local: Sequence[Parts] = (),
    ) -> tuple[Any, list[jax.Array]]:
        """Updates the amplifier. Also returns the sums of `more(planned, gap, *trees)`.

        Other `local` sums are completed in the same collective, and follow those.
        """

        def terms(planned: jax.Array, start: jax.Array, param: jax.Array, *own: Any) -> Any:
            found = gap(start, planned, param)
            lengths = amplifier.terms(state.amplifier, planned, found, start, param)
            return *lengths, *more(planned, found, *own)

        offset = self.blocks.value(self.iterate(state))
        parts = self.blocks.local_sums(terms, offset, start, params, *trees)
        ((planned, real, room, *sums),) = self.blocks.over_devices([*parts, *local])
        updated = amplifier.update(state.amplifier, planned, real, room)
        return state._replace(amplifier=updated), sums

    @abc.abstractmethod
    def advance(
        self, state: Any, gradient: Vector, hint: jax.Array, context: Context
    ) -> Any:
        """The recipe's rule, given the clipped gradient and the hint that includes it."""

    @abc.abstractmethod
    def retreat(self, state: Any, attempt: jax.Array, context: Context) -> Any:
        """Steps back after non-finite gradients. Attempt 1 also lowers the step size.

        The NaN may be in the data, so a long series of attempts must not undo the run.
        """

    @abc.abstractmethod
    def corrections(self, state: Any, params: Tree) -> list[Correction]:
        """The changes that move the iterate toward `params`. The start absorbs the rest.

        One of them calls `calibrate`. If there is no gap, only the amplifier may change.
        """


def undone(attempt: jax.Array) -> jax.Array:
    """The share of the last step that an attempt takes back. They add up to 1."""
    return 3 * 0.25**attempt
