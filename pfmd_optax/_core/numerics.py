"""Floating-point helpers with no small constants, which would break scale-freeness."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend

Tree = Any


@jax.jit
def divide(numerator: ArrayLike, denominator: ArrayLike) -> jax.Array:
    """The quotient, or 0 where the denominator is 0, with finite derivatives.

    A subnormal denominator counts as 0, and the ratio of equal numbers is exactly 1.
    """
    zero = jnp.equal(backend.flushed(denominator), 0)
    return jnp.where(zero, 0, backend.quotient(numerator, jnp.where(zero, 1, denominator)))


@jax.jit
def root(x: ArrayLike) -> jax.Array:
    """The square root, with derivative 0 at 0."""
    zero = jnp.equal(x, 0)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


@jax.custom_jvp
def hypot(x: ArrayLike, y: ArrayLike) -> jax.Array:
    """√(x² + y²) at any scale, with derivative 0 at 0, where JAX's own may be NaN."""
    return jnp.hypot(*backend.flushed((x, y)))


@hypot.defjvp
def _hypot_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, y), (dx, dy), length = primals, tangents, hypot(*primals)
    return length, divide(x, length) * dx + divide(y, length) * dy


def product(x: jax.Array, y: jax.Array) -> jax.Array:
    """The terms of a real inner product."""
    return (x.conj() * y).real


def square(x: jax.Array) -> jax.Array:
    return product(x, x)


def real_dtype(tree: Tree) -> Any:
    """The dtype that a tree's learner works in: real, and float32 at the least."""
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    return jnp.finfo(jnp.result_type(jnp.float32, *dtypes)).dtype


def max_radius(dtype: Any) -> float:
    """Where iterates saturate: 2⁶⁰ in float32, so that their squares are finite."""
    return 2.0 ** (jnp.finfo(dtype).maxexp // 2 - 4)


def exponential(alpha: jax.Array, exponent: jax.Array) -> jax.Array:
    """α (exp(exponent) − 1), the radius of every learner in the paper, kept finite."""
    info = jnp.finfo(jnp.result_type(alpha, exponent))
    growth = backend.expm1(jnp.minimum(exponent, 0.68 * info.maxexp))
    return jnp.minimum(alpha * growth, max_radius(info.dtype))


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


def reach(x: jax.Array) -> float:
    """How far from its start a leaf of this dtype can go with no overflow."""
    return float(jnp.finfo(x.dtype).max) / 4


def saturate(x: jax.Array, limit: float | jax.Array) -> jax.Array:
    """Clips the real and imaginary parts to ±limit."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(saturate(x.real, limit), saturate(x.imag, limit))
    return jnp.clip(x, -limit, limit)


def either(condition: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """`where` for arrays that may be sharded in different ways."""
    return jnp.where(condition, x + jnp.zeros_like(y), y + jnp.zeros_like(x))


def where_finite(start: Tree, tree: Tree) -> Tree:
    """The tree with 0 where the start is infinite, as in an attention mask."""
    return jax.tree.map(lambda s, x: jnp.where(jnp.isfinite(s), x, 0), start, tree)


def log_terms(x: jax.Array, least: float = 0.0) -> list[jax.Array]:
    """The terms whose sums `geometric_mean` takes, for the entries above `least`."""
    return [(x > least).astype(x.dtype), jnp.log(jnp.where(x > least, x, 1))]


def geometric_mean(count: jax.Array, logs: jax.Array) -> jax.Array:
    """The mean from a count and a sum of logarithms. It is 0 if there are none."""
    return jnp.sign(count) * jnp.exp(divide(logs, count))


def is_small(params: Tree) -> bool:
    """Whether one more pass over the parameters costs little beside the rest of a step."""
    return optax.tree.size(params) <= 2**17


def is_measured(step: jax.Array) -> jax.Array:
    """Whether to refresh costly statistics: at steps 1, 2, 4, ... and every 32nd."""
    return (step & (step - 1) == 0) | (step % 32 == 0)


class Sum(NamedTuple):
    """A running sum that keeps growing when its terms are below its rounding error.

    Attributes:
        value: The sum so far.
        error: Kahan's correction. None for coordinate blocks, where it would
            double the memory.
    """

    value: Tree
    error: Tree

    def plus(self, term: Tree) -> "Sum":
        if self.error is None:
            return Sum(optax.tree.add(self.value, term), None)
        term = term - self.error
        value = self.value + term
        return Sum(value, (value - self.value) - term)

    def times(self, factor: Tree) -> "Sum":
        error = None if self.error is None else self.error * factor
        return Sum(optax.tree.mul(self.value, factor), error)
