"""From each earlier format of a heuristic to the next one, with the same iterate.

A conversion builds today's classes, but calls none of their formulas, which may change.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.numerics import bisect, divide, square
from pfmd_optax._heuristics.adaptive.amplifier import Amplifier
from pfmd_optax._heuristics.adaptive.damping import Damping
from pfmd_optax._heuristics.adaptive.rule import AdaptiveState
from pfmd_optax._heuristics.tracking.delay import Delay
from pfmd_optax._heuristics.tracking.rule import TrackingState
from pfmd_optax._heuristics.tuned.rule import TunedState
from pfmd_optax._heuristics.tuned.search import Rates, Recent
from pfmd_optax._migrations import formats
from pfmd_optax._migrations.formats import fields

_WHOLE = Blocks()
_REVIEW = 5  # The steps between two updates of the rates of `tuned`.


def _count(value: Any = 0) -> jax.Array:
    return jnp.full((), value, jnp.int32)


def _zeros(kind: Any, like: Any) -> Any:
    return kind(*(jnp.zeros_like(like) for _ in kind._fields))


def _growth(ratio: jax.Array) -> jax.Array:
    f = jnp.minimum((ratio / 6) ** 2, 1e4)
    return f * (1 + f / 16) ** 8


def _adaptive_1(old: Any) -> AdaptiveState:
    """α has a new formula, so solve for the θ that keeps the iterate."""
    old = jax.tree.map(jnp.asarray, old)
    roots = jax.tree.map(square, old.scale)

    def dual(alpha: jax.Array) -> Any:
        def leaf(dual: jax.Array, scale: jax.Array) -> jax.Array:
            kept = divide(old.alpha, alpha) * _growth(divide(abs(dual), scale))
            return jnp.sign(dual) * scale**2 * bisect(_growth, kept)

        return jax.tree.map(leaf, old.dual, old.scale)

    def evidence(dual: Any) -> jax.Array:
        return divide(_WHOLE.dot(dual, dual), _WHOLE.dot(roots, roots))

    def surplus(alpha: jax.Array) -> jax.Array:
        return alpha / (0.08 * (1 + 3 * evidence(dual(alpha))) ** 2.5)

    found = dual(jax.jit(lambda: bisect(surplus, jnp.ones_like(old.alpha)))())
    damping = _zeros(Damping, old.hint)._replace(weight=jnp.ones_like(old.hint))
    scalars = old.typical**2, evidence(found), damping, old.hint, old.rounds, _count()
    return _adaptive_2(formats.Adaptive2(found, roots, *scalars))


def _adaptive_2(old: Any) -> AdaptiveState:
    """The updates get no multiplier, and the distance is measured at the first gap."""
    hint = jnp.asarray(old.hint)
    near = (hint > 0) * jnp.full_like(hint, jnp.finfo(hint.dtype).tiny)
    return AdaptiveState(
        **old._asdict(),
        amplifier=Amplifier(jnp.zeros_like(hint), near, jnp.copy(near)),
        lost=jnp.zeros_like(hint),
        squares=jnp.zeros_like(hint) + old.rounds,
    )


def _tracking_1(old: Any) -> TrackingState:
    """It assumes that half of the steps reversed direction."""
    return _tracking_2(formats.Tracking2(*old, _count(old.rounds // 2), _count()))


def _tracking_2(old: Any) -> TrackingState:
    """The step size takes over the factor on the updates."""
    new = old._asdict()
    multiplier = new.pop("amplifier")
    if multiplier is not None:
        factor = jnp.exp2(fields(multiplier)["doublings"])
        # The coordinates' own terms fade while steps are shortened, so move their mean.
        mean = optax.tree.sum(old.own) / max(optax.tree.size(old.own), 1)
        mean = jnp.where(factor > 1, mean, 0)
        new["own"] = jax.tree.map(lambda x: x - mean, old.own)
        new["slow"] = old.slow + mean + jnp.log(factor)
        # The trace holds the applied share of each planned step.
        new["trace"] = optax.tree.scale(1 / factor, old.trace)
        new["agreement_spread"] = old.agreement_spread / factor
    if old.trust is None:
        new["trust"] = jnp.ones_like(old.hint)
    return _tracking_4(formats.Tracking4(**new))


def _tracking_4(old: Any) -> TrackingState:
    return TrackingState(**old._asdict(), delay=_zeros(Delay, old.hint))


def _with_one_rate(
    old: Any, rate: Any, age: Any, path: Any, skips: Any, **known: Any
) -> TunedState:
    """Gives all leaves this rate and age, and an equal share of the path for each entry.

    Restored dictionaries may order the leaves in another way, so none can be told apart.
    """
    offset = jax.tree.map(jnp.array, fields(old.base)["offset"])
    zeros, zero = Blocks("leaf").full(offset), _WHOLE.full(offset)
    rates = _zeros(Rates, zero)._replace(
        of_leaves=zeros + rate,
        age=zeros + age,
        path=zeros + jnp.where(age > 0, path / max(optax.tree.size(offset), 1), 0),
        gradients=zeros,
        shared=zero + rate,
        boost=zero + 1,
        window=_zeros(Recent, zero),
    )
    return TunedState(old.base, offset, rates._replace(**known), old.hint, skips)


def _tuned_1(old: Any) -> TunedState:
    """The path is taken as distance/rate."""
    offset = fields(old.base)["offset"]
    distance, work = _WHOLE.sum(jnp.abs, offset), _WHOLE.measure(offset).length
    age, path = old.rounds // _REVIEW * _REVIEW, distance / old.rate
    return _with_one_rate(old, old.rate, age, path, _count(), work=work, farthest=distance)


def _tuned_2(old: Any) -> TunedState:
    found = fields(old.search)
    known = {name: found[name] for name in ("work", "debt", "farthest", "boost")}
    age = found["reviews"] * _REVIEW
    return _with_one_rate(old, found["rate"], age, found["path"], old.skips, **known)


def _tuned_3(old: Any) -> TunedState:
    """The rates take over the factor on the updates."""
    rates, factor = Rates(**fields(old.rates)), jnp.exp2(fields(old.amplifier)["doublings"])
    rates = rates._replace(
        of_leaves=factor * rates.of_leaves,
        shared=factor * rates.shared,
        # A shortened step may count in full, and a jump in the path would lower the rates.
        path=rates.path / jnp.minimum(factor, 1),
        window=Recent(*(fields(rates.window)[x] for x in Recent._fields)),
    )
    return TunedState(old.base, old.anchor, rates, old.hint, old.skips)


CONVERSIONS: dict[Any, Callable[[Any], Any]] = {
    formats.Adaptive1: _adaptive_1,
    formats.Adaptive2: _adaptive_2,
    formats.Tracking1: _tracking_1,
    formats.Tracking2: _tracking_2,
    formats.Tracking4: _tracking_4,
    formats.Tuned1: _tuned_1,
    formats.Tuned2: _tuned_2,
    formats.Tuned3: _tuned_3,
}
