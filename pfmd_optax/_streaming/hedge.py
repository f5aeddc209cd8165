"""AdaHedge with rising weights on the rounds. docs/proofs.md has its bound."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core.numerics import Sum, divide, saturate
from pfmd_optax._streaming import outliers

_POWER = 4  # Round t weighs about as t⁴, so that huge first losses are forgotten.
_WINDOW = 20  # The rounds in the usual loss.
_OUT = 80.0  # A member this many gaps behind has a weight of exactly 0.
_ROUNDINGS = 8  # Losses this close are equal, so that rounding decides no tie.


class HedgeState(NamedTuple):
    """Sums over the rounds. The first two are in units of the next round's weight.

    Attributes:
        behind: Each member's weighted loss, less the leader's.
        gap: Δ, the weighted sum of ρ, which is the inverse of the learning rate.
        bound: The bound on the regret against every member.
        rounds: The number of rounds so far.
    """

    behind: jax.Array
    gap: jax.Array
    bound: Sum
    rounds: jax.Array


class Usual(NamedTuple):
    """The best member's recent loss, and its largest recent distance from that level."""

    level: jax.Array
    largest: jax.Array


def init(members: int, dtype: Any) -> HedgeState:
    gap, *bound = (jnp.zeros((), dtype) for _ in range(3))
    return HedgeState(jnp.zeros(members, dtype), gap, Sum(*bound), jnp.zeros((), jnp.int32))


def _capped(x: jax.Array) -> jax.Array:
    """Takes NaN for a huge number, and leaves room to add a few such."""
    most = jnp.finfo(x.dtype).max / 8
    return jnp.where(x < most, x, most)


def _rounding(losses: jax.Array) -> jax.Array:
    return _ROUNDINGS * jnp.finfo(losses.dtype).eps * abs(losses)


def above(losses: jax.Array, others: jax.Array) -> jax.Array:
    """How far losses are above others, or 0 if that is within their rounding."""
    return jnp.where(losses - others <= _rounding(others), 0, losses - others)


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


def _weighed(usual: Usual, least: jax.Array, t: jax.Array) -> tuple[jax.Array, Usual]:
    """A round is wild if even the best member's loss is far from what it usually is."""
    surprise = jnp.where(t > 1, least - usual.level, 0)
    share, largest = outliers.weigh(usual.largest, abs(surprise), t)
    level = usual.level + saturate(surprise, largest) / jnp.minimum(t, _WINDOW)
    return share, Usual(jnp.where(t > 1, level, least), largest)


def update(
    state: HedgeState,
    usual: Usual,
    prior: jax.Array,
    losses: jax.Array,
    played: jax.Array,
    most_share: ArrayLike = 1.0,
    least_gap: ArrayLike = 0.0,
) -> tuple[HedgeState, Usual]:
    """The state after the members' losses, and the loss of the point played."""
    rounds = jnp.asarray(optax.safe_increment(state.rounds))
    t, losses = rounds.astype(played.dtype), _capped(losses)
    least = losses.min()
    most = state.gap + usual.largest  # So that one bad round does not flatten the weights.
    share, usual = _weighed(usual, least, t)
    share = jnp.minimum(share, most_share)

    excess, ours = share * above(losses, least), above(played, least)
    delta = jnp.maximum(share * ours - _mix_loss(state, prior, excess), 0)
    delta = jnp.where(delta > share * _rounding(least), delta, 0)
    rise = jnp.where(most > 0, jnp.minimum(delta, most), delta)
    rise = jnp.maximum(rise, least_gap - state.gap)
    bound = state.bound.plus(delta - jnp.log(prior.min()) * rise + (1 - share) * ours)

    keep, behind = t / (t + _POWER), state.behind + excess
    behind, gap = keep * (behind - behind.min()), keep * (state.gap + rise)
    return HedgeState(_capped(behind), _capped(gap), bound, rounds), usual


def restarted(state: HedgeState, is_due: ArrayLike) -> HedgeState:
    """Forgets the members' losses if that is due. The bound goes on adding up."""
    behind, gap = (jnp.where(is_due, 0, x) for x in (state.behind, state.gap))
    return state._replace(behind=behind, gap=gap)


def weights(
    state: HedgeState, prior: jax.Array, handicaps: jax.Array, is_fit: jax.Array
) -> jax.Array:
    """The weights of the members that are fit, as if each were further behind by this."""
    behind = state.behind + _capped(handicaps)
    behind = jnp.where(is_fit, behind, jnp.finfo(behind.dtype).max)
    shares = jnp.where(is_fit, _shares(prior, behind, state.gap), 0)
    return divide(shares, shares.sum())
