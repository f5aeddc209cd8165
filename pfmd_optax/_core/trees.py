"""Checks and searches of the trees that users hand in."""

import abc
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from pfmd_optax._core.numerics import Tree


class Outdated(abc.ABC):  # noqa: B024
    """The states that only `upgrade` can read are registered as subclasses of this."""


def require_current(state: Tree) -> None:
    if any(find(state, Outdated)):
        raise ValueError(
            "`state` was saved in an earlier format. Convert it first: "
            "`state = pfmd.upgrade(state)`."
        )


def _is_sparse(node: Any) -> bool:
    return hasattr(type(node), "todense")


def _named_leaves(tree: Tree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_sparse)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def refill(like: Tree, leaves: Iterable[Any]) -> Tree:
    """These leaves in the containers of `like`."""
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def require_floats(name: str, tree: Tree) -> None:
    for path, leaf in _named_leaves(tree).items():
        if _is_sparse(leaf):
            raise TypeError(
                f"{name}{path} is sparse. Make it dense: `{name}{path}.todense()`."
            )
        dtype = getattr(leaf, "dtype", type(leaf))
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                f"{name}{path} has type {dtype}, and only floating-point leaves can be "
                "learned. Convert it, or leave it out with optax.masked."
            )


def align(name: str, tree: Tree, like: Tree, *, allow_more: bool = False) -> Tree:
    """The leaves of `tree` in the containers of `like`, which has the same shapes."""
    given, expected = _named_leaves(tree), _named_leaves(like)
    more = [] if allow_more else [path for path in given if path not in expected]
    missing = [path for path in expected if path not in given]
    if more or missing:
        faults = [f"{name}{path} is missing" for path in missing]
        faults += [f"{name}{path} is new" for path in more]
        raise ValueError(f"The tree differs from the one `init` saw: {', '.join(faults)}.")
    for path, leaf in expected.items():
        if jnp.shape(given[path]) != leaf.shape:
            raise ValueError(
                f"{name}{path} has shape {jnp.shape(given[path])}, "
                f"but `init` saw shape {leaf.shape}."
            )
    tree = refill(like, [given[path] for path in expected])
    require_floats(name, tree)
    return jax.tree.map(jnp.asarray, tree)


def find(tree: Tree, kind: Any, skip: Any = ()) -> Iterator[Any]:
    """The outermost nodes of a type, outside any of type `skip`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, (kind, skip)))
    return (node for node in nodes if isinstance(node, kind))


def find_all(tree: Tree, kind: Any) -> Iterator[Any]:
    """All nodes of a NamedTuple type, each before those inside it."""
    for node in find(tree, kind):
        yield node
        yield from find_all(list(node), kind)


def is_variable(node: Any) -> bool:
    """Whether this is a variable of Flax NNX."""
    return hasattr(node, "get_metadata")


def unwrap(tree: Tree) -> Tree:
    """The tree with arrays in place of the variables that Flax NNX wraps them in."""

    def value(node: Any) -> Any:
        if not is_variable(node):
            return node
        # Flax 0.12.0 has only `value`, which later releases deprecate.
        return node.get_value() if hasattr(node, "get_value") else node.value

    return jax.tree.map(value, tree, is_leaf=is_variable)
