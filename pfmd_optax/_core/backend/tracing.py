"""Choosing a platform, sharing traces, and calls from outside `jit`."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


_op_by_op = contextvars.ContextVar("op_by_op", default=False)


def by_platform(cpu: Callable[..., T], other: Callable[..., T], *operands: Any) -> T:
    if _op_by_op.get():
        return (cpu if jax.default_backend() == "cpu" else other)(*operands)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=other)


def is_traced(tree: Any) -> bool:
    leaves = [*jax.tree.leaves(tree), jnp.zeros(()) + 0]
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


def op_by_op(function: Callable[..., T], *arguments: Any) -> T:
    """Calls a function once. Outside `jit`, it compiles no program for it."""
    token = _op_by_op.set(not is_traced(arguments))
    try:
        return function(*arguments)
    finally:
        _op_by_op.reset(token)


def for_each_leaf(function: Callable[..., T]) -> Callable[..., T]:
    """The function, traced once for all leaves of one shape."""
    return function if _op_by_op.get() else jax.jit(function)


def loops() -> contextlib.AbstractContextManager[Any]:
    """Goes around `lax` loops, which would compile even in `op_by_op`."""
    return jax.disable_jit() if _op_by_op.get() else contextlib.nullcontext()
