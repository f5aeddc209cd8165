"""Factoring a small matrix."""

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend.tracing import by_platform, is_staged

_FEW_COLUMNS = 16  # Up to here, calling LAPACK takes longer than the arithmetic.


@jax.jit
def _by_gram_schmidt(matrix: jax.Array) -> jax.Array:
    """The modified method, whose R is as exact as Householder's. No product is rounded."""

    def remove(rest: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        unit = rest[:, i, None] / jnp.sqrt(jnp.sum(rest[:, i] ** 2))
        row = jnp.sum(unit * rest, axis=0)
        return rest - unit * row, row

    return jax.lax.scan(remove, matrix, jnp.arange(matrix.shape[1]))[1]


@jax.jit
def _by_lapack(matrix: jax.Array) -> jax.Array:
    found = jnp.linalg.qr(matrix, mode="r")
    return found * jnp.sign(jnp.diag(found))[:, None]


def triangular(matrix: jax.Array) -> jax.Array:
    """The R of a QR decomposition, for a tall matrix of full rank."""
    if matrix.shape[1] <= _FEW_COLUMNS:
        return _by_gram_schmidt(matrix)
    if not is_staged() and jax.default_backend() == "cpu":
        return _by_lapack(matrix)
    return by_platform(_by_lapack, _by_gram_schmidt, matrix)
