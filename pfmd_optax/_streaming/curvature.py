"""A round's loss as the observations of a Kalman filter, at the point played.

The Hessian is JᵀJ, and the gradient is Jᵀr plus a *rest*. Each row of J is an observation
with its residual r. The rest comes from a kink or from a linear term. It makes one more
observation, whose residual is √(2e), where the *excess* e is the loss above its least.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, hypot, root
from pfmd_optax._streaming import confidence, kinks, outliers, walls
from pfmd_optax._streaming.confidence import Confidence
from pfmd_optax._streaming.hessian import ROUNDINGS, Rows, no_rows
from pfmd_optax._streaming.tangents import Loss, Tangent, tangent

FLOOR = 0.1  # Of the recent excess. With the absolute loss, j² would have no mean.
_WINDOW = 10  # The rounds in the recent excess.
_OPENING = 200  # A target that proves wild after this round was late enough to be weighed.


class History(NamedTuple):
    """What the filters remember of the losses.

    Attributes:
        spread: √Σg² for each weight.
        lowest: The lowest loss so far, or 0.
        recent: A moving average of the excess.
        largest: The largest recent excess, for `outliers.weigh`.
        rounds: The number of rounds so far.
        at_zero: The user's last loss at parameters of zero, which no learning affects.
        lulls: Those of each feature's size, and then that of the changes in `at_zero`.
    """

    spread: jax.Array
    lowest: jax.Array
    recent: jax.Array
    largest: jax.Array
    rounds: jax.Array
    at_zero: jax.Array
    lulls: outliers.Lull


class Curvature(NamedTuple):
    """What all filters share of a round.

    Attributes:
        loss: The loss of a vector of offsets, or None if only its value is known.
        origin: The tangent at parameters of zero. With no `loss`, its gradient is 0.
        here: That at the point played, or at the foot of an exponential loss.
        hessian: The Hessian there.
        floor: The loss's least value.
        recent: The recent excess.
        confidence: How the Hessian differs from the mean curvature.
        weight: The round's weight, below 1 for an outlier.
        is_changed: Whether a chain has added a linear term.
        is_penalty: Where only a penalty gives a gradient.
        height: What `walls.is_up` needs.
        is_at_foot: Whether `here` is a foot.
        share: The weight if a feature is wild, and else 1. Such a round would favour a
            member that has yet to learn the feature.
        tamed: The share of each feature's scale to keep, below 1 if it has proved wild.
        had_wild_target: Whether one of the first targets has proved wild.
    """

    loss: Loss | None
    origin: Tangent
    here: Tangent
    hessian: Rows
    floor: jax.Array
    recent: jax.Array
    confidence: Confidence
    weight: jax.Array
    is_changed: ArrayLike = False
    is_penalty: ArrayLike = False
    height: ArrayLike = jnp.inf
    is_at_foot: ArrayLike = False
    share: ArrayLike = 1.0
    tamed: ArrayLike = 1.0
    had_wild_target: ArrayLike = False

    @property
    def reach(self) -> ArrayLike:
        """In excesses, how far the rest's tangent falls before the loss is least.

        That is 1 at a kink, and 2 on a square. A value alone is taken for a square's, and
        so is a term that a chain adds to a smooth loss.
        """
        if self.loss is None:
            return 2
        return jnp.where(self.is_changed & (self.hessian.count > 0), 2, 1)

    def modelled(self, point: jax.Array) -> Tangent:
        """The tangent at another point, on a square with the same minimum."""
        (_, value, g), move = self.here, point - self.here.point
        rows, excess = self.hessian.rows, value - self.floor
        ratio = 1 + divide(jnp.sum(g * move), self.reach * excess)
        seen = jnp.sum(rows * move, axis=1)
        rise = jnp.sum(g * move) + jnp.sum(seen**2) / 2
        return backend.select(
            self.hessian.count > 0,
            Tangent(point, value + rise, g + jnp.sum(seen[:, None] * rows, axis=0)),
            Tangent(point, value + excess * (ratio**2 - 1), ratio * g),
        )


def begin(size: int, dtype: Any) -> History:
    lowest, recent, largest, at_zero = (jnp.zeros((), dtype) for _ in range(4))
    spread, rounds = jnp.zeros(size, dtype), jnp.zeros((), jnp.int32)
    lulls = outliers.Lull(*(jnp.zeros(size + 1, dtype) for _ in outliers.Lull._fields))
    return History(spread, lowest, recent, largest, rounds, at_zero, lulls)


def _seen(history: History, value: jax.Array, gradient: jax.Array) -> History:
    return history._replace(
        spread=hypot(history.spread, gradient),
        lowest=jnp.minimum(history.lowest, value),
        rounds=jnp.asarray(optax.safe_increment(history.rounds)),
    )


def _weighed(history: History, excess: jax.Array) -> tuple[History, jax.Array]:
    t = history.rounds.astype(excess.dtype)
    weight, largest = outliers.weigh(history.largest, excess, t)
    capped = jnp.where(history.recent > 0, jnp.minimum(excess, 4 * history.recent), excess)
    recent = history.recent + (capped - history.recent) / jnp.minimum(t, _WINDOW)
    return history._replace(recent=recent, largest=largest), weight


def _reviewed(
    history: History, found: Curvature, excess: jax.Array, at_zero: jax.Array
) -> tuple[History, Curvature]:
    """Finds wild features, and wild rounds that had no usual ones before them.

    Equal targets must give exactly the same `at_zero`, and an absent feature must have no
    size. Otherwise they would pass for a lull, and a rare event before it for wild.
    """
    kink = divide(found.hessian.rest, root(2 * jnp.maximum(excess, FLOOR * found.recent)))
    sizes = jnp.maximum(hypot(found.hessian.sizes, kink), found.confidence.least_scale)
    at_zero = jnp.where(jnp.isfinite(at_zero), at_zero, history.at_zero)
    change = root(abs(at_zero / 2 - history.at_zero / 2)) * (history.rounds > 1)
    most = outliers.most_weight(jax.tree.map(lambda x: x[:-1], history.lulls), sizes)
    # Only now, since a wild feature has a ridge's gradient.
    sizes = jnp.where(found.is_penalty, 0, sizes)
    is_wild = (most < 1) & (found.weight < 1)
    share = jnp.where(is_wild, jnp.minimum(found.weight, most), 1)
    weight = jnp.minimum(found.weight, share)
    lulls, kept = outliers.in_hindsight(
        history.lulls, jnp.append(root(weight) * sizes, change)
    )
    had_wild_target = (kept[-1] < 1) & (history.rounds <= _OPENING)
    recent, largest = (
        jnp.where(had_wild_target, 0, x) for x in (history.recent, history.largest)
    )
    return (
        history._replace(recent=recent, largest=largest, at_zero=at_zero, lulls=lulls),
        found._replace(
            weight=weight, share=share, tamed=kept[:-1], had_wild_target=had_wild_target
        ),
    )


def of_loss(
    history: History, loss: Loss, played: jax.Array, zero: jax.Array, chain: kinks.Chain
) -> tuple[History, Curvature]:
    """From a loss of offsets. `zero` has parameters of zero."""
    origin = tangent(loss, zero)
    height = walls.height(history.rounds, len(zero), history.largest)
    here = walls.expansion(loss, origin, height, played, history.spread)
    history = _seen(history, here.value, here.gradient)
    hessian, excess, is_ridge, is_penalty = kinks.split(
        loss, origin, here, chain, history.spread, history.lowest
    )
    judged = confidence.judged(loss, origin, here, hessian, is_ridge)
    excess = jnp.minimum(excess, judged.most_excess)
    # Each foot raises the height, so that a surprise that recurs counts as it is.
    is_at_foot = (here.point != played).any()
    climb = jnp.maximum(hessian.bend(played - here.point), height) / 2
    history, weight = _weighed(history, excess + is_at_foot * climb)
    local = origin, here, hessian, here.value - excess
    found = Curvature(loss, *local, history.recent, judged, weight)._replace(
        is_changed=chain.added.any(),
        is_penalty=is_penalty,
        height=height,
        is_at_foot=is_at_foot,
    )
    return _reviewed(history, found, excess, chain.at_zero)


def _of_a_square(
    falls: jax.Array, excess: jax.Array, floor: jax.Array, before: jax.Array
) -> jax.Array:
    """A square's value where its tangent has fallen by Σ`falls`, or `before` if as good."""
    residual, sizes = root(excess), divide(falls, 2 * root(excess))
    found = abs(residual - sizes.sum())
    rounding = 4 * ROUNDINGS * jnp.finfo(falls.dtype).eps * (residual + abs(sizes).sum())
    is_same = abs(found - root(jnp.maximum(before - floor, 0))) <= rounding
    return jnp.where(is_same, before, floor + found**2)


def of_value(
    history: History, value: jax.Array, g: jax.Array, point: jax.Array, zero: jax.Array
) -> tuple[History, Curvature]:
    """From one value. Its floor is the lowest so far, and after a new low, lower still."""
    margin = jnp.where(history.recent > 0, 2 * history.recent, abs(value) + jnp.sum(abs(g)))
    is_new_low = (value <= history.lowest) & g.any()
    excess = jnp.where(is_new_low, margin, jnp.maximum(value - history.lowest, 0))
    history, weight = _weighed(_seen(history, value, g), excess)
    none, floor = no_rows(g, 1), value - excess
    at_zero = _of_a_square(g * (point - zero), excess, floor, history.at_zero)
    local = Tangent(zero, at_zero, none.sizes), Tangent(point, value, g), none, floor
    found = Curvature(None, *local, history.recent, Confidence(none.sizes), weight)
    return _reviewed(history, found, excess, at_zero)
