"""Identity functions that steer how an accelerator's compiler forms kernels."""

import collections
import itertools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend.tracing import by_platform, on_gpu, traced_once

T = TypeVar("T")


def gathered(tree: T) -> T:
    """A GPU reads the scalars from one vector, and so needs no kernel to copy each."""
    leaves, structure = jax.tree.flatten(tree)
    alike = collections.defaultdict(list)
    for i, kind in enumerate(map(jax.typeof, leaves)):
        if kind.ndim == 0 and jnp.issubdtype(kind.dtype, jnp.number) and not kind.weak_type:
            alike[kind].append(i)
    groups = [x for x in alike.values() if len(x) > 1]

    def through_vectors(scalars: Any) -> Any:
        vectors = jax.lax.optimization_barrier([jnp.stack(x) for x in scalars])
        return [list(jnp.unstack(x)) for x in vectors]

    found = on_gpu(through_vectors, lambda x: x, [[leaves[i] for i in x] for x in groups])
    for i, x in zip(itertools.chain(*groups), itertools.chain(*found), strict=True):
        leaves[i] = x
    return jax.tree.unflatten(structure, leaves)


def apart(tree: T) -> T:
    """Hides which leaves are one array.

    An accelerator joins the kernels that read it, and then cannot write in place.
    """
    return by_platform(lambda x: x, jax.lax.optimization_barrier, tree)


def _barrier_on_gpu(x: jax.Array) -> jax.Array:
    return on_gpu(jax.lax.optimization_barrier, lambda x: x, x)


def stored(x: jax.Array) -> jax.Array:
    """A GPU reads this small array from memory, and takes it for a new one."""
    return traced_once(_barrier_on_gpu)(x)
