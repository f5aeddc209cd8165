"""The sum of learners that differ in one number, under `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import by_platform, for_member
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Tree, real_dtype

# The members differ in their duals alone, and share their sums.
_STACKED: Any = MirrorState(dual=0, sums=None, rounds=None)  # type: ignore[arg-type]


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
    """Plays the sum of `member(x)` over the grid. A member's state is a `MirrorState`."""

    member: Callable[[jax.Array, Blocks], Learner]
    grid: tuple[float, ...]
    blocks: Blocks

    @property
    def masks_gradient(self) -> bool:
        return self.blocks.kind == "global"

    def _member(self, point: jax.Array) -> Learner:
        blocks = _MemberBlocks(self.blocks.kind, self.blocks.axis_name, point)
        return self.member(point, blocks)

    def _points(self, like: Tree) -> jax.Array:
        return jnp.array(self.grid, real_dtype(like))

    def init(self, start: Tree) -> MirrorState:
        init = jax.vmap(
            lambda x: self.member(x, self.blocks).init(start), out_axes=_STACKED
        )
        return init(self._points(start))

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        def one(x: jax.Array, state: MirrorState) -> tuple[MirrorState, Report]:
            own = context._replace(bound=for_member(context.bound, x))
            return self._member(x).step(state, gradient, own)

        step = jax.vmap(one, in_axes=(0, _STACKED), out_axes=(_STACKED, None))
        return step(self._points(context.start), state)

    def iterate(self, state: MirrorState) -> Vector:
        members = jax.vmap(lambda x, s: self._member(x).iterate(s), in_axes=(0, _STACKED))
        return self.blocks.sum_members(members(self._points(state.dual.tree), state))
