"""Cancels a constant factor that a later transformation applies to `adaptive`'s updates.

`adaptive` has no learning rate that could rise to meet the factor. After a later
`optax.scale(0.01)` it would conclude that 99% of each step was undone, and stall. We
measure the factor when the parameters first move, and multiply the updates by its inverse.
After that the multiplier only moves toward 1, so a decaying schedule or a constraint still
slows the run. Lengths are L1 norms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import moves, trees
from pfmd_optax._core.adapter import Adapted, adapt
from pfmd_optax._core.learner import Learner
from pfmd_optax._core.numerics import Tree, divide, product

_FEWEST, _MOST = -4.0, 8.0  # Factors from 16 down to 1/256 are cancelled in full.


class Amplifier(NamedTuple):
    """The multiplier of the updates.

    Attributes:
        doublings: Its logarithm to base 2.
        distance: The parameters' last known distance from the start.
        farthest: The largest such distance.
    """

    doublings: jax.Array
    distance: jax.Array
    farthest: jax.Array


def begin(zero: jax.Array) -> Amplifier:
    return Amplifier(*(jnp.zeros_like(zero) for _ in Amplifier._fields))


class _Amplified(Adapted):
    def around(self, wrapper: Learner) -> optax.GradientTransformationExtraArgs:
        return amplified(wrapper)


def amplified(learner: Learner) -> optax.GradientTransformationExtraArgs:
    """The learner as a transformation, with updates times the multiplier in its state."""
    plain = adapt(learner)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        updates, state = plain.update(updates, state, params, **extra)
        if params is None:
            return updates, state
        factor = jnp.exp2(next(trees.find(state, Amplifier)).doublings)
        return jax.tree.map(lambda x: moves.as_update(factor * x, True, x), updates), state

    transformation = _Amplified(plain.init, update)
    transformation.learner = learner
    return transformation


def is_waiting(state: Amplifier) -> jax.Array:
    """Whether the parameters have yet to move the way that was planned."""
    return state.distance == 0


def mean_distance(state: Amplifier, params: Tree) -> jax.Array:
    return state.distance / float(max(optax.tree.size(params), 1))


def terms(
    planned: jax.Array, gap: jax.Array, start: jax.Array, param: jax.Array
) -> list[jax.Array]:
    """One leaf's terms of the sums that `update` takes. Frozen entries add no distance."""
    real = jnp.maximum(abs(planned) + product(jnp.sign(planned), gap), 0)
    return [jnp.where(param != start, x, 0) for x in (abs(planned), real)]


def update(state: Amplifier, planned: jax.Array, real: jax.Array) -> Amplifier:
    """The amplifier, given the planned and the real distance from the start."""
    log2_factor, before, farthest = state
    planned, real = jax.lax.stop_gradient((planned, real))
    ratio = jnp.where(planned == real, 1, divide(real - before, planned - before))
    excess = jnp.round(2 * jnp.log2(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny))) / 2
    measured = jnp.clip(log2_factor - excess, _FEWEST, jnp.maximum(log2_factor, _MOST))
    first = jnp.where(real > 0, measured, log2_factor)

    # Lag and noise spoil the ratio, so use it only past the farthest distance so far. A
    # multiplier above 1 that overshoots is corrected at once.
    outward = planned > jnp.where((log2_factor > 0) & (excess >= 1), before, farthest)
    change = jnp.where(outward & (ratio > 0), jnp.clip(excess, -1, 1), 0)
    later = jnp.clip(
        log2_factor - change, jnp.minimum(log2_factor, 0), jnp.maximum(log2_factor, 0)
    )
    return Amplifier(
        doublings=jnp.where(is_waiting(state), first, later),
        distance=real,
        farthest=jnp.maximum(farthest, real),
    )
