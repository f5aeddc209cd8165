"""The Hessian as JᵀJ, and the gradient as Jᵀr plus a rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, hypot, root

ROUNDINGS = 16  # A direction with less of its curvature left than this has none.
_UNEXPLAINED = 1e-4  # A smaller rest is rounding.


class Rows(NamedTuple):
    """A pivoted Cholesky factor of the Hessian.

    Attributes:
        rows: J, of which the first `count` are in use. The others are 0.
        pivots: For each row, the entry of a gradient that gives its residual.
        count: The Hessian's rank.
        sizes: The norm of each column of J.
        rest: The gradient less Jᵀr.
        excess: ‖r‖²/2.
    """

    rows: jax.Array
    pivots: jax.Array
    count: jax.Array  # type: ignore[assignment]
    sizes: jax.Array
    rest: jax.Array
    excess: jax.Array

    def bend(self, move: jax.Array) -> jax.Array:
        """The second derivative along a move."""
        return jnp.sum(jnp.sum(self.rows * move, axis=1) ** 2)


def no_rows(gradient: jax.Array, most: int) -> Rows:
    zeros, count = jnp.zeros_like(gradient), jnp.zeros((), jnp.int32)
    rows = jnp.zeros((most, len(gradient)), gradient.dtype)
    return Rows(rows, jnp.zeros(most, jnp.int32), count, zeros, gradient, jnp.sum(zeros))


def _with_row(found: Rows, left: jax.Array, pivot: jax.Array, row: jax.Array) -> Rows:
    """Adds a row of what is left of the Hessian, whose diagonal is `left`."""
    bound = root(jnp.maximum(left, 0))
    row = jnp.clip(divide(row, bound[pivot]), -bound, bound)
    residual = divide(found.rest[pivot], row[pivot])
    return Rows(
        found.rows.at[found.count].set(row),
        found.pivots.at[found.count].set(pivot.astype(jnp.int32)),
        found.count + (row[pivot] > 0),
        hypot(found.sizes, row),
        found.rest - residual * row,
        found.excess + residual**2 / 2,
    )


def _share_left(found: Rows, diagonal: jax.Array) -> jax.Array:
    return divide(diagonal - found.sizes**2, diagonal)


def _has_more(carry: tuple[Rows, jax.Array]) -> jax.Array:
    found, diagonal = carry
    rounding = ROUNDINGS * jnp.finfo(diagonal.dtype).eps
    return (_share_left(*carry).max() > rounding) & (found.count < len(diagonal))


def _next_row(carry: tuple[Rows, jax.Array], hessian: jax.Array) -> tuple[Rows, jax.Array]:
    found, diagonal = carry
    pivot, left = _share_left(*carry).argmax(), diagonal - found.sizes**2
    row = hessian[pivot] - jnp.matmul(found.rows[:, pivot], found.rows, precision="highest")
    return _with_row(found, left, pivot, row.at[pivot].set(left[pivot])), diagonal


@jax.jit
def factored(hessian: jax.Array, gradient: jax.Array) -> Rows:
    """One example has one row, and takes no turn of the loop."""
    hessian = backend.flushed(jnp.where(jnp.isfinite(hessian), hessian, 0))
    diagonal, size = jnp.maximum(jnp.diag(hessian), 0), len(gradient)
    pivot = diagonal.argmax()
    found = _with_row(no_rows(gradient, size), diagonal, pivot, hessian[pivot])
    found, _ = backend.repeat(_has_more, _next_row, size - 1, (found, diagonal), hessian)
    is_left = abs(found.rest) > _UNEXPLAINED * found.sizes * root(2 * found.excess)
    return found._replace(rest=jnp.where(is_left.any(), found.rest, 0))
