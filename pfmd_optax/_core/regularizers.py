"""Radial regularizers ψ(w) = Ψ(‖w‖), and the paper's two."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend, checks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.numerics import divide, max_radius, root

Seen = Mapping[str, jax.Array]
Radial = Callable[[jax.Array, Seen], jax.Array]
Schedule = Callable[[Seen], jax.Array]


def square(norm: jax.Array, seen: Seen) -> jax.Array:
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
    sums: Mapping[str, Radial] = MappingProxyType({"squares": square})


def radius(regularizer: Regularizer, slope: jax.Array, seen: Seen) -> jax.Array:
    """(Ψ′)⁻¹(slope), saturated."""
    if regularizer.inverse is None:
        return bisect(lambda x: regularizer.derivative(x, seen), slope)
    return jnp.minimum(regularizer.inverse(slope, seen), max_radius(slope.dtype))


def bisect(derivative: Callable[[jax.Array], jax.Array], slope: jax.Array) -> jax.Array:
    """Inverts an increasing function by bisection on the bits of a float."""
    width = jnp.finfo(slope.dtype).bits
    integer = jnp.dtype(f"int{width}")
    largest = max_radius(slope.dtype)

    def set_bit(i: jax.Array, bits: jax.Array) -> jax.Array:
        trial = bits | (jnp.ones((), integer) << jnp.asarray(width - 2 - i, integer))
        x = jnp.minimum(trial.view(slope.dtype), largest)
        return jnp.where(derivative(x) < slope, trial, bits)

    with backend.loops():
        bits = jax.lax.fori_loop(0, width - 1, set_bit, jnp.zeros_like(slope, integer))
    x = bits.view(slope.dtype)
    inside = (x >= jnp.finfo(slope.dtype).tiny) & (x < largest)

    # A Newton step of length zero gives the root its implicit derivative.
    at = jnp.where(inside, x, 1)
    value, curvature = jax.jvp(derivative, (at,), (jnp.ones_like(at),))
    newton = divide(slope - value, jax.lax.stop_gradient(curvature))
    newton = jnp.where(jnp.isfinite(newton), newton - jax.lax.stop_gradient(newton), 0)
    return jnp.where(inside, x + newton, jnp.where(x < 1, 0, largest))


def exponential(alpha: jax.Array, exponent: jax.Array) -> jax.Array:
    """α (exp(exponent) − 1), the radius of every learner in the paper, kept finite."""
    info = jnp.finfo(jnp.result_type(alpha, exponent))
    growth = backend.expm1(jnp.minimum(exponent, 0.68 * info.maxexp))
    return jnp.minimum(alpha * growth, max_radius(info.dtype))


def self_stabilizing(
    alpha: Schedule, k: Number, lipschitz: Number, reach: float = 1.0
) -> Regularizer:
    """Ψ′(x) = k min over η ≤ 1/H of log(x/α + 1)/η + ηV, where H is `reach` times G."""

    def derivative(x: jax.Array, seen: Seen) -> jax.Array:
        v, f = 4 + seen["squares"] / reach**2, jnp.log1p(x / alpha(seen))
        return k * reach * jnp.where(f <= v, 2 * root(v * f), f + v)

    def inverse(slope: jax.Array, seen: Seen) -> jax.Array:
        v, s = 4 + seen["squares"] / reach**2, slope / (k * reach)
        return exponential(alpha(seen), jnp.where(s <= 2 * v, s**2 / (4 * v), s - v))

    return Regularizer(derivative, inverse, lipschitz)


def entropic(alpha: Schedule, step: Number, lipschitz: Number) -> Regularizer:
    """Ψ′(x) = log(x/α + 1)/η, where `step` is ηG."""
    return Regularizer(
        lambda x, seen: jnp.log1p(x / alpha(seen)) / step,
        lambda slope, seen: exponential(alpha(seen), step * slope),
        lipschitz,
    )


def static_alpha(v: jax.Array, epsilon: Number, rho: Number | None) -> jax.Array:
    """The log-squared α, or that of the horizon trade-off, for v = V/G²."""
    if rho is None:
        return epsilon / (jnp.sqrt(v) * jnp.log(v) ** 2)
    return epsilon * v**-rho


def dynamic_alpha(v: jax.Array, epsilon: Number) -> jax.Array:
    """α of the fixed-η learner, for v = V/G²."""
    return epsilon / (v * jnp.log(v) ** 2)


def static_regularizer(
    lipschitz: Number, *, epsilon: Number = 1.0, rho: Number | None = None, k: Number = 3.0
) -> Regularizer:
    """The regularizer of `static`, which describes the arguments.

    Ψ′(x) = k min over η ≤ 1/G of log(x/α + 1)/η + ηV.
    """
    epsilon, rho = checks.positive("epsilon", epsilon), checks.rho(rho)
    return self_stabilizing(
        lambda seen: static_alpha(4 + seen["squares"], epsilon, rho),
        checks.positive("k", k),
        checks.positive("lipschitz", lipschitz),
    )


def dynamic_regularizer(
    lipschitz: Number, eta: Number, *, epsilon: Number = 1.0
) -> Regularizer:
    """The regularizer of `dynamic_fixed`, which describes the arguments.

    Ψ′(x) = 2 log(x/α + 1)/η.
    """
    lipschitz = checks.positive("lipschitz", lipschitz)
    epsilon, step = checks.positive("epsilon", epsilon), checks.step(eta, lipschitz)
    return entropic(
        lambda seen: dynamic_alpha(4 + seen["squares"], epsilon), step / 2, lipschitz
    )
