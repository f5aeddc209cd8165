"""A Kalman filter for any loss that is not negative. It has no regret bound."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from pfmd_optax._core import backend, checks, losses
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import STRUCTURE, Context, Learner, Report
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    hypot,
    max_radius,
    real_dtype,
    root,
    saturate,
)

MOST_WEIGHTS = 1024
_FIRST_VARIANCE = 1.0  # Shared among the weights, in units of their mean j².
_FADING = 1.0  # Example t weighs as t. The first variance then fades, however small it is.
_FLOOR = 0.1  # Of the recent loss. With the absolute loss, j² would have no mean.
_WINDOW = 10  # The rounds in the recent loss.
_SHRINK = 1.0  # A weight shrinks with its variance: it was learned at the wrong scale.
_AT_ZERO = 1.0  # A scale is at least this many times any j at zero parameters.
_WEIGHTS_PER_ROUND = 16  # With a QR once in d/16 rounds, a round costs O(d²) on average.

_NO_LOSS = (
    "`kalman` needs the loss. Write `value, grads = jax.value_and_grad(loss)(params)` and "
    "`optimizer.update(grads, state, params, value=value)`."
)


class KalmanState(NamedTuple):
    """The state of `kalman`. Its vectors have an entry for each real weight.

    Attributes:
        offset: The iterate.
        factor: R, where the covariance is RᵀR in units of 1/`scale`. A weight that has
            had no gradient keeps its row and column of the identity.
        scale: √Σj², raised where needed to a j at zero parameters.
        recent_loss: A moving average of the loss.
        rounds: The number of rounds so far.
    """

    offset: Tree
    factor: jax.Array
    scale: jax.Array
    recent_loss: jax.Array
    rounds: jax.Array


def _real(tree: Tree) -> Tree:
    """The tree's real numbers. An empty tree gets one, since Orbax refuses empty arrays."""
    parts = jax.tree.map(
        lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, tree
    )
    return parts, jnp.zeros(int(optax.tree.size(tree) == 0), real_dtype(tree))


def _like(parts: Tree, tree: Tree) -> Tree:
    """The inverse of `_real`."""
    return jax.tree.map(
        lambda x, like: jax.lax.complex(*x) if jnp.iscomplexobj(like) else x, parts[0], tree
    )


def _j_at_zero(context: Context, floored: jax.Array) -> jax.Array | float:
    """The size of j where all parameters are zero, or 0 if that is not known.

    On a confident prediction j is tiny however large the feature is. A rare feature that
    took its scale from there would get an enormous weight. At zero nothing is confident.
    """
    if context.extra.get("value_fn") is None:
        return 0.0

    loss = losses.given(context)
    value, gradient = jax.value_and_grad(loss)(optax.tree.zeros_like(context.start))
    residual = math.sqrt(2) * root(jnp.maximum(value, floored))
    size = abs(divide(backend.flushed(ravel_pytree(_real(gradient))[0]), residual))
    return backend.flushed(jnp.where(jnp.isfinite(size), size, 0))


def _rescaled(
    state: KalmanState, j: jax.Array, least: jax.Array | float, t: jax.Array
) -> tuple[jax.Array, ...]:
    """The factor in the new scale's units, that scale, and each deviation's share kept.

    A deviation shrinks if its j exceeds all earlier ones together.
    """
    scale = jnp.maximum(hypot(state.scale, j), least)
    larger = jnp.maximum(jnp.maximum(state.scale, abs(j)), least)
    first = root(divide(_FIRST_VARIANCE * t, jnp.sum(scale > 0, dtype=t.dtype)))
    later = divide(scale, larger) * jnp.sqrt(1 + _FADING / t)
    columns = jnp.where(state.scale > 0, later, jnp.where(scale > 0, first, 1))
    return state.factor * columns, scale, divide(state.scale, larger)


def _with_noise(factor: jax.Array, variances: jax.Array) -> jax.Array:
    return backend.triangular(jnp.concatenate([factor, jnp.diag(root(variances))]))


