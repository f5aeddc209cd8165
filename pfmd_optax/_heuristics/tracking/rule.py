"""The state of `tracking`, its step sizes and its step."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core.backend import in_order, when
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    max_radius,
    product,
    root,
    saturate,
)
from pfmd_optax._heuristics.heuristic import Heuristic, undone
from pfmd_optax._heuristics.scales import running_spread
from pfmd_optax._heuristics.tracking import delay
from pfmd_optax._heuristics.tracking.delay import Delay

_ENTRIES = Blocks("coordinate")
_FIRST_STEP = 0.002
_AGREEMENT_WINDOW = 1000  # Long enough to hold the rare gradients that balance the rest.
# With no noise, gradients fade faster than that window forgets. A zigzag must still count.
_LEAST_DISAGREEMENT = 0.15
_FIRST_LEAK, _LEAST_LEAK, _MOST_LEAK = 0.03, 0.02, 0.25  # Of the trace.
LARGEST = 4.0  # The largest normalized gradient.
_SEARCH = 0.5  # The slow term's extra gain while all coordinates agree, until steps turn.
_SETTLING, _SETTLING_ROUNDS = 3.0, 15.0  # Its extra gain in any case, which fades as 1/t.
_LOG_RANGE = 25.0
_LATE_AGREEMENT = 0.2
_LATE_MEMORY = 0.6  # The trace lengthens by this power of the slowdown for late gradients.
_WIDEST_SWING = 1000.0  # In steps, when gradients are late.
_OWN_KEEP = 0.95  # After a step that was cut short as a whole.


class _Member(NamedTuple):
    """A term of the step size's logarithm: a decaying sum of gradient correlations."""

    gain: float
    leak: float

    def step(
        self, total: jax.Array, agreement: jax.Array, boost: ArrayLike = 0
    ) -> jax.Array:
        total = (1 - self.leak) * total + (self.gain + boost) * saturate(agreement, 3)
        return saturate(total, _LOG_RANGE)


_SLOW = _Member(gain=0.01, leak=0.0)
_FAST = _Member(gain=0.06, leak=0.0125)
_OWN = _Member(gain=0.033, leak=0.0)


class TrackingState(NamedTuple):
    """The state of `tracking`.

    Attributes:
        offset: The iterate.
        spread: Each coordinate's root mean square of gradients.
        normalized: The last gradient over its spread.
        trace: A sum of the normalized gradients that forgets in 4 to 50 steps.
        own: Each coordinate's term of the step size's logarithm.
        slow: The shared term that never forgets.
        fast: The shared term that follows a change and fades.
        agreement_spread: The running root mean square of the coordinates' total agreement.
        hint: The largest norm of a clipped gradient so far, the unit of `spread`.
        rounds: The number of non-zero gradients seen.
        turns: How many of them disagreed with the last few.
        skips: The steps in a row that were skipped.
        trust: The weight of the next agreement, below 1 if the last step lagged its plan.
        delay: The test for late gradients.
    """

    offset: Tree
    spread: Tree
    normalized: Tree
    trace: Tree
    own: Tree
    slow: jax.Array
    fast: jax.Array
    agreement_spread: jax.Array
    hint: jax.Array
    rounds: jax.Array
    turns: jax.Array
    skips: jax.Array
    trust: jax.Array
    delay: Delay


def step_size(state: TrackingState, own: ArrayLike) -> jax.Array:
    return _FIRST_STEP * jnp.exp(state.slow + state.fast + own)


def _trace_keep(state: TrackingState) -> jax.Array:
    """The trace's decay. The shorter the steps are, the longer it remembers.

    Over a few steps, correlated data can make gradients disagree however short the steps
    are, and the step size would fall without end. Over many, their mean prevails.
    """
    leak = _FIRST_LEAK * jnp.exp(state.slow + state.fast)
    slower = jnp.exp(-_LATE_MEMORY * state.delay.patience)
    return 1 - jnp.clip(leak, _LEAST_LEAK, _MOST_LEAK) * slower


def _moved(state: TrackingState, share: ArrayLike) -> Tree:
    def step(offset: jax.Array, own: jax.Array, normalized: jax.Array) -> jax.Array:
        return saturate(
            offset - share * step_size(state, own) * normalized, max_radius(own.dtype)
        )

    return jax.tree.map(step, state.offset, state.own, state.normalized)


def _move(state: TrackingState) -> TrackingState:
    trace = optax.tree.add_scale(state.normalized, _trace_keep(state), state.trace)
    return state._replace(offset=_moved(state, 1.0), trace=trace)


