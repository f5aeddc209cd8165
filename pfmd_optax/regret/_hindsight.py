"""The best fixed parameters of a run, by Shor's r-algorithm.

It is gradient descent in a space that shrinks along the difference of each two gradients.
That suits kinks and badly scaled features alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.numerics import Tree, divide, max_radius, real_dtype
from pfmd_optax._streaming import flat
from pfmd_optax.regret._measures import by_round
from pfmd_optax.regret._play import Run, linear, norm

_MOST_WEIGHTS = 1024
_SHRINK = 3.0
_NO_MINIMUM = (
    "The total loss has no minimum, or is not finite. For a linear loss, the best "
    "comparator within a distance r is −r Σg/‖Σg‖."
)


class _Search(NamedTuple):
    point: jax.Array
    space: jax.Array
    step: jax.Array
    best: jax.Array
    least: jax.Array
    idle: jax.Array  # The steps since `best` last improved.


def _unit(x: jax.Array) -> jax.Array:
    return divide(x, norm(x))


def _past_minimum(
    is_falling: Callable[[jax.Array], jax.Array], step: jax.Array
) -> jax.Array:
    """A step at which the loss no longer falls, though it does at 2/3 of it."""
    least, most = jnp.finfo(step.dtype).tiny ** 0.75, max_radius(step.dtype)
    step = jnp.clip(step, least, most)
    step = jax.lax.while_loop(lambda x: ~is_falling(x) & (x > least), lambda x: x / 2, step)
    return jax.lax.while_loop(lambda x: is_falling(x) & (x < most), lambda x: 1.5 * x, step)


def _minimize(
    of_item: Callable[[jax.Array, Any], jax.Array], stream: Any, last: jax.Array
) -> jax.Array:
    """The least point of the mean loss, or NaN. It begins at 0 or at `last`."""
    eps = jnp.finfo(last.dtype).eps

    def loss(x: jax.Array) -> jax.Array:
        return jax.vmap(of_item, (None, 0))(x, stream).mean()

    def at_most(x: jax.Array) -> jax.Array:
        """The loss plus its rounding, lest huge weights on equal features seem better."""
        values, slopes = jax.vmap(jax.value_and_grad(of_item), (None, 0))(x, stream)
        found = jnp.mean(values + eps * jnp.where(x == 0, 0, abs(slopes * x)).sum(axis=1))
        return jnp.where(jnp.isfinite(found), found, jnp.finfo(found.dtype).max)

    def advance(s: _Search) -> _Search:
        old = jax.grad(loss)(s.point)
        direction = s.space @ _unit(old @ s.space)

        def is_falling(step: jax.Array) -> jax.Array:
            value, slopes = jax.value_and_grad(loss)(s.point - step * direction)
            return (slopes @ direction > 0) & jnp.isfinite(value)

        step = _past_minimum(is_falling, s.step)
        # If the step has left the loss's domain, go back to where the loss was falling.
        step /= jnp.where(jnp.isfinite(loss(s.point - step * direction)), 1, 1.5)
        point = s.point - step * direction
        axis = _unit((jax.grad(loss)(point) - old) @ s.space)
        space = s.space + (1 / _SHRINK - 1) * jnp.outer(s.space @ axis, axis)
        size, value = abs(space).max(), at_most(point)
        kept = optax.tree.where(
            value < s.least - eps * abs(s.least),
            (point, value, 0),
            (s.best, s.least, s.idle + 1),
        )
        return _Search(point, space / size, step * size, *kept)

    def is_near(s: _Search) -> jax.Array:
        return norm(s.best) < max_radius(last.dtype) / 4

    first = jnp.where(at_most(last) < at_most(jnp.zeros_like(last)), last, 0)
    space = jnp.eye(len(first), dtype=first.dtype)
    found = jax.lax.while_loop(
        lambda s: (s.idle < 50 + 10 * len(first)) & is_near(s),
        advance,
        _Search(first, space, space[0, 0], first, at_most(first), jnp.int32(0)),
    )
    return jnp.where(is_near(found) & jnp.isfinite(loss(found.best)), found.best, jnp.nan)


def best_in_hindsight(run: Run) -> Tree:
    """The fixed parameters with the least total loss, for `static_regret`.

    The loss must be convex, and may have kinks. There may be up to 1,024 parameters. If
    the loss falls without limit, it raises an error, or gives NaN under `jit` or `vmap`.

    Examples:
        >>> samples = jnp.array([1.0, 2.0, 9.0])
        >>> run = pfmd.regret.play(optax.sgd(0.1), 0.0, samples, lambda w, y: abs(w - y))
        >>> print(f"{pfmd.regret.best_in_hindsight(run):.2f}")
        2.00
    """
    by_round("run.losses", run.losses)
    if run.loss is linear:
        raise ValueError(_NO_MINIMUM)
    if (size := flat.size(run.params)) > _MOST_WEIGHTS:
        raise ValueError(
            f"`best_in_hindsight` takes at most {_MOST_WEIGHTS} parameters, got {size}. "
            "Minimize the total loss with `optax.lbfgs`."
        )
    dtype = real_dtype(run.params)
    wide = jax.tree.map(lambda x: x.astype(jnp.result_type(x, dtype)), run.params)
    unravel = flat.unraveller(wide)
    with jax.default_matmul_precision("highest"):
        best = _minimize(lambda x, z: run.loss(unravel(x), z), run.stream, flat.ravel(wide))
    if not isinstance(best, jax.core.Tracer) and jnp.isnan(best).any():
        raise ValueError(_NO_MINIMUM)
    return unravel(best)
