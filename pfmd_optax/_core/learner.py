"""What a learner is, apart from Optax."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.numerics import Tree, real_dtype, when


class Context(NamedTuple):
    """What a step knows beside its gradient.

    Attributes:
        start: The parameters that are the paper's origin.
        extra: The extra arguments of `update`.
    """

    start: Tree
    extra: Mapping[str, Any]

    def with_extra(self, **extra: Any) -> "Context":
        return Context(self.start, {**self.extra, **extra})


class Report(NamedTuple):
    """What a step tells the adapter.

    Attributes:
        clipped: A gradient or a guess was scaled back.
        rejected: An extra argument was not finite, so the step must be undone.
        residual: How far an implicit step is from its optimality condition.
    """

    clipped: ArrayLike = False
    rejected: ArrayLike = False
    residual: ArrayLike = 0.0

    def merge(self, other: "Report") -> "Report":
        return Report(
            jnp.logical_or(self.clipped, other.clipped),
            jnp.logical_or(self.rejected, other.rejected),
            jnp.maximum(self.residual, other.residual),
        )


class Learner(abc.ABC):
    """An online learner. Its gradients are finite, and measured in its `blocks`.

    Attributes:
        blocks: The blocks of its gradients and iterates.
    """

    blocks: Blocks

    @abc.abstractmethod
    def init(self, start: Tree) -> Any:
        """The first state. Its iterate is zero, and it shares no buffer with `start`."""

    @abc.abstractmethod
    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        """The state after a gradient taken at the current iterate."""

    @abc.abstractmethod
    def iterate(self, state: Any) -> Vector:
        """The point to play next, as an offset from the start."""

    def step_if(
        self, condition: jax.Array, state: Any, gradient: Vector, context: Context
    ) -> tuple[Any, Report]:
        """`step` if the condition holds, and otherwise no work.

        The branch also keeps XLA from reading the old state to form the iterate, for
        which it would copy that state.
        """
        quiet = Report(residual=jnp.zeros((), real_dtype(context.start)))
        return when(
            condition, lambda old: self.step(old[0], gradient, context), (state, quiet)
        )
