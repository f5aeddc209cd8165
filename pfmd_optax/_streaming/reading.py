"""Reads the user's loss for the learners that evaluate it at points of their own."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, losses, tether
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import CURVATURE, STRUCTURE, Context, Report
from pfmd_optax._core.numerics import Tree, real_dtype, where_finite
from pfmd_optax._core.wrapper import PassThrough
from pfmd_optax._streaming import curvature, flat, kinks

_NO_LOSS = (
    "`streaming`, `best_of` and `kalman` need the loss as a function of the parameters. "
    "Write `optimizer.update(grads, state, params, value_fn=lambda p: loss(p, batch))`. "
    "`kalman` can also do with its value: "
    "`optimizer.update(grads, state, params, value=value)`."
)


class ReadingState(NamedTuple):
    """The state of `kalman`, `best_of` and `streaming`.

    Attributes:
        inner: The state of the filter or the mixture.
        shift: The lasting part of the gap between the parameters and the iterate.
        history: What the filters remember of the losses. None if there are no filters.
    """

    inner: Any
    shift: Tree
    history: Any


class Reading(PassThrough):
    """Gives its learner a `value_fn` that agrees with the gradient, and its curvature."""

    @property
    def reads(self) -> set[str]:
        return self.inner.reads - {CURVATURE} | {"value_fn", STRUCTURE}

    def init(self, start: Tree) -> ReadingState:
        history = None
        if CURVATURE in self.inner.reads:
            history = curvature.begin(flat.size(start), real_dtype(start))
        return ReadingState(self.inner.init(start), optax.tree.zeros_like(start), history)

    def step(
        self, state: ReadingState, gradient: Vector, context: Context
    ) -> tuple[ReadingState, Report]:
        start, given, found = context.start, self.blocks.value(gradient), None
        offset, zero = self.offset(state), where_finite(start, start)
        if context.extra.get("value_fn") is None:
            if "value" not in self.reads or context.extra.get("value") is None:
                raise ValueError(_NO_LOSS)
            value = checks.loss("value", context.extra["value"], real_dtype(start))
            history, found = curvature.of_value(
                state.history,
                value,
                flat.ravel(given),
                flat.ravel(offset),
                -flat.ravel(zero),
            )
            state, context = (
                state._replace(history=history),
                context.with_extra(value=value),
            )
        else:
            loss = losses.aligned(self.blocks, context, given, offset)
            # A fast member that saw all of a gap would repeat each step that is delayed.
            shift = optax.incremental_update(loss.shift, state.shift, tether.PULL)
            loss, state = (
                dataclasses.replace(loss, shift=shift),
                state._replace(shift=shift),
            )
            value = loss(optax.tree.add(start, offset))
            # A line search would refuse the arguments that this loss no longer takes.
            used = set(losses.arguments(context)) - {"hint", "guess"}
            extra = {k: v for k, v in context.extra.items() if k not in used}
            context = Context(start, extra | {"value_fn": loss, "value": value})
            if CURVATURE in self.inner.reads:
                unravel = flat.unraveller(start)
                # Weight decay's curvature would cost a row for each absent feature.
                linear = dataclasses.replace(loss, decay=optax.tree.zeros_like(loss.decay))
                history, found = curvature.of_loss(
                    state.history,
                    lambda x: linear(optax.tree.add(start, unravel(x))),
                    flat.ravel(offset),
                    -flat.ravel(zero),
                    kinks.Chain(
                        flat.ravel(loss.added),
                        flat.ravel(loss.point),
                        flat.ravel(shift),
                        loss.plain(optax.tree.sub(start, zero)),
                    ),
                )
                state = state._replace(history=history)
        state, report = self.inner_step(gradient, context._replace(curvature=found), state)
        return state, report.merge(Report(rejected=~jnp.isfinite(value)))
