"""The bounds of `proven` and `proven_tracking`, as docs/proofs.md states them.

Each is for one block, after every round. Over several blocks, they add up.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.numerics import Tree, divide
from pfmd_optax._proven import betting, forgetting
from pfmd_optax.regret._bounds import leashed, log_ratio, previous
from pfmd_optax.regret._play import norm, path_length


def _betting(norms: jax.Array, distance: ArrayLike, epsilon: Number) -> jax.Array:
    """B, the regret of the bets on the clipped gradients."""
    largest = jax.lax.cummax(norms)
    first = norms[jnp.argmax(norms > 0)]
    log_first = jnp.log(jnp.where(first > 0, first, 1))
    # In logarithms, since the squares may overflow. The floor keeps derivatives finite.
    tiny = jnp.finfo(norms.dtype).tiny
    clipped = jnp.maximum(jnp.minimum(norms, previous(largest)), tiny)
    log_squares = jax.lax.cumlogsumexp(2 * jnp.log(clipped))
    log_hint = jnp.log(jnp.maximum(largest, tiny))
    log_v = jnp.logaddexp(jnp.log(betting.HEADROOM) + 2 * log_hint, log_squares)
    log = jnp.maximum(jnp.log(distance / epsilon + tiny) + 1.5 * log_v - 3 * log_first, 1)
    spread = jnp.exp(log_v / 2 - log_hint) * jnp.sqrt(2 * log)
    return largest * (epsilon + distance * (spread + 2 * log))


def _unclipped(
    inner: jax.Array, norms: jax.Array, distance: ArrayLike, iterate_norms: ArrayLike | None
) -> jax.Array:
    if iterate_norms is None:
        return leashed(inner, norms, distance)
    farthest = jax.lax.cummax(jnp.asarray(iterate_norms) * 1.0)
    return inner + jax.lax.cummax(norms) * (distance + farthest)


def proven_bound(
    gradient_norms: ArrayLike,
    distance: ArrayLike,
    iterate_norms: ArrayLike | None,
    *,
    epsilon: Number = betting.EPSILON,
) -> jax.Array:
    """The bound of `proven`, against any u at this distance from the start.

    Args:
        gradient_norms: The norm of each round's gradient.
        distance: ‖u‖.
        iterate_norms: The distance from the start of each point played. None gives the
            bound of `clip_to_hints(leash(proven()))`, which does not depend on them.
        epsilon: The learner's ε.

    Examples:
        >>> print(pfmd.regret.proven_bound(jnp.ones(2), 0.0, jnp.zeros(2), epsilon=0.5))
        [0.5 0.5]
    """
    norms = jnp.asarray(gradient_norms) * 1.0
    inner = _betting(norms, distance, checks.positive("epsilon", epsilon))
    return _unclipped(inner, norms, distance, iterate_norms)


def proven_tracking_bound(
    gradient_norms: ArrayLike,
    comparators: Tree,
    iterate_norms: ArrayLike | None,
    *,
    epsilon: Number = forgetting.EPSILON,
) -> jax.Array:
    """The bound of `proven_tracking`, for offsets from the start stacked over the rounds.

    The other arguments are those of `proven_bound`.
    """
    norms, epsilon = jnp.asarray(gradient_norms) * 1.0, checks.positive("epsilon", epsilon)
    largest, t = jax.lax.cummax(norms), jnp.cumsum(jnp.ones_like(norms))
    hints, path = previous(largest), path_length(comparators)
    c = forgetting.step_size(t, jnp.array(forgetting.DECAYS)[:, None])
    penalties = hints * forgetting.penalty(c, divide(jnp.minimum(norms, hints), hints))

    def around(fixed: ArrayLike, sizes: jax.Array) -> jax.Array:
        """The bets answer for a fixed point, and the best member for the way from it."""
        log = log_ratio(2 * jax.lax.cummax(sizes), forgetting.alpha(t, epsilon) / (2 * t))
        members = largest / c * (sizes + path) * log + jnp.cumsum(penalties * sizes, axis=1)
        return _betting(norms, fixed, epsilon) + members.min(axis=0)

    sizes = jax.vmap(norm)(comparators)
    from_first = jax.vmap(norm)(jax.tree.map(lambda u: u - u[0], comparators))
    inner = jnp.minimum(around(0.0, sizes), around(sizes[0], from_first))
    inner += jnp.cumsum(penalties.sum(axis=0) * forgetting.alpha(t, epsilon))
    return _unclipped(inner, norms, jax.lax.cummax(sizes), iterate_norms)
