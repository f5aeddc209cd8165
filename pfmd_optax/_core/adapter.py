"""Turns a learner into an Optax transformation.

An update checks its arguments, steps the learner, writes the move to the new iterate, and
records it. The adapter stores the initial parameters, which the code calls the *start*.
Nested reductions share one adapter.
"""

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import backend, trees
from pfmd_optax._core import record as records
from pfmd_optax._core.learner import ALL_EXTRAS, STRUCTURE, Context, Learner
from pfmd_optax._core.moves import Move
from pfmd_optax._core.numerics import Tree, real_dtype
from pfmd_optax._core.record import Record
from pfmd_optax._core.step import dual, reads_loss, step_or_skip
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
    begin, call = functools.partial(_init, learner), functools.partial(_update, learner)

    def init(params: Tree) -> PipelineState:
        return begin(params)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra: Any
    ) -> tuple[Tree, PipelineState]:
        return call(updates, state, params, extra)

    adapted = Adapted(init, update)
    adapted.learner = learner
    return adapted


def _copy(dtype: Any, x: Any) -> jax.Array:
    zeros = jnp.zeros_like(x, jnp.result_type(x, dtype))
    return zeros if isinstance(x, jax.ShapeDtypeStruct) else zeros + x


def _init(learner: Learner, params: Tree) -> PipelineState:
    trees.require_floats("params", params)
    dtype = real_dtype(params)
    start = jax.tree.map(functools.partial(_copy, dtype), params)
    state = PipelineState(start, learner.init(start), records.empty(dtype))
    return backend.vary(state, learner.blocks.independent_axes(start))


def _update(
    learner: Learner, updates: Tree, state: Any, params: Tree, extra: dict[str, Any]
) -> tuple[Tree, PipelineState]:
    """Checks the arguments, and plays a round, with small leaves joined if that is safe."""
    trees.require_current(state)
    gradient = trees.align("gradients", updates, state.start)
    if params is not None:
        params = trees.align("params", params, state.start, allow_more=True)
    learner.blocks.require_known_axes(gradient)
    if ALL_EXTRAS not in learner.reads and not reads_loss(learner, extra):
        extra = {name: value for name, value in extra.items() if name in learner.reads}

    play = functools.partial(_round, learner, extra, _is_loose.get())
    with loose(False):
        if extra or STRUCTURE in learner.reads or learner.blocks.kind == "leaf":
            found, state = play(gradient, params, state)
        else:
            found, state = backend.call_packed(play, gradient, params, state)
    return trees.refill(updates, jax.tree.leaves(found)), state


def _round(
    learner: Learner,
    extra: dict[str, Any],
    is_loose: bool,
    updates: Tree,
    params: Tree,
    state: PipelineState,
) -> tuple[Tree, PipelineState]:
    blocks = learner.blocks
    start, old, record = backend.vary(state, blocks.independent_axes((updates, params)))
    gradient = optax.tree.cast_like(updates, start)

    # Find where the parameters are. A heuristic follows them, and the rest are tethered.
    left_open, follows = optax.tree.zeros_like(start), learner.follows and not is_loose
    if params is not None:
        start = backend.when(record.steps == 0, lambda _: params, start)
    if params is not None and follows:
        old, start = learner.follow(old, start, params)
    if dual(learner, old) is not None:
        old, record = backend.gathered((old, record))
    if params is not None and not follows:
        tether = Tether(learner, old, start, params, is_loose, records.has_fallen(record))
        gradient, left_open = tether.split(gradient)

    # Step, unless the gradient is not finite.
    step = step_or_skip(learner, old, gradient, Context(start, extra, params))

    # Write the update. Its norm goes in the record.
    move = Move(learner, old, updates, params, start, left_open, step.moves)
    record = records.recorded(record, step, move)
    updates = move.updates(step.state, after=record.step_size)
    return updates, PipelineState(start, step.state, record)
