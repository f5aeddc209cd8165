"""The counters and measurements of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Report
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    is_checkup,
    max_radius,
    reach,
    root,
    square,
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


def empty(dtype: Any) -> Record:
    counters = [jnp.zeros((), jnp.int32) for _ in range(4)]
    return Record(*counters, *(jnp.zeros((), dtype) for _ in range(3)))


def _count(counter: jax.Array, event: Any) -> jax.Array:
    return jnp.where(event, optax.safe_increment(counter), counter)


def counted(record: Record, taken: jax.Array, report: Report) -> Record:
    return record._replace(
        steps=_count(record.steps, taken),
        clipped=_count(record.clipped, taken & report.clipped),
        skipped=_count(record.skipped, ~taken),
        residual=jnp.where(taken, report.residual, record.residual),
    )


def is_due(record: Record, params: Tree) -> jax.Array | bool:
    return optax.tree.size(params) <= _ALWAYS_MEASURED or is_checkup(record.steps)


def measured(
    record: Record,
    blocks: Blocks,
    iterate: Vector,
    move: Callable[..., jax.Array],
    inputs: tuple[Tree, ...],
    gradient_norm: jax.Array,
) -> Record:
    """The record with the new iterate's distance, step size and saturation.

    A leaf's update is `move(offset, *inputs)`, and the last input has its dtype.
    """
    whole, info = blocks.whole, jnp.finfo(gradient_norm.dtype)
    offset = blocks.value(iterate)
    if blocks == whole and iterate.length is not None:
        totals = whole.sums(lambda *x: [square(move(*x))], offset, *inputs)
        totals = [square(blocks.norm(iterate)), *totals]
    else:
        totals = whole.sums(lambda *x: [square(x[0]), square(move(*x))], offset, *inputs)
    distance, moved = (root(jnp.minimum(total, info.max)) for total in totals)
    overflows = [
        (jnp.abs(x) >= reach(param)).astype(info.dtype)
        for x, param in zip(*map(jax.tree.leaves, (offset, inputs[-1])), strict=True)
        if reach(param) < max_radius(info.dtype)
    ]
    at_limit = (distance > 0.99 * max_radius(info.dtype)) | (whole.sum(abs, overflows) > 0)
    return record._replace(
        saturated=_count(record.saturated, at_limit),
        distance=distance,
        step_size=jnp.minimum(divide(moved, gradient_norm), info.max),
    )
