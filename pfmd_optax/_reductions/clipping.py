"""Clipping to the largest gradient so far, the outer link of Algorithm 5."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Norm, Scalars, Vector
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.hints import read_hint, write_hint
from pfmd_optax._core.learner import Context, InPasses, Pass, Report, in_turn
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


@dataclasses.dataclass(frozen=True)
class ClipToHints(Wrapper, InPasses):
    """The learner of `clip_to_hints`. One that `listens` also takes a larger `hint`."""

    listens: bool = False

    @property
    def reads(self) -> set[str]:
        return self.inner.reads | {"hint"} if self.listens else self.inner.reads - {"hint"}

    def init(self, start: Tree) -> ClippingState:
        return ClippingState(self.inner.init(start), self.blocks.full(start))

    @property
    def passes(self) -> list[Pass]:
        inside = [functools.partial(self._inside, x) for x in self.inner.passes]
        passes: list[Pass] = [*inside, self._count, self._raise]
        return passes if self.blocks.entrywise else [functools.partial(in_turn, passes)]

    def _next_hint(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> Scalars:
        hint = jax.tree.map(jnp.maximum, state.hint, self.blocks.norm(gradient))
        if self.listens and context.extra.get("hint") is not None:
            return jax.tree.map(jnp.maximum, hint, read_hint(self.blocks, context))
        return hint

    def _inside(
        self, step: Pass, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        blocks, hint = self.blocks, self._next_hint(state, gradient, context)
        context = write_hint(blocks, context, hint)._replace(bound=state.hint)
        inner, report = step(state.inner, blocks.clip(gradient, state.hint), context)
        return state._replace(inner=inner), report

    def _count(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        return state, Report(self.blocks.exceeds(gradient, state.hint))

    def _raise(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        hint = self._next_hint(state, gradient, context)
        return state._replace(hint=hint), Report()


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
    return adapt(ClipToHints(as_learner("inner", inner, norm, axis_name)))
