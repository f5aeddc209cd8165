"""Composite penalties φ(w), which are convex functions of ‖w‖."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.regularizers import Regularizer, Seen, bisect


class Penalty(NamedTuple):
    """The weight λ of a round, as a function of the norm of its gradient."""

    weight: Callable[[jax.Array], jax.Array]

    def derivative(self, radius: jax.Array, norm: jax.Array, seen: Seen) -> jax.Array:
        return self.weight(norm)


class RadialPenalty(NamedTuple):
    """φ′, as a function of the radius, the norm of the round's gradient and the sums."""

    derivative: Callable[[jax.Array, jax.Array, Seen], jax.Array]


def usable(derivative: jax.Array) -> jax.Array:
    """The derivative, or 0 where it is negative or NaN."""
    return jnp.where(derivative >= 0, derivative, 0)


def shortened(
    regularizer: Regularizer,
    derivative: Callable[[jax.Array], jax.Array],
    slope: jax.Array,
    seen: Seen,
) -> jax.Array:
    """The next ‖θ‖, which is Ψ′(r) for the radius r at which Ψ′(r) + φ′(r) = slope.

    It also equals slope − φ′(r). Either derivative may jump at r, and then only the other
    gives the value. So Ψ′(r) is clipped to what φ′ leaves on the two sides of r.
    """
    info = jnp.finfo(slope.dtype)
    radius = bisect(lambda x: regularizer.derivative(x, seen) + derivative(x), slope)
    below, at, above = (
        jnp.maximum(radius * (1 + 4 * side * info.eps), info.tiny) for side in (-1, 0, 1)
    )
    least, most = slope - derivative(above), slope - derivative(below)
    return jnp.maximum(jnp.clip(regularizer.derivative(at, seen), least, most), 0)


def norm_penalty(strength: Number | Callable[[jax.Array], jax.Array]) -> Penalty:
    """The penalty λ‖w‖ for `centered_mirror_descent`.

    ‖w‖ is the distance from the initial parameters. The penalty shortens the dual vector
    by λ in each round, and stops at zero. With `norm="coordinate"` it is L1 and gives
    exact zeros; with `norm="leaf"` it is the group lasso.

    Args:
        strength: λ, in the gradients' own units, or a function that gives it from
            the norm of the round's clipped gradient. If the function gives a negative
            number or NaN, it is treated as in `radial_penalty`.

    Examples:
        A gradient below λ moves nothing:

        >>> lasso = pfmd.centered_mirror_descent(
        ...     pfmd.static_regularizer(4.0), pfmd.norm_penalty(2.5), norm="coordinate"
        ... )
        >>> run = pfmd.regret.play(lasso, 1.0, jnp.full(500, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        1.0
    """
    if callable(strength):
        return Penalty(strength)
    strength = checks.non_negative("strength", strength)
    return Penalty(lambda norm: jnp.full_like(norm, strength))


def radial_penalty(
    derivative: Callable[[jax.Array, jax.Array, Seen], jax.Array],
) -> RadialPenalty:
    """Any convex penalty φ(‖w‖) that does not fall with ‖w‖, for `centered_mirror_descent`.

    Each step solves Ψ′(r) + φ′(r) = ‖θ − g‖ for the radius r by bisection, which evaluates
    both derivatives once for each bit of a float. `norm_penalty` needs no such search.

    Args:
        derivative: `(radius, gradient_norm, seen) -> φ′(radius)`, entry by entry. It must
            not fall as the radius grows, and it may jump or be infinite. Its value and
            `gradient_norm`, that of the round's clipped gradient, are in the gradients' own
            units. `seen` is the regularizer's, and includes this round. `init` refuses a
            derivative that is negative or NaN. If it becomes so in the run, it counts as 0,
            and `diagnostics` counts the step as `clipped`.

    Examples:
        The elastic net |w|/2 + w²/4 holds the parameter at 2:

        >>> penalty = pfmd.radial_penalty(lambda radius, norm, seen: (1 + radius) / 2)
        >>> optimizer = pfmd.centered_mirror_descent(pfmd.static_regularizer(4.0), penalty)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(50_000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        2.0
    """
    checks.function("derivative", derivative)
    return RadialPenalty(derivative)
