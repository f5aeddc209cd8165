"""A round's loss at one point, and the direction in which to probe it from there."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide

Loss = Callable[[jax.Array], jax.Array]


class Tangent(NamedTuple):
    """A vector of offsets, with the loss and its gradient there."""

    point: jax.Array
    value: jax.Array
    gradient: jax.Array


def tangent(loss: Loss, point: jax.Array) -> Tangent:
    return Tangent(point, *backend.flushed(jax.value_and_grad(loss)(point)))


def uphill(g: jax.Array, spread: jax.Array) -> jax.Array:
    """The steepest direction, with each weight in the units of its gradients' `spread`."""
    return divide(divide(g, spread), spread)
