"""The uncertainty of the weights, from the filters' matrices and residuals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming import flat, streaming
from pfmd_optax._streaming.filters import MOST_WEIGHTS, FilterState, played, unit_of
from pfmd_optax._streaming.mixture import MixtureState, mean
from pfmd_optax._streaming.reading import ReadingState

_UNKNOWN = 1e6  # Times the largest variance or squared weight, and at least that much.
_NO_MATRIX = (
    "`covariance` needs the state of one `kalman`, or of one `streaming` on at most "
    f"{MOST_WEIGHTS} parameters. Only those keep a matrix, and `state` holds {{}} of them."
)


def _limited(rows: jax.Array) -> jax.Array:
    """What shortens rows that are too long. An independent feature's row has length 1.

    Collinear features leave a direction next to unknown. Beyond this variance, its rounding
    would swamp the variance of every prediction.
    """
    squares = jnp.sum(rows**2, axis=-1, keepdims=True)
    most = 0.1 / jnp.finfo(rows.dtype).eps
    return jnp.sqrt(most / jnp.maximum(squares, most))


def _of_filters(state: FilterState, apart: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each filter's covariance about a point so far from its own, and what it has seen."""
    errors, age = state.errors, 1 + state.rounds.astype(apart.dtype)

    def squared(factor: jax.Array) -> jax.Array:
        factor *= _limited(jnp.sqrt(age) * factor)
        return jnp.matmul(factor.mT, factor, precision="highest")

    found = {k: x if k == "dense" else squared(x) for k, x in state.matrices.items()}
    matrices = jnp.concatenate(
        [found[x] for x in ("root", "dense", "diffuse") if x in found]
    )
    # With no drift, the rounds' rising weights make P 3/2 of the error's covariance.
    noise = divide(errors.squares, errors.rows) * (2 + errors.drifting) / 3
    usual = divide(jnp.sqrt(noise)[:, None], unit_of(state.scale))
    apart *= _limited(divide(apart, usual))
    own = age * matrices * usual[:, None] * usual[..., None]
    return own + apart[:, None] * apart[..., None], usual > 0


def _covariance(state: FilterState | MixtureState) -> jax.Array:
    if isinstance(state, FilterState):
        filters, weights = state, played(state)
        offset = mean(weights, state.offsets)
    else:
        (filters, weights), offset = streaming.filters_of(state), state.offset
    points = jax.vmap(flat.ravel, axis_size=len(weights))(filters.offsets)
    point = flat.ravel(offset)
    matrices, is_known = _of_filters(filters, points - point)
    found = mean(weights, matrices)
    unknown = mean(weights, 1.0 * ~is_known)
    largest = jnp.max(jnp.diag(found) + point**2, initial=1)
    return (found + found.T) / 2 + jnp.diag(_UNKNOWN * largest * unknown)


def covariance(state: optax.OptState) -> jax.Array:
    """Estimates the covariance of the weights of `kalman` or `streaming`.

    It is in the weights' own units, whatever the scale of the loss, and in the order of
    `jax.flatten_util.ravel_pytree(params)`. A complex leaf has its real parts, and then its
    imaginary ones. So a prediction x @ w has the variance x @ covariance @ x, to which the
    noise of the next target adds. A weight whose feature has not been seen has a huge
    variance, as all have while every residual has been zero. In float32, that of collinear
    features stops at about a million times what independent ones would have.

    It is an estimate, and has no guarantee. It takes the noise for the same in all rows and
    targets, and learns its size from the residuals. `streaming` weighs its filters by their
    losses, and adds their distances from the point that it plays.

    Like `diagnostics`, it looks inside chains and wrappers, and works under `jit` and
    `vmap`. A state with leading axes gives a matrix with the same ones.

    Examples:
        The mean of 400 draws with a deviation of 1 has an error of about 0.05:

        >>> import jax
        >>> draws = 3 + jax.random.normal(jax.random.key(0), (400,))
        >>> run = pfmd.regret.play(pfmd.kalman(), 0.0, draws, optax.l2_loss)
        >>> print(f"{pfmd.covariance(run.state)[0, 0] ** 0.5:.2f}")
        0.06
    """
    state = trees.unwrap(state)
    trees.require_current(state)
    found = [x.inner for x in trees.find(state, ReadingState) if x.history is not None]
    if len(found) != 1:
        raise ValueError(_NO_MATRIX.format(len(found) or "none"))
    function: Callable[..., jax.Array] = _covariance
    for _ in range(jnp.ndim(next(trees.find(found, FilterState)).rounds)):
        function = jax.vmap(function)
    return function(found[0])
