"""The paper's scale-free pipeline, Algorithm 5."""

import optax

from pfmd_optax._core.blocks import AxisName, Norm
from pfmd_optax._core.checks import Number
from pfmd_optax._paper.clipping import clip_to_hints
from pfmd_optax._paper.hinted import hinted
from pfmd_optax._paper.leash import leash


def scale_free(
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's learner for gradients with no known bound (Algorithm 5).

    It is `clip_to_hints(leash(hinted()))`. Multiplying all gradients by a positive
    constant does not change its iterates. Its hint never falls, so one enormous
    gradient stalls it for good; `proven` does not have that fault.

    On convex losses and for k ≥ 3, its regret against every u is twice the bound of
    `hinted` plus O(G(‖u‖³ + ‖u‖ + √T)), where G is the largest gradient:
    `regret.scale_free_bound`.

    Args:
        epsilon: ε, as in `static`.
        rho: None, or ρ in [0, ½), as in `static`.
        k: The regularizer's constant, as in `static`.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.scale_free()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    learner = hinted(epsilon=epsilon, rho=rho, k=k, norm=norm, axis_name=axis_name)
    return clip_to_hints(leash(learner))
