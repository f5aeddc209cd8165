"""Hard streams. Each function gives a stream for `play`, and its comparators."""

import math

import jax
import jax.numpy as jnp

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number


def _rounds(horizon: int, multiple: int, least: int) -> jax.Array:
    count = checks.count("horizon", horizon, max_bits=30)
    if count % multiple or count < least:
        raise checks.refuse("horizon", horizon, f"a multiple of {multiple}, from {least}")
    return jnp.arange(count)


def constrained_lower_bound(horizon: int) -> tuple[jax.Array, jax.Array]:
    """Scalar gradients of +1 and then −1, with comparators −1 and then +1.

    On [−1, 1], a learner whose iterate follows the sum of the gradients has regret of
    at least T/2, though the path length is 2.

    Examples:
        >>> print(*pfmd.regret.constrained_lower_bound(4))
        [ 1.  1. -1. -1.] [-1. -1.  1.  1.]
    """
    gradients = jnp.where(_rounds(horizon, 2, 2) < horizon // 2, 1, -1).astype(float)
    return gradients, -gradients


def unconstrained_lower_bound(
    horizon: int, epsilon: Number = 1.0
) -> tuple[jax.Array, jax.Array]:
    """Scalar gradients that alternate, then change sign in blocks of ⌊√(T/2)/4⌋.

    The comparators are 0, then ∓8ε. A learner whose iterate follows the sum of the
    gradients, with regret up to ε against the origin, has regret of at least 2εT,
    though the path length is O(ε√T). The paper's constant C is ½ here.
    """
    late = _rounds(horizon, 4, 32) - horizon // 2
    block = math.isqrt(int(horizon) // 2) // 4
    gradients = (1 - 2 * (jnp.where(late < 0, late, late // block) % 2)).astype(float)
    size = 8 * checks.positive("epsilon", epsilon)
    return gradients, jnp.where(late < 0, 0, -size * gradients)


def absolute_loss(params: jax.Array, item: tuple[jax.Array, jax.Array]) -> jax.Array:
    """|⟨x, params⟩ − y| for an item (x, y): the loss of `switching_target`."""
    features, target = item
    # As a sum of products, JAX 0.10.2 can miscompile this on a CPU under nested vmaps.
    prediction = jnp.vdot(*jnp.broadcast_arrays(features, params), precision="highest")
    return jnp.abs(prediction - target)


def switching_target(
    key: jax.Array, horizon: int, *, dimension: int = 5, switches: int = 7
) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """Regression on unit features, whose true weights are redrawn at even intervals.

    Play it with `absolute_loss`, which is 1-Lipschitz on it. The comparators are the
    true weights, standard normal, and have no loss.
    """
    rounds = _rounds(horizon, 1, 1)
    dimension = checks.count("dimension", dimension)
    phases = 1 if switches == 0 else checks.count("switches", switches) + 1
    feature_key, weight_key = jax.random.split(key)
    features = jax.random.normal(feature_key, (len(rounds), dimension))
    features /= jnp.linalg.norm(features, axis=1, keepdims=True)
    weights = jax.random.normal(weight_key, (phases, dimension))
    comparators = weights[rounds // -(-len(rounds) // phases)]
    return (features, jnp.sum(features * comparators, axis=1)), comparators
