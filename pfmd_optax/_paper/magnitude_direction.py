"""Algorithm 6: the one-dimensional reduction. Its bound is `lemma:dimension-free`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree

_DROPPED = {"guess", "value_fn"}


class ProductState(NamedTuple):
    """The states of the learners of β and of x."""

    magnitude: Any
    direction: Any


@dataclasses.dataclass(frozen=True)
class _Product(Learner):
    magnitude: Learner
    direction: Learner
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return (self.magnitude.reads | self.direction.reads) - _DROPPED

    def init(self, start: Tree) -> ProductState:
        return ProductState(
            self.magnitude.init(self.blocks.full(start)),
            self.direction.init(optax.tree.zeros_like(start)),
        )

    def step(
        self, state: ProductState, gradient: Vector, context: Context
    ) -> tuple[ProductState, Report]:
        blocks = self.blocks
        x = self.direction.offset(state.direction)
        along = blocks.dot(blocks.value(gradient), x)
        extra = {k: v for k, v in context.extra.items() if k not in _DROPPED}
        magnitude, first = self.magnitude.step(
            state.magnitude,
            blocks.vector(along, jnp.abs(along)),
            Context(jnp.zeros_like(along), extra),
        )
        direction, second = self.direction.step(
            state.direction, gradient, Context(optax.tree.zeros_like(x), extra)
        )
        return ProductState(magnitude, direction), first.merge(second)

    def iterate(self, state: ProductState) -> Vector:
        beta = self.magnitude.offset(state.magnitude)
        x = self.direction.iterate(state.direction)
        return unmeasured(optax.tree.scale(beta, self.blocks.value(x)))


def magnitude_direction(
    magnitude: optax.GradientTransformation,
    direction: optax.GradientTransformation,
    *,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Learns how far to go and which way separately (Algorithm 6).

    It plays βx. `direction` learns x from g, and `magnitude` learns the number β from
    ⟨g, x⟩. Both start at zero. Neither receives `guess` or `value_fn`.

    If x stays in the unit ball, the regret against a sequence u_t with norms up to M is
    that of `magnitude` against M plus M times that of `direction` against u_t/M.

    Args:
        magnitude: A learner of ours, or an Optax optimizer. It sees one scalar parameter.
        direction: A transformation that stays in the unit ball, such as `ader` or a
            `constrain` with `optax.projections.projection_l2_ball`.
        axis_name: The mesh axes that `shard_map` splits. By default those of `direction`.

    Examples:
        >>> optimizer = pfmd.magnitude_direction(pfmd.static(2.0), pfmd.ader(2.0, 2000))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    unit = as_learner("direction", direction, "global", axis_name)
    return adapt(_Product(as_learner("magnitude", magnitude, "global"), unit, unit.blocks))
