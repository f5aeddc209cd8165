"""Plain increments from any learner."""

from typing import Any

import optax

from pfmd_optax._core.adapter import loose
from pfmd_optax._core.foreign import require_transformation
from pfmd_optax._core.numerics import Tree


def incremental(
    inner: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Makes each update the learner's own move, so that a later change to it lasts.

    A learner with a bound draws the parameters toward its iterate, which slowly undoes a
    later factor or an edit. With this wrapper an update is w_{t+1} − w_t, as with Adam.
    Only a parameter that is held far behind the iterate is still drawn toward it.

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

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        with loose():
            return learner.update(updates, state, params, **extra)

    return optax.GradientTransformationExtraArgs(learner.init, update)
