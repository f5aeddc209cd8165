"""Work that depends on a condition, and work that must happen in order."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import versions
from pfmd_optax._core.backend.tracing import by_platform, is_staged, traced_once

T = TypeVar("T")


def cast_like(new: T, old: T) -> T:
    """`new` with the types of `old`, so that either can be chosen."""

    def cast(x: Any, like: Any) -> Any:
        if x is like:
            return x
        wanted = jax.typeof(like)
        if jax.typeof(x).dtype != wanted.dtype:
            x = jnp.asarray(x, wanted.dtype)
        return versions.vary(
            versions.reshard(x, wanted.sharding), versions.varying_axes(like)
        )

    return jax.tree.map(cast, new, old)


def select(condition: ArrayLike, new: T, old: T) -> T:
    """`new` if the condition holds, and otherwise `old`."""
    return jax.tree.map(
        lambda x, y: y if x is y else jnp.where(condition, x, y), cast_like(new, old), old
    )


def _shared(change: Callable[..., T]) -> Callable[..., T]:
    """`change` with one trace for all branches. It returns the types that it was given."""
    return traced_once(lambda old, *inputs: cast_like(change(old, *inputs), old))


@jax.custom_batching.custom_vmap
def _in_any_run(condition: jax.Array) -> jax.Array:
    """One condition for all runs under `vmap`, which would otherwise take both branches."""
    return condition


_in_any_run.def_vmap(lambda size, batched, x: (_in_any_run(jnp.any(x)), False))


@jax.custom_batching.custom_vmap
def _in_this_run(condition: jax.Array) -> jax.Array:
    """This run's condition, inside the branch of `_in_any_run`. Without `vmap`, True."""
    return jnp.ones_like(condition)


_in_this_run.def_vmap(lambda size, batched, x: (x, batched[0]))


def when(
    condition: ArrayLike,
    change: Callable[..., T],
    value: T,
    *inputs: Any,
    costly: bool = False,
) -> T:
    """`change(value, *inputs)` if the condition holds, and otherwise `value`.

    The inputs may be NaN when the condition fails, and derivatives still stay finite. Only
    a `costly` change is skipped on accelerators too.
    """
    if not isinstance(condition, jax.core.Tracer):
        return cast_like(change(value, *inputs), value) if condition else value
    value, change = versions.vary(value, versions.varying_axes(condition)), _shared(change)

    def both(condition: jax.Array, value: T) -> T:
        finite = jax.tree.map(lambda x: jnp.where(condition, x, 0), inputs)
        return select(condition, change(value, *finite), value)

    def branch(condition: jax.Array, value: T) -> T:
        def taken(value: T) -> T:
            return both(_in_this_run(condition), value)

        return jax.lax.cond(_in_any_run(condition), taken, lambda x: x, value)

    if costly and is_staged():
        return branch(condition, value)
    return by_platform(branch, both, condition, value)


@jax.custom_jvp
def _is_differentiated(tree: Any) -> jax.Array:
    return jnp.zeros(())


_is_differentiated.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))


def if_needed(
    needed: Callable[[], jax.Array], change: Callable[[T], T], value: T, inputs: Any
) -> T:
    """`change(value)`, which a CPU leaves out unless `needed()`.

    In that case it must equal `value`, up to rounding. Its derivatives in the value and in
    the other `inputs` need not be those of `value`, so they are never left out.
    """

    def rarely(value: T) -> T:
        return when(needed() | (_is_differentiated((value, inputs)) > 0), change, value)

    change = _shared(change)
    if not is_staged() and jax.default_backend() == "cpu":
        return rarely(value)
    return by_platform(rarely, change, value)


def repeat(
    is_due: Callable[[T], jax.Array],
    change: Callable[..., T],
    most: int,
    value: T,
    *inputs: Any,
) -> T:
    """Applies `change(value, *inputs)` while `is_due(value)`, which is up to `most` times.

    Unlike a `while_loop` it has derivatives in both modes, which cost all `most` turns.
    Neither function may close over a traced array.
    """

    def masked(value: T, inputs: Any) -> T:
        def turn(value: T, _: None) -> tuple[T, None]:
            return select(is_due(value), change(value, *inputs), value), None

        return jax.lax.scan(turn, value, length=most)[0]

    @jax.custom_jvp
    def loop(value: T, inputs: Any) -> T:
        return jax.lax.while_loop(is_due, lambda x: cast_like(change(x, *inputs), x), value)

    loop.defjvp(lambda x, dx: jax.jvp(masked, x, dx))
    axes = frozenset[Any]().union(
        *map(versions.varying_axes, jax.tree.leaves((value, inputs)))
    )
    return loop(versions.vary(value, axes), inputs) if most > 0 else value


def in_order(value: T, *changes: Callable[[T], T]) -> T:
    """Applies the changes one after the other.

    Use it when one array's update reads the old value of another. XLA would copy that array
    on a CPU, so there each change gets a branch that is always taken and waits for the
    last. Compute large values inside a change, or they are written to memory.
    """
    changes = tuple(map(_shared, changes))

    def plain(value: T) -> T:
        for change in changes:
            value = change(value)
        return value

    def branches(value: T) -> T:
        turn = jax.lax.optimization_barrier(jnp.ones((), jnp.int32))
        for change in changes:
            turn, value = jax.lax.cond(
                turn > 0, lambda n, x, f=change: (n + 1, f(x)), lambda *x: x, turn, value
            )
        return value

    return by_platform(branches, plain, value)


def after(size: jax.Array, condition: jax.Array) -> jax.Array:
    """Returns the condition, made to depend on `size` so that XLA computes that first."""
    return by_platform(lambda x, c: c & ~(x < 0), lambda _, c: c, size, condition)
