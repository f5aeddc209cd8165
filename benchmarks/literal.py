"""Algorithm 2 as printed, under `vmap`: the baseline for the tuned `dynamic`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax


def dynamic(lipschitz: float, horizon: int) -> optax.GradientTransformation:
    size = math.ceil(math.log2(math.sqrt(horizon)))
    etas = jnp.minimum(2.0 ** jnp.arange(1, size + 1) / math.sqrt(horizon), 1) / lipschitz

    def alpha(v: jax.Array) -> jax.Array:
        return lipschitz**2 / (size * v * jnp.log(v / lipschitz**2) ** 2)

    def init(params: Any) -> Any:
        members = jax.tree.map(lambda x: jnp.zeros((size, *x.shape)), params)
        return params, members, jnp.array(4.0 * lipschitz**2, jnp.float32)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        start, members, v = state
        square = optax.tree.norm(updates, squared=True)

        def member(eta: jax.Array, w: Any) -> Any:
            norm = optax.tree.norm(w)
            pull = jnp.where(norm > 0, 2 * jnp.log1p(norm / alpha(v)) / (eta * norm), 0)
            theta = optax.tree.sub(optax.tree.scale(pull, w), updates)
            norm = optax.tree.norm(theta)
            growth = jnp.expm1(eta / 2 * jnp.maximum(norm - 2 * eta * square, 0))
            gain = jnp.where(norm > 0, alpha(v + square) * growth / norm, 0)
            return optax.tree.scale(gain, theta)

        members = jax.vmap(member)(etas, members)
        moves = jax.tree.map(lambda s, w, p: s + w.sum(0) - p, start, members, params)
        return moves, (start, members, v + square)

    return optax.GradientTransformation(init, update)
