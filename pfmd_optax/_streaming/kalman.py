"""The constructor `kalman`."""

import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.checks import Number
from pfmd_optax._streaming.covariances import Diffuse, Root
from pfmd_optax._streaming.filters import Filters
from pfmd_optax._streaming.reading import Reading


def kalman(drift: Number = 0.0) -> optax.GradientTransformationExtraArgs:
    """A second-order learner for models of at most 1,024 parameters. It has no bound.

    Call `update(grads, state, params, value_fn=loss)`. It factors the Hessian as JᵀJ, and
    the gradient as Jᵀr. Each row j of J, with its residual r, updates a covariance P:

        w ← w − Pjr/(1 + jᵀPj),  P ← P − PjjᵀP/(1 + jᵀPj).

    On the squared loss that is a Kalman filter that takes a batch row by row. A gradient g
    that the Hessian does not explain, as at a kink, is one more row: r = √(2e) and j = g/r,
    where e is the loss above its least value. No feature's scale matters:

    - Among d weights, a variance starts at 1/d over the weight's mean j². Before round t,
      P is multiplied by 1 + 1/t, and each variance gains `drift` over that mean.
    - A weight whose j is larger than all earlier ones together shrinks, with its variance.
    - A round whose e is over 100 times the largest recent one counts little.
    - A wild round with no usual ones before it is unlearned when they have come.
    - A step stops at a kink, unless `drift` is 0.1 or more and no feature is new.
    - A step that lowers the loss much less than its gradient predicts is shortened.
    - An exponential loss is expanded at its minimum, in the first rounds and after a
      surprise.

    A second filter starts with 10⁹ times that variance. It is played while its recent e is
    clearly lower, as on features that are nearly collinear.

    With `value=loss` in place of `value_fn`, all of the gradient is that last row, and the
    least value is taken to be 0, or the lowest seen. The loss is taken for a square, so a
    step may pass a kink. That suits one example at a time.

    Args:
        drift: The process noise. A weight's memory is about 1/√drift rounds. Above 16
            weights, P takes it once in ⌈d/16⌉ rounds, so that a row costs O(d²).

    Examples:
        >>> run = pfmd.regret.play(pfmd.kalman(), 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    drifts = (checks.non_negative("drift", drift),)
    return adapt(Reading(Filters((Root(drifts), Diffuse(drifts)))))
