"""The heuristic for convex models."""

import optax

from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.devices import AxisName
from pfmd_optax._heuristics.adaptive import amplifier, chains


def adaptive(*, axis_name: AxisName = None) -> optax.GradientTransformationExtraArgs:
    """A heuristic optimizer for convex models, with no hyperparameters.

    Each coordinate plays the mirror map of `static`, w = ±α (exp(θ²/(36V)) − 1), with
    these changes:

    - V is the coordinate's own sum of squares, so no bound is needed.
    - θ weighs a past gradient by (V now / V then)^¼, between dual averaging and AdaGrad.
    - α is shared, and grows with the mean of θ²/V over the coordinates.
    - α is smaller where gradients are far above the others', as for unscaled features.
    - With heavy tails, a coordinate whose gradient is often zero starts slowly.
    - Gradients count for less while the steps oscillate, most of all where θ is large.
    - A polynomial stands in for the exponential.
    - A gradient is clipped to twice the largest so far.

    Multiplying all gradients by a positive constant does not change its iterates. It has
    no regret bound. `proven` is the nearest learner that has one.

    Args:
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.adaptive()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(50, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return amplifier.amplified(chains.Following(Blocks("global", axis_name)))
