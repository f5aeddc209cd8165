"""Clipping to the largest gradient so far, the outer link of Algorithm 5."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Norm, Scalars, Vector
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.hints import write_hint
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Tree
from pfmd_optax._reductions.wrapper import Wrapper


class ClippingState(NamedTuple):
    """The state of `clip_to_hints`.

    Attributes:
        inner: The wrapped learner's state.
        hint: h, the largest norm of a gradient so far.
    """

    inner: Any
    hint: Scalars


class _ClipToHints(Wrapper):
    def init(self, start: Tree) -> ClippingState:
        return ClippingState(self.inner.init(start), self.blocks.full(start))

    def step(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        blocks = self.blocks
        hint = jax.tree.map(jnp.maximum, state.hint, blocks.norm(gradient))
        inner, report = self.inner.step(
            state.inner,
            blocks.clip(gradient, state.hint),
            write_hint(blocks, context, hint),
        )
        clipped = Report(blocks.exceeds(gradient, state.hint))
        return ClippingState(inner, hint), report.merge(clipped)


def clip_to_hints(
    inner: optax.GradientTransformation,
    *,
    norm: Norm | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Makes hints that are never wrong, by clipping to the largest gradient so far.

    `inner` gets each gradient clipped to the largest norm before it, and `hint=`, the
    largest norm including it. The first non-zero gradient only sets the hint.

    Clipping adds at most G(‖u‖ + max ‖w_t‖) to the regret against u, where G is the
    largest norm. `leash` keeps the second term small.

    Args:
        inner: Any Optax transformation.
        norm: The blocks that have a hint each. By default those of `inner`, or
            "global" if it is not from this package.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.clip_to_hints(pfmd.hinted())
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_ClipToHints(as_learner("inner", inner, norm, axis_name)))
