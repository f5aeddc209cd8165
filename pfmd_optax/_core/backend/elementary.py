"""Entrywise functions, where XLA's own are slow or differ between platforms."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend.tracing import by_platform, traced_once

T = TypeVar("T")
_MANTISSA, _BIAS = 23, 127
_LN2_HIGH = 355 / 512  # Short enough that its multiples are exact.
_LN2_LOW = math.log(2) - _LN2_HIGH


def _polynomial(coefficients: Sequence[float | jax.Array], x: jax.Array) -> jax.Array:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


@jax.custom_jvp
def _expm1(x: jax.Array) -> jax.Array:
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power = ((n.astype(jnp.int32) + _BIAS) << _MANTISSA).view(jnp.float32)
    series = _polynomial([1 / math.factorial(i) for i in range(1, 8)], r)
    return (power * r) * series + (power - 1)


_expm1.defjvps(lambda dx, y, x: dx * (y + 1))


def expm1(x: jax.Array) -> jax.Array:
    """exp(x) − 1 for x from 0 to 88.

    A coordinate-wise learner evaluates it for every parameter. On a CPU, XLA's version is
    slow because it handles every special case. Ours is as accurate in float32.
    """
    return by_platform(_expm1, jnp.expm1, x) if x.ndim else jnp.expm1(x)


@jax.custom_jvp
def _one_if(is_equal: jax.Array, ratio: jax.Array) -> jax.Array:
    return jnp.where(is_equal, 1, ratio)


_one_if.defjvp(lambda x, dx: (_one_if(*x), dx[1]))


def quotient(x: ArrayLike, y: jax.Array) -> jax.Array:
    """x/y, which is 1 if they are equal. A GPU takes x · (1/y), which may not be."""
    ratio = jnp.divide(x, y)
    return by_platform(lambda: ratio, lambda: _one_if(y == x, ratio))


@jax.custom_jvp
def _flush(x: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_flush(x.real), _flush(x.imag))
    return jnp.where(jnp.abs(x) < jnp.finfo(jnp.result_type(x, 1.0)).tiny, 0, x)


_flush.defjvp(lambda x, dx: (_flush(*x), dx[0]))


def flushed(tree: T) -> T:
    """The tree with 0 for the subnormal numbers that a GPU keeps and a CPU does not."""
    return by_platform(lambda x: x, lambda x: jax.tree.map(traced_once(_flush), x), tree)


def rounded(x: jax.Array, dtype: Any) -> jax.Array:
    """The nearest value of a narrow dtype. XLA may skip a cast there and back."""
    return jax.lax.reduce_precision(x, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
