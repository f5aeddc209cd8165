"""The interface of a learner, which knows nothing of Optax."""

import abc
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.angles import Angle
from pfmd_optax._core.backend import reshard, vary
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.numerics import Tree, real_dtype

# Beside the names of extra arguments, `Learner.reads` may hold these.
ALL_EXTRAS = "all extra arguments"
STRUCTURE = "the tree's own leaves, so they must not be packed"
CURVATURE = "the curvature of the loss"


class Indirect(functools.partial[jax.Array]):
    """Marks a `value_fn` for a learner whose iterate is changed before it is played."""


class Summed(Indirect):
    """Marks a `value_fn` for a learner whose iterate is one term of the point played."""


class Context(NamedTuple):
    """The inputs of a step other than its gradient.

    Attributes:
        start: The initial parameters, which are the paper's origin.
        extra: The extra arguments of `update`.
        params: The point at which the gradient was taken, or None if it is the iterate.
        bound: For the learners in `_proven`, the hint as it is stored.
        curvature: For the filters in `_streaming`, what they share of this round's loss.
        angle: The gradient's angle to the learner's `dual`, if it names one.
    """

    start: Tree
    extra: Mapping[str, Any]
    params: Tree = None
    bound: Scalars = None
    curvature: Any = None
    angle: Angle | None = None

    def with_extra(self, **extra: Any) -> "Context":
        return self._replace(extra={**self.extra, **extra})

    def indirect(self, kind: type[Indirect] = Indirect) -> "Context":
        """The context of a learner whose iterate is changed before it is played."""
        value_fn, context = self.extra.get("value_fn"), self._replace(params=None)
        if not callable(value_fn) or isinstance(value_fn, kind):
            return context
        return context.with_extra(value_fn=kind(value_fn))


class Report(NamedTuple):
    """What a step tells the adapter.

    Attributes:
        clipped: A gradient, a guess or a penalty's derivative was clipped.
        rejected: `value` or a result of `value_fn` was unusable, so the step is undone.
        residual: How far an implicit step is from its optimality condition.
        turn: The angle between the old and the new `dual`, if the context had an angle.
    """

    clipped: ArrayLike = False
    rejected: ArrayLike = False
    residual: ArrayLike = 0.0
    turn: ArrayLike = 0.0

    @classmethod
    def empty(cls, blocks: Blocks, start: Tree) -> "Report":
        """An all-zero report, with types that any step's report can be cast to."""
        real = real_dtype(start)
        zeros = (jnp.zeros((), x) for x in (bool, bool, real, real))
        return vary(
            cls(*(reshard(x, jax.typeof(x).sharding) for x in zeros)),
            blocks.independent_axes(start),
        )

    def merge(self, other: "Report") -> "Report":
        return Report(
            jnp.logical_or(self.clipped, other.clipped),
            jnp.logical_or(self.rejected, other.rejected),
            jnp.maximum(self.residual, other.residual),
            jnp.maximum(self.turn, other.turn),
        )


class Learner(abc.ABC):
    """An online learner. A new one needs only `init`, `step` and `iterate`.

    Attributes:
        blocks: The blocks of its gradients and iterates.
    """

    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        """The extra arguments that it uses. It is given no others."""
        return set()

    @property
    def masks_gradient(self) -> bool:
        """Whether, on an accelerator, a gradient may hold NaN if its factor is 0."""
        return False

    @property
    def follows(self) -> bool:
        """Whether `follow` removes every gap, so that the adapter's tether has no work."""
        return False

    @abc.abstractmethod
    def init(self, start: Tree) -> Any:
        """The first state. Its iterate is zero, and it shares no buffer with `start`."""

    @abc.abstractmethod
    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        """The state after a finite gradient, taken at the current iterate."""

    @abc.abstractmethod
    def iterate(self, state: Any) -> Vector:
        """The point to play next, as an offset from the start."""

    def offset(self, state: Any) -> Tree:
        """The iterate as a plain tree."""
        return self.blocks.value(self.iterate(state))

    def dual(self, state: Any) -> Vector | None:
        """A vector in the iterate's direction whose angle to the gradient `step` can use.

        It is None by default, and is used only if the norm is global.
        """
        return None

    def skip(
        self, state: Any, skipped: jax.Array, context: Context
    ) -> tuple[Any, ArrayLike]:
        """Reacts if the step was `skipped` for a gradient that was not finite.

        It returns the state, and whether the iterate moved. By default nothing changes.
        """
        return state, False

    def is_running_away(self, state: Any, moved: jax.Array) -> jax.Array | bool:
        """Whether an update of length `moved` shows that the run diverges."""
        return False

    def follow(self, state: Any, start: Tree, params: Tree) -> tuple[Any, Tree]:
        """Updates the state and the start to match parameters that the user has changed.

        By default nothing changes, and the adapter's tether closes the gap.
        """
        return state, start
