"""The sum of learners that differ in their hyperparameters, under `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import by_platform, for_member
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Tree, real_dtype

# For members that differ in their duals alone, and share their sums.
_DUALS: Any = MirrorState(dual=0, sums=None, rounds=None)  # type: ignore[arg-type]


@jax.jit
def _masked(x: jax.Array, factor: jax.Array, is_used: jax.Array) -> jax.Array:
    return factor * jnp.where(is_used, x, 0)


@dataclasses.dataclass(frozen=True)
class _MemberBlocks(Blocks):
    """Forms a vector for each member anew, so that no accelerator stores a shared one."""

    point: Any = None

    def value(self, v: Vector) -> Tree:
        """A block whose factor is 0 is 0, even if it holds NaN."""
        if v.factor is None:
            return v.tree

        def masked() -> Tree:
            f = for_member(v.factor, self.point)
            own = jax.lax.optimization_barrier([self.spread(x, v.tree) for x in (f, f > 0)])
            return jax.tree.map(_masked, v.tree, *own)

        return by_platform(lambda: Blocks.value(self, v), masked)


@dataclasses.dataclass(frozen=True)
class Ensemble(Learner):
    """Plays the sum of `member(x)` over the values.

    Attributes:
        member: Builds a learner from one of the values, and blocks that it may use.
        values: A tree of arrays, with an entry for each member along their first axis.
        blocks: The blocks of every member.
    """

    member: Callable[[Tree, Blocks], Learner]
    values: Tree
    blocks: Blocks

    state_axes: ClassVar[Any] = 0

    def each(self, function: Callable[..., Any], like: Tree, state: Any, axes: Any) -> Any:
        """`function(member, its state, its value)` for all members, stacked on `axes`."""

        def cast(x: Any) -> jax.Array:
            is_real = jnp.issubdtype(x.dtype, jnp.floating)
            return jnp.asarray(x, real_dtype(like) if is_real else None)

        def one(value: Tree, state: Any) -> Any:
            point = jnp.ravel(jax.tree.leaves(value)[0])[0]
            blocks = _MemberBlocks(self.blocks.kind, self.blocks.axis_name, point)
            return function(self.member(value, blocks), state, point)

        in_axes = 0, None if state is None else self.state_axes
        return jax.vmap(one, in_axes, axes)(jax.tree.map(cast, self.values), state)

    def init(self, start: Tree) -> Any:
        return self.each(lambda x, *_: x.init(start), start, None, self.state_axes)

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        def one(member: Learner, state: Any, point: jax.Array) -> tuple[Any, Report]:
            own = context._replace(bound=for_member(context.bound, point))
            return member.step(state, gradient, own)

        state, reports = self.each(one, context.start, state, (self.state_axes, 0))
        return state, jax.tree.map(jnp.max, reports)

    def iterate(self, state: Any) -> Vector:
        members = self.each(lambda x, s, _: x.iterate(s), _floats(state), state, 0)
        return self.blocks.sum_members(members)


def _floats(state: Any) -> list[jax.Array]:
    return [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.inexact)]


class MirrorEnsemble(Ensemble):
    """An ensemble whose members have a `MirrorState`, and use the blocks given to them."""

    state_axes = _DUALS

    @property
    def masks_gradient(self) -> bool:
        return self.blocks.kind == "global"
