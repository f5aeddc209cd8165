"""The learners for a moving comparator: one step size, and Algorithm 2's ensemble."""

import math

import jax
import numpy as np
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Norm
from pfmd_optax._core.checks import Number
from pfmd_optax._core.ensemble import MirrorEnsemble
from pfmd_optax._core.mirror import Mirror
from pfmd_optax._core.penalties import norm_penalty
from pfmd_optax._core.regularizers import dynamic_regularizer


def _member(lipschitz: Number, eta: Number, epsilon: Number, blocks: Blocks) -> Mirror:
    return Mirror(
        dynamic_regularizer(lipschitz, eta, epsilon=epsilon),
        norm_penalty(lambda norm: 2 * (eta * norm) * norm),
        blocks,
    )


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
    eta = checks.positive("eta", eta)
    return adapt(_member(lipschitz, eta, epsilon, Blocks(norm, axis_name)))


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
        return _member(lipschitz, step / lipschitz, share, blocks)

    return adapt(MirrorEnsemble(member, np.array(grid), blocks))
