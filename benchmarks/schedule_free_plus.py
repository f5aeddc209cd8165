"""ScheduleFree+ (arXiv:2605.19095): Schedule-Free Adam with Polyak's step size.

The rule is that of `adamc_schedulefree_plus_paper.py` in facebookresearch/schedule_free.
It needs the loss as `value`, and takes the optimum's loss to be 0.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

_MIX = 0.9  # Gradients are taken at y, this far from Adam's iterate z to the average x.


class State(NamedTuple):
    adam: Any
    iterate: Any
    average: Any
    gradient_size: jax.Array
    top_rate: jax.Array
    weights: jax.Array


def optimizer(
    warm_up: int, decay: float, smoothing: float = 0.9
) -> optax.GradientTransformationExtraArgs:
    """Averaging begins after twice the warm-up. The decay is scaled by the rate squared."""
    adam = optax.scale_by_adam(b2=0.95)

    def init(params: Any) -> State:
        return State(adam.init(params), params, params, *jnp.array([0, 1e-8, 0]))

    def update(grads: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        direction, moments = adam.update(grads, state.adam)
        step = optax.tree.get(moments, "count")
        size = math.sqrt(math.pi / 2) * optax.tree.norm(grads, 1)
        size = smoothing * state.gradient_size + (1 - smoothing) * size
        lead = optax.tree.vdot(grads, optax.tree.sub(state.iterate, state.average))
        rate = jnp.maximum(extra["value"] + _MIX * lead, 0) * (1 - smoothing**step)
        rate = jnp.where(size > 0, rate / size, 0) * jnp.minimum(step / warm_up, 1)

        top_rate = jnp.maximum(state.top_rate, rate)
        weights = state.weights + (step > 2 * warm_up) * top_rate**2
        share = jnp.where(step > 2 * warm_up, top_rate**2 / weights, 1)
        direction = optax.tree.add_scale(direction, rate * decay, params)
        z = optax.tree.add_scale(state.iterate, -rate, direction)
        x = optax.incremental_update(z, state.average, share)
        y = optax.incremental_update(x, z, _MIX)
        return optax.tree.sub(y, params), State(moments, z, x, size, top_rate, weights)

    return optax.GradientTransformationExtraArgs(init, update)
