"""Coin betting with FreeGrad's fraction of the actual wealth."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.backend import in_order
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Sum, Tree, divide, max_radius
from pfmd_optax._proven.hints import in_units, next_hint, rescaling, this_hint

HEADROOM = 4.0  # V starts at this many h², as in the paper.


class BettingState(NamedTuple):
    """The state of the learner in `proven`, in units of the hint h.

    Attributes:
        dual: S = −Σg.
        squares: Σ‖g‖².
        wealth: W = εh − Σ⟨g, w⟩.
    """

    dual: Vector
    squares: Sum
    wealth: Scalars


def fraction(dual_norm: jax.Array, squares: jax.Array) -> jax.Array:
    """b − b²/2, the share of the wealth at stake. It is below ½."""
    v = HEADROOM + squares
    return dual_norm * (v + dual_norm / 2) / (v + dual_norm) ** 2


@dataclasses.dataclass(frozen=True)
class Betting(Learner):
    """Plays βW. It belongs inside `KeepHints`."""

    epsilon: Number
    blocks: Blocks

    def init(self, start: Tree) -> BettingState:
        blocks = self.blocks
        dual = blocks.measure(optax.tree.zeros_like(start))
        return BettingState(dual, blocks.empty_sum(start), blocks.full(start))

    def step(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> tuple[BettingState, Report]:
        return in_order(
            state,
            lambda x: self._settle(x, gradient, context),
            lambda x: self._descend(x, gradient, context),
            lambda x: self._observe(x, gradient, context),
        ), Report()

    def _settle(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        """Updates the wealth with the bet's result and any new capital."""

        def settle(
            wealth: jax.Array, loss: jax.Array, stored: jax.Array, *hints: jax.Array
        ) -> jax.Array:
            # Before the first bet the hint may fall, and the capital with it.
            wealth = jnp.where(stored < 0, self._capital(hints[0]), wealth)
            wealth = jnp.minimum(wealth - loss, 4 * max_radius(wealth.dtype))
            return self._topped_up(wealth, *hints)

        blocks = self.blocks
        g = blocks.value(in_units(blocks, gradient, context))
        loss = blocks.dot(g, self.offset(state))
        hints = (x(blocks, gradient, context) for x in (this_hint, next_hint))
        wealth = jax.tree.map(settle, state.wealth, loss, context.bound, *hints)
        return state._replace(wealth=wealth)

    def _capital(self, hint: jax.Array) -> Number:
        """The wealth before any bet, in units of the hint."""
        return self.epsilon

    def _topped_up(
        self, wealth: jax.Array, hint: jax.Array, new_hint: jax.Array
    ) -> jax.Array:
        """Adds ε for each unit that the hint rises, and changes to the new units."""
        raised = self.epsilon + divide(hint, new_hint) * (wealth - self.epsilon)
        return jnp.where(hint < new_hint, raised, wealth)

    def _descend(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        blocks = self.blocks
        g = blocks.value(in_units(blocks, gradient, context))
        dual = blocks.measure(optax.tree.sub(blocks.value(state.dual), g))
        return state._replace(dual=blocks.scale(dual, rescaling(blocks, gradient, context)))

    def _observe(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        blocks, ratio = self.blocks, rescaling(self.blocks, gradient, context)
        norm = blocks.norm(in_units(blocks, gradient, context))
        squares = state.squares.plus(optax.tree.mul(norm, norm))
        return state._replace(squares=squares.times(optax.tree.mul(ratio, ratio)))

    def iterate(self, state: BettingState) -> Vector:
        def radius(
            dual_norm: jax.Array, squares: jax.Array, wealth: jax.Array
        ) -> jax.Array:
            return jnp.minimum(
                fraction(dual_norm, squares) * wealth, max_radius(wealth.dtype)
            )

        norm = self.blocks.norm(state.dual)
        radii = jax.tree.map(radius, norm, state.squares.value, state.wealth)
        return self.blocks.resize(state.dual, radii)
