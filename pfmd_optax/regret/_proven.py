"""The bounds of `proven` and `proven_tracking`, as docs/proofs.md states them.

Each has a value for every round. Those for one block add up over several.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.numerics import Tree, divide
from pfmd_optax._proven import betting, forgetting, hints, multiplier, proven
from pfmd_optax.regret._bounds import leashed, log_ratio, previous
from pfmd_optax.regret._measures import by_round, path_length
from pfmd_optax.regret._play import norm


class _Hints(NamedTuple):
    """Each round's hint and the one after it, and the logarithm of the first above 0."""

    this: jax.Array
    next: jax.Array
    log_first: jax.Array


def _hints(norms: jax.Array, is_leashed: bool = False) -> _Hints:
    """A leashed learner is given the largest norm so far. The others find their own."""
    count = jnp.cumsum(norms > 0)
    first, second = (jnp.sum(jnp.where(count == n, norms, 0)) for n in (1, 2))
    if is_leashed:
        after = jax.lax.cummax(norms)
    else:
        first = hints.confirmed(-first, second)
        seen = jnp.where(count == 1, jnp.minimum(norms, first), norms)
        after = jax.lax.scan(lambda h, g: (hints.raised(h, g),) * 2, 0 * first, seen)[1]
    log_first = jnp.log(jnp.where(first > 0, first, jnp.finfo(norms.dtype).max))
    return _Hints(previous(after), after, log_first)


def _betting(
    norms: jax.Array,
    h: _Hints,
    distance: ArrayLike,
    epsilon: Number,
    log_least: ArrayLike = jnp.inf,
) -> jax.Array:
    """B, the regret of the bets on the clipped gradients. `log_least` is ln m₀."""
    log_capital = 2 * h.log_first + jnp.minimum(h.log_first, log_least)
    # In logarithms, since the squares may overflow. The floor keeps derivatives finite.
    tiny = jnp.finfo(norms.dtype).tiny
    clipped = jnp.maximum(jnp.minimum(norms, h.this), tiny)
    log_squares = jax.lax.cumlogsumexp(2 * jnp.log(clipped))
    log_hint = jnp.log(jnp.maximum(h.next, tiny))
    log_v = jnp.logaddexp(jnp.log(betting.HEADROOM) + 2 * log_hint, log_squares)
    log = jnp.maximum(jnp.log(distance / epsilon + tiny) + 1.5 * log_v - log_capital, 1)
    spread = jnp.exp(log_v / 2 - log_hint) * jnp.sqrt(2 * log)
    return h.next * (epsilon + distance * (spread + 2 * log))


def _unclipped(
    inner: jax.Array,
    norms: jax.Array,
    h: _Hints,
    distance: ArrayLike,
    iterate_norms: ArrayLike | None,
) -> jax.Array:
    if iterate_norms is None:
        return leashed(inner, norms, distance)
    farthest = jax.lax.cummax(by_round("iterate_norms", iterate_norms))
    return inner + jnp.cumsum(jnp.maximum(norms - h.this, 0)) * (distance + farthest)


def proven_bound(
    gradient_norms: ArrayLike,
    distance: ArrayLike,
    iterate_norms: ArrayLike | None,
    *,
    epsilon: Number = proven.EPSILON,
) -> jax.Array:
    """The bound of `proven`, against any u at this distance from the initial parameters.

    Args:
        gradient_norms: The norm of each round's gradient.
        distance: ‖u‖.
        iterate_norms: The iterate's norm in each round. None gives the
            bound of `clip_to_hints(leash(proven()))`, which does not depend on them.
        epsilon: The learner's ε.

    Examples:
        >>> print(pfmd.regret.proven_bound(jnp.ones(2), 0.0, jnp.zeros(2), epsilon=0.5))
        [0.5 0.5]
    """
    norms = by_round("gradient_norms", gradient_norms)
    h = _hints(norms, iterate_norms is None)
    inner = _betting(norms, h, distance, checks.positive("epsilon", epsilon))
    return _unclipped(inner, norms, h, distance, iterate_norms)


