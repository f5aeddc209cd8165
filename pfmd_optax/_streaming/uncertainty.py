"""The uncertainty of the weights, from the filters' matrices and residuals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.numerics import divide
from pfmd_optax._streaming import flat, streaming
from pfmd_optax._streaming.filters import MOST_WEIGHTS, FilterState, unit_of
from pfmd_optax._streaming.mixture import MixtureState, mean
from pfmd_optax._streaming.reading import ReadingState

_UNKNOWN = 1e6  # Times the largest variance or squared weight, and at least that much.
_NO_MATRIX = (
    "`covariance` needs the state of one `kalman`, or of one `streaming` on at most "
    f"{MOST_WEIGHTS} parameters. Only those keep a matrix, and `state` holds {{}} of them."
)


def _of_filters(state: FilterState) -> tuple[jax.Array, jax.Array]:
    """Each filter's covariance, and which of its weights it knows anything about."""
    found = {
        name: x if name == "dense" else jnp.matmul(x.mT, x, precision="highest")
        for name, x in state.matrices.items()
    }
    matrices = jnp.concatenate(
        [found[x] for x in ("root", "dense", "diffuse") if x in found]
    )
    # With no drift, the rounds' rising weights make P 3/2 of the error's covariance.
    errors, t = state.errors, state.rounds.astype(matrices.dtype)
    noise = divide(errors.squares, errors.rows) * (2 + errors.drifting) / 3
    deviations = divide(jnp.sqrt(noise * (t + 1))[:, None], unit_of(state.scale))
    return matrices * deviations[:, None] * deviations[..., None], deviations > 0


def _covariance(state: FilterState | MixtureState) -> jax.Array:
    if isinstance(state, FilterState):
        filters, weights, offset = state, jnp.ones(1, state.scale.dtype), state.offsets
    else:
        (filters, weights), offset = streaming.filters_of(state), state.offset
    points = jax.vmap(flat.ravel, axis_size=len(weights))(filters.offsets)
    played = flat.ravel(offset)
    (matrices, is_known), apart = _of_filters(filters), points - played
    found = mean(weights, matrices + apart[:, None] * apart[..., None])
    unknown = mean(weights, 1.0 * ~is_known)
    largest = jnp.max(jnp.diag(found) + played**2, initial=1)
    return (found + found.T) / 2 + jnp.diag(_UNKNOWN * largest * unknown)


def covariance(state: optax.OptState) -> jax.Array:
    """Estimates the covariance of the weights of `kalman` or `streaming`.

    It is in the weights' own units, whatever the scale of the loss, and in the order of
    `jax.flatten_util.ravel_pytree(params)`. A complex leaf has its real parts, and then its
    imaginary ones. So a prediction x @ w has the variance x @ covariance @ x, to which the
    noise of the next target adds. A weight whose feature has not been seen has a huge
    variance, as all have while every residual has been zero.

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
