"""How `adaptive` follows parameters that something else has moved."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import traced_once
from pfmd_optax._core.numerics import Tree, divide, product, square
from pfmd_optax._heuristics import gaps
from pfmd_optax._heuristics.adaptive import amplifier
from pfmd_optax._heuristics.adaptive.rule import (
    LOSS_WINDOW,
    SHARING,
    SHARING_POWER,
    Adaptive,
    AdaptiveState,
    expected_loss,
    exponent,
    offsets,
    shared_alpha,
)
from pfmd_optax._heuristics.gaps import Correction

_FARTHEST = 2.0  # θ follows a gap to this many times the planned offset.
_LONG_UPDATE = 16.0  # Few entries of an update are this many times the mean offset.
_DECAY = 0.0012  # This much of a gap, as a share of the parameter, may be weight decay.


def _elasticity(ratio: jax.Array) -> jax.Array:
    """d log w / d log θ at a fixed α, for this θ/R."""
    return 18 - 256 / (16 + exponent(ratio))


def _settled(evidence: jax.Array, ratio: jax.Array, slope: jax.Array) -> jax.Array:
    """The evidence that fits the real parameters, by Newton's method in its logarithm.

    At a fixed α it would change by `ratio`. But α follows, and θ then scales as α^−slope.
    """
    wanted = jnp.log(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny))
    change, weight = jnp.zeros_like(wanted), 2 * SHARING_POWER * slope
    for _ in range(3):
        shared = SHARING * evidence * jnp.exp(change)
        rise = divide(1 + shared, 1 + SHARING * evidence)
        error = change - wanted + weight * jnp.log(rise)
        change -= error / (1 + weight * shared / (1 + shared))
    return evidence * jnp.exp(change)


def _rescaled(
    amplified: ArrayLike,
    most: ArrayLike,
    planned: jax.Array,
    gap: jax.Array,
    dual: jax.Array,
    r: jax.Array,
    start: jax.Array,
    param: jax.Array,
) -> jax.Array:
    """About the θ that closes the gap at a fixed α. The offset grows up to `most` times."""
    # An amplifier at work must see all gaps, since it measures distances from the start.
    decay = jnp.where((param == start) | amplified, 0, _DECAY * abs(param))
    gap *= jnp.where(abs(gap) < decay, 0, 1 - divide(decay, abs(gap)))
    share = jnp.clip(1 + divide(gap, planned).real, jnp.finfo(r.dtype).tiny, most)
    return dual * share ** (1 / _elasticity(divide(abs(dual), r)))


class Following(Adaptive):
    def follow(self, state: AdaptiveState, start: Tree, params: Tree) -> tuple[Any, Tree]:
        return gaps.close(
            self,
            functools.partial(self._corrections, params),
            state,
            start,
            params,
            slack=_LONG_UPDATE * amplifier.mean_distance(state.amplifier, start),
            forced=amplifier.is_waiting(state.amplifier),
        )

    def _corrections(self, params: Tree, state: AdaptiveState) -> list[Correction]:
        """Rescales α and each θ to match the parameters, and updates the amplifier."""
        alpha = shared_alpha(state.evidence)
        amplified = state.amplifier.doublings >= 1
        rescaled = traced_once(functools.partial(_rescaled, amplified))

        def terms(planned: jax.Array, *leaves: jax.Array) -> list[jax.Array]:
            """The amplifier's, what rescaling takes from θ², and θ² over its elasticity."""
            dual, r, start, param = leaves
            gap = gaps.gap(start, planned, param)
            after = rescaled(_FARTHEST, planned, gap, *leaves)
            yielding = square(after) / _elasticity(divide(abs(dual), r))
            lengths = amplifier.terms(planned, gap, start, param)
            return [*lengths, product(dual - after, dual + after), yielding]

        def weigh(old: AdaptiveState, start: Tree) -> AdaptiveState:
            unit = self.blocks.local_sums(lambda r: [r * r], old.root, derived=False)
            trees = offsets(old), old.pull, old.root, start, params
            parts = self.blocks.local_sums(terms, *trees)
            lengths, sums = self.blocks.over_devices(parts[:2], parts[2:] + unit)
            lost, yielding = (divide(x, sums[2]) for x in sums[:2])
            expected = jnp.where(lost == 0, 0, expected_loss(old))
            ratio = 1 + divide(expected - lost, old.evidence)
            slope = jnp.clip(divide(yielding, old.evidence * ratio), 0, 1 / 2)
            return old._replace(
                amplifier=amplifier.update(old.amplifier, *lengths),
                evidence=_settled(old.evidence, ratio, slope),
                lost=old.lost + lost / LOSS_WINDOW,
            )

        def rescale(state: AdaptiveState, start: Tree) -> AdaptiveState:
            most = _FARTHEST * divide(alpha, shared_alpha(state.evidence))
            planned = offsets(state)
            leaves = (
                planned,
                gaps.gaps(start, planned, params),
                state.pull,
                state.root,
                start,
                params,
            )
            return state._replace(
                pull=jax.tree.map(functools.partial(rescaled, most), *leaves)
            )

        return [weigh, rescale]
