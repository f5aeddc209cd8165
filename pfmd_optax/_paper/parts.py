"""The parts that a user gives Algorithm 1: a radial regularizer, and a penalty."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number

Seen = Mapping[str, jax.Array]
Radial = Callable[[jax.Array, Seen], jax.Array]


def _square(norm: jax.Array, seen: Seen) -> jax.Array:
    return norm**2


class Regularizer(NamedTuple):
    """A radial regularizer ψ(w) = Ψ(‖w‖) for `centered_mirror_descent`.

    Each function works entry by entry. Its second argument, `seen`, maps "rounds"
    to the number of gradients so far and each name in `sums` to that sum.

    Attributes:
        derivative: `(radius, seen) -> Ψ′(radius)`, increasing in the radius.
        inverse: `(slope, seen) -> radius`. None inverts `derivative` by bisection.
            `init` refuses two that disagree, as after replacing only one of them.
        lipschitz: If given, gradients are clipped to this bound and divided by it,
            so slopes and sums are in units of it.
        sums: For each running sum, its term as a function of the gradient's norm
            and `seen`. They are updated in order, so a term sees the new values of
            the sums before it. The default keeps "squares", Σ‖g‖².

    Examples:
        Dual averaging with AdaGrad's step size:

        >>> adagrad = pfmd.Regularizer(lambda r, seen: r * jnp.sqrt(seen["squares"]))
        >>> optimizer = pfmd.centered_mirror_descent(adagrad)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(500, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """

    derivative: Radial
    inverse: Radial | None = None
    lipschitz: Number | None = None
    sums: Mapping[str, Radial] = MappingProxyType({"squares": _square})


class Penalty(NamedTuple):
    """The weight λ of a round, as a function of the norm of its gradient."""

    weight: Callable[[jax.Array], jax.Array]

    def derivative(self, radius: jax.Array, norm: jax.Array, seen: Seen) -> jax.Array:
        return self.weight(norm)


class RadialPenalty(NamedTuple):
    """φ′, as a function of the radius, the norm of the round's gradient and the sums."""

    derivative: Callable[[jax.Array, jax.Array, Seen], jax.Array]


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
