"""Turns any Optax transformation into a learner."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import Adapted
from pfmd_optax._core.blocks import Blocks, Norm, Vector, unmeasured
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import ALL_EXTRAS, STRUCTURE, Context, Learner, Report
from pfmd_optax._core.numerics import Tree, max_radius, saturate


class ForeignState(NamedTuple):
    """The state of a transformation that serves as a learner.

    Attributes:
        inner: The transformation's own state.
        offset: The sum of its updates.
    """

    inner: optax.OptState
    offset: Tree


@dataclasses.dataclass(frozen=True)
class Foreign(Learner):
    """Runs a transformation on parameters of its own, start + offset."""

    transformation: optax.GradientTransformation
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {ALL_EXTRAS, STRUCTURE}

    def init(self, start: Tree) -> ForeignState:
        # Some transformations keep the parameters, or one buffer twice.
        inner = jax.tree.map(jnp.copy, self.transformation.init(start))
        return ForeignState(inner, optax.tree.zeros_like(start))

    def step(
        self,
        state: ForeignState,
        gradient: Vector,
        context: Context,
        rescale: Callable[[Tree], Tree] = lambda updates: updates,
    ) -> tuple[ForeignState, Report]:
        updates, inner = optax.with_extra_args_support(self.transformation).update(
            self.blocks.value(gradient),
            state.inner,
            optax.tree.add(context.start, state.offset),
            **context.extra,
        )
        offset = jax.tree.map(
            lambda x, update: saturate(x + update, max_radius(x.dtype)),
            state.offset,
            rescale(updates),
        )
        return ForeignState(inner, offset), Report()

    def iterate(self, state: ForeignState) -> Vector:
        return unmeasured(state.offset)


@dataclasses.dataclass(frozen=True)
class _Reblocked(Learner):
    """Adapts a learner to a wrapper that has another `norm` or `axis_name`."""

    inner: Learner
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return self.inner.reads | {STRUCTURE}

    def init(self, start: Tree) -> Any:
        return self.inner.init(start)

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        gradient = self.inner.blocks.measure(self.blocks.value(gradient), any_scale=True)
        return self.inner.step(state, gradient, context)

    def iterate(self, state: Any) -> Vector:
        return unmeasured(self.inner.blocks.value(self.inner.iterate(state)))


def require_transformation(name: str, value: Any) -> None:
    if not all(callable(getattr(value, x, None)) for x in ("init", "update")):
        raise checks.refuse(name, value, "an Optax gradient transformation")


def as_learner(
    name: str, inner: Any, norm: Norm | None = None, axis_name: AxisName = None
) -> Learner:
    """Converts a wrapper's argument to a learner. None keeps its own norm or axis."""
    require_transformation(name, inner)
    learner = inner.learner if isinstance(inner, Adapted) else None
    own = Blocks() if learner is None else learner.blocks
    blocks = Blocks(
        own.kind if norm is None else norm,
        own.axis_name if axis_name is None else axis_name,
    )
    if learner is None:
        return Foreign(inner, blocks)
    return learner if blocks == own else _Reblocked(learner, blocks)
