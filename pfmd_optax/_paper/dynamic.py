"""Algorithm 2: the learners for a moving comparator, with one step size and with a grid.

Their bounds are Proposition 1 and Theorem 4 (`thm:dynamic-combined-main`). Gradients, θ
and Ψ′ are in units of G, so v stands for V/G², and `step` for ηG.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Norm, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.ensemble import MirrorEnsemble
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import exponential
from pfmd_optax._paper.parts import Regularizer


def alpha(v: jax.Array, epsilon: Number) -> jax.Array:
    """α = εG²/(V log²(V/G²))."""
    return epsilon / (v * jnp.log(v) ** 2)


def derivative(x: jax.Array, alpha: jax.Array, step: Number) -> jax.Array:
    """The regularizer: Ψ′(x) = 2 log(x/α + 1)/η."""
    return jnp.log1p(x / alpha) / (step / 2)


def radius(theta: jax.Array, alpha: jax.Array, step: Number) -> jax.Array:
    """Its inverse: ‖w‖ = α (exp(η‖θ‖/2) − 1)."""
    return exponential(alpha, step / 2 * theta)


def shortened(theta: jax.Array, norm: jax.Array, step: Number) -> jax.Array:
    """‖θ‖ after the penalty 2η‖g‖²‖w‖."""
    return jnp.maximum(theta - 2 * (step * norm) * norm, 0)


@dataclasses.dataclass(frozen=True)
class _Member(Mirror):
    lipschitz: Number
    step_size: Number
    epsilon: Number
    blocks: Blocks

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        """θ ← θ − g, shortened, and V ← V + ‖g‖²."""
        blocks = self.blocks
        g, clipped = blocks.admit(gradient, self.lipschitz)
        theta = blocks.minus(state.dual, blocks.value(g))
        theta = blocks.radial(
            theta, lambda x, norm: shortened(x, norm, self.step_size), blocks.norm(g)
        )
        return state.next(theta, squares=blocks.squared_norm(g)), Report(clipped)

    def iterate(self, state: MirrorState) -> Vector:
        def norm(theta: jax.Array, squares: jax.Array) -> jax.Array:
            return radius(theta, alpha(4 + squares, self.epsilon), self.step_size)

        return self.blocks.radial(state.dual, norm, state.squares)


def step_sizes(horizon: int) -> tuple[float, ...]:
    """The grid of Algorithm 2 in units of 1/G, with at least one member."""
    size = max(((horizon - 1).bit_length() + 1) // 2, 1)  # ⌈log₂ √T⌉
    return tuple(min(2**k / math.sqrt(horizon), 1.0) for k in range(1, size + 1))


def dynamic_fixed(
    lipschitz: Number,
    eta: Number,
    *,
    epsilon: Number = 1.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """`dynamic` with a single step size, for when you know how fast the optimum moves.

    It subtracts g from θ, shortens θ by 2η‖g‖², and plays

        w = α θ/‖θ‖ · (exp(η‖θ‖/2) − 1),  α = εG²/(V log²(V/G²)),  V = 4G² + Σ‖g‖².

    The shortening forgets the past. While 2η‖g‖ ≥ 1 it forgets all, and w stays 0.

    On convex losses with ‖g‖ ≤ G, its regret against every sequence u_t with norms
    up to M and path length P is Õ(εG + (M + P)/η + ηΣ‖g_t‖²‖u_t‖):
    `regret.dynamic_fixed_bound`.

    Args:
        lipschitz: G, the bound on each block's gradient. Larger ones are clipped.
        eta: η, at most 1/G.
        epsilon: ε. The regret against the initial parameters is at most 2εG.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.dynamic_fixed(lipschitz=4.0, eta=0.1)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    lipschitz, step = checks.positive("lipschitz", lipschitz), checks.step(eta, lipschitz)
    epsilon = checks.positive("epsilon", epsilon)
    return adapt(_Member(lipschitz, step, epsilon, Blocks(norm, axis_name)))


def dynamic(
    lipschitz: Number,
    horizon: int,
    *,
    epsilon: Number = 1.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The parameter-free learner for an optimum that moves (Algorithm 2).

    It plays the sum of ⌈log₂ √T⌉ `dynamic_fixed` learners, with η = min(2ᵏ/(G√T), 1/G)
    and an equal share of ε. Each holds one copy of the parameters.

    On convex losses with ‖g‖ ≤ G, its regret over T rounds against every sequence u_t
    with norms up to M and path length P is Õ(εG + √((M + P) Σ‖g_t‖²‖u_t‖) + G(M + P)):
    `regret.dynamic_bound`.

    Args:
        lipschitz: G, the bound on each block's gradient. Larger ones are clipped.
        horizon: T. You may run longer. While ‖g‖ = G, members with η ≥ 1/(2G) never
            move, so with a horizon of 16 or less nothing does.
        epsilon: ε. The regret against the initial parameters is at most 2εG.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.dynamic(lipschitz=4.0, horizon=2000)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    lipschitz, blocks = checks.positive("lipschitz", lipschitz), Blocks(norm, axis_name)
    grid = step_sizes(checks.count("horizon", horizon))
    share = checks.positive("epsilon", epsilon) / len(grid)

    def member(step: jax.Array, blocks: Blocks) -> Mirror:
        return _Member(lipschitz, step, share, blocks)

    return adapt(MirrorEnsemble(member, np.array(grid), blocks))


def dynamic_regularizer(
    lipschitz: Number, eta: Number, *, epsilon: Number = 1.0
) -> Regularizer:
    """The regularizer of `dynamic_fixed`, which describes the arguments.

    Ψ′(x) = 2 log(x/α + 1)/η.
    """
    epsilon, step = checks.positive("epsilon", epsilon), checks.step(eta, lipschitz)
    return Regularizer(
        lambda x, seen: derivative(x, alpha(4 + seen["squares"], epsilon), step),
        lambda theta, seen: radius(theta, alpha(4 + seen["squares"], epsilon), step),
        checks.positive("lipschitz", lipschitz),
    )
