"""The recipe for neural networks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.foreign import Foreign, ForeignState, require_transformation
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree, divide, root, when
from pfmd_optax._recipes.scales import limit_growth

_EVERY = 3  # Reviewing the rate takes three passes over the parameters.
_FIRST_ROUNDS = 8  # All reviewed: a long search fills Adam's memory with large gradients.
_SETTLING_ROUNDS = 500
_NORM_WINDOW = 100
_PACE_WINDOW = 4
_RATE_RANGE = 2.0**100


class TunedState(NamedTuple):
    """The state of `tuned`.

    Attributes:
        base: The base optimizer's state, and w, the sum of its scaled updates.
        rate: The learning rate.
        level: The rate over its peak so far.
        gradient_norm: A running mean of ‖g‖.
        top_signal: The largest size so far of the signal, −⟨g, w⟩/(‖w‖ · gradient_norm).
        pace: A running mean of the length of the base's update along g, at rate 1.
        top_pace: The largest pace so far.
        hint: The largest norm of a clipped gradient so far.
        rounds: The number of non-zero gradients seen.
    """

    base: ForeignState
    rate: jax.Array
    level: jax.Array
    gradient_norm: jax.Array
    top_signal: jax.Array
    pace: jax.Array
    top_pace: jax.Array
    hint: jax.Array
    rounds: jax.Array


@dataclasses.dataclass(frozen=True)
class _Tuned(Learner):
    base: Foreign
    first_rate: Number
    blocks: Blocks

    def init(self, start: Tree) -> TunedState:
        scalar = functools.partial(self.blocks.full, start)
        return TunedState(
            base=self.base.init(start),
            rate=scalar(self.first_rate),
            level=scalar(1.0),
            gradient_norm=scalar(),
            top_signal=scalar(),
            pace=scalar(),
            top_pace=scalar(),
            hint=scalar(),
            rounds=jnp.zeros((), jnp.int32),
        )

    def step(
        self, state: TunedState, gradient: Vector, context: Context
    ) -> tuple[TunedState, Report]:
        gradient, hint, report = limit_growth(self.blocks, gradient, state.hint)
        blocks, norm = self.blocks, self.blocks.norm(gradient)
        rounds = jnp.where(norm > 0, optax.safe_increment(state.rounds), state.rounds)
        due = (norm > 0) & ((rounds % _EVERY == 2) | (rounds <= _FIRST_ROUNDS))

        def running(
            mean: jax.Array, value: jax.Array, count: jax.Array, window: int
        ) -> jax.Array:
            return mean + (value - mean) / jnp.clip(count, 1, window)

        gradient_norm = running(state.gradient_norm, norm, rounds, _NORM_WINDOW)

        def project(offset: Tree) -> jax.Array:
            """⟨g, offset⟩ over the usual ‖g‖."""
            along = jnp.nan_to_num(
                divide(blocks.dot(gradient.tree, offset), gradient.length)
            )
            return divide(norm, gradient_norm) * along

        def survey(_: Any) -> tuple[jax.Array, jax.Array]:
            offset = state.base.offset
            return project(offset), blocks.measure(offset, any_scale=True).length

        # Had every step so far been longer, would the loss be lower?
        along, distance = when(due, survey, (jnp.zeros_like(norm),) * 2)
        signal = -divide(along, distance)
        top_signal = jnp.maximum(state.top_signal, jnp.abs(signal))
        activity = root(divide(state.pace, state.top_pace))
        # The search ends in an overshoot, so an early negative signal counts for less.
        # That must fade, or noise would raise the rate without end.
        trust = jnp.minimum(rounds.astype(norm.dtype) / _SETTLING_ROUNDS, 1)
        push = divide(jnp.maximum(signal, trust * signal), top_signal)
        # Past the optimum the signal stays negative. With this damping the rate then falls
        # as 1/√t, slowly enough to make the way back.
        factor = jnp.exp(state.level**2 * activity * push)
        rate, level = state.rate * factor, jnp.minimum(state.level * factor, 1)
        base, _ = self.base.step(state.base, gradient, context, rate)

        def next_pace(pace: jax.Array) -> jax.Array:
            # The update along g, from two projections so that it is never stored.
            rounding = 8 * jnp.finfo(norm.dtype).eps * distance
            moved = jnp.maximum(jnp.abs(project(base.offset) - along) - rounding, 0)
            return running(pace, moved / rate, rounds, _PACE_WINDOW)

        pace = when(due, next_pace, state.pace)
        top_pace = jnp.maximum(state.top_pace, pace)

        # A base that speeds up, as in a warm-up, must not multiply the step found.
        rate *= jnp.where(state.top_pace > 0, divide(state.top_pace, top_pace), 1)
        rate = jnp.clip(rate, 1 / _RATE_RANGE, _RATE_RANGE)
        return TunedState(
            base, rate, level, gradient_norm, top_signal, pace, top_pace, hint, rounds
        ), report

    def iterate(self, state: TunedState) -> Vector:
        return self.base.iterate(state.base)


def tuned(
    base: optax.GradientTransformation,
    *,
    first_rate: Number = 1e-6,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The recipe for neural networks: finds the learning rate of a base optimizer.

    Give the base a rate of 1, or a schedule that peaks at 1. Each of its updates is
    multiplied by a rate, which `diagnostics` shows as `learning_rate`.

    The rate is the magnitude of `magnitude_direction`, applied to each new step. Its
    logarithm sums −⟨g, w/‖w‖⟩ at every third step, in units of the largest such term,
    so it rises exponentially while a longer way from the start would lower the loss.
    The first 8 steps all count. It falls less readily in the first 500, and changes more
    slowly as a schedule slows the base. A gradient is clipped to twice the largest so
    far before the base sees it.

    It is scale-free if the base is. It is a heuristic, and has no regret bound.

    Args:
        base: Any Optax optimizer. Its weight decay is scaled by the rate, as usual.
        first_rate: Where the search starts. It only has to be too small.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 2000)))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    require_transformation("base", base)
    blocks = Blocks("global", axis_name)
    first_rate = checks.positive("first_rate", first_rate)
    return adapt(_Tuned(Foreign(base, blocks), first_rate, blocks))
