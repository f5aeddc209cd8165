"""Converts the states of earlier releases."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.numerics import divide, square
from pfmd_optax._core.regularizers import bisect
from pfmd_optax._recipes import (
    adaptive,
    amplifier,
    damping,
    delay,
    legacy,
    search,
    tracking,
    tuned,
)

_WHOLE = Blocks()


def _count(value: Any = 0) -> jax.Array:
    return jnp.full((), value, jnp.int32)


def _first_adaptive(old: legacy.AdaptiveState) -> adaptive.ConvexState:
    """Converts a 0.1.0 state. α has a new formula, so solve for θ to keep the iterate."""
    old = jax.tree.map(jnp.asarray, old)
    roots = jax.tree.map(square, old.scale)

    def dual(alpha: jax.Array) -> Any:
        def leaf(dual: jax.Array, scale: jax.Array) -> jax.Array:
            kept = divide(old.alpha, alpha) * adaptive.growth(divide(abs(dual), scale))
            return jnp.sign(dual) * scale**2 * bisect(adaptive.growth, kept)

        return jax.tree.map(leaf, old.dual, old.scale)

    def evidence(dual: Any) -> jax.Array:
        return divide(_WHOLE.dot(dual, dual), _WHOLE.dot(roots, roots))

    def surplus(alpha: jax.Array) -> jax.Array:
        return alpha / adaptive.shared_alpha(evidence(dual(alpha)))

    found = dual(jax.jit(lambda: bisect(surplus, jnp.ones_like(old.alpha)))())
    second = adaptive.ConvexState(
        pull=found,
        root=roots,
        typical=old.typical**2,
        evidence=evidence(found),
        damping=damping.begin(old.hint),
        hint=old.hint,
        rounds=old.rounds,
        skips=_count(),
    )
    return _second_adaptive(second)


def _field(node: Any, name: str) -> Any:
    return node[name] if isinstance(node, Mapping) else getattr(node, name)


def _fields(node: Any) -> dict[str, Any]:
    return dict(node) if isinstance(node, Mapping) else node._asdict()


def _first_tracking(old: legacy.TrackingState) -> tracking.DriftState:
    """Converts a 0.1.0 state, assuming that half of its steps reversed direction."""
    return _second_tracking(legacy.TrackerState(*old, _count(old.rounds // 2), _count()))


def _second_tracking(old: legacy.TrackerState) -> tracking.DriftState:
    """The step size takes over the factor by which 0.3.0 multiplied the updates."""
    fields = old._asdict()
    multiplier = fields.pop("amplifier")
    if multiplier is not None:
        factor = jnp.exp2(_field(multiplier, "doublings"))
        # The coordinates' own terms fade while steps are shortened, so move their mean.
        mean = optax.tree.sum(old.own) / max(optax.tree.size(old.own), 1)
        mean = jnp.where(factor > 1, mean, 0)
        fields["own"] = jax.tree.map(lambda x: x - mean, old.own)
        fields["slow"] = old.slow + mean + jnp.log(factor)
        # The trace holds the applied share of each planned step.
        fields["trace"] = optax.tree.scale(1 / factor, old.trace)
        fields["agreement_spread"] = old.agreement_spread / factor
    if old.trust is None:
        fields["trust"] = jnp.ones_like(old.hint)
    return _third_tracking(tracking.DriftState(**fields))


def _third_tracking(old: tracking.DriftState) -> tracking.DriftState:
    return old._replace(delay=delay.begin(jnp.asarray(old.hint)))


def _rate_state(
    old: Any, rate: Any, age: Any, path: Any, skips: Any, **known: Any
) -> tuned.SearchState:
    """Gives all leaves this rate and age, and an equal share of the path for each entry.

    Restored dictionaries may order the leaves in another way, so none can be told apart.
    """
    offset = jax.tree.map(jnp.array, _field(old.base, "offset"))
    rates = search.begin(Blocks("leaf").full(offset, rate))
    rates = rates._replace(
        age=rates.age + age,
        path=rates.path + jnp.where(age > 0, path / max(optax.tree.size(offset), 1), 0),
        **known,
    )
    return tuned.SearchState(old.base, offset, rates, old.hint, skips)


def _first_tuned(old: legacy.TunedState) -> tuned.SearchState:
    """Converts a 0.1.0 state, keeping its rate. The path is taken as distance/rate."""
    offset = _field(old.base, "offset")
    distance, work = _WHOLE.sum(jnp.abs, offset), _WHOLE.measure(offset).length
    age, path = old.rounds // search.EVERY * search.EVERY, distance / old.rate
    return _rate_state(old, old.rate, age, path, _count(), work=work, farthest=distance)


def _second_tuned(old: legacy.TunerState) -> tuned.SearchState:
    found = legacy.Search(**_fields(old.search))
    known = {name: getattr(found, name) for name in ("work", "debt", "farthest", "boost")}
    age = found.reviews * search.EVERY
    return _rate_state(old, found.rate, age, found.path, old.skips, **known)


def _third_tuned(old: legacy.RateState) -> tuned.SearchState:
    """The rates take over the factor by which 0.3.0 multiplied the updates."""
    fields, factor = _fields(old.rates), jnp.exp2(_field(old.amplifier, "doublings"))
    window = search.Recent(*(_field(fields["window"], x) for x in search.Recent._fields))
    # A shortened step may count in full, and a jump in the path would lower the rates.
    path = fields["path"] / jnp.minimum(factor, 1)
    rates = search.scaled(search.Rates(**fields)._replace(window=window, path=path), factor)
    return tuned.SearchState(old.base, old.anchor, rates, old.hint, old.skips)


def _second_adaptive(old: adaptive.ConvexState) -> adaptive.ConvexState:
    """Fills in the fields that 0.2.0 lacked, for a run whose updates need no multiplier."""
    hint = jnp.asarray(old.hint)
    return old._replace(
        amplifier=amplifier.resumed(hint > 0, hint),
        lost=jnp.zeros_like(hint),
        squares=jnp.zeros_like(hint) + old.rounds,
    )


_CONVERTERS: dict[Any, Callable[[Any], Any]] = {
    legacy.AdaptiveState: _first_adaptive,
    adaptive.ConvexState: _second_adaptive,
    legacy.TrackingState: _first_tracking,
    legacy.TrackerState: _second_tracking,
    tracking.DriftState: _third_tracking,
    legacy.TunedState: _first_tuned,
    legacy.TunerState: _second_tuned,
    legacy.RateState: _third_tuned,
}


def _converted(old: Any) -> Any:
    """Today's state for one of any release. It may have leading axes from `vmap`."""
    convert = _CONVERTERS[type(old)]
    for _ in range(jnp.ndim(old.hint)):
        convert = jax.vmap(convert)
    return convert(old)


