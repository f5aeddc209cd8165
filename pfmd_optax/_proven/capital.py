"""Gives the bets of all blocks a capital of about the same size, in the loss's units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.backend import when
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Tree, divide, geometric_mean, is_measured, log_terms
from pfmd_optax._core.wrapper import PassThrough
from pfmd_optax._proven.betting import Betting, BettingState
from pfmd_optax._proven.hints import next_hint


class CapitalState(NamedTuple):
    """The state of the bets in `proven(shared=True)`.

    Attributes:
        inner: The bets.
        typical: h̄, the running maximum of the geometric mean of the non-zero hints.
        rounds: The number of gradients since the first that was not zero.
    """

    inner: BettingState
    typical: jax.Array
    rounds: jax.Array


@dataclasses.dataclass(frozen=True)
class _Capped(Betting):
    """One step of the bets, in which h̄ rises from `cap` to `new_cap`."""

    cap: jax.Array
    new_cap: jax.Array

    def _capital(self, hint: jax.Array) -> jax.Array:
        return self.epsilon * divide(jnp.minimum(hint, self.cap), hint)

    def _topped_up(
        self, wealth: jax.Array, hint: jax.Array, new_hint: jax.Array
    ) -> jax.Array:
        rise = jnp.minimum(new_hint, self.new_cap) - jnp.minimum(hint, self.cap)
        kept = jnp.where(hint < new_hint, divide(hint, new_hint) * wealth, wealth)
        return kept + self.epsilon * divide(rise, new_hint)


@dataclasses.dataclass(frozen=True)
class SharedCapital(PassThrough):
    """Gives a block the capital ε min(h, h̄), not εh. It belongs inside `KeepHints`."""

    inner: Betting

    def init(self, start: Tree) -> CapitalState:
        zero = self.blocks.whole.full(start)
        return CapitalState(self.inner.init(start), zero, jnp.zeros((), jnp.int32))

    def step(
        self, state: CapitalState, gradient: Vector, context: Context
    ) -> tuple[CapitalState, Report]:
        whole = self.blocks.whole
        rounds = jnp.where(state.typical > 0, optax.safe_increment(state.rounds), 1)

        def logs(_: object) -> list[list[jax.Array]]:
            return whole.local_sums(log_terms, next_hint(self.blocks, gradient, context))

        parts = when(is_measured(rounds), logs, optax.tree.zeros_like(logs(None)))
        (totals,) = whole.over_devices(parts)
        typical = jnp.maximum(state.typical, geometric_mean(*totals))
        bets = _Capped(self.inner.epsilon, self.blocks, state.typical, typical)
        inner, report = bets.step(state.inner, gradient, context)
        return CapitalState(inner, typical, rounds), report
