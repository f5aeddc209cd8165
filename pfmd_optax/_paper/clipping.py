"""Clipping to the largest gradient so far, the outermost part of Algorithm 5."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.backend import in_order
from pfmd_optax._core.blocks import AxisName, Norm, Scalars, Vector
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.hints import write_hint
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Tree
from pfmd_optax._core.wrapper import PassThrough


class ClippingState(NamedTuple):
    """The state of `clip_to_hints`.

    Attributes:
        inner: The wrapped learner's state.
        hint: h, the largest norm of a gradient so far.
    """

    inner: Any
    hint: Scalars


class ClipToHints(PassThrough):
    """The learner of `clip_to_hints`."""

    @property
    def reads(self) -> set[str]:
        return self.inner.reads - {"hint"}

    def init(self, start: Tree) -> ClippingState:
        return ClippingState(self.inner.init(start), self.blocks.full(start))

    def next_hint(self, hint: Scalars, gradient: Vector, context: Context) -> Scalars:
        return jax.tree.map(jnp.maximum, hint, self.blocks.norm(gradient))

    def inner_step(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[Any, Report]:
        hint = self.next_hint(state.hint, gradient, context)
        clipped = self.blocks.clip(gradient, state.hint)
        return self.inner.step(state.inner, clipped, write_hint(self.blocks, context, hint))

    def step(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        def learn(state: ClippingState, _: Report) -> tuple[ClippingState, Report]:
            inner, report = self.inner_step(state, gradient, context)
            return state._replace(inner=inner), report

        def count(state: ClippingState, report: Report) -> tuple[ClippingState, Report]:
            hint = jax.tree.map(abs, state.hint)  # `KeepHints` negates the first.
            return state, report.merge(Report(self.blocks.exceeds(gradient, hint)))

        def store(state: ClippingState, report: Report) -> tuple[ClippingState, Report]:
            return state._replace(
                hint=self.next_hint(state.hint, gradient, context)
            ), report

        before = state, Report.empty(self.blocks, context.start)
        if not self.blocks.entrywise:
            return store(*count(*learn(*before)))
        return in_order(
            before, lambda x: learn(*x), lambda x: count(*x), lambda x: store(*x)
        )


def clip_to_hints(
    inner: optax.GradientTransformation,
    *,
    norm: Norm | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Clips gradients to the largest norm so far, and gives `inner` that norm as a hint.

    `inner` gets each gradient clipped to the largest norm before it, and `hint=`, the
    largest norm including it. The first non-zero gradient only sets the hint.

    Clipping adds at most G(‖u‖ + max ‖w_t‖) to the regret against u, where G is the
    largest norm. `leash` keeps the second term small.

    Args:
        inner: A learner of ours, or an Optax optimizer.
        norm: The blocks that have a hint each. By default those of `inner`, or
            "global" if it is not from this package.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.clip_to_hints(pfmd.hinted())
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return ClipToHints(as_learner("inner", inner, norm, axis_name)).adapted(inner)
