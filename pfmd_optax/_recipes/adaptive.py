"""The recipe for convex models."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree, divide, is_checkup, max_radius, root, when
from pfmd_optax._recipes.scales import limit_growth, next_spread

_K = 3.0
_ALPHA = 0.3
_SHARING = 3.0  # How fast α grows with the evidence of all coordinates.
_HEADROOM = 12.0  # V is at least this many times any g², as 4h² is in the paper.
_LARGE = 2.0  # α shrinks where √V is above this many times its geometric mean.


class AdaptiveState(NamedTuple):
    """The state of `adaptive`, for gradients in units of the hint.

    Attributes:
        dual: θ = −Σ g/R³ for each coordinate.
        scale: R = V^⅛ for each coordinate. No other power of V needs a root then.
        typical: The geometric mean of the R in use, as of the last checkup.
        alpha: The shared α.
        hint: The largest norm of a clipped gradient so far.
        rounds: The number of gradients seen.
    """

    dual: Tree
    scale: Tree
    typical: jax.Array
    alpha: jax.Array
    hint: jax.Array
    rounds: jax.Array


@dataclasses.dataclass(frozen=True)
class _Adaptive(Learner):
    blocks: Blocks

    def init(self, start: Tree) -> AdaptiveState:
        return AdaptiveState(
            dual=optax.tree.zeros_like(start),
            scale=Blocks("coordinate").full(start),
            typical=self.blocks.full(start),
            alpha=self.blocks.full(start),
            hint=self.blocks.full(start),
            rounds=jnp.zeros((), jnp.int32),
        )

    def step(
        self, state: AdaptiveState, gradient: Vector, context: Context
    ) -> tuple[AdaptiveState, Report]:
        blocks, rounds = self.blocks, jnp.asarray(optax.safe_increment(state.rounds))
        gradient, hint, report = limit_growth(blocks, gradient, state.hint)
        value = blocks.value(blocks.in_units(gradient, hint))
        ratio = root(root(divide(state.hint, hint)))

        def next_scale(scale: jax.Array, g: jax.Array) -> jax.Array:
            return jnp.sqrt(jnp.sqrt(next_spread((ratio * scale) ** 4, g, 1, 1, _HEADROOM)))

        scale = jax.tree.map(next_scale, state.scale, value)
        dual = jax.tree.map(
            lambda x, g, r: ratio * x - g * (1 / r) ** 3, state.dual, value, scale
        )

        def geometric_mean(_: jax.Array) -> jax.Array:
            unseen = 2 * float(jnp.finfo(hint.dtype).tiny) ** (1 / 8)
            count, logs = blocks.sums_in_turn(
                lambda r: (
                    jnp.where(r > unseen, jnp.ones_like(r), 0),
                    jnp.log(jnp.where(r > unseen, r, 1)),
                ),
                hint,
                scale,
            )
            return jnp.sign(count) * jnp.exp(divide(logs, count))

        due = is_checkup(rounds) | (state.typical == 0)
        typical = when(due, geometric_mean, ratio * state.typical)
        evidence = divide(blocks.dot(dual, dual), blocks.dot(scale, scale))
        alpha = _ALPHA * (1 + _SHARING * evidence) ** 2
        return AdaptiveState(dual, scale, typical, alpha, hint, rounds), report

    def iterate(self, state: AdaptiveState) -> Vector:
        def coordinate(dual: jax.Array, scale: jax.Array) -> jax.Array:
            inverse = divide(1.0, scale)
            alpha = state.alpha * jnp.minimum(_LARGE * (state.typical * inverse) ** 4, 1)
            f = jnp.minimum((jnp.abs(dual) * inverse / (2 * _K)) ** 2, 1e4)
            growth = f * (1 + f / 16) ** 8  # Stands in for exp(f) − 1, at half the cost.
            return jnp.sign(dual) * jnp.minimum(alpha * growth, max_radius(f.dtype))

        return self.blocks.measure(jax.tree.map(coordinate, state.dual, state.scale))


def adaptive(*, axis_name: AxisName = None) -> optax.GradientTransformationExtraArgs:
    """The recipe for convex models, over one pass or many. It has nothing to set.

    Each coordinate plays the mirror map of `static`, w = ±α (exp(θ²/(36V)) − 1), with
    these changes:

    - V is the coordinate's own sum of squares, so no bound is needed.
    - θ weighs a past gradient by (V now / V then)^⅜, between dual averaging and AdaGrad.
    - α is shared, and grows with the mean of θ²/V over the coordinates.
    - α is smaller where gradients are far above the others', as for unscaled features.
    - A polynomial stands in for the exponential.
    - A gradient is clipped to twice the largest so far.

    It keeps the scale-freeness of `scale_free`. The changes are heuristics: it has no
    regret bound. `scale_free(norm="coordinate")` is the nearest learner that has one.

    Args:
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.adaptive()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(50, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_Adaptive(Blocks("global", axis_name)))
