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
from pfmd_optax._core.backend.tracing import by_platform, is_on_one_device, is_staged

_SHARE = 1 / 64  # Of all entries. Packing copies them at every step.
_FEWEST = 8
_ROWS = 16
_Shape = tuple[int, ...]


class _Packed(NamedTuple):
    """Stands for a tree like the parameters."""

    arrays: list[jax.Array]


def _rows(shape: _Shape) -> int:
    """On an accelerator, leaves are cut into rows and joined side by side.

    A host with one device may compile for several, which then split the rows and so
    exchange no data.
    """
    return _ROWS if math.prod(shape) % _ROWS == 0 else 1


def _groups(trees: list[Any]) -> list[list[int]]:
    """The indices of the leaves to join, by rows and dtypes."""
    leaves = list(zip(*map(jax.tree.leaves, trees), strict=True))
    budget = _SHARE * sum(leaf[0].size for leaf in leaves)
    alike = collections.defaultdict(list)
    for i in sorted(range(len(leaves)), key=lambda i: leaves[i][0].size):
        budget -= leaves[i][0].size
        if budget >= 0 and leaves[i][0].size:
            alike[_rows(leaves[i][0].shape), *(x.dtype for x in leaves[i])].append(i)
    return [group for group in alike.values() if len(group) >= _FEWEST]


@functools.partial(jax.jit, static_argnums=1)
def _join(arrays: list[jax.Array], shapes: tuple[_Shape, ...]) -> jax.Array:
    leading = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]

    def side_by_side(*rows: int) -> jax.Array:
        parts = [
            x.reshape(*leading, *rows, math.prod(s) // math.prod(rows))
            for x, s in zip(arrays, shapes, strict=True)
        ]
        return jax.lax.collapse(jnp.concatenate(parts, -1), len(leading))

    return by_platform(side_by_side, lambda: side_by_side(_rows(shapes[0])))


@functools.partial(jax.jit, static_argnums=2)
def _piece(joined: jax.Array, first: jax.Array, shape: _Shape) -> jax.Array:
    leading = joined.shape[:-1]

    def cut(table: jax.Array, first: jax.Array, rows: int = 1) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(
            table, first, math.prod(shape) // rows, -1, allow_negative_indices=False
        ).reshape(leading + shape)

    rows = _rows(shape)
    return by_platform(
        lambda: cut(joined, first),
        lambda: cut(
            joined.reshape(*leading, rows, joined.shape[-1] // rows), first // rows, rows
        ),
    )


def call_packed(
    function: Callable[..., Any], gradient: Any, params: Any, state: Any
) -> Any:
    """`function(gradient, params, state)`, which must not care how entries form leaves.

    Every subtree with the gradient's structure is packed. Its arrays may have leading axes.
    Nothing is packed if any array may be sharded.
    """
    allowed = is_staged() and is_on_one_device((gradient, params, state))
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
        joined = [
            _join([arrays[i] for i in x], tuple(shapes[i] for i in x)) for x in groups
        ]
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