def _as_dictionaries(state: Any) -> Any:
    if isinstance(state, tuple) and hasattr(state, "_fields"):
        return {
            name: _as_dictionaries(x) for name, x in zip(state._fields, state, strict=True)
        }
    return state


def _old_kind(node: Any) -> Any:
    """The class of a recipe's state that is not in today's format, or else None."""
    if isinstance(node, adaptive.ConvexState):
        return adaptive.ConvexState if node.amplifier is None else None
    if isinstance(node, tracking.DriftState):
        return tracking.DriftState if node.delay is None else None
    if not isinstance(node, Mapping):
        return type(node) if type(node) in _CONVERTERS else None
    for kind in _CONVERTERS:
        required = set(kind._fields) - set(kind._field_defaults)
        names = {k for k in node if k in required or node[k] is not None}
        if names == required or (kind is legacy.TrackerState and names == {*kind._fields}):
            return kind
    return None


def _is_boxed(node: Any) -> bool:
    """Whether this is an array as Flax NNX holds it, or as Orbax restores it from NNX."""
    if trees.is_variable(node):
        return True
    # A module's only child may have this name too.
    is_named = isinstance(node, Mapping) and set(node) == {"value"}
    return is_named and jax.tree_util.all_leaves(node.values())


def _upgraded(kind: Any, node: Any) -> Any:
    """A recipe's state in today's format, and in the same containers and boxes."""
    fields = _fields(node)
    box = fields["hint"]
    if _is_boxed(box):
        fields = jax.tree.map(lambda x: jax.tree.leaves(x)[0], fields, is_leaf=_is_boxed)
    new = _converted(kind(**fields))
    if _is_boxed(box):
        new = jax.tree.map(lambda x: trees.refill(box, [x]), new)
    return _as_dictionaries(new) if isinstance(node, Mapping) else new


def upgrade(state: optax.OptState) -> optax.OptState:
    """Converts a state that any release saved to today's format.

    The states of `tracking` up to release 0.4.0 need this, those of `tuned` up to 0.3.0,
    and those of `adaptive` up to 0.2.0. Everything else is returned as it is, so it is safe
    to call on any checkpoint. The run goes on from the same parameters, with the step sizes
    that it had learned.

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
        return within(node) if kind is None else _upgraded(kind, within(node))

    def within(node: Any) -> Any:
        if type(node) is dict:  # JAX would sort its keys.
            return {key: convert(value) for key, value in node.items()}
        if jax.tree_util.all_leaves([node]):
            return node
        children, structure = jax.tree.flatten(node, is_leaf=lambda x: x is not node)
        return jax.tree.unflatten(structure, [convert(child) for child in children])

    return convert(state)
