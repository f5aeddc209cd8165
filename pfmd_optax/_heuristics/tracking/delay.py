"""Finds out whether the gradients of `tracking` arrive late, by up to 50 steps.

A late gradient goes on agreeing with the last few after the iterate has passed the optimum.
The step size then rises without end, and each swing is wider than the one before. The
gradients alone do not tell that from a seasonal target, or from one that has jumped. So
when the step size rises during swings, the iterate stands still, in up to three phases:

1. Any late gradients run out.
2. If fresh ones keep pointing back to the start, the iterate had overshot: they are late.
3. In that case `tracking` starts over with more patience, and lets the rest run out.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core.numerics import divide, product

_DRAIN, _TRIAL = 52, 24  # The steps of phases 1 and 3, and of phase 2.
_SWING_WINDOW = 200  # The period of the swings at a delay of 50.
_RISE = 2.5  # Of the step size's logarithm. A run with no delay varies by less.
_OVERSHOT = 0.4  # The least mean cosine between the fresh gradients and the offset.
_SLOWER, _SLOWEST = math.log(20), math.log(64)
_PATIENCE_WINDOW = 20_000  # The verdict may have been wrong, so it fades.


class Delay(NamedTuple):
    """The test for late gradients.

    Attributes:
        swings: A fading count of quick returns to the start while the step size was rising.
        level: The least logarithm of the step size since that count passed 1.
        clock: The steps left in phases 1 and 2, or minus those in phase 3.
        overshoot: The mean cosine of phase 2, so far.
        patience: The logarithm of the factor by which the step sizes adapt more slowly.
    """

    swings: jax.Array
    level: jax.Array
    clock: jax.Array
    overshoot: jax.Array
    patience: jax.Array


def begin(zero: jax.Array) -> Delay:
    return Delay(*(jnp.zeros_like(zero) for _ in Delay._fields))


def terms(
    g: jax.Array, last: jax.Array, offset: jax.Array, log_size: jax.Array
) -> list[jax.Array]:
    """One leaf's terms of the sums that `observe` takes. `last` made the last step."""
    agreement = product(g, last)
    inward = divide(jnp.exp(log_size) * product(last, jnp.sign(offset)), abs(offset))
    return [
        agreement * jnp.clip(inward, 0, 1),
        abs(agreement) * log_size,
        abs(agreement),
    ]


def trial_terms(g: jax.Array, offset: jax.Array) -> list[jax.Array]:
    """The terms of the sums that only phase 2 needs."""
    return [product(g, offset), abs(g) * abs(offset)]


def is_late(state: Delay) -> jax.Array:
    """Whether this step has found the gradients to be late."""
    return state.clock == -_DRAIN


def observe(
    old: Delay, rise: jax.Array, sums: list[jax.Array], trial: list[jax.Array]
) -> Delay:
    """The next state. `rise` is the recent change in the step size's logarithm."""
    inward, logs, weight, homeward, most = jax.lax.stop_gradient(sums + trial)
    # With patience the step size rises slowly, so then every return counts.
    is_rising = jnp.clip(jax.lax.stop_gradient(rise) / 2 + old.patience, -1, 1)
    swings = (1 - 1 / _SWING_WINDOW) * old.swings + is_rising * divide(inward, weight)

    now = jnp.where(weight > 0, divide(logs, weight), old.level)
    level = jnp.where(swings > 1, jnp.minimum(old.level, now), now)
    is_suspect = (old.clock == 0) & (now - level > _RISE)
    overshoot = old.overshoot + divide(homeward, most) / _TRIAL
    verdict = (old.clock == 1) & (overshoot > _OVERSHOT)

    clock = jnp.where(verdict, -_DRAIN, old.clock - jnp.sign(old.clock))
    patience = (1 - 1 / _PATIENCE_WINDOW) * old.patience + _SLOWER * verdict
    return Delay(
        swings=jnp.where(verdict, 0, jnp.maximum(swings, 0)),
        level=jnp.where(is_suspect, now, level),
        clock=jnp.where(is_suspect, _DRAIN + _TRIAL, clock),
        overshoot=jnp.where((old.clock > 0) & (old.clock <= _TRIAL), overshoot, 0),
        patience=jnp.minimum(patience, _SLOWEST),
    )
