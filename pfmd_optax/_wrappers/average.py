"""Online-to-batch conversion."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.adapter import PipelineState
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Tree, where_finite
from pfmd_optax._core.wrapper import PassThrough


class AverageState(NamedTuple):
    """The state of `average`.

    Attributes:
        inner: The wrapped learner's state.
        mean: The mean of the iterates played, as an offset from the start.
        rounds: The number of iterates in the mean.
    """

    inner: Any
    mean: Tree
    rounds: jax.Array


class _Average(PassThrough):
    def init(self, start: Tree) -> AverageState:
        mean = optax.tree.zeros_like(start)
        return AverageState(self.inner.init(start), mean, jnp.zeros((), jnp.int32))

    def step(
        self, state: AverageState, gradient: Vector, context: Context
    ) -> tuple[AverageState, Report]:
        def include(state: AverageState) -> tuple[AverageState, Report]:
            rounds = jnp.asarray(optax.safe_increment(state.rounds))
            played = self.offset(state)
            mean = jax.tree.map(lambda m, w: m + (w - m) / rounds, state.mean, played)
            return AverageState(state.inner, mean, rounds), Report()

        learn = functools.partial(self.inner_step, gradient, context)
        return self.in_turn(state, context, include, learn)

    def follow(
        self, state: AverageState, start: Tree, params: Tree
    ) -> tuple[AverageState, Tree]:
        state, moved = super().follow(state, start, params)
        if moved is start:
            return state, start
        shift = where_finite(start, optax.tree.sub(start, moved))
        return state._replace(mean=optax.tree.add(state.mean, shift)), moved


def average(
    inner: optax.GradientTransformation, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Trains as `inner` does, and keeps the mean iterate for `averaged_params`.

    The mean is over the points where gradients were taken, the first included. On
    independent samples of a convex loss, its expected excess loss is at most the
    regret divided by the number of steps. Make it the outermost wrapper.

    Args:
        inner: A learner of ours, or an Optax optimizer.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer, params = pfmd.average(optax.sgd(1.0)), jnp.array(0.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     updates, state = optimizer.update(jnp.array(-1.0), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params, pfmd.averaged_params(state))
        3.0 1.0
    """
    return _Average(as_learner("inner", inner, axis_name=axis_name)).adapted(inner)


def averaged_params(state: optax.OptState) -> Tree:
    """Returns the mean parameters from a state that holds one `average`.

    They are float32 or wider. `optax.tree.cast_like(mean, params)` narrows them.
    """
    found = [
        (pipeline.start, averaged.mean)
        for pipeline in trees.find_all(trees.unwrap(state), PipelineState)
        for averaged in trees.find(pipeline.learner, AverageState, skip=PipelineState)
    ]
    is_stacked = any(operator.ne(*jax.tree.map(jnp.ndim, pair)) for pair in found)
    if len(found) != 1 or is_stacked:
        held = "a grid of them" if is_stacked else len(found)
        raise ValueError(
            f"`state` must hold exactly one `average`, but holds {held}. "
            "Wrap the whole optimizer in `average`, or pass a part of the state."
        )
    return optax.tree.add(*found[0])
