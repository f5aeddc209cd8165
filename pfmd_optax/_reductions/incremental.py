"""Plain increments from any learner."""

from typing import Any

import optax

from pfmd_optax._core.adapter import initialized
from pfmd_optax._core.foreign import require_transformation
from pfmd_optax._core.learner import indirect
from pfmd_optax._core.numerics import Tree


def incremental(
    inner: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Wraps a learner so that other transformations may follow it in `optax.chain`.

    Given `params`, a learner with a bound moves them to its own iterate. That undoes any
    later transformation that freezes, scales or delays its updates. This wrapper hides
    `params`, so each update is w_{t+1} − w_t, starting from the parameters given to `init`.

    The state is that of `inner`. Its bound holds as long as the updates are applied as
    they are.

    Args:
        inner: Any optimizer of this package.

    Examples:
        >>> steps = pfmd.incremental(pfmd.static(4.0))
        >>> optimizer = optax.chain(steps, optax.apply_every(4))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    require_transformation("inner", inner)
    learner = optax.with_extra_args_support(inner)

    def init(params: Tree) -> Any:
        with initialized():  # Hides from `tuned` that the learner has an iterate.
            return learner.init(params)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        return learner.update(updates, state, None, **indirect(extra))

    return optax.GradientTransformationExtraArgs(init, update)
