"""One learned multiplier for all the coordinates of any learner."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree, max_radius, product, reach, saturate
from pfmd_optax._core.wrapper import Wrapper
from pfmd_optax._proven.betting import Betting, BettingState
from pfmd_optax._proven.hints import KeepHints

EPSILON = 10.0


class MultipliedState(NamedTuple):
    """The states of the learners of x and of y."""

    inner: Any
    multiplier: Any


class _AboveMinusHalf(Betting):
    """Keeps the multiplier at ½ or more, so that the points played bound the inner ones."""

    def iterate(self, state: BettingState) -> Vector:
        return unmeasured(jnp.maximum(self.blocks.value(super().iterate(state)), -0.5))


class Multiplied(Wrapper):
    """Plays (1 + y) x. The inner learner learns x from g, and y is a bet on −⟨g, x⟩."""

    @property
    def _multiplier(self) -> Learner:
        return KeepHints(_AboveMinusHalf(EPSILON, Blocks()))

    def init(self, start: Tree) -> MultipliedState:
        zero = self.blocks.whole.full(start)
        return MultipliedState(self.inner.init(start), self._multiplier.init(zero))

    def step(
        self, state: MultipliedState, gradient: Vector, context: Context
    ) -> tuple[MultipliedState, Report]:
        blocks = self.blocks
        x = self.inner.offset(state.inner)
        (loss,) = blocks.whole.sums(lambda *v: [product(*v)], blocks.value(gradient), x)
        loss = saturate(jnp.nan_to_num(loss), reach(loss))
        multiplier, _ = self._multiplier.step(
            state.multiplier,
            Blocks().vector(loss, abs(loss)),
            Context(jnp.zeros_like(loss), {}),
        )
        # The inner state may change only once the loss has been read from it.
        learn = functools.partial(self.inner_step, gradient, context)
        return self.in_turn(state._replace(multiplier=multiplier), context, learn)

    def iterate(self, state: MultipliedState) -> Vector:
        y, x = (
            self._multiplier.iterate(state.multiplier).tree,
            self.inner.iterate(state.inner),
        )
        limit = max_radius(y.dtype)
        return unmeasured(
            jax.tree.map(lambda x: saturate((1 + y) * x, limit), self.blocks.value(x))
        )