def _agreements(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The product and its size. A CPU would write out a product that is used twice."""
    return product(x, y), abs(product(x, y)) if jnp.iscomplexobj(x) else abs(x) * abs(y)


@dataclasses.dataclass(frozen=True)
class Tracking(Heuristic):
    blocks: Blocks

    def init(self, start: Tree) -> TrackingState:
        return TrackingState(
            offset=optax.tree.zeros_like(start),
            spread=_ENTRIES.full(start),
            normalized=optax.tree.zeros_like(start),
            trace=optax.tree.zeros_like(start),
            own=_ENTRIES.full(start),
            slow=self.blocks.full(start),
            fast=self.blocks.full(start),
            agreement_spread=self.blocks.full(start),
            hint=self.blocks.full(start),
            rounds=jnp.zeros((), jnp.int32),
            turns=jnp.zeros((), jnp.int32),
            skips=jnp.zeros((), jnp.int32),
            trust=self.blocks.full(start, 1.0),
            delay=delay.begin(self.blocks.full(start)),
        )

    def advance(
        self, state: TrackingState, gradient: Vector, hint: jax.Array, context: Context
    ) -> TrackingState:
        blocks, ratio = self.blocks, divide(state.hint, hint)
        unit = blocks.in_units(gradient, hint)
        gradient = blocks.scale(unit, state.delay.clock == 0)
        moving = blocks.norm(gradient) > 0
        rounds = jnp.where(moving, optax.safe_increment(state.rounds), state.rounds)

        def normalize(state: TrackingState) -> TrackingState:
            spread = jax.tree.map(
                lambda x, g: running_spread(ratio * x, g, rounds, None, LARGEST**-2),
                state.spread,
                blocks.value(gradient),
            )
            normalized = optax.tree.div(blocks.value(gradient), spread)
            return state._replace(spread=spread, normalized=normalized, rounds=rounds)

        # The two tests share one collective.
        state, watched = in_order(
            (state, optax.tree.zeros_like(self._watch(unit, state))),
            lambda x: (x[0], self._watch(unit, x[0])),
            lambda x: (normalize(x[0]), x[1]),
        )
        state = in_order(state, functools.partial(self._adjust, watched), _move)
        return when(delay.is_late(state.delay), self._restart, state)

    def _watch(self, gradient: Vector, state: TrackingState) -> list[Any]:
        """This device's sums for the test of whether the gradients arrive late."""

        def terms(g: jax.Array, last: jax.Array, offset: jax.Array, own: jax.Array) -> Any:
            log_size = math.log(_FIRST_STEP) + state.slow + state.fast + own
            return delay.terms(gradient.factor * g, last, offset, log_size)

        def on_trial(_: Any) -> list[Any]:
            value = self.blocks.value(gradient)
            return self.blocks.local_sums(delay.trial_terms, value, state.offset)

        leaves = gradient.tree, state.normalized, state.offset, state.own
        trial = when(state.delay.clock > 0, on_trial, optax.tree.zeros_like(on_trial(None)))
        return [self.blocks.local_sums(terms, *leaves), trial]

    def _restart(self, state: TrackingState) -> TrackingState:
        """Forgets the step sizes, and the offsets that are no larger than a swing."""

        def kept(offset: jax.Array, own: jax.Array) -> jax.Array:
            return jnp.where(abs(offset) > _WIDEST_SWING * step_size(state, own), offset, 0)

        return in_order(
            state,
            lambda x: x._replace(offset=jax.tree.map(kept, x.offset, x.own)),
            lambda x: self.init(x.offset)._replace(
                offset=x.offset, hint=x.hint, delay=x.delay
            ),
        )

    def _adjust(self, watched: list[Any], state: TrackingState) -> TrackingState:
        """Raises the step size if the gradient agrees with the last few, or lowers it."""
        parts = self.blocks.local_sums(
            _agreements, state.normalized, state.trace, derived=False
        )
        (total, most), *sums = self.blocks.over_devices(parts, *watched)
        state = state._replace(delay=delay.observe(state.delay, state.fast, *sums))
        spread = running_spread(
            state.agreement_spread, total, state.rounds, _AGREEMENT_WINDOW, 0.0
        )
        turns = jnp.where(total < 0, optax.safe_increment(state.turns), state.turns)
        unanimity = divide(total, most) ** 4
        boost = _SEARCH * unanimity / (turns + 1.0)
        boost += _SETTLING / (state.rounds + _SETTLING_ROUNDS)
        trust = state.trust * jnp.exp(-state.delay.patience)
        highest = jnp.where(total < 0, -_LEAST_DISAGREEMENT * unanimity, 3)
        agreement = jnp.clip(total / spread, -3, highest)
        # Late gradients agree a little even at the best step size.
        agreement = trust * (agreement + _LATE_AGREEMENT * jnp.expm1(-state.delay.patience))
        unit_trace = optax.tree.scale(
            trust * root(1 - _trace_keep(state) ** 2), state.trace
        )
        own = jax.tree.map(_OWN.step, state.own, _ENTRIES.dot(state.normalized, unit_trace))
        return state._replace(
            agreement_spread=spread,
            turns=turns,
            trust=jnp.ones_like(state.trust),
            slow=_SLOW.step(state.slow, agreement, boost),
            fast=_FAST.step(state.fast, agreement),
            # Unequal step sizes would shift the point at which a projection stops them.
            own=optax.tree.scale(jnp.where(state.trust < 1, _OWN_KEEP, 1), own),
        )

    def retreat(
        self, state: TrackingState, attempt: jax.Array, context: Context
    ) -> TrackingState:
        """Undoes part of the last step, and forgets the gradients that led to it."""
        state = state._replace(slow=state.slow - jnp.where(attempt == 1, math.log(2), 0))
        return state._replace(
            offset=_moved(state, -2 * undone(attempt)),
            trace=optax.tree.scale(0.0, state.trace),
            turns=state.turns + (attempt == 1),
        )

    def is_running_away(self, state: TrackingState, moved: jax.Array) -> jax.Array:
        """Whether a step size is near its limit, or late gradients made it start over."""
        is_at_limit = state.slow >= _LOG_RANGE
        is_near_limit = moved > step_size(state, 0.8 * _LOG_RANGE)
        return is_at_limit | is_near_limit | (state.delay.clock < 0)

    def iterate(self, state: TrackingState) -> Vector:
        return unmeasured(state.offset)
