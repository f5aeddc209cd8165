"""The part of a loss that its Hessian does not show: kinks and linear terms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming.hessian import ROUNDINGS, Rows

Loss = Callable[[jax.Array], jax.Array]
_MOST_HIDDEN = 100  # A linear term multiplies the excess by at most this.


def has_a_kink(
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
    way = divide(divide(g, spread), spread)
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


def across(zero: jax.Array, shift: jax.Array) -> jax.Array:
    """Offsets just past a lasso's kink, seen from `zero`, where the loss reads `shift`."""
    info = jnp.finfo(zero.dtype)
    beyond = 2 * info.eps * abs(zero) + info.tiny**0.5
    return zero - 2 * shift - jnp.where(shift < 0, -beyond, beyond)


def is_penalty(g: jax.Array, slope: jax.Array, lasso: jax.Array) -> jax.Array:
    """Where all of the gradient is a ridge's slope, plus or minus a lasso's."""
    return abs(abs(g - slope) - lasso) < ROUNDINGS * jnp.finfo(g.dtype).eps * abs(g)


def at_the_kink(
    loss: Loss,
    point: jax.Array,
    value: jax.Array,
    g: jax.Array,
    spread: jax.Array,
    lowest: jax.Array,
) -> jax.Array:
    """The excess: how far the tangent here falls before it meets one from far downhill."""
    way = divide(divide(g, spread), spread)
    reach = 2 * (value - 2 * lowest)
    reach = jnp.where(reach > 0, reach, jnp.sum(abs(g)))
    move = way * divide(reach, jnp.sum(way * g))
    far, slope = jax.jvp(loss, (point - move,), (-move,))
    # Along the move, the tangents are value − s · reach and far + (s − 1) · slope.
    share = jnp.where(slope > 0, divide(value - far + slope, reach + slope), 1)
    excess = jnp.where(slope > 0, share * reach, value - far)
    return jnp.where((excess > 0) & (excess < jnp.inf), excess, reach / 2)


def with_linear_term(excess: jax.Array, hessian: Rows, spread: jax.Array) -> jax.Array:
    """The excess at which the rest adds no more curvature than the Hessian has.

    A term that a chain added, such as the other batches of `MultiSteps`, is in the gradient
    and not in the value. It would look like a sharp kink, and stall the filters.
    """
    rest, sizes = (jnp.sum(divide(x, spread) ** 2) for x in (hessian.rest, hessian.sizes))
    return jnp.clip(divide(rest, sizes) / 2, excess, _MOST_HIDDEN * excess)
