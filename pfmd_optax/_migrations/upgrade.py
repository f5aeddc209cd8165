"""Finds the states of earlier releases in a tree, in whatever form they were restored."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._migrations import heuristics
from pfmd_optax._migrations.formats import fields
from pfmd_optax._migrations.streaming import conversions


def _as_dictionaries(state: Any) -> Any:
    def is_named(node: Any) -> bool:
        return isinstance(node, tuple) and hasattr(node, "_fields")

    def convert(node: Any) -> Any:
        return _as_dictionaries(node._asdict()) if is_named(node) else node

    return jax.tree.map(convert, state, is_leaf=is_named)


def _old_kind(node: Any, kinds: Collection[Any]) -> Any:
    """The class of a state that is not in today's format, or else None."""
    if not isinstance(node, Mapping):
        return type(node) if type(node) in kinds else None
    for kind in kinds:
        required = set(kind._fields) - set(kind._field_defaults)
        names = {k for k in node if k in required or node[k] is not None}
        if names in (required, set(kind._fields)):
            return kind
    return None


def _is_boxed(node: Any) -> bool:
    """Whether this is an array as Flax NNX holds it, or as Orbax restores it from NNX."""
    if trees.is_variable(node):
        return True
    # A module's only child may have this name too.
    is_named = isinstance(node, Mapping) and set(node) == {"value"}
    return is_named and jax.tree_util.all_leaves(node.values())


def _scalar(state: Mapping[str, Any]) -> Any:
    """A field that is one number in each run."""
    return state["hint"] if "hint" in state else fields(state.get("hedge", state))["rounds"]


def _upgraded(kind: Any, convert: Any, node: Any) -> Any:
    """A state in today's format, in the same containers and boxes, with the same `vmap`."""
    old = {k: v for k, v in fields(node).items() if k in kind._fields}
    box = _scalar(old)
    if _is_boxed(box):
        old = jax.tree.map(lambda x: jax.tree.leaves(x)[0], old, is_leaf=_is_boxed)
    for _ in range(jnp.ndim(_scalar(old))):
        convert = jax.vmap(convert)
    new = convert(kind(**old))
    if _is_boxed(box):
        new = jax.tree.map(lambda x: trees.refill(box, [x]), new)
    if not isinstance(node, Mapping):
        return new
    # NNX saves no field that is None.
    return {
        k: v
        for k, v in _as_dictionaries(new).items()
        if v is not None or not _is_boxed(box)
    }


def upgrade(state: optax.OptState, *, streaming: bool = True) -> optax.OptState:
    """Converts a state that any release saved to today's format.

    The states of `streaming`, `best_of`, `kalman` and `tracking` up to release 0.4.0 need
    this, those of `tuned` up to 0.3.0, and those of `adaptive` up to 0.2.0. Everything else
    is returned as it is, so it is safe to call on any checkpoint. The run goes on from the
    same parameters, with the step sizes and covariances that it had learned.

    Args:
        state: Any tree that holds optimizer states: unpickled, or as the nested
            dictionaries that `flax.serialization` and Orbax restore with no template. The
            result has the same form.
        streaming: In 0.4.0, `streaming()` had the state of a `best_of` of `proven()`,
            `adaptive()` and a grid of eight `kalman`. Pass False if you wrote that out.

    Examples:
        >>> state = pfmd.adaptive().init(jnp.ones(2))
        >>> print(pfmd.diagnostics(pfmd.upgrade(state)).steps)
        0
    """
    table = heuristics.CONVERSIONS | conversions(streaming)

    def convert(node: Any) -> Any:
        kind = _old_kind(node, table)
        return within(node) if kind is None else _upgraded(kind, table[kind], within(node))

    def within(node: Any) -> Any:
        if type(node) is dict:  # JAX would sort its keys.
            return {key: convert(value) for key, value in node.items()}
        if jax.tree_util.all_leaves([node]):
            return node
        children, structure = jax.tree.flatten(node, is_leaf=lambda x: x is not node)
        return jax.tree.unflatten(structure, [convert(child) for child in children])

    return convert(state)
