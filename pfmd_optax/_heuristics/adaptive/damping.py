"""Shortens the steps of `adaptive` while they oscillate.

Its steps are in proportion to its distance from the start, so without this it would jitter
around a distant optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.numerics import divide, saturate
from pfmd_optax._heuristics.scales import running_spread

_TRACE_KEEP = 0.7
_WINDOW = 100
_GAIN = 0.35
# An agreement between these, in standard deviations, is taken for chance. The range leans
# toward shorter steps, which a noisy convex problem needs as it goes on.
_FALL, _RISE = -0.5, 1.5
_RANGE = 6.0  # The coordinates' weights differ by up to this factor.


class Damping(NamedTuple):
    """The weight of new gradients, and the test that sets it.

    Attributes:
        weight: At most 1.
        spread: The running root mean square of the moves away from the start.
        trace: A sum of the moves over that spread, which forgets within a few steps.
        agreement: A running sum of each move times the trace, less what has changed the
            weight.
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
    spread = running_spread(state.spread, move, rounds, _WINDOW, 0.0)
    # Clipping the move would bias this if the noise is skewed, so clip only the trace.
    product = move / spread * saturate(state.trace * (1 - _TRACE_KEEP**2) ** 0.5, 2)
    # Pushing against a constraint looks like a zigzag, however short the steps are.
    product *= jnp.maximum(1 - lost / state.weight / spread, 0)
    agreement = (1 - 1 / _WINDOW) * state.agreement + (2 / _WINDOW) ** 0.5 * product
    # The excess is used once. If it stayed in the sum, a lucky run of moves would go on
    # changing the weight for a whole window.
    kept = jnp.clip(agreement, _FALL, _RISE)
    weight = state.weight * jnp.exp(_GAIN * (agreement - kept))
    # Below √eps, the weight's square would be lost to rounding in any sum.
    weight = jnp.clip(weight, 2.0**-12, 1)
    return Damping(weight, spread, move / spread + _TRACE_KEEP * state.trace, kept)


def largest_weight(weight: jax.Array) -> jax.Array:
    """The weight of a coordinate with θ = 0. V takes all gradients at this weight.

    Each coordinate's own weight there would cost a temporary copy of the parameters.
    """
    return jnp.minimum(_RANGE * weight, 1)


def own_weight(weight: jax.Array, size: jax.Array, typical: jax.Array) -> jax.Array:
    """One coordinate's weight, given the size of its θ and the typical size.

    The moves are mostly those of the largest θ, so they say little about a small one. That
    one may still be far from its optimum, and its steps are short as it is.
    """
    below = jnp.maximum(1 - size * divide(1.0, typical), 0)
    return weight + (largest_weight(weight) - weight) * below**2


def shortened(state: Damping, weight: jax.Array) -> Damping:
    """Sets the weight, so that only a long run of agreeing steps raises it again."""
    return Damping(weight, state.spread, 0 * state.trace, jnp.full_like(weight, _FALL))
