"""What a learner is, apart from Optax."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import when
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.numerics import Tree, real_dtype

# In `Learner.reads`, this stands for every name.
ALL_EXTRAS = "all extra arguments"


class Indirect(functools.partial[jax.Array]):
    """A `value_fn` on its way to a learner whose iterate is not the point played."""


class Summed(Indirect):
    """The same, for a learner whose iterate is only one term of that point."""


def indirect(
    extra: Mapping[str, Any], kind: type[Indirect] = Indirect
) -> Mapping[str, Any]:
    value_fn = extra.get("value_fn")
    if not callable(value_fn) or isinstance(value_fn, kind):
        return extra
    return {**extra, "value_fn": kind(value_fn)}


class Context(NamedTuple):
    """What a step knows beside its gradient.

    Attributes:
        start: The parameters that are the paper's origin.
        extra: The extra arguments of `update`.
        params: The parameters, if they were given and this learner alone moves them.
        bound: Inside `clip_to_hints`, what it clipped this gradient to.
    """

    start: Tree
    extra: Mapping[str, Any]
    params: Tree = None
    bound: Scalars = None

    def with_extra(self, **extra: Any) -> "Context":
        return self._replace(extra={**self.extra, **extra})

    def indirect(self, kind: type[Indirect] = Indirect) -> "Context":
        """The context of a learner whose iterate is changed before it is played."""
        return self._replace(extra=indirect(self.extra, kind), params=None)


class Report(NamedTuple):
    """What a step tells the adapter.

    Attributes:
        clipped: A gradient or a guess was scaled back.
        rejected: A gradient of `value_fn` was not finite, so the step must be undone.
        residual: How far an implicit step is from its optimality condition.
        retreated: The iterate moved though the step was skipped.
    """

    clipped: ArrayLike = False
    rejected: ArrayLike = False
    residual: ArrayLike = 0.0
    retreated: ArrayLike = False

    def merge(self, other: "Report") -> "Report":
        return Report(
            jnp.logical_or(self.clipped, other.clipped),
            jnp.logical_or(self.rejected, other.rejected),
            jnp.maximum(self.residual, other.residual),
        )


Pass = Callable[[Any, Vector, Context], tuple[Any, Report]]


def in_turn(
    passes: Sequence[Pass], state: Any, gradient: Vector, context: Context
) -> tuple[Any, Report]:
    reports = []
    for one in passes:
        state, report = one(state, gradient, context)
        reports.append(report)
    return state, functools.reduce(Report.merge, reports)


def guarded(condition: ArrayLike, step: Pass, *, costly: bool = False) -> Pass:
    """The step if the condition holds, and otherwise the same state."""

    def run(state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        quiet = Report(residual=jnp.zeros((), real_dtype(context.start)))
        return when(
            condition,
            lambda old: step(old[0], gradient, context),
            (state, quiet),
            costly=costly,
        )

    return run


class Learner(abc.ABC):
    """An online learner. Its gradients are finite, and measured in its `blocks`.

    Attributes:
        blocks: The blocks of its gradients and iterates.
    """

    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        """The extra arguments that it uses. It is given no others."""
        return set()

    @abc.abstractmethod
    def init(self, start: Tree) -> Any:
        """The first state. Its iterate is zero, and it shares no buffer with `start`."""

    @abc.abstractmethod
    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        """The state after a gradient taken at the current iterate."""

    @abc.abstractmethod
    def iterate(self, state: Any) -> Vector:
        """The point to play next, as an offset from the start."""

    @property
    def passes(self) -> Sequence[Pass]:
        """The step in parts, each of which may overwrite what those before it read."""
        return [self.step]

    def step_if(
        self, condition: ArrayLike, state: Any, gradient: Vector, context: Context
    ) -> tuple[Any, Report]:
        """`step` if the condition holds, and otherwise the same state."""
        passes = [guarded(condition, one) for one in self.passes]
        return in_turn(passes, state, gradient, context)

    def follow(self, state: Any, start: Tree, params: Tree) -> tuple[Any, Tree]:
        """The state and the start, given the parameters as they are now.

        A learner with a bound does not look: its next update leads back to its iterate.
        """
        return state, start


class InPasses(Learner):
    """A learner that defines its `passes`."""

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        return in_turn(self.passes, state, gradient, context)


class Conditional(Learner):
    """A learner that defines `step_if`, since its parts have conditions of their own."""

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        return self.step_if(True, state, gradient, context)
