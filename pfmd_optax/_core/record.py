"""The counters and measurements of a run."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import angles, backend
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.moves import Move
from pfmd_optax._core.numerics import (
    divide,
    is_measured,
    is_small,
    max_radius,
    reach,
    root,
    square,
)
from pfmd_optax._core.step import Step, dual

_FALL = 2**9  # The tether takes the error of a smaller fall for rounding by itself.


class Record(NamedTuple):
    """The counters and measurements that `diagnostics` describes.

    `distance` is negated after a step that `has_fallen`.
    """

    steps: jax.Array
    clipped: jax.Array
    skipped: jax.Array
    saturated: jax.Array
    distance: jax.Array
    step_size: jax.Array
    residual: jax.Array


def empty(dtype: Any) -> Record:
    counters = [jnp.zeros((), jnp.int32) for _ in range(4)]
    return Record(*counters, *(jnp.zeros((), dtype) for _ in range(3)))


def has_fallen(record: Record) -> jax.Array:
    """Whether the last update was so long that its rounding hid the iterate it led to."""
    return jnp.signbit(record.distance)


def _count(counter: jax.Array, event: Any) -> jax.Array:
    return jnp.where(event, optax.safe_increment(counter), counter)


def recorded(record: Record, step: Step, move: Move) -> Record:
    """The record after a round. A large model is measured only at some steps."""
    taken, report = step.is_taken, step.report
    record = record._replace(
        steps=_count(record.steps, taken),
        clipped=_count(record.clipped, taken & report.clipped),
        skipped=_count(record.skipped, ~taken),
        distance=jnp.where(taken, abs(record.distance), record.distance),
        residual=jnp.where(taken, report.residual, record.residual),
    )
    is_due = is_small(move.start) or is_measured(record.steps)
    return backend.when(taken & is_due, functools.partial(_measured, step, move), record)


def _recomputed(state: Any) -> Any:
    """The same state. A GPU would store an ensemble's iterate if two kernels read it."""

    def is_vector(x: Any) -> bool:
        return isinstance(x, Vector)

    def copy(x: Any) -> Any:
        is_stacked = is_vector(x) and x.factor is not None and x.factor.ndim > 0
        return x._replace(factor=backend.stored(x.factor)) if is_stacked else x

    return jax.tree.map(copy, state, is_leaf=is_vector)


def _summed(state: Any, move: Move) -> list[jax.Array]:
    """The norms of the iterate and of the update."""
    learner, update, inputs = move.learner, move.for_a_sum(), (move.like, *move.inputs())

    def step(offset: jax.Array, *leaves: jax.Array) -> jax.Array:
        return square(update(offset, *leaves).astype(offset.dtype))

    blocks, whole, state = learner.blocks, learner.blocks.whole, _recomputed(state)
    iterate = learner.iterate(state)
    offset = blocks.value(iterate)
    if blocks == whole and iterate.length is not None:
        totals = whole.sums(lambda *x: [step(*x)], offset, *inputs)
        totals = [square(blocks.norm(iterate)), *totals]
    else:
        other = _recomputed(state)
        is_same = all(map(operator.is_, *map(jax.tree.leaves, (state, other))))
        again = (
            offset
            if is_same
            else backend.on_gpu(lambda: learner.offset(other), lambda: offset)
        )
        totals = whole.sums(lambda x, *y: [square(x), step(*y)], again, offset, *inputs)
    return [root(jnp.minimum(x, jnp.finfo(x.dtype).max)) for x in totals]


def _from_turn(step: Step, move: Move) -> list[jax.Array]:
    """The norms of the iterate and of its move, for a learner with a `dual`. No pass."""
    learner, turn = move.learner, step.report.turn
    before, after = (
        learner.blocks.norm(learner.iterate(x)) for x in (move.old, step.state)
    )
    return [after, jax.lax.stop_gradient(angles.distance(before, after, turn))]


def _measured(step: Step, move: Move, record: Record) -> Record:
    learner, state, dtype = move.learner, step.state, record.distance.dtype
    summed = functools.partial(_summed, state, move)
    if dual(learner, state) is None or is_small(move.start):
        distance, moved = summed()
    else:
        distance, moved = backend.by_platform(summed, lambda: _from_turn(step, move))
    like = move.like if move.params is None else move.params
    narrow = [reach(x) < max_radius(dtype) for x in jax.tree.leaves(like)]
    at_limit = distance > 0.99 * max_radius(dtype)
    at_limit |= learner.is_running_away(state, moved)
    if any(narrow):
        leaves = map(jax.tree.leaves, (learner.offset(state), like))
        pairs = itertools.compress(zip(*leaves, strict=True), narrow)
        overflows = [(jnp.abs(x) >= reach(param)).astype(dtype) for x, param in pairs]
        at_limit |= learner.blocks.whole.sum(abs, overflows) > 0
    return record._replace(
        saturated=_count(record.saturated, at_limit),
        distance=jnp.where(moved > _FALL * distance, -distance, distance),
        step_size=jnp.minimum(divide(moved, step.gradient_norm), jnp.finfo(dtype).max),
    )
