"""Telling a step that is being compiled from one that runs operation by operation.

Outside `jit`, JAX compiles each `lax.cond`, loop and fresh `jax.jit` again at every call.
These helpers use them only inside a program.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.lax import platform_dependent

T = TypeVar("T")


def is_staged() -> bool:
    """Whether operations are being recorded for a program, as under `jit` or `scan`."""
    return isinstance(jax.lax.neg(1), jax.core.Tracer)


def is_on_one_device(tree: Any) -> bool:
    """Whether no array can be sharded. Types do not show the `in_shardings` of a `jit`."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return jax.device_count() == 1 and all(x.sharding.mesh.empty for x in types)


def by_platform(cpu: Callable[..., T], other: Callable[..., T], *operands: Any) -> T:
    """Calls `cpu` in a program for a CPU, and `other` in every other case."""
    if not is_staged():
        return other(*operands)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=other)


def on_gpu(gpu: Callable[..., T], other: Callable[..., T], *operands: Any) -> T:
    """Calls `gpu` in a program for an NVIDIA GPU, and `other` in every other case."""
    if not is_staged():
        return other(*operands)
    return platform_dependent(*operands, cuda=gpu, default=other)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """The function, with one trace for all calls whose arguments have the same types."""
    return jax.jit(function) if is_staged() else function


def loops() -> contextlib.AbstractContextManager[Any]:
    """A context in which `lax` loops outside a program run in Python."""
    return contextlib.nullcontext() if is_staged() else jax.disable_jit()
