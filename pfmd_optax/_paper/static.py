"""The parameter-free learner for a fixed comparator, Algorithm 4."""

import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Norm
from pfmd_optax._core.checks import Number
from pfmd_optax._core.mirror import Mirror
from pfmd_optax._core.regularizers import static_regularizer


def static(
    lipschitz: Number,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The parameter-free learner for gradients with a known bound (Algorithm 4).

    With θ = −Σg and V = 4G² + Σ‖g‖², it plays w = α θ/‖θ‖ · (exp f − 1), where

        f = ‖θ‖²/(4k²V) if ‖θ‖ ≤ 2kV/G, else ‖θ‖/(kG) − V/G²,
        α = εG/(√V log²(V/G²)), or ε(G²/V)^ρ.

    On convex losses with ‖g‖ ≤ G and for k ≥ 3, its regret against every u is at most
    4εG + 2k‖u‖ max(√(VF), GF), with F = log(‖u‖/α + 1): `regret.static_bound`.

    Args:
        lipschitz: G, the bound on each block's gradient. Larger ones are clipped.
        epsilon: ε. The regret against the initial parameters is at most 4εG, and a
            larger ε leaves them sooner.
        rho: None, or ρ in [0, ½). A small ρ learns faster and lets the regret against
            the initial parameters grow as V^(½ − ρ).
        k: The regularizer's constant. A smaller one moves faster.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.static(lipschitz=4.0)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    regularizer = static_regularizer(lipschitz, epsilon=epsilon, rho=rho, k=k)
    return adapt(Mirror(regularizer, None, Blocks(norm, axis_name)))
