"""The heuristic for neural networks and other non-convex models."""

import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import Foreign, require_transformation
from pfmd_optax._heuristics.tuned import chains


def tuned(
    base: optax.GradientTransformation,
    *,
    first_rate: Number = 1e-4,
    max_rate: Number | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Finds the learning rate of a base optimizer during training, for non-convex models.

    Give the base a rate of 1, or a schedule that peaks at 1. Each leaf of its updates is
    multiplied by a rate, which `diagnostics` shows. The rates change every fifth step:

    1. A shared rate rises exponentially while longer steps would have lowered the loss.
       Near the initial parameters, that signal must stand out from its noise, and a
       small head that starts at zero does not count. A step may not become much longer
       than the distance that has been covered downhill.
    2. Otherwise it falls as AdaGrad's does. It never rises so high that a random walk
       with such steps would go farther than the parameters' own size. No leaf takes more of
       it than its own size allows, if that is 1 or more.
    3. A leaf that is unfrozen late warms up to the shared rate.
    4. A leaf's rate rises above the shared one while its last steps still point downhill.
    5. While the parameters move farther from their initial values, gradients that have
       shrunk are scaled back up. Adam's second moment would otherwise slow the run.

    A gradient is clipped to twice the largest so far before the base sees it. It is
    scale-free if the base is. It is a heuristic, and has no regret bound.

    Args:
        base: An Optax optimizer whose updates are steps. Its decoupled weight decay is
            scaled by the rate, as usual. One that keeps its own copy of the parameters,
            such as `schedule_free`, `sam` or `prodigy`, is refused.
        first_rate: The initial learning rate. It should be a little too small.
        max_rate: A limit on every leaf's rate, or None.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 2000)))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    require_transformation("base", base)
    blocks = Blocks("global", axis_name)
    first_rate = checks.positive("first_rate", first_rate)
    max_rate = None if max_rate is None else checks.positive("max_rate", max_rate)
    return adapt(chains.Following(Foreign(base, blocks), first_rate, max_rate, blocks))