def proven_shared_bound(
    gradient_norms: ArrayLike,
    distances: ArrayLike,
    iterate_norms: ArrayLike,
    linear_losses: ArrayLike,
    *,
    epsilon: Number = proven.SHARED_EPSILON,
) -> jax.Array:
    """The bound of `proven(shared=True)`, for all blocks together.

    With the default norm a block is a coordinate, and its norm an absolute value.

    Args:
        gradient_norms: The gradients' norms, with shape (rounds, blocks).
        distances: ‖u‖ in each block.
        iterate_norms: The iterates' norms, with shape (rounds, blocks).
        linear_losses: ⟨g_t, w_t⟩ in each round, with w_t measured from the origin.
        epsilon: The learner's ε.

    Examples:
        >>> norms, zeros = jnp.ones((2, 3)), jnp.zeros((2, 3))
        >>> bound = pfmd.regret.proven_shared_bound
        >>> print(bound(norms, 0.0, zeros, jnp.zeros(2), epsilon=0.5))
        [1.5 1.5]
    """
    norms, epsilon = jnp.asarray(gradient_norms) * 1.0, checks.positive("epsilon", epsilon)
    sizes = jnp.abs(by_round("linear_losses", linear_losses))
    if norms.ndim != 2 or jnp.shape(iterate_norms) != norms.shape:
        raise ValueError(
            "`gradient_norms` and `iterate_norms` must both have shape (rounds, blocks), "
            f"got {norms.shape} and {jnp.shape(iterate_norms)}."
        )
    own = jax.vmap(_hints)(norms.T)

    def block(
        norms: jax.Array, h: _Hints, distance: jax.Array, played: jax.Array
    ) -> jax.Array:
        inner = _betting(norms, h, distance, epsilon, own.log_first.min())
        return _unclipped(inner, norms, h, distance, 2 * played)

    distances = jnp.broadcast_to(distances, norms.shape[1:])
    blocks = jax.vmap(block)(norms.T, own, distances, jnp.asarray(iterate_norms).T)
    largest = jax.lax.cummax(sizes)
    log = jnp.log(jnp.where(largest > 0, 2 * largest, 1)) - _hints(sizes).log_first
    return blocks.sum(axis=0) + largest * (2 * multiplier.EPSILON + log)


def proven_tracking_bound(
    gradient_norms: ArrayLike,
    comparators: Tree,
    iterate_norms: ArrayLike | None,
    *,
    epsilon: Number = forgetting.EPSILON,
) -> jax.Array:
    """The bound of `proven_tracking`, for comparators stacked over the rounds.

    The other arguments are those of `proven_bound`.
    """
    norms = by_round("gradient_norms", gradient_norms)
    epsilon = checks.positive("epsilon", epsilon)
    h, t = _hints(norms, iterate_norms is None), jnp.cumsum(jnp.ones_like(norms))
    path = path_length(comparators, len(norms))
    c = forgetting.step_size(t, jnp.array(forgetting.DECAYS)[:, None])
    penalties = h.this * forgetting.penalty(c, divide(jnp.minimum(norms, h.this), h.this))

    def around(fixed: ArrayLike, sizes: jax.Array) -> jax.Array:
        """The bound of `proven` at a fixed point, plus the best member's on the rest."""
        log = log_ratio(2 * jax.lax.cummax(sizes), forgetting.alpha(t, epsilon) / (2 * t))
        members = h.next / c * (sizes + path) * log + jnp.cumsum(penalties * sizes, axis=1)
        return _betting(norms, h, fixed, epsilon) + members.min(axis=0)

    sizes = jax.vmap(norm)(comparators)
    from_first = jax.vmap(norm)(jax.tree.map(lambda u: u - u[0], comparators))
    inner = jnp.minimum(around(0.0, sizes), around(sizes[0], from_first))
    inner += jnp.cumsum(penalties.sum(axis=0) * forgetting.alpha(t, epsilon))
    return _unclipped(inner, norms, h, jax.lax.cummax(sizes), iterate_norms)
