"""AdaHedge with rising weights on the rounds. docs/proofs.md has its bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.numerics import Sum, divide

_POWER = 4  # Round t weighs about as t⁴, so that huge first losses are forgotten.
_OUT = 80.0  # A member this many gaps behind has a weight of exactly 0.
_ROUNDINGS = 8  # Losses this close are equal, so that rounding decides no tie.


class HedgeState(NamedTuple):
    """Sums over the rounds. The first two are in units of the next round's weight.

    Attributes:
        behind: Each member's weighted loss, less the leader's.
        gap: Δ, the weighted sum of δ, which is the inverse of the learning rate.
        bound: The bound on the regret against every member.
        rounds: The number of rounds so far.
    """

    behind: jax.Array
    gap: jax.Array
    bound: Sum
    rounds: jax.Array


def init(members: int, dtype: Any) -> HedgeState:
    gap, *bound = (jnp.zeros((), dtype) for _ in range(3))
    return HedgeState(jnp.zeros(members, dtype), gap, Sum(*bound), jnp.zeros((), jnp.int32))


def _capped(x: jax.Array) -> jax.Array:
    """Takes NaN for a huge number, and leaves room to add a few such."""
    most = jnp.finfo(x.dtype).max / 8
    return jnp.where(x < most, x, most)


def above(losses: jax.Array, others: jax.Array) -> jax.Array:
    """How far losses are above others, or 0 if that is within their rounding."""
    rounding = _ROUNDINGS * jnp.finfo(losses.dtype).eps * abs(others)
    return jnp.where(losses - others <= rounding, 0, losses - others)


def _exponents(x: jax.Array, gap: jax.Array) -> jax.Array:
    """−x/gap for x ≥ 0, with its limit if the gap is 0."""
    is_in = x / _OUT <= gap
    return jnp.where(is_in, -divide(jnp.where(is_in, x, 0), gap), -jnp.inf)


def _shares(prior: jax.Array, x: jax.Array, gap: jax.Array) -> jax.Array:
    return prior * jnp.exp(_exponents(x - x.min(), gap))


def _mix_loss(state: HedgeState, prior: jax.Array, losses: jax.Array) -> jax.Array:
    """−Δ ln Σ p exp(−ℓ/Δ), for losses whose least is 0."""
    gap, after = state.gap, state.behind + losses
    shares = _shares(prior, state.behind, gap)
    far = after.min() - gap * jnp.log(_shares(prior, after, gap).sum() / shares.sum())
    # In a long run Δ is large, and the rounding of `far` would make it grow.
    fall = jnp.sum(shares * jnp.expm1(_exponents(losses, gap))) / shares.sum()
    return jnp.where(fall > -0.5, -gap * jnp.log1p(jnp.maximum(fall, -0.5)), far)


def update(
    state: HedgeState, prior: jax.Array, losses: jax.Array, played: jax.Array
) -> HedgeState:
    """The state after the members' losses, and the loss of the point played."""
    losses = _capped(losses)
    least = losses.min()
    excess = above(losses, least)
    delta = above(played, least + _mix_loss(state, prior, excess))

    rounds = jnp.asarray(optax.safe_increment(state.rounds))
    t = rounds.astype(played.dtype)
    keep, behind = t / (t + _POWER), state.behind + excess
    return HedgeState(
        _capped(keep * (behind - behind.min())),
        _capped(keep * (state.gap + delta)),
        state.bound.plus((1 - jnp.log(prior.min())) * delta),
        rounds,
    )


def weights(
    state: HedgeState, prior: jax.Array, handicaps: jax.Array, is_fit: jax.Array
) -> jax.Array:
    """The weights of the members that are fit, as if each were further behind by this."""
    behind = state.behind + _capped(handicaps)
    behind = jnp.where(is_fit, behind, jnp.finfo(behind.dtype).max)
    shares = jnp.where(is_fit, _shares(prior, behind, state.gap), 0)
    return divide(shares, shares.sum())
