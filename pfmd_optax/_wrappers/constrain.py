"""Any convex constraint, from its Euclidean projection."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Norm, Vector, unmeasured
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import STRUCTURE, Context, Report
from pfmd_optax._core.numerics import Tree, divide, where_finite
from pfmd_optax._core.wrapper import Wrapper
from pfmd_optax._paper.scale_free import surrogate

_MOVE = 1 / 16  # Of a point's size. A longer move would reach the boundary more often.
_LEAST_SIZE = 1e-10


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
        gradient = self._along_the_set(gradient, optax.tree.add(start, state.played))
        pulled, _ = surrogate(blocks, gradient, gap, outside)
        inner, report = self.inner.step(state.inner, pulled, context.indirect())
        point = optax.tree.add(start, self.inner.offset(inner))
        played = where_finite(start, optax.tree.sub(self.projection(point), start))
        return ConstrainState(inner, played), report

    def _along_the_set(self, gradient: Vector, played: Tree) -> Vector:
        """The gradient without its part across any hyperplane that holds the set.

        That part changes no regret, but it would set the scale of the learner's steps. A
        direction is across the set if the projection undoes a small move both ways.
        """
        whole, tree, project = self.blocks.whole, optax.tree, self.projection

        def length(x: Tree) -> jax.Array:
            return whole.measure(where_finite(played, x), any_scale=True).length

        # On the set's boundary, other moves are undone too. This is seldom on it.
        inside = tree.scale(0.5, tree.add(played, project(tree.zeros_like(played))))
        size = jax.lax.stop_gradient(jnp.maximum(length(inside), _LEAST_SIZE))
        g = self.blocks.value(gradient)
        unit = divide(length(g), _MOVE * size)
        point, across = inside, jax.tree.map(lambda x: divide(x, unit), g)
        for _ in range(2):
            moved = tree.add(point, across)
            point = project(moved)
            across = where_finite(played, tree.sub(point, moved))
        error = length(tree.sub(project(tree.add(point, across)), point))
        rounding = 16 * jnp.finfo(size.dtype).eps * size
        is_across = (error <= rounding) & (length(across) > 16 * rounding)
        across = tree.where(is_across, across, tree.zeros_like(across))
        return self.blocks.measure(tree.add_scale(g, -unit, across), any_scale=True)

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
    that of `inner`. If the set lies in a hyperplane, as the simplex does, g first loses its
    part across that plane. A step calls `projection` five times.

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
