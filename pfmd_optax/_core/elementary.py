"""exp(x) − 1 and log(x) on the ranges that mirror maps need.

A coordinate-wise learner evaluates them for every parameter. XLA's versions handle
every special case and take half of such a step on a CPU. These are as accurate in
float32, and defer to XLA in float64.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

_MANTISSA, _BIAS = 23, 127
_LN2_HIGH = 355 / 512  # Short enough that its multiples are exact.
_LN2_LOW = math.log(2) - _LN2_HIGH
_ROOT_HALF_BITS = 0x3F3504F3
_LOG_SERIES: Sequence[Any] = (  # log(1 + t)/t, for 1 + t from √½ to √2
    Chebyshev.interpolate(lambda t: np.log1p(t) / t, 7, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=Polynomial)
    .coef.tolist()
)


def _polynomial(coefficients: Sequence[float | jax.Array], x: jax.Array) -> jax.Array:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


@jax.custom_jvp
def expm1(x: jax.Array) -> jax.Array:
    """For x from 0 to 88."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power = ((n.astype(jnp.int32) + _BIAS) << _MANTISSA).view(jnp.float32)
    series = _polynomial([1 / math.factorial(i) for i in range(1, 8)], r)
    return (power * r) * series + (power - 1)


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """For x of 4 or more."""
    if x.dtype != jnp.float32:
        return jnp.log(x)
    n = (x.view(jnp.int32) - _ROOT_HALF_BITS) >> _MANTISSA
    m = (x.view(jnp.int32) - (n << _MANTISSA)).view(jnp.float32)
    return n * math.log(2) + (m - 1) * _polynomial(_LOG_SERIES, m - 1)


expm1.defjvps(lambda dx, y, x: dx * (y + 1))
log.defjvps(lambda dx, y, x: dx / x)