def _shrinking(
    excess: jax.Array, j: jax.Array, loss: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The move −excess, cut so that the loss at most doubles, and the loss's share left."""
    fall = divide(jnp.sum(j * excess), loss)
    return -excess / jnp.maximum(abs(fall), 1), 1 - jnp.clip(fall, -1, 1)


@dataclasses.dataclass(frozen=True)
class _Kalman(Learner):
    drift: Number
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"value", "value_fn", STRUCTURE}

    def init(self, start: Tree) -> KalmanState:
        size, dtype = optax.tree.size(_real(start)), real_dtype(start)
        if size > MOST_WEIGHTS:
            raise ValueError(
                f"`kalman` and `streaming` keep a matrix, and take at most {MOST_WEIGHTS} "
                f"parameters, got {size}. For a convex model use `pfmd.best_of("
                "pfmd.proven(), pfmd.adaptive(), pfmd.tracking())`, and else `pfmd.tuned`."
            )
        zeros = jnp.zeros(size, dtype), jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
        return KalmanState(optax.tree.zeros_like(start), jnp.eye(size, dtype=dtype), *zeros)

    def step(
        self, state: KalmanState, gradient: Vector, context: Context
    ) -> tuple[KalmanState, Report]:
        if context.extra.get("value") is None:
            raise ValueError(_NO_LOSS)
        loss = checks.loss("value", context.extra["value"], state.scale.dtype)
        is_valid = jnp.isfinite(loss) & (loss >= 0)
        loss = jnp.where(is_valid, loss, 0)
        weights, unravel = ravel_pytree(_real(state.offset))
        rounds = jnp.asarray(optax.safe_increment(state.rounds))
        t = rounds.astype(loss.dtype)

        recent = state.recent_loss + (loss - state.recent_loss) / jnp.minimum(t, _WINDOW)
        floored = jnp.maximum(loss, _FLOOR * recent)
        residual = math.sqrt(2) * root(floored)
        j = divide(ravel_pytree(_real(self.blocks.value(gradient)))[0], residual)

        least = _AT_ZERO * _j_at_zero(context, floored)
        factor, scale, kept = _rescaled(state, j, least, t)
        back, left = _shrinking(_SHRINK * (1 - kept) * weights, j, divide(loss, residual))
        noise = jnp.where(state.scale > 0, self.drift * t, 0).astype(t.dtype)
        every = -(-len(j) // _WEIGHTS_PER_ROUND)
        if not (isinstance(self.drift, float) and self.drift == 0):
            is_due = every == 1 or rounds % every == 0
            factor = backend.when(is_due, _with_noise, factor, every * noise, costly=True)

        j = divide(j, scale)
        whitened = jnp.sum(factor * j, axis=1)
        spread, variance = jnp.sum(factor * whitened[:, None], axis=0), jnp.sum(whitened**2)
        waiting = (rounds % every) * noise * j  # Noise that the factor does not hold yet.
        # This is Pg/(1 + gᵀPg/(2ℓ)). With the floor for ℓ, it would step past a small loss.
        share = divide(loss, floored)
        gain = divide(left * share, share + variance + jnp.sum(waiting * j))
        weights += back - gain * (spread + waiting) * divide(residual, scale)
        factor -= jnp.outer(whitened, spread) / (1 + variance + jnp.sqrt(1 + variance))

        is_valid &= jnp.isfinite(jnp.sum(jnp.abs(weights) + scale))
        offset = _like(unravel(saturate(weights, max_radius(t.dtype))), state.offset)
        state = KalmanState(offset, factor, scale, recent, rounds)
        return state, Report(rejected=~is_valid)

    def iterate(self, state: KalmanState) -> Vector:
        return unmeasured(state.offset)


def kalman(drift: Number = 0.0) -> optax.GradientTransformationExtraArgs:
    """A second-order learner for models of at most 1,024 parameters. It has no bound.

    Call `update(grads, state, params, value=loss)`. A loss that is negative or not finite
    is skipped and counted. With a loss ℓ and a gradient g, it treats √(2ℓ) as a residual
    whose Jacobian is j = g/√(2ℓ), and keeps a covariance P:

        w ← w − Pg/(1 + gᵀPg/(2ℓ)),  P ← P − PjjᵀP/(1 + jᵀPj).

    On the squared loss that is a Kalman filter. It also suits the absolute, pinball and
    logistic losses, though `streaming` is safer there. No feature's scale matters:

    - Among d weights, a variance starts at 1/d over the weight's mean j². Before round t,
      P is multiplied by 1 + 1/t, and each variance gains `drift` over that mean.
    - In j, the loss is at least a tenth of its recent mean.
    - A weight whose j is larger than all earlier ones together shrinks, with its variance.
    - If `update` also gets `value_fn`, as in `streaming`, Σj² is at least the j² at zero
      parameters. That costs a gradient. A classifier needs it: a rare feature that is
      first seen in a confident prediction would seem tiny, and get an enormous weight.

    Above 16 weights, P takes its drift once in ⌈d/16⌉ rounds, so a round costs O(d²).

    Args:
        drift: The process noise. A weight's memory is about 1/√drift rounds.

    Examples:
        >>> run = pfmd.regret.play(pfmd.kalman(), 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_Kalman(checks.non_negative("drift", drift), Blocks()))
