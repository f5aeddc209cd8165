"""Checks of constructor arguments. Traced numbers pass unchecked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Number = Any
"""A Python number or a scalar array, possibly traced."""


def refuse(name: str, value: Any, allowed: str) -> ValueError:
    return ValueError(f"`{name}` must be {allowed}, got {value!r}.")


def _scalar(name: str, value: Any, allowed: str) -> int | float:
    plain = value
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.ndim == 0:
        plain = value.item()
    if isinstance(plain, bool) or not isinstance(plain, int | float):
        raise refuse(name, value, allowed)
    return plain


def number(name: str, value: Any, allowed: str, test: Callable[[float], bool]) -> Number:
    """A Python float, or a traced scalar of at least float32."""
    if isinstance(value, jax.core.Tracer) and jnp.ndim(value) == 0:
        return jnp.asarray(value, jnp.result_type(value, jnp.float32))
    plain = float(_scalar(name, value, allowed))
    if not test(plain):
        raise refuse(name, value, allowed)
    return plain


def positive(name: str, value: Any) -> Number:
    return number(name, value, "a finite number above 0", lambda x: 0 < x < math.inf)


def non_negative(name: str, value: Any) -> Number:
    return number(name, value, "a finite number, 0 or more", lambda x: 0 <= x < math.inf)


def rho(value: Any) -> Number | None:
    if value is None:
        return None
    return number("rho", value, "None or a number in [0, 0.5)", lambda x: 0 <= x < 0.5)


def step(eta: Any, lipschitz: Any) -> Number:
    """ηG, which is at most 1."""
    product = positive("lipschitz", lipschitz) * positive("eta", eta)
    if isinstance(product, float) and product > 1 + 1e-6:
        raise refuse("eta", eta, f"at most 1 / lipschitz = {1 / float(lipschitz):g}")
    return product


def count(name: str, value: Any, max_bits: int = 62) -> int:
    """A whole number that fixes the structure of the computation."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(
            f"`{name}` must be a Python integer, and cannot be traced. "
            f"With optax.inject_hyperparams, pass static_args=({name!r},)."
        )
    allowed = f"a whole number from 1 to 2**{max_bits}"
    plain = _scalar(name, value, allowed)
    if not 1 <= plain <= 2**max_bits or plain != int(plain):
        raise refuse(name, value, allowed)
    return int(plain)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise refuse(name, value, "a function")


def loss(name: str, value: Any, dtype: Any) -> jax.Array:
    """A loss as a scalar of this dtype."""
    if isinstance(value, tuple) or jnp.size(value) != 1 or jnp.iscomplexobj(value):
        found = jax.tree.map(jax.typeof, value)
        raise refuse(name, found, "one real number, such as the mean loss of a batch")
    return jnp.asarray(value, dtype).reshape(())
