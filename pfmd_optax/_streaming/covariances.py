"""Three ways to keep a Kalman filter's covariance P, for observations of variance 1.

Each works on one filter's matrix. `observe` takes rows a in turn, and gives the new matrix,
and for each row the Pa and aᵀPa that it met.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pfmd_optax._core import backend
from pfmd_optax._core.checks import Number
from pfmd_optax._core.numerics import root

Observed = tuple[jax.Array, jax.Array, jax.Array]
_product = functools.partial(jnp.matmul, precision="highest")
_WEIGHTS_PER_ROUND = 16  # With a QR once in d/16 rounds, a round costs O(d²) on average.
_UNSEEN = 30  # The row of an unseen direction is at least this many times a seen one.
_BLOCK = 32  # The most rows of a root that one triangular product mixes.


def in_turn(step: Any, carry: Any, rows: Any) -> Any:
    """`lax.scan`, with no loop for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(step, carry, rows)
    carry, found = step(carry, jax.tree.map(lambda x: x[0], rows))
    return carry, jax.tree.map(lambda x: x[None], found)


@dataclasses.dataclass(frozen=True, eq=False)
class Form(abc.ABC):
    """Filters that keep P in one way.

    Attributes:
        drifts: The process noise of each.
    """

    drifts: tuple[Number, ...] = (0.0,)

    is_diffuse: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @abc.abstractmethod
    def predict(
        self, matrix: jax.Array, columns: jax.Array, noise: jax.Array, rounds: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Scales each deviation and adds noise. It also gives the noise not yet added."""

    @staticmethod
    @abc.abstractmethod
    def observe(matrix: jax.Array, rows: jax.Array) -> Observed: ...


class Dense(Form):
    """P itself, which takes noise and many rows cheaply. Rounding acts as a drift."""

    def predict(
        self, matrix: jax.Array, columns: jax.Array, noise: jax.Array, rounds: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        matrix *= columns * columns[:, None]
        noise = noise + 4 * jnp.finfo(matrix.dtype).eps * matrix  # It outweighs rounding.
        return matrix + jnp.where(np.eye(len(matrix), dtype=bool), noise, 0), 0 * columns

    @staticmethod
    def observe(matrix: jax.Array, rows: jax.Array) -> Observed:
        """All rows share two passes over the matrix."""

        def take(spreads: jax.Array, item: Any) -> tuple[jax.Array, Any]:
            spread, row = spreads[item[0]], item[1]
            variance = jnp.maximum(jnp.sum(spread * row), 0)
            half = spread / jnp.sqrt(1 + variance)
            seen = jnp.sum(rows * half, axis=1, keepdims=True)
            return spreads - seen * half, (half, spread, variance)

        is_one = len(rows) == 1  # A CPU is slow on many tiny products.
        first = jnp.sum(matrix * rows.T, axis=0)[None] if is_one else _product(rows, matrix)
        _, (halves, spreads, variances) = in_turn(
            take, first, (jnp.arange(len(rows)), rows)
        )
        fall = halves.T * halves if is_one else _product(halves.T, halves)
        return matrix - fall, spreads, variances


def _with_noise(factor: jax.Array, variances: jax.Array) -> jax.Array:
    return backend.triangular(jnp.concatenate([factor, jnp.diag(root(variances))]))


class Root(Form):
    """R, where P = RᵀR, which keeps twice the digits. Its update is Potter's."""

    def predict(
        self, matrix: jax.Array, columns: jax.Array, noise: jax.Array, rounds: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        if all(isinstance(x, float) and x == 0 for x in self.drifts):
            return matrix * columns, 0 * noise
        every = -(-len(matrix) // _WEIGHTS_PER_ROUND)
        is_due = every == 1 or rounds % every == 0
        matrix = backend.when(
            is_due, _with_noise, matrix * columns, every * noise, costly=True
        )
        return matrix, (rounds % every) * noise

    @staticmethod
    def observe(matrix: jax.Array, rows: jax.Array) -> Observed:
        def take(factor: jax.Array, row: jax.Array) -> tuple[jax.Array, Any]:
            whitened = _product(factor, row)
            spread, variance = _product(whitened, factor), jnp.sum(whitened**2)
            factor -= jnp.outer(whitened, spread / (1 + variance + jnp.sqrt(1 + variance)))
            return factor, (spread, variance)

        matrix, found = in_turn(take, matrix, rows)
        return matrix, *found


class Diffuse(Root):
    """A root with next to no prior, for features that are nearly collinear.

    Its update is Carlson's, which keeps each direction that no row has seen in a row of R
    of its own. Where such a row meets an observation only by rounding, it is left out and
    rid of that error. Otherwise the weights would stray along collinear features.
    """

    is_diffuse = True

    @staticmethod
    def observe(matrix: jax.Array, rows: jax.Array) -> Observed:
        """It takes R in blocks of rows, so that an observation costs O(d²)."""
        size, dtype = len(matrix), matrix.dtype
        blocks = -(-size // _BLOCK)
        height = -(-size // blocks)
        earlier, above = (np.tri(x, k=-1, dtype=dtype) for x in (height, blocks))

        def take(factor: jax.Array, row: jax.Array) -> tuple[jax.Array, Any]:
            raw, sizes = _product(factor, row), abs(factor).sum(axis=-1)
            # Rounding grows with the observation's leverage among the directions seen.
            leverage = jnp.sum(jnp.where(_UNSEEN * sizes < sizes.max(), raw**2, 0))
            rounding = 8 * jnp.finfo(dtype).eps * abs(row).max() * jnp.sqrt(1 + leverage)
            whitened = jnp.where(abs(raw) > rounding * sizes, raw, 0)
            squares = whitened**2
            before = 1 + _product(squares, earlier.T)
            before += jnp.sum(above * squares.sum(axis=1), axis=1, keepdims=True)
            kept = jnp.sqrt(1 + squares / before)[..., None] ** -1
            pull, along = (whitened / before)[..., None], whitened[:, None]
            change = kept * (np.eye(height, dtype=dtype) - earlier * pull * along)
            found = _product(jnp.concatenate([change, along], axis=1), factor)
            factor, spreads = found[:, :-1], found[:, -1]
            if blocks > 1:
                factor -= kept * pull * _product(above, spreads)[:, None]
            spread, variance = spreads.sum(axis=0), squares.sum()
            factor -= (raw - whitened)[..., None] * (spread / (1 + variance))
            return factor, (spread, variance)

        padded = jnp.pad(matrix, [(0, blocks * height - size), (0, 0)])
        padded, found = in_turn(take, padded.reshape(blocks, height, size), rows)
        return padded.reshape(blocks * height, size)[:size], *found
