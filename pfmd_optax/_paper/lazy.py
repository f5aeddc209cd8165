"""Algorithm 7: the lazy reduction. Its bound is `prop:lazy`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Vector, unmeasured
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Tree, real_dtype, saturate
from pfmd_optax._core.wrapper import Wrapper, only_if


class LazyState(NamedTuple):
    """The state of `lazy`.

    Attributes:
        inner: The wrapped learner's state.
        pending: The sum of this interval's gradients. It is stale while `waited` is 0.
        waited: The number of gradients in that sum.
        played: The learner's iterate, kept so that the steps between need not form it.
    """

    inner: Any
    pending: Tree
    waited: jax.Array
    played: Tree


@dataclasses.dataclass(frozen=True)
class _Lazy(Wrapper):
    every: int

    def init(self, start: Tree) -> LazyState:
        pending, played = optax.tree.zeros_like(start), optax.tree.zeros_like(start)
        return LazyState(self.inner.init(start), pending, jnp.zeros((), jnp.int32), played)

    def step(
        self, state: LazyState, gradient: Vector, context: Context
    ) -> tuple[LazyState, Report]:
        blocks = self.blocks
        context = context.indirect() if self.every > 1 else context
        if context.extra.get("hint") is not None:
            hint = optax.tree.scale(self.every, context.extra["hint"])
            context = context.with_extra(hint=hint)
        limit = float(jnp.finfo(real_dtype(context.start)).max) / 2**20  # Finite norms.

        pending = jax.tree.map(
            lambda x, g: saturate(jnp.where(state.waited > 0, x, 0) + g, limit),
            state.pending,
            blocks.value(gradient),
        )
        waited = state.waited + 1
        due = waited >= self.every

        def learn(before: tuple[Any, Report]) -> tuple[Any, Report]:
            total = blocks.measure(pending, any_scale=True)
            return self.inner.step(before[0], total, context)

        before = state.inner, Report.empty(self.blocks, context.start)
        inner, report = only_if(due, learn, before)
        played = only_if(due, lambda _: self.inner.offset(inner), state.played)
        return LazyState(inner, pending, jnp.where(due, 0, waited), played), report

    def iterate(self, state: LazyState) -> Vector:
        return unmeasured(state.played)


def lazy(
    inner: optax.GradientTransformation, every: int, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Runs a learner only once in `every` steps, on the sum of their gradients.

    This is Algorithm 7. Unlike `optax.MultiSteps` it skips the work in between. The
    regret bound of `dynamic` grows by a factor of `every` at most.

    `inner` sees sums, so build it with `every` times the bound and a horizon of
    ⌈T/every⌉. A `hint` still bounds one gradient, and is multiplied for you. Other
    extra arguments, those of an interval's last step, go to `inner` as they are.

    Args:
        inner: A learner of ours, or an Optax optimizer.
        every: The length of an interval.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.lazy(pfmd.dynamic(4 * 2.0, horizon=2000 // 4), every=4)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    learner = as_learner("inner", inner, axis_name=axis_name)
    return adapt(_Lazy(learner, checks.count("every", every, max_bits=30)))
