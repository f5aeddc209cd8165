"""Opening the states of earlier releases."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.numerics import divide, square
from pfmd_optax._core.regularizers import bisect
from pfmd_optax._recipes import adaptive, damping, legacy, search, tracking, tuned

_WHOLE = Blocks()


def _count(value: Any = 0) -> jax.Array:
    return jnp.full((), value, jnp.int32)


def _adaptive(old: legacy.AdaptiveState) -> adaptive.ConvexState:
    """α follows another formula now, so we solve for the θ that keeps the iterate."""
    old = jax.tree.map(jnp.asarray, old)
    roots = jax.tree.map(square, old.scale)

    def pull(alpha: jax.Array) -> Any:
        def leaf(dual: jax.Array, scale: jax.Array) -> jax.Array:
            kept = divide(old.alpha, alpha) * adaptive.growth(divide(abs(dual), scale))
            return jnp.sign(dual) * scale**2 * bisect(adaptive.growth, kept)

        return jax.tree.map(leaf, old.dual, old.scale)

    def evidence(pull: Any) -> jax.Array:
        return divide(_WHOLE.dot(pull, pull), _WHOLE.dot(roots, roots))

    def surplus(alpha: jax.Array) -> jax.Array:
        return alpha / adaptive.shared_alpha(evidence(pull(alpha)))

    found = pull(jax.jit(lambda: bisect(surplus, jnp.ones_like(old.alpha)))())
    return adaptive.ConvexState(
        pull=found,
        root=roots,
        typical=old.typical**2,
        evidence=evidence(found),
        damping=damping.begin(old.hint),
        hint=old.hint,
        rounds=old.rounds,
        skips=_count(),
    )


def _tracking(old: legacy.TrackingState) -> tracking.TrackerState:
    """Once its step size has settled, about half of the steps turn back."""
    return tracking.TrackerState(*old, turns=_count(old.rounds // 2), skips=_count())


def _tuned(old: legacy.TunedState) -> tuned.TunerState:
    """Gives the search a past that puts the learned rate at its ceiling."""
    offset = old.base["offset"] if isinstance(old.base, Mapping) else old.base.offset
    found = search.begin(jnp.asarray(old.rate))._replace(
        reviews=_count(old.rounds // tuned.EVERY)
    )
    distance = _WHOLE.sum(jnp.abs, offset)
    # The rate of a run that has barely begun is not yet learned.
    unit = found.rate * search.slowdown(jnp.ones_like(found.rate), found.reviews)
    found = found._replace(
        work=_WHOLE.measure(offset).length,
        path=jnp.where(found.reviews > 0, distance / unit, 0),
        farthest=distance,
    )
    return tuned.TunerState(old.base, found, _count(), old.hint, _count())


_UPGRADES: dict[Any, Callable[[Any], Any]] = {
    legacy.AdaptiveState: _adaptive,
    legacy.TrackingState: _tracking,
    legacy.TunedState: _tuned,
}


def _as_dictionaries(state: Any) -> Any:
    if isinstance(state, tuple) and hasattr(state, "_fields"):
        return {
            name: _as_dictionaries(x) for name, x in zip(state._fields, state, strict=True)
        }
    return state


def _old_kind(node: Any) -> Any:
    fields = set(node) if isinstance(node, Mapping) else None
    return next(
        (x for x in _UPGRADES if isinstance(node, x) or fields == set(x._fields)), None
    )


def upgrade(state: optax.OptState) -> optax.OptState:
    """A state that any release saved, in today's format.

    Only the states of `adaptive`, `tracking` and `tuned` from release 0.1.0 need this.
    Everything else is returned as it is, so it is safe to call on any checkpoint. The run
    goes on from the same parameters, with the step sizes that it had learned.

    Args:
        state: Any tree that holds optimizer states: unpickled, or as the nested
            dictionaries that `flax.serialization` and Orbax restore with no template. The
            result has the same form.

    Examples:
        >>> state = pfmd.adaptive().init(jnp.ones(2))
        >>> print(pfmd.diagnostics(pfmd.upgrade(state)).steps)
        0
    """

    def convert(node: Any) -> Any:
        kind = _old_kind(node)
        if kind is None:
            return within(node)
        if isinstance(node, Mapping):
            return _as_dictionaries(
                _UPGRADES[kind](kind(**{k: convert(node[k]) for k in node}))
            )
        return _UPGRADES[kind](kind(*map(convert, node)))

    def within(node: Any) -> Any:
        if type(node) is dict:  # JAX would sort its keys.
            return {key: convert(value) for key, value in node.items()}
        if jax.tree_util.all_leaves([node]):
            return node
        children, structure = jax.tree.flatten(node, is_leaf=lambda x: x is not node)
        return jax.tree.unflatten(structure, [convert(child) for child in children])

    return convert(state)
