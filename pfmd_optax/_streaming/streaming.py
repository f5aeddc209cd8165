"""The constructor `streaming`."""

import optax

from pfmd_optax._heuristics.adaptive import adaptive
from pfmd_optax._proven.proven import proven
from pfmd_optax._streaming.best_of import best_of
from pfmd_optax._streaming.kalman import kalman
from pfmd_optax._wrappers.grid import grid

_DRIFTS = 0.0, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0
_FILTER_PRIOR = 0.01  # A filter's first steps are bold, so it must earn its weight.
_ADAPTIVE_PRIOR = 1.0


def streaming() -> optax.GradientTransformationExtraArgs:
    """The learner for a small convex model on a stream, with nothing to set.

    It is `best_of(proven(), adaptive(), grid(kalman, drifts))`, for eight drifts from 0 to
    10. The filters begin with little weight. They win on raw or correlated features and
    on a moving optimum, and the other two on short runs of classification.

    Call `update(grads, state, params, value_fn=loss)`, with a convex loss that is never
    negative. It takes at most 1,024 parameters.

    Its regret is at most that of `proven` plus `diagnostics(state).regret_bound`. That term
    is computed from the run, and is not small in advance.

    Examples:
        >>> run = pfmd.regret.play(pfmd.streaming(), 1.0, jnp.full(20, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    prior = 1.0, _ADAPTIVE_PRIOR, _FILTER_PRIOR
    return best_of(proven(), adaptive(), grid(kalman, _DRIFTS), prior=prior)
