"""Turns a learner into an Optax transformation.

The adapter owns the start, the guards and the dtypes, once for a whole pipeline.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import backend, trees
from pfmd_optax._core import record as records
from pfmd_optax._core.backend import rounded, when
from pfmd_optax._core.learner import ALL_EXTRAS, Context, Learner
from pfmd_optax._core.numerics import Tree, max_radius, reach, real_dtype, saturate
from pfmd_optax._core.record import Record  # Pickles of 0.1.0 look for it here.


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

    def __deepcopy__(self, memo: Any) -> "Adapted":
        return self


def adapt(learner: Learner) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> PipelineState:
        return _init(learner, params)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra: Any
    ) -> tuple[Tree, PipelineState]:
        gradient = trees.align("gradients", updates, state.start)
        if params is not None:
            params = trees.align("params", params, state.start, allow_more=True)
        learner.blocks.require_known_axes(gradient)
        moves, state = _update(learner, gradient, state, params, _wanted(learner, extra))
        return trees.refill(updates, jax.tree.leaves(moves)), state

    adapted = Adapted(init, update)
    adapted.learner = learner
    return adapted


def _is_implicit(learner: Learner, extra: Mapping[str, Any]) -> bool:
    return "value_fn" in learner.reads and extra.get("value_fn") is not None


def _wanted(learner: Learner, extra: dict[str, Any]) -> dict[str, Any]:
    if ALL_EXTRAS in learner.reads or _is_implicit(learner, extra):
        return extra
    return {name: value for name, value in extra.items() if name in learner.reads}


def _init(learner: Learner, params: Tree) -> PipelineState:
    trees.require_floats("params", params)
    dtype = real_dtype(params)

    def copy(x: Any) -> jax.Array:
        zeros = jnp.zeros_like(x, jnp.result_type(x, dtype))
        return zeros if isinstance(x, jax.ShapeDtypeStruct) else zeros + x

    start = jax.tree.map(copy, params)
    state = PipelineState(start, learner.init(start), records.empty(dtype))
    return backend.vary(state, learner.blocks.independent_axes(start))


def _update(
    learner: Learner,
    updates: Tree,
    state: PipelineState,
    params: Tree,
    extra: dict[str, Any],
) -> tuple[Tree, PipelineState]:
    blocks, dtype = learner.blocks, state.record.distance.dtype
    start, old, record = backend.vary(state, blocks.independent_axes((updates, params)))
    seen = params is not None
    if not seen:
        origin, params = _unseen(start, blocks.value(learner.iterate(old)), updates)
    else:
        start = when(record.steps == 0, lambda _: params, start, anew=True)
        old, start = learner.follow(old, start, params)
        origin = start

    raw = optax.tree.cast_like(updates, start)
    whole = blocks.whole.measure(raw, any_scale=True)
    gradient = whole if blocks == blocks.whole else blocks.measure(raw, any_scale=True)
    # False for NaN and infinity, and for the last octaves, whose inverse underflows.
    taken = whole.length < 1 / jnp.finfo(dtype).tiny
    for name in sorted({"hint", "guess"} & learner.reads & set(extra)):
        values = jax.tree.map(lambda x: jnp.asarray(x) * jnp.ones((), dtype), extra[name])
        taken &= blocks.whole.sum(lambda x: jnp.where(jnp.isfinite(x), 0, 1), values) == 0

    context = Context(start, extra, params if seen else None)
    new, report = learner.step_if(taken, old, gradient, context)
    if _is_implicit(learner, extra):
        taken &= jnp.logical_not(report.rejected)
        new = optax.tree.where(taken, new, old)

    def measure(record: Record) -> Record:
        iterate = learner.iterate(new)
        return records.measured(record, blocks, iterate, origin, params, whole.length)

    record = records.counted(record, taken, report)
    record = when(taken & records.is_due(record, params), measure, record)
    moving = backend.after(record.step_size, taken | report.retreated)
    move = functools.partial(_move, moving, seen)
    moves = jax.tree.map(move, origin, blocks.value(learner.iterate(new)), params, updates)
    return moves, PipelineState(start, new, record)


def _is_narrow(start: jax.Array, update: jax.Array) -> bool:
    return jnp.finfo(update.dtype).bits < min(jnp.finfo(start.dtype).bits, 32)


def _unseen(start: Tree, offset: Tree, updates: Tree) -> tuple[Tree, Tree]:
    """A start and parameters that make the update an increment of the iterate."""

    def origin(start: jax.Array, update: jax.Array) -> jax.Array:
        return start if _is_narrow(start, update) else jnp.zeros_like(start)

    def param(start: jax.Array, offset: jax.Array, update: jax.Array) -> jax.Array:
        if not _is_narrow(start, update):
            return offset
        held = saturate(start + saturate(offset, reach(update)), 4 * reach(update))
        return rounded(held, update.dtype).astype(update.dtype)

    return jax.tree.map(origin, start, updates), jax.tree.map(param, start, offset, updates)


@functools.partial(jax.jit, static_argnames="seen")
def _move(
    moving: jax.Array,
    seen: bool,
    start: jax.Array,
    offset: jax.Array,
    param: jax.Array,
    gradient: jax.Array,
) -> jax.Array:
    """start + offset − param, within the range of the parameter and of the update."""
    move = start + offset - param
    if min(reach(param), reach(gradient)) < max_radius(start.dtype):
        target = saturate(start + saturate(offset, reach(param)), 4 * reach(param))
        move = saturate(target - param, 4 * reach(gradient))
    if not seen and _is_narrow(start, gradient):
        # Unseen parameters cannot show their rounding, so they get none to do.
        move = rounded(param + move, gradient.dtype) - param
    return jnp.where(moving, move, 0).astype(gradient.dtype)
