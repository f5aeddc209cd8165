"""The part of a loss that its Hessian does not show: kinks and linear terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming.hessian import ROUNDINGS, Rows, factored, no_rows
from pfmd_optax._streaming.tangents import Loss, Tangent, uphill

_MOST_HIDDEN = 100  # A linear term multiplies the excess by at most this.


class Chain(NamedTuple):
    """How a chain has made the loss differ from the user's.

    Attributes:
        added: The slope of a linear term.
        params: Where the gradient was taken.
        shift: What lies between the offsets and the parameters.
        at_zero: The user's own loss at parameters of zero.
    """

    added: jax.Array
    params: jax.Array
    shift: jax.Array
    at_zero: jax.Array


class Split(NamedTuple):
    """A loss as rows and a rest.

    Attributes:
        hessian: The rows, and the rest of the gradient.
        excess: The loss above its least.
        is_ridge: Where only a ridge or weight decay gives a gradient.
        is_penalty: Where only those and a lasso do.
    """

    hessian: Rows
    excess: jax.Array
    is_ridge: jax.Array
    is_penalty: jax.Array


def _has_a_kink(
    loss: Loss,
    point: jax.Array,
    zero: jax.Array,
    g: jax.Array,
    hessian: Rows,
    spread: jax.Array,
) -> jax.Array:
    """Whether the Hessian is only a penalty's, as in a hinge loss with a ridge.

    Then where it predicts the least value, the loss is rising with the same curvature.
    """
    way = uphill(g, spread)
    move = -way * divide(jnp.sum(way * g), hessian.bend(way))

    def probed(_: jax.Array) -> jax.Array:
        slope, curvature = jax.jvp(
            lambda x: jax.jvp(loss, (x,), (move,))[1], (point + move,), (move,)
        )
        fall = -jnp.sum(g * move)
        return (slope > fall / 4) & (abs(curvature - fall) < fall / 100)

    # A ridge's move is about as long as the weights, or longer. A tiny one shows rounding.
    is_far = jnp.sum((4 * abs(move) - abs(point - zero)) * spread) > 0
    return backend.when(is_far, probed, jnp.zeros((), bool))


def _across(zero: jax.Array, shift: jax.Array) -> jax.Array:
    """Offsets just past a lasso's kink, seen from `zero`, where the loss reads `shift`."""
    info = jnp.finfo(zero.dtype)
    beyond = 2 * info.eps * abs(zero) + info.tiny**0.5
    return zero - 2 * shift - jnp.where(shift < 0, -beyond, beyond)


def _is_penalty(g: jax.Array, slope: jax.Array, lasso: jax.Array) -> jax.Array:
    """Where all of the gradient is a ridge's slope, plus or minus a lasso's."""
    return abs(abs(g - slope) - lasso) < ROUNDINGS * jnp.finfo(g.dtype).eps * abs(g)


def _at_the_kink(
    loss: Loss,
    point: jax.Array,
    value: jax.Array,
    g: jax.Array,
    spread: jax.Array,
    lowest: jax.Array,
) -> jax.Array:
    """The excess: how far the tangent here falls before it meets one from far downhill."""
    way = uphill(g, spread)
    reach = 2 * (value - 2 * lowest)
    reach = jnp.where(reach > 0, reach, jnp.sum(abs(g)))
    move = way * divide(reach, jnp.sum(way * g))
    far, slope = jax.jvp(loss, (point - move,), (-move,))
    # Along the move, the tangents are value − s · reach and far + (s − 1) · slope.
    share = jnp.where(slope > 0, divide(value - far + slope, reach + slope), 1)
    excess = jnp.where(slope > 0, share * reach, value - far)
    # A large constant in the loss may round a small excess away.
    rounding = 4 * jnp.finfo(g.dtype).eps * abs(value)
    excess = jnp.where((excess <= 0) & (-rounding <= excess), rounding / 8, excess)
    return jnp.where((excess > 0) & (excess < jnp.inf), excess, reach / 2)


def _with_linear_term(excess: jax.Array, hessian: Rows, spread: jax.Array) -> jax.Array:
    """The excess at which the rest adds no more curvature than the Hessian has.

    A term that a chain added, such as the other batches of `MultiSteps`, is in the gradient
    and not in the value. It would look like a sharp kink, and stall the filters.
    """
    rest, sizes = (jnp.sum(divide(x, spread) ** 2) for x in (hessian.rest, hessian.sizes))
    return jnp.clip(divide(rest, sizes) / 2, excess, _MOST_HIDDEN * excess)


def split(
    loss: Loss,
    origin: Tangent,
    here: Tangent,
    chain: Chain,
    spread: jax.Array,
    lowest: jax.Array,
) -> Split:
    """Takes the Hessian, and probes for the excess if it leaves a rest."""
    point, value, g = here
    matrix = jax.jacrev(jax.grad(loss))(point)
    hessian = factored(matrix, g)
    ridge = chain.added + jnp.diag(matrix) * (point - origin.point + chain.shift)
    # The other batches of `MultiSteps` also add a term, which need not point to zero.
    is_decay = (chain.added == 0) | (jnp.sign(chain.added) == jnp.sign(chain.params))
    is_ridge = is_decay & _is_penalty(g, ridge, 0 * g)
    own = jnp.where(is_ridge, 0, g)
    is_kinked = _has_a_kink(loss, point, origin.point, own, hessian, spread)
    hessian = backend.select(is_kinked, no_rows(g, len(g)), hessian)

    def with_rest(_: Any) -> tuple[jax.Array, jax.Array]:
        past = jax.grad(loss)(_across(origin.point, chain.shift))
        lasso = abs(origin.gradient - past) / 2
        is_penalty = is_ridge | is_decay & _is_penalty(g, ridge, lasso)
        own = jnp.where(is_penalty, 0, g)  # Or the probe would meet a lasso's kink.
        own = jnp.where(own.any(), own, g)
        found = _at_the_kink(loss, point, value, own, spread, lowest)
        changed = _with_linear_term(found, hessian, spread)
        return jnp.where(chain.added.any(), changed, found), is_penalty

    smooth = hessian.excess, is_ridge
    excess, is_penalty = backend.when(hessian.rest.any(), with_rest, smooth)
    return Split(hessian, excess, is_ridge, is_penalty)
