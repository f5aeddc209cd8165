"""The heuristic for streams that drift."""

import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.devices import AxisName
from pfmd_optax._heuristics.tracking import chains


def tracking(*, axis_name: AxisName = None) -> optax.GradientTransformationExtraArgs:
    """A heuristic optimizer for an optimum that drifts, with no hyperparameters.

    `dynamic` adds learners that forget at different rates, and grows exponentially
    while the gradients agree. This heuristic does that to the step size, not the iterate,
    so it follows a distant optimum as closely as one near the initial parameters.

    Each coordinate steps against its gradient over that gradient's running size. The
    step size is the exponential of three sums of the agreement between this gradient
    and the last few: one that never forgets, one that forgets in about 80 steps, and
    one for each coordinate. The first grows fast until the steps begin to reverse. A
    gradient is clipped to twice the largest so far. If a step size ever nears its limit,
    `diagnostics` counts the step as `saturated`.

    If the step size keeps rising while the iterate swings back and forth, it stands still
    for 76 steps. That shows whether gradients arrive late. If so, it starts over, and from
    then on adapts more slowly. The steps that it spends starting over are `saturated` too.

    Multiplying all gradients by a positive constant does not change its iterates. It has
    no regret bound. `proven_tracking` is the nearest learner that has one.

    Args:
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tracking()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(chains.Following(Blocks("global", axis_name)))
