"""Ader: dynamic regret on the unit ball."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree, real_dtype

_DIAMETER = 2.0


class AderState(NamedTuple):
    """The state of `ader`.

    Attributes:
        experts: The iterates of projected gradient descent, stacked over step sizes.
        log_weights: Their weights in the mixture.
    """

    experts: Vector
    log_weights: jax.Array


@dataclasses.dataclass(frozen=True)
class _Ader(Learner):
    lipschitz: Number
    horizon: int
    blocks: Blocks

    def _ranks(self, like: Tree) -> jax.Array:
        size = math.ceil(math.log2(1 + 4 * self.horizon / 7) / 2) + 1
        return jnp.arange(1, size + 1, dtype=real_dtype(like))

    def init(self, start: Tree) -> AderState:
        ranks = self._ranks(start)
        experts = jax.vmap(lambda _: self.blocks.measure(optax.tree.zeros_like(start)))
        return AderState(experts(ranks), -jnp.log(ranks * (ranks + 1)))

    def step(
        self, state: AderState, gradient: Vector, context: Context
    ) -> tuple[AderState, Report]:
        blocks = self.blocks
        bound = blocks.full(context.start, self.lipschitz)
        unit = blocks.value(blocks.in_units(gradient, bound))

        def descend(expert: Vector, rank: jax.Array) -> tuple[Vector, jax.Array]:
            eta = 2 ** (rank - 1) * _DIAMETER * math.sqrt(3.5 / self.horizon)
            point = blocks.value(expert)
            moved = blocks.measure(optax.tree.add_scale(point, -eta, unit))
            return blocks.clip(moved, jnp.ones_like(bound)), blocks.dot(unit, point)

        experts, losses = jax.vmap(descend)(state.experts, self._ranks(context.start))
        rate = math.sqrt(2 / self.horizon) / _DIAMETER
        log_weights = jax.nn.log_softmax(state.log_weights - rate * losses)
        return AderState(experts, log_weights), Report(blocks.exceeds(gradient, bound))

    def iterate(self, state: AderState) -> Vector:
        weights = jax.nn.softmax(state.log_weights)
        return self.blocks.sum_members(jax.vmap(self.blocks.scale)(state.experts, weights))


def ader(
    lipschitz: Number, horizon: int, *, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Tracks a moving optimum in the unit ball around the initial parameters.

    It is the direction learner for `magnitude_direction`. With D = 2, it runs
    N = ⌈½ log₂(1 + 4T/7)⌉ + 1 copies of projected gradient descent with step sizes
    2^(i−1) (D/G) √(7/(2T)), all on the same gradient. It mixes them by exponential
    weights, with rate √(2/T)/(GD) and a prior in proportion to 1/(i(i + 1)).

    On convex losses with ‖g‖ ≤ G, its regret over T rounds against every sequence in
    the ball with path length P is O(G√(T(1 + P))).

    Args:
        lipschitz: G, the bound on the gradient. Larger ones are clipped.
        horizon: T. You may run longer.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    References:
        Zhang, Lu and Zhou, *Adaptive Online Learning in Dynamic Environments*,
        NeurIPS 2018. This is their improved Ader.

    Examples:
        The unit ball around 1 ends at 2:

        >>> optimizer = pfmd.ader(lipschitz=4.0, horizon=2000)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        2.0
    """
    return adapt(
        _Ader(
            checks.positive("lipschitz", lipschitz),
            checks.count("horizon", horizon),
            Blocks("global", axis_name),
        )
    )
