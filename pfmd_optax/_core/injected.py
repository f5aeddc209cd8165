"""Keeps `optax.inject_hyperparams` fast outside `jit`.

It builds a new optimizer for each update, with its numbers as arrays. Optimizers that
differ in those numbers alone can share a compiled program.
"""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeAlias

import jax
import optax

from pfmd_optax._core.adapter import Adapted
from pfmd_optax._core.numerics import Tree

P = ParamSpec("P")
Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


def _is_number(value: Any) -> bool:
    concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return concrete and value.dtype.kind != "i"


def injectable(constructor: Callable[P, Optimizer]) -> Callable[P, Optimizer]:
    signature = inspect.signature(constructor)

    @functools.lru_cache(16)
    def programs(others: tuple[tuple[str, Hashable], ...]) -> list[Any]:
        """Empty until these arguments have been seen, since a base may be new each time."""
        return []

    @functools.wraps(constructor)
    def construct(*args: P.args, **kwargs: P.kwargs) -> Optimizer:
        plain: Any = constructor(*args, **kwargs)
        arguments = signature.bind(*args, **kwargs).arguments
        numbers = {k: v for k, v in arguments.items() if _is_number(v)}
        others = {k: v for k, v in arguments.items() if k not in numbers}
        if not numbers or any(
            isinstance(x, jax.Array) or not isinstance(x, Hashable) for x in others.values()
        ):
            return plain

        def traced(numbers: dict[str, Any], inputs: Any, extra: dict[str, Any]) -> Any:
            rebuild: Any = constructor
            return rebuild(**numbers, **others).update(*inputs, **extra)

        def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
            known = programs(tuple(others.items()))
            if known and all(
                isinstance(x, jax.Array | float) for x in jax.tree.leaves((params, extra))
            ):
                return known[0](numbers, (updates, state, params), extra)
            known[:] = known or [jax.jit(traced)]
            return plain.update(updates, state, params, **extra)

        shared = Adapted(plain.init, update)
        shared.learner = plain.learner
        return shared

    return construct
