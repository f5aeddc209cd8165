"""Joins a tree's smallest leaves into one array for the length of a step.

Compile time follows the number of leaves, and most leaves of a network are biases and
scales that hold almost none of its entries.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend.conditions import in_order
from pfmd_optax._core.backend.tracing import is_staged

_SHARE = 1 / 64  # Of all entries. Packing copies them at every step.
_FEWEST = 8


class _Packed(NamedTuple):
    """Stands for a tree like the parameters."""

    arrays: list[jax.Array]


def _groups(trees: list[Any]) -> list[list[int]]:
    """The indices of the leaves to join, by dtypes."""
    leaves = list(zip(*map(jax.tree.leaves, trees), strict=True))
    room = _SHARE * sum(leaf[0].size for leaf in leaves)
    alike = collections.defaultdict(list)
    for i in sorted(range(len(leaves)), key=lambda i: leaves[i][0].size):
        room -= leaves[i][0].size
        if room >= 0 and leaves[i][0].size:
            alike[tuple(x.dtype for x in leaves[i])].append(i)
    return [group for group in alike.values() if len(group) >= _FEWEST]


@functools.partial(jax.jit, static_argnums=2)
def _piece(joined: jax.Array, first: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    flat = jax.lax.dynamic_slice_in_dim(
        joined, first, math.prod(shape), -1, allow_negative_indices=False
    )
    return flat.reshape(flat.shape[:-1] + shape)


def call_packed(
    function: Callable[..., Any], gradient: Any, params: Any, state: Any
) -> Any:
    """`function(gradient, params, state)`, which must not care how entries form leaves.

    Every subtree with the gradient's structure is packed. Its arrays may have leading axes.
    Nothing is packed if any array is on a mesh.
    """
    types = map(jax.typeof, jax.tree.leaves((gradient, params, state)))
    allowed = is_staged() and all(x.sharding.mesh.empty for x in types)
    groups = _groups([gradient, gradient if params is None else params]) if allowed else []
    if not groups:
        return function(gradient, params, state)
    leaves, structure = jax.tree.flatten(gradient)
    shapes = [x.shape for x in leaves]
    alone = sorted(set(range(len(shapes))).difference(*groups))

    def is_like_gradient(node: Any) -> bool:
        found: Any = jax.tree.structure(node)
        return found == structure

    def pack(node: Any) -> Any:
        if not is_like_gradient(node):
            return node
        arrays = jax.tree.leaves(node)

        def flat(i: int) -> jax.Array:
            leading = jnp.shape(arrays[i])[: jnp.ndim(arrays[i]) - len(shapes[i])]
            return jax.lax.reshape(arrays[i], (*leading, math.prod(shapes[i])))

        joined = [jnp.concatenate([flat(i) for i in group], axis=-1) for group in groups]
        return _Packed([*joined, *(arrays[i] for i in alone)])

    def unpack(node: Any) -> Any:
        if not isinstance(node, _Packed):
            return node
        arrays = dict(zip(alone, node.arrays[len(groups) :], strict=True))
        for group, joined, starts in zip(groups, node.arrays, positions, strict=False):
            for i, first in zip(group, starts, strict=True):
                arrays[i] = _piece(joined, first, shapes[i])
        return jax.tree.unflatten(structure, [arrays[i] for i in sorted(arrays)])

    packed = [
        jax.tree.map(pack, x, is_leaf=is_like_gradient) for x in (gradient, params, state)
    ]
    updates, state = function(*packed)

    # A CPU compiles a kernel for each constant position, so hide them behind a branch.
    sizes = [[leaves[i].size for i in group[:-1]] for group in groups]
    firsts = [list(itertools.accumulate(x, initial=0)) for x in sizes]
    hidden = updates.arrays[: len(groups)], jax.tree.map(lambda _: 0, firsts)
    updates.arrays[: len(groups)], positions = in_order(hidden, lambda x: (x[0], firsts))
    return jax.tree.map(unpack, (updates, state), is_leaf=lambda x: isinstance(x, _Packed))
