"""Any convex constraint, from its Euclidean projection."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Norm, Vector, unmeasured
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import STRUCTURE, Context, Report
from pfmd_optax._core.numerics import Tree, where_finite
from pfmd_optax._reductions.surrogate import surrogate
from pfmd_optax._reductions.wrapper import Wrapper


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        inner: The wrapped learner's state.
        played: The projection of its iterate, as an offset from the start.
    """

    inner: Any
    played: Tree


@dataclasses.dataclass(frozen=True)
class _Constrain(Wrapper):
    projection: Callable[[Tree], Tree]

    @property
    def reads(self) -> set[str]:
        return self.inner.reads | {STRUCTURE}

    def init(self, start: Tree) -> ConstrainState:
        return ConstrainState(self.inner.init(start), optax.tree.zeros_like(start))

    def step(
        self, state: ConstrainState, gradient: Vector, context: Context
    ) -> tuple[ConstrainState, Report]:
        blocks, start = self.blocks, context.start
        free = self.inner.iterate(state.inner)
        gap = blocks.measure(optax.tree.sub(blocks.value(free), state.played))

        # Projections move points inside the set by rounding, in no useful direction.
        def beyond_rounding(gap: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            return gap > 4 * jnp.finfo(gap.dtype).eps * (a + b)

        outside = jax.tree.map(
            beyond_rounding,
            *map(blocks.norm, (gap, free, blocks.measure(where_finite(start, start)))),
        )
        pulled, _ = surrogate(blocks, gradient, gap, outside)
        inner, report = self.inner.step(state.inner, pulled, context.indirect())
        point = optax.tree.add(start, blocks.value(self.inner.iterate(inner)))
        played = where_finite(start, optax.tree.sub(self.projection(point), start))
        return ConstrainState(inner, played), report

    def iterate(self, state: ConstrainState) -> Vector:
        return unmeasured(state.played)


def constrain(
    inner: optax.GradientTransformation,
    projection: Callable[[Tree], Tree],
    *,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Keeps the parameters in a convex set.

    It plays the projection of the iterate of `inner`, which gets ½(g + ‖g‖ n), where n
    is the unit vector from the projection to the iterate, or 0 inside the set. If the
    initial parameters are in the set, the regret against any point of it is at most twice
    that of `inner`. Projecting the parameters yourself would be undone by the next update.

    Args:
        inner: A learner of ours, or an Optax optimizer.
        projection: Maps parameters to the nearest point of the set, as the functions
            of `optax.projections` do.
        norm: The blocks in which ‖g‖ and n are taken. Use "leaf" or "coordinate" only
            if the set constrains each such block separately, as a box does.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> box = lambda params: optax.projections.projection_box(params, 0.0, 2.0)
        >>> optimizer = pfmd.constrain(pfmd.scale_free(), box)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        2.0
    """
    checks.function("projection", projection)
    return adapt(_Constrain(as_learner("inner", inner, norm, axis_name), projection))
