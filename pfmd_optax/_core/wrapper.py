"""Base classes for reductions that wrap one learner."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.adapter import Adapted, adapt
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree

T = TypeVar("T")
Step = Callable[[Any], tuple[Any, Report]]


def only_if(condition: ArrayLike, change: Callable[[T], T], value: T) -> T:
    """`change(value)` or else `value`. Unless the condition holds, no work is done."""
    return backend.when(condition, change, value, costly=True)


@dataclasses.dataclass(frozen=True)
class Wrapper(Learner):
    """A reduction with the same blocks and extra arguments as its inner learner."""

    inner: Learner

    @functools.cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        return self.inner.blocks

    @property
    def reads(self) -> set[str]:
        return self.inner.reads

    def in_turn(self, state: Any, context: Context, *steps: Step) -> tuple[Any, Report]:
        """Takes steps that each read the state as the last one left it."""

        def take(step: Step, before: tuple[Any, Report]) -> tuple[Any, Report]:
            state, report = step(before[0])
            return state, before[1].merge(report)

        before = state, Report.empty(self.blocks, context.start)
        return backend.in_order(before, *(functools.partial(take, x) for x in steps))

    def inner_step(
        self, gradient: Vector, context: Context, state: Any
    ) -> tuple[Any, Report]:
        """A step of the inner learner, whose state is the field `inner`."""
        inner, report = self.inner.step(state.inner, gradient, context)
        return state._replace(inner=inner), report


class PassThrough(Wrapper):
    """A wrapper that plays the inner iterate, and so forwards the optional methods."""

    @property
    def follows(self) -> bool:
        return self.inner.follows

    def iterate(self, state: Any) -> Vector:
        return self.inner.iterate(state.inner)

    def dual(self, state: Any) -> Vector | None:
        return self.inner.dual(state.inner)

    def skip(
        self, state: Any, skipped: jax.Array, context: Context
    ) -> tuple[Any, ArrayLike]:
        inner, moved = self.inner.skip(state.inner, skipped, context)
        return state._replace(inner=inner), moved

    def is_running_away(self, state: Any, moved: jax.Array) -> jax.Array | bool:
        return self.inner.is_running_away(state.inner, moved)

    def follow(self, state: Any, start: Tree, params: Tree) -> tuple[Any, Tree]:
        inner, start = self.inner.follow(state.inner, start, params)
        return state._replace(inner=inner), start

    def adapted(self, inner: Any) -> optax.GradientTransformationExtraArgs:
        """The wrapper as a transformation, given the one that it wraps."""
        return inner.around(self) if isinstance(inner, Adapted) else adapt(self)
