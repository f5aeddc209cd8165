"""Shortens the steps of `adaptive` while they oscillate.

Its steps are in proportion to its distance from the start, so without this it would jitter
around a distant optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.numerics import saturate
from pfmd_optax._recipes.scales import running_spread

_SPREAD_WINDOW = 30
_TRACE_KEEP = 0.7
_WINDOW = 100
_CHANCE = 1.2  # A smaller agreement, in standard deviations, is taken for chance.
_GAIN = 0.05


class Damping(NamedTuple):
    """The weight of new gradients, and the test that sets it.

    Attributes:
        weight: At most 1.
        spread: The running root mean square of the moves away from the start.
        trace: A sum of the moves over that spread, which forgets within a few steps.
        agreement: A running sum of each move times the trace. Chance gives it a size of 1.
    """

    weight: jax.Array
    spread: jax.Array
    trace: jax.Array
    agreement: jax.Array


def begin(zero: jax.Array) -> Damping:
    return Damping(jnp.ones_like(zero), *(jnp.zeros_like(zero) for _ in range(3)))


def observe(state: Damping, move: jax.Array, lost: ArrayLike, rounds: jax.Array) -> Damping:
    """Updates the weight after a move. A constraint is expected to undo `lost` of it."""
    move = move / state.weight
    spread = running_spread(state.spread, move, rounds, _SPREAD_WINDOW, 0.0)
    product = saturate(move / spread * state.trace * (1 - _TRACE_KEEP**2) ** 0.5, 3)
    # Pushing against a constraint looks like a zigzag, however short the steps are.
    product *= jnp.maximum(1 - lost / state.weight / spread, 0)
    agreement = (1 - 1 / _WINDOW) * state.agreement + (2 / _WINDOW) ** 0.5 * product
    weight = state.weight * jnp.exp(_GAIN * (agreement - saturate(agreement, _CHANCE)))
    # Below √eps, the weight's square would be lost to rounding in any sum.
    weight = jnp.clip(weight, 2.0**-12, 1)
    return Damping(weight, spread, move / spread + _TRACE_KEEP * state.trace, agreement)


def shortened(state: Damping, weight: jax.Array) -> Damping:
    """Sets the weight, so that only a long run of agreeing steps raises it again."""
    return Damping(weight, state.spread, 0 * state.trace, jnp.full_like(weight, -_CHANCE))
