"""Turns a learner into an Optax transformation.

The adapter owns the start, the guards, the dtypes and the counters, once for a
whole pipeline.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.learner import Context, Learner
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    is_checkup,
    max_radius,
    real_dtype,
    root,
    saturate,
    when,
)

# Above this many parameters, measuring the iterate would take longer than the step.
_ALWAYS_MEASURED = 2**17


class Record(NamedTuple):
    """The counters and measurements that `diagnostics` describes."""

    steps: jax.Array
    clipped: jax.Array
    skipped: jax.Array
    saturated: jax.Array
    distance: jax.Array
    step_size: jax.Array
    residual: jax.Array


class PipelineState(NamedTuple):
    """The state of every transformation in this package.

    Attributes:
        start: The parameters that the first step saw, the paper's origin.
        learner: The state of the outermost learner.
        record: What `diagnostics` reads.
    """

    start: Tree
    learner: Any
    record: Record


class Adapted(optax.GradientTransformationExtraArgs):
    """A transformation that remembers its learner, so that wrappers can reach it."""

    learner: Learner | None = None


def adapt(learner: Learner) -> optax.GradientTransformationExtraArgs:
    step = functools.partial(_update, learner)
    compiled = jax.jit(step)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra: Any
    ) -> tuple[Tree, PipelineState]:
        if params is None:
            raise ValueError(
                "pfmd_optax needs the current parameters: "
                "call `update(gradients, state, params)`."
            )
        gradient = trees.align("gradients", updates, state.start)
        params = trees.align("params", params, state.start, allow_more=True)
        # A function among the extras may read variables that a cached trace would miss.
        arrays = jax.Array | np.ndarray | np.generic | float
        cache = all(isinstance(x, arrays) for x in jax.tree.leaves(extra))
        moves, state = (compiled if cache else step)(gradient, state, params, extra)
        return trees.refill(updates, jax.tree.leaves(moves)), state

    adapted = Adapted(functools.partial(_init, learner), update)
    adapted.learner = learner
    return adapted


def _init(learner: Learner, params: Tree) -> PipelineState:
    trees.require_floats("params", params)
    dtype = real_dtype(params)

    def copy(x: Any) -> jax.Array:
        zeros = jnp.zeros_like(x, jnp.result_type(x, dtype))
        return zeros if isinstance(x, jax.ShapeDtypeStruct) else zeros + x

    start = jax.tree.map(copy, params)
    counters = [jnp.zeros((), jnp.int32) for _ in range(4)]
    measurements = [jnp.zeros((), dtype) for _ in range(3)]
    return PipelineState(start, learner.init(start), Record(*counters, *measurements))


def _update(
    learner: Learner,
    updates: Tree,
    state: PipelineState,
    params: Tree,
    extra: dict[str, Any],
) -> tuple[Tree, PipelineState]:
    blocks, record, dtype = learner.blocks, state.record, state.record.distance.dtype
    start = _anchor(record.steps == 0, params, state.start)
    raw = optax.tree.cast_like(updates, start)
    whole = blocks.whole.measure(raw, any_scale=True)
    gradient = whole if blocks == blocks.whole else blocks.measure(raw, any_scale=True)

    # False for NaN and infinity, and for the last octaves, whose inverse underflows.
    taken = whole.length < 1 / jnp.finfo(dtype).tiny
    inner, report = learner.step_if(taken, state.learner, gradient, Context(start, extra))
    if extra:
        taken &= jnp.logical_not(report.rejected)
        inner = optax.tree.where(taken, inner, state.learner)

    record = record._replace(
        steps=_count(record.steps, taken),
        clipped=_count(record.clipped, taken & report.clipped),
        skipped=_count(record.skipped, ~taken),
        residual=jnp.where(taken, report.residual, record.residual),
    )
    state = PipelineState(start, inner, record)

    due = taken
    if optax.tree.size(params) > _ALWAYS_MEASURED:
        due &= is_checkup(record.steps)
    record = when(due, lambda _: _measured(learner, state, params, whole.length), record)

    # This changes nothing, but has XLA measure first and then update `params` in place.
    taken &= ~(record.step_size < 0)
    offset = blocks.value(learner.iterate(inner))
    moves = jax.tree.map(functools.partial(_move, taken), start, offset, params, updates)
    return moves, state._replace(record=record)


def _anchor(first: jax.Array, params: Tree, start: Tree) -> Tree:
    # Reading `start` in both branches lets XLA write it in place.
    return when(first, lambda old: optax.tree.where(first, params, old), start)


def _count(counter: jax.Array, event: Any) -> jax.Array:
    return jnp.where(event, optax.safe_increment(counter), counter)


def _reach(x: jax.Array) -> float:
    """How far from its start a leaf of this dtype can go with no overflow."""
    return float(jnp.finfo(x.dtype).max) / 4


@jax.jit
def _move(
    taken: jax.Array,
    start: jax.Array,
    offset: jax.Array,
    param: jax.Array,
    gradient: jax.Array,
) -> jax.Array:
    """start + offset − param, within the range of the parameter and of the update."""
    move = start + offset - param
    if min(_reach(param), _reach(gradient)) < max_radius(start.dtype):
        target = saturate(start + saturate(offset, _reach(param)), 4 * _reach(param))
        move = saturate(target - param, 4 * _reach(gradient))
    return jnp.where(taken, move, 0).astype(gradient.dtype)


def _measured(
    learner: Learner, state: PipelineState, params: Tree, gradient_norm: jax.Array
) -> Record:
    """The record with the new iterate's distance, step size and saturation."""
    whole, info = learner.blocks.whole, jnp.finfo(gradient_norm.dtype)
    offset = learner.blocks.value(learner.iterate(state.learner))

    def squares(offset: jax.Array, start: jax.Array, param: jax.Array) -> Any:
        move = start + offset - param
        return offset.conj() * offset, move.conj() * move

    totals = whole.sums_in_turn(squares, gradient_norm, offset, state.start, params)
    distance, moved = (root(jnp.minimum(total, info.max)) for total in totals)
    overflows = [
        jnp.abs(x) >= _reach(param)
        for x, param in zip(*map(jax.tree.leaves, (offset, params)), strict=True)
        if _reach(param) < max_radius(info.dtype)
    ]
    at_limit = (distance > 0.99 * max_radius(info.dtype)) | (whole.sum(abs, overflows) > 0)
    return state.record._replace(
        saturated=_count(state.record.saturated, at_limit),
        distance=distance,
        step_size=jnp.minimum(divide(moved, gradient_norm), info.max),
    )
