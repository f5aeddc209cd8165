"""Guarded and occasional work."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import versions
from pfmd_optax._core.backend.tracing import by_platform, is_staged, traced_once

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _in_any_run(condition: jax.Array) -> jax.Array:
    """One condition for all runs under `vmap`, which would otherwise take both branches."""
    return condition


_in_any_run.def_vmap(lambda size, batched, x: (_in_any_run(jnp.any(x)), False))


@jax.custom_batching.custom_vmap
def _in_this_run(condition: jax.Array) -> jax.Array:
    """Inside the branch of `_in_any_run`. With a single run, it is a constant."""
    return jnp.ones_like(condition)


_in_this_run.def_vmap(lambda size, batched, x: (x, batched[0]))


def when(
    condition: ArrayLike,
    change: Callable[[T], T],
    value: T,
    *,
    costly: bool = False,
    anew: bool = False,
) -> T:
    """`change(value)` in the same dtypes if the condition holds, and otherwise `value`.

    Only a `costly` change is skipped on accelerators too. On a CPU, what follows cannot be
    fused with the change, so it reads the new value and the old one is overwritten. That
    fails inside another `when`, so call them one after the other. It also fails for an
    array that is made `anew`, with no use of the old one, unless you say so.
    """

    def cast(new: ArrayLike, old: ArrayLike) -> ArrayLike:
        dtype = jnp.asarray(old).dtype
        return new if jnp.asarray(new).dtype == dtype else jnp.asarray(new, dtype)

    if not isinstance(condition, jax.core.Tracer):
        return jax.tree.map(cast, change(value), value) if condition else value

    @traced_once  # Both platforms share a trace.
    def select(condition: jax.Array, value: T) -> T:
        def choose(new: ArrayLike, old: ArrayLike) -> ArrayLike:
            return old if new is old else jnp.where(condition, cast(new, old), old)

        return jax.tree.map(choose, change(value), value)

    def branch(condition: jax.Array, value: T) -> T:
        def taken(value: T) -> T:
            return select(condition if anew else _in_this_run(condition), value)

        return jax.lax.cond(_in_any_run(condition), taken, lambda x: x, value)

    value = versions.vary(value, versions.varying_axes(condition))
    if costly and is_staged():
        return branch(condition, value)
    return by_platform(branch, select, condition, value)


def after(size: jax.Array, condition: jax.Array) -> jax.Array:
    """The same condition, but whatever it guards waits until this size is known."""
    return by_platform(lambda x, c: c & ~(x < 0), lambda _, c: c, size, condition)
