"""The growing ball of Algorithm 5."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Norm, Scalars, Vector
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.hints import read_hint
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.numerics import Sum, Tree, divide, root
from pfmd_optax._core.wrapper import Wrapper
from pfmd_optax._paper.surrogate import surrogate


class LeashState(NamedTuple):
    """The state of `leash`.

    Attributes:
        inner: The wrapped learner's state.
        largest: G_t, the largest gradient norm or hint so far.
        squared_radius: D².
    """

    inner: Any
    largest: Scalars
    squared_radius: Sum


def _growth(norm: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """‖g‖/G_t of the unclipped gradient, which was G_t itself if the hint rose."""
    return jnp.where(after > before, 1, jnp.minimum(divide(norm, after), 1))


def _radius(state: LeashState) -> Scalars:
    return jax.tree.map(root, state.squared_radius.value)


class _Leash(Wrapper):
    @property
    def reads(self) -> set[str]:
        return self.inner.reads | {"hint"}

    def init(self, start: Tree) -> LeashState:
        blocks = self.blocks
        return LeashState(
            self.inner.init(start), blocks.full(start), blocks.empty_sum(start)
        )

    def step(
        self, state: LeashState, gradient: Vector, context: Context
    ) -> tuple[LeashState, Report]:
        blocks = self.blocks
        free = blocks.measured(self.inner.iterate(state.inner))
        taut = jax.tree.map(jnp.greater, blocks.norm(free), _radius(state))
        pulled, angle = surrogate(blocks, gradient, free, taut, context.angle)
        inner, report = self.inner.step(
            state.inner, pulled, context.indirect()._replace(angle=angle)
        )

        norm = blocks.norm(gradient)
        bound = norm if context.extra.get("hint") is None else read_hint(blocks, context)
        largest = jax.tree.map(jnp.maximum, state.largest, bound)
        growth = jax.tree.map(_growth, norm, state.largest, largest)
        return LeashState(inner, largest, state.squared_radius.plus(growth)), report

    def iterate(self, state: LeashState) -> Vector:
        return self.blocks.clip(self.inner.iterate(state.inner), _radius(state))

    def dual(self, state: LeashState) -> Vector | None:
        return self.inner.dual(state.inner)


def leash(
    inner: optax.GradientTransformation,
    *,
    norm: Norm | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Keeps the parameters in a slowly growing ball around their initial values.

    It plays the iterate w of `inner` projected on the radius D = √(Σ ‖g_t‖/G_t), where
    G_t is the largest norm so far, or the largest hint if there are hints. `inner` gets
    ½(g + ‖g‖ w/‖w‖) while ‖w‖ > D, and ½g otherwise. After t steps the parameters are
    within √t of their initial values.

    The regret against u is at most twice that of `inner` plus G(‖u‖³ + ‖u‖).

    Args:
        inner: A learner of ours, or an Optax optimizer.
        norm: The blocks that have a leash each. By default those of `inner`, or
            "global" if it is not from this package.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.leash(optax.sgd(100.0))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(1, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        2.0
    """
    return adapt(_Leash(as_learner("inner", inner, norm, axis_name)))
