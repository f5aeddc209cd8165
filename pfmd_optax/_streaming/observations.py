"""Takes a round's rows in turn, for all filters at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming.covariances import in_turn
from pfmd_optax._streaming.hessian import Rows

_FEW_WEIGHTS, _CHUNK = 32, 8  # Above so many weights, rows are taken so many at once.


def by_form(
    functions: Sequence[tuple[str, Callable[..., Any]]],
    matrices: dict[str, jax.Array],
    *stacked: jax.Array,
) -> tuple[Any, ...]:
    """Maps each form's function over its filters. It gives the matrices, and the rest."""
    new, found, first = {}, [], 0
    for name, function in functions:
        own = slice(first, first := first + len(matrices[name]))
        new[name], *rest = jax.vmap(function)(matrices[name], *(x[own] for x in stacked))
        found.append(rest)
    return new, *map(jnp.concatenate, zip(*found, strict=True))


class Round(NamedTuple):
    """A round's observations. Each array but those of `hessian` is stacked by filter.

    Attributes:
        hessian: The first rows, which all filters share.
        kink: The last row, which is that of the rest.
        residual: That row's residual.
        share: Of that residual, the most that a step removes. All of it takes a square to
            its minimum, and half takes a straight line to its kink.
        units: The factor that puts a row in a matrix's units, at the round's weight.
        weight: The root of that weight.
        waiting: Noise that a matrix does not hold yet.
    """

    hessian: Rows
    kink: jax.Array
    residual: jax.Array
    share: jax.Array
    units: jax.Array
    weight: jax.Array
    waiting: jax.Array


class Progress(NamedTuple):
    """After `taken` of `count` rows: the matrices, the move, and the gradient left.

    `squares` is the sum for `Errors`, at the round's weight.
    """

    taken: jax.Array
    count: jax.Array  # type: ignore[assignment]
    matrices: dict[str, jax.Array]
    move: jax.Array
    left: jax.Array
    squares: jax.Array


def _take(observers: Any, rows: int, progress: Progress, round_: Round) -> Progress:
    """Learns from the next rows. The move is in the matrices' units."""
    hessian, index = round_.hessian, progress.taken + jnp.arange(rows)
    shared, pivots = (
        jnp.take(x, index, axis=0, mode="fill", fill_value=0) for x in hessian[:2]
    )
    is_kink = index == hessian.count
    scaled = (
        jnp.where(is_kink[:, None], round_.kink[:, None], shared) * round_.units[:, None]
    )
    matrices, spreads, variances = by_form(observers, progress.matrices, scaled)

    def learn(carry: Any, item: Any) -> tuple[Any, None]:
        (move, left, squares), (j, pivot, is_kink, a, spread, variance) = carry, item
        residual = divide(left[:, pivot], j[pivot])
        share = jnp.where(is_kink, round_.share, 1)
        error = share * round_.weight * jnp.where(is_kink, round_.residual, residual)
        error += jnp.sum(a * move, axis=1)
        variance += jnp.sum(round_.waiting * a**2, axis=1)
        gain = divide(error, share + variance)
        move -= gain[:, None] * (spread + round_.waiting * a)
        return (move, left - residual[:, None] * j, squares + gain * error), None

    own = (jnp.swapaxes(x, 0, 1) for x in (scaled, spreads, variances))
    found, _ = in_turn(learn, progress[3:], (shared, pivots, is_kink, *own))
    return Progress(progress.taken + rows, progress.count, matrices, *found)


@functools.partial(jax.jit, static_argnums=0)
def observed(observers: Any, progress: Progress, round_: Round) -> Progress:
    """One example has one row, and takes no turn of the loop."""
    most = len(round_.hessian.rows)
    rows = 1 if most <= _FEW_WEIGHTS else _CHUNK
    return backend.repeat(
        lambda x: x.taken < x.count,
        functools.partial(_take, observers, rows),
        -(-(most - 1) // rows),
        _take(observers, 1, progress, round_),
        round_,
    )
