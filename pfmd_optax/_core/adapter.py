"""Turns a learner into an Optax transformation.

The adapter stores the initial parameters, which the code calls the *start*. It also skips
gradients that are not finite, tethers the iterate to the parameters, and casts dtypes.
Nested reductions share one adapter.
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import angles, backend, moves, trees
from pfmd_optax._core import record as records
from pfmd_optax._core.backend import traced_once
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import ALL_EXTRAS, STRUCTURE, Context, Learner, Report
from pfmd_optax._core.numerics import Tree, real_dtype
from pfmd_optax._core.record import Record
from pfmd_optax._core.tether import Tether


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

    def around(self, wrapper: Learner) -> optax.GradientTransformationExtraArgs:
        """The transformation of a wrapper that plays this learner's iterate."""
        return adapt(wrapper)

    def __deepcopy__(self, memo: Any) -> "Adapted":
        return self


_is_loose = ContextVar("is_loose", default=False)


@contextlib.contextmanager
def loose(is_loose: bool = True) -> Iterator[None]:
    """A context in which the optimizers of this package have a loose tether.

    Unlike an argument, it reaches them through Optax's chains and wrappers.
    """
    token = _is_loose.set(is_loose)
    try:
        yield
    finally:
        _is_loose.reset(token)


def adapt(learner: Learner) -> optax.GradientTransformationExtraArgs:
    # Optimistix hashes what a closure holds. A learner may hold arrays, and a partial is
    # hashed by identity.
    begin, call = functools.partial(_init, learner), functools.partial(_call, learner)

    def init(params: Tree) -> PipelineState:
        return begin(params)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra: Any
    ) -> tuple[Tree, PipelineState]:
        return call(updates, state, params, extra)

    adapted = Adapted(init, update)
    adapted.learner = learner
    return adapted


def _call(
    learner: Learner, updates: Tree, state: Any, params: Tree, extra: dict[str, Any]
) -> tuple[Tree, PipelineState]:
    trees.require_current(state)
    gradient = trees.align("gradients", updates, state.start)
    if params is not None:
        params = trees.align("params", params, state.start, allow_more=True)
    learner.blocks.require_known_axes(gradient)
    extra = _wanted(learner, extra)
    step = functools.partial(_update, learner, extra, _is_loose.get())
    with loose(False):
        if extra or STRUCTURE in learner.reads or learner.blocks.kind == "leaf":
            found, state = step(gradient, params, state)
        else:
            found, state = backend.call_packed(step, gradient, params, state)
    return trees.refill(updates, jax.tree.leaves(found)), state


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
    extra: dict[str, Any],
    is_loose: bool,
    updates: Tree,
    params: Tree,
    state: PipelineState,
) -> tuple[Tree, PipelineState]:
    blocks = learner.blocks
    start, old, record = backend.vary(state, blocks.independent_axes((updates, params)))
    follows = learner.follows and not is_loose
    if params is not None:
        start = backend.when(record.steps == 0, lambda _: params, start)
    if params is not None and follows:
        old, start = learner.follow(old, start, params)

    has_dual = blocks == blocks.whole and learner.dual(old) is not None
    if has_dual:
        old, record = backend.gathered((old, record))
    raw = optax.tree.cast_like(updates, start)
    left_open = optax.tree.zeros_like(start)
    if params is not None and not follows:
        tether = Tether(
            start,
            lambda: blocks.value(learner.iterate(old)),
            params,
            is_loose,
            records.has_fallen(record),
        )
        if callable(extra.get("value_fn")):
            extra = {**extra, "value_fn": tether.loss(raw, extra["value_fn"])}
        raw, left_open = (
            tether.split(raw)
            if records.is_small(start)
            else tether.split_if_needed(raw, blocks.whole)
        )
    gradient, angle = angles.measure(
        blocks.whole, raw, learner.dual(old) if has_dual else None
    )
    if learner.masks_gradient:
        gradient = gradient._replace(tree=raw)
    new, report, taken, moving = step_or_skip(
        learner, old, gradient, Context(start, extra, angle=angle)
    )

    def inputs() -> tuple[Tree, ...]:
        """What `move` takes after the offset. Each use computes them, so none is stored."""
        if params is not None:
            return start, left_open, params
        return start, blocks.value(learner.iterate(old)), updates

    @traced_once
    def update(moving: jax.Array, like: jax.Array, *leaves: jax.Array) -> jax.Array:
        return moves.as_update(move(*leaves), moving, like)

    @traced_once
    def applied(offset: jax.Array, like: jax.Array, *leaves: jax.Array) -> jax.Array:
        found = update(moving, like, offset, *leaves)
        return found if params is None else moves.as_applied(found, leaves[-1])

    def measure(record: Record) -> Record:
        def summed() -> list[jax.Array]:
            return records.lengths(learner, new, applied, (updates, *inputs()))

        def derived() -> list[jax.Array]:
            return records.lengths_from_turn(learner, old, new, report)

        has_turn = angle is not None and not records.is_small(start)
        lengths = backend.by_platform(summed, derived) if has_turn else summed()
        like = updates if params is None else params
        norm = jnp.where(taken, gradient.length, 0)
        return records.measured(record, learner, new, like, lengths, norm)

    move = moves.increment if params is None else moves.to_iterate
    record = records.counted(record, taken, report)
    record = backend.when(taken & records.is_due(record, start), measure, record)
    moving = backend.after(record.step_size, moving)
    offset = blocks.value(learner.iterate(new))
    updates = jax.tree.map(functools.partial(update, moving), updates, offset, *inputs())
    return updates, PipelineState(start, new, record)


def step_or_skip(
    learner: Learner, old: Any, gradient: Vector, context: Context
) -> tuple[Any, Report, jax.Array, jax.Array]:
    """The new state, its report, whether the step was taken, and whether it moves."""
    blocks, dtype = learner.blocks, gradient.length.dtype
    # False for NaN and infinity, and for a norm so large that its inverse underflows.
    taken = gradient.length < 1 / jnp.finfo(dtype).tiny
    for name in sorted({"hint", "guess"} & learner.reads & set(context.extra)):
        values = jax.tree.map(
            lambda x: jnp.asarray(x) * jnp.ones((), dtype), context.extra[name]
        )
        taken &= blocks.whole.sum(lambda x: jnp.where(jnp.isfinite(x), 0, 1), values) == 0

    def step(before: Any, finite: Vector, angle: angles.Angle | None) -> Any:
        if blocks != blocks.whole:
            finite = blocks.measure(finite.tree, any_scale=True)
        elif learner.masks_gradient:
            finite = finite._replace(
                tree=backend.by_platform(lambda: finite.tree, lambda: gradient.tree)
            )
        return learner.step(before[0], finite, context._replace(angle=angle))

    before = old, Report.empty(blocks, context.start)
    new, report = backend.when(taken, step, before, gradient, context.angle)
    if _is_implicit(learner, context.extra) or "value" in learner.reads:
        new = backend.select(report.rejected, old, new)
        taken &= jnp.logical_not(report.rejected)
    new, retreated = learner.skip(new, ~taken, context)
    return new, report, taken, taken | retreated
