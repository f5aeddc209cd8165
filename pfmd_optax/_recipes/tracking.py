"""The recipe for streams that drift."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree, divide, max_radius, saturate, when
from pfmd_optax._recipes.scales import limit_growth, next_spread

_ENTRIES = Blocks("coordinate")
_FIRST_STEP = 0.002
_SPREAD_WINDOW = 2000
_AGREEMENT_WINDOW = 10
_TRACE_KEEP = 0.75
_LEAST = 1 / 64  # A normalized gradient is at most 8.
_LOG_RANGE = 25.0


class _Member(NamedTuple):
    """A term of the step size's logarithm: a sum of agreements that forgets."""

    gain: float
    leak: float

    def step(
        self, total: jax.Array, agreement: jax.Array, boost: ArrayLike = 0
    ) -> jax.Array:
        total = (1 - self.leak) * total + (self.gain + boost) * saturate(agreement, 3)
        return saturate(total, _LOG_RANGE)


_SLOW = _Member(gain=0.012, leak=0.0)
_FAST = _Member(gain=0.06, leak=0.0125)
_OWN = _Member(gain=0.033, leak=0.0002)


class TrackingState(NamedTuple):
    """The state of `tracking`.

    Attributes:
        offset: The iterate.
        spread: Each coordinate's running root mean square of gradients.
        normalized: The last gradient over its spread.
        trace: A sum of the normalized gradients that forgets within a few steps.
        own: Each coordinate's term of the step size's logarithm.
        slow: The shared term that never forgets.
        fast: The shared term that follows a change and fades.
        agreement_spread: The running root mean square of the coordinates' total agreement.
        hint: The largest norm of a clipped gradient so far, the unit of `spread`.
        rounds: The number of non-zero gradients seen.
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


def _running(spread: jax.Array, x: jax.Array, rounds: jax.Array, window: int) -> jax.Array:
    share = 1 / jnp.clip(rounds, 1, window).astype(spread.dtype)
    return next_spread(spread, x, 1 - share, share, _LEAST)


def _move(state: TrackingState) -> TrackingState:
    def step(offset: jax.Array, own: jax.Array, normalized: jax.Array) -> jax.Array:
        size = _FIRST_STEP * jnp.exp(state.slow + state.fast + own)
        return saturate(offset - size * normalized, max_radius(size.dtype))

    return state._replace(
        offset=jax.tree.map(step, state.offset, state.own, state.normalized),
        trace=optax.tree.add_scale(state.normalized, _TRACE_KEEP, state.trace),
    )


@dataclasses.dataclass(frozen=True)
class _Tracking(Learner):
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
        )

    def step(
        self, state: TrackingState, gradient: Vector, context: Context
    ) -> tuple[TrackingState, Report]:
        return self.step_if(jnp.array(True), state, gradient, context)

    def step_if(
        self, condition: jax.Array, state: TrackingState, gradient: Vector, context: Context
    ) -> tuple[TrackingState, Report]:
        # A branch for each stage lets XLA write every array in place.
        gradient, hint, report = limit_growth(self.blocks, gradient, state.hint)
        state = when(condition, lambda s: self._normalize(s, gradient, hint), state)
        state = when(condition, self._adjust, state)
        return when(condition, _move, state), Report(condition & report.clipped)

    def _normalize(
        self, state: TrackingState, gradient: Vector, hint: jax.Array
    ) -> TrackingState:
        blocks, ratio = self.blocks, divide(state.hint, hint)
        value = blocks.value(blocks.in_units(gradient, hint))
        moving = blocks.norm(gradient) > 0
        rounds = jnp.where(moving, optax.safe_increment(state.rounds), state.rounds)
        spread = jax.tree.map(
            lambda old, g: _running(ratio * old, g, rounds, _SPREAD_WINDOW),
            state.spread,
            value,
        )
        normalized = optax.tree.where(
            hint >= 0, optax.tree.div(value, spread), state.normalized
        )
        return state._replace(
            spread=spread, normalized=normalized, hint=hint, rounds=rounds
        )

    def _adjust(self, state: TrackingState) -> TrackingState:
        """Steps are too short if the gradient agrees with the last few, else too long."""
        total = self.blocks.dot(state.normalized, state.trace)
        spread = _running(state.agreement_spread, total, state.rounds, _AGREEMENT_WINDOW)
        unit_trace = optax.tree.scale(math.sqrt(1 - _TRACE_KEEP**2), state.trace)
        return state._replace(
            agreement_spread=spread,
            slow=_SLOW.step(state.slow, total / spread, boost=3 / (state.rounds + 15.0)),
            fast=_FAST.step(state.fast, total / spread),
            own=jax.tree.map(
                _OWN.step, state.own, _ENTRIES.dot(state.normalized, unit_trace)
            ),
        )

    def iterate(self, state: TrackingState) -> Vector:
        return self.blocks.measure(state.offset)


def tracking(*, axis_name: AxisName = None) -> optax.GradientTransformationExtraArgs:
    """The recipe for streams that drift. It has nothing to set.

    `dynamic` adds learners that forget at different rates, and grows exponentially
    while the gradients agree. This recipe does that to the step size, not the iterate,
    so it follows a target far from the start as closely as one nearby.

    Each coordinate steps against its gradient over that gradient's running size. The
    step size is the exponential of three sums of the agreement between this gradient
    and the last few: one that never forgets, one that forgets in about 80 steps, and
    one for each coordinate. A gradient is clipped to twice the largest so far.

    It keeps the scale-freeness of `scale_free`. It is a heuristic and has no regret
    bound. `dynamic` is the learner that has one.

    Args:
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tracking()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_Tracking(Blocks("global", axis_name)))
