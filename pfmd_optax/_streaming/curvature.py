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
from pfmd_optax._streaming import kinks, outliers, walls
from pfmd_optax._streaming.hessian import ROUNDINGS, Rows, factored, no_rows
from pfmd_optax._streaming.kinks import Loss

FLOOR = 0.1  # Of the recent excess. With the absolute loss, j² would have no mean.
_FLAT = 1e-3  # The logistic loss has this share of its mean curvature at a margin of 10.
_NEGLIGIBLE = 0.1  # Of what a confident prediction gains over parameters of zero.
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


class Chain(NamedTuple):
    """How a chain has made the loss differ from the user's.

    Attributes:
        added: The slope of a linear term.
        params: Where the gradient was taken.
        shift: What lies between the offsets and the parameters.
        at_zero: The user's own loss at parameters of zero.
    """

    added: jax.Array
    params: jax.Array
    shift: jax.Array
    at_zero: jax.Array


class Curvature(NamedTuple):
    """What all filters share of a round.

    Attributes:
        loss: The loss of a vector of offsets, or None if only its value is known.
        zero: The offsets that give parameters of zero.
        point: The offsets played, or the foot of an exponential loss.
        value: The loss there.
        gradient: Its gradient.
        hessian: Its Hessian.
        floor: Its least value.
        recent: The recent excess.
        least_scale: A size of each feature that does not vanish on a confident prediction.
        weight: The round's weight, below 1 for an outlier.
        at_zero: The loss at parameters of zero.
        is_changed: Whether a chain has added a linear term.
        has_flattened: Whether the Hessian is far below the mean curvature on the way from
            zero, as on a confident prediction of a classifier.
        negligible: On such a prediction, an excess that it is no merit to be below.
        stake: What a right and confident classification gains over zero, or else 0.
        share: The weight if a feature is wild, and else 1. Such a round would favour a
            member that has yet to learn the feature.
        tamed: The share of each feature's scale to keep, below 1 if it has proved wild.
        had_wild_target: Whether one of the first targets has proved wild.
        is_penalty: Where only a penalty gives a gradient.
        watch: What tells a point on a wall, if the loss is known.
        is_at_foot: Whether `point` is a foot.
    """

    loss: Loss | None
    zero: jax.Array
    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: Rows
    floor: jax.Array
    recent: jax.Array
    least_scale: jax.Array
    weight: jax.Array
    at_zero: jax.Array
    is_changed: ArrayLike = False
    has_flattened: ArrayLike = False
    negligible: ArrayLike = 0.0
    stake: ArrayLike = 0.0
    share: ArrayLike = 1.0
    tamed: ArrayLike = 1.0
    had_wild_target: ArrayLike = False
    is_penalty: ArrayLike = False
    watch: walls.Watch | None = None
    is_at_foot: ArrayLike = False

    def modelled(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The loss and the gradient at another point, if the loss is a square."""
        move, rows, excess = point - self.point, self.hessian.rows, self.value - self.floor
        ratio = 1 + divide(jnp.sum(self.gradient * move), 2 * excess)
        seen = jnp.sum(rows * move, axis=1)
        rise = jnp.sum(self.gradient * move) + jnp.sum(seen**2) / 2
        return backend.select(
            self.hessian.count > 0,
            (self.value + rise, self.gradient + jnp.sum(seen[:, None] * rows, axis=0)),
            (self.value + excess * (ratio**2 - 1), ratio * self.gradient),
        )


def begin(size: int, dtype: Any) -> History:
    lowest, recent, largest, at_zero = (jnp.zeros((), dtype) for _ in range(4))
    spread, rounds = jnp.zeros(size, dtype), jnp.zeros((), jnp.int32)
    lulls = outliers.Lull(*(jnp.zeros(size + 1, dtype) for _ in outliers.Lull._fields))
    return History(spread, lowest, recent, largest, rounds, at_zero, lulls)


def _secant(g: jax.Array, other: jax.Array, move: jax.Array) -> tuple[jax.Array, ...]:
    """Each feature's size in the mean curvature over a move, and at least how much.

    On a confident prediction the Hessian is tiny however large a feature is. A rare feature
    that took its scale from there would get an enormous weight.
    """
    rounding = 4 * ROUNDINGS * jnp.finfo(g.dtype).eps * (abs(g) + abs(other))
    low, high = (jnp.sum((g - other) * move + x * rounding * abs(move)) for x in (-1, 1))
    size = divide(jnp.maximum(abs(g - other) - rounding, 0), root(jnp.maximum(high, 0)))
    return backend.flushed(jnp.where(jnp.isfinite(size), size, 0)), low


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
    sizes = jnp.maximum(hypot(found.hessian.sizes, kink), found.least_scale)
    sizes = jnp.where(found.is_penalty, 0, sizes)
    at_zero = jnp.where(jnp.isfinite(at_zero), at_zero, history.at_zero)
    change = root(abs(at_zero / 2 - history.at_zero / 2)) * (history.rounds > 1)
    most = outliers.most_weight(jax.tree.map(lambda x: x[:-1], history.lulls), sizes)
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


def _linearized(
    loss: Loss, watch: walls.Watch, played: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where to take the Hessian, with the loss and the gradient there."""

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return point, *backend.flushed(jax.value_and_grad(loss)(point))

    def at_the_foot(_: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        foot = at(walls.foot(loss, watch, played, value, g, hypot(spread, g)))
        return backend.select(foot[1] < value, foot, found)

    _, value, g = found = at(played)
    return backend.when(value - watch.value > watch.height, at_the_foot, found)


def of_loss(
    history: History, loss: Loss, played: jax.Array, zero: jax.Array, chain: Chain
) -> tuple[History, Curvature]:
    """From a loss of offsets. `zero` has parameters of zero."""
    at_zero, other = backend.flushed(jax.value_and_grad(loss)(zero))
    height = walls.height(history.rounds, len(zero), history.largest)
    watch = walls.Watch(zero, at_zero, other, height)
    point, value, g = _linearized(loss, watch, played, history.spread)
    history, matrix = _seen(history, value, g), jax.jacrev(jax.grad(loss))(point)
    hessian, is_changed = factored(matrix, g), chain.added.any()
    ridge = chain.added + jnp.diag(matrix) * (point - zero + chain.shift)
    # The other batches of `MultiSteps` also add a term, which need not point to zero.
    is_decay = (chain.added == 0) | (jnp.sign(chain.added) == jnp.sign(chain.params))
    is_ridge = is_decay & kinks.is_penalty(g, ridge, 0 * g)
    own = jnp.where(is_ridge, 0, g)
    is_kinked = kinks.has_a_kink(loss, point, zero, own, hessian, history.spread)
    hessian = backend.select(is_kinked, no_rows(g, len(g)), hessian)

    def with_rest(_: Any) -> tuple[jax.Array, jax.Array]:
        lasso = abs(other - jax.grad(loss)(kinks.across(zero, chain.shift))) / 2
        is_penalty = is_ridge | is_decay & kinks.is_penalty(g, ridge, lasso)
        own = jnp.where(is_penalty, 0, g)  # Or the probe would meet a lasso's kink.
        own = jnp.where(own.any(), own, g)
        found = kinks.at_the_kink(loss, point, value, own, history.spread, history.lowest)
        changed = kinks.with_linear_term(found, hessian, history.spread)
        return jnp.where(is_changed, changed, found), is_penalty

    smooth = hessian.excess, is_ridge
    excess, is_penalty = backend.when(hessian.rest.any(), with_rest, smooth)
    least, low = _secant(g, other, point - zero)
    here = hessian.bend(point - zero)
    gain = jnp.where((hessian.count > 0) & (here < low / 2), at_zero - value, 0)
    is_right = (4 * excess < gain) & own.any() & ~hessian.rest.any()
    # Past zero a classifier's slope at most doubles. An exponential's gain has no limit.
    is_right &= loss(2 * zero - point) - at_zero < 2 * jnp.sum(other * (zero - point))
    # Each foot raises the height, so that a surprise that recurs counts as it is.
    is_at_foot = (point != played).any()
    climb = jnp.maximum(hessian.bend(played - point), height) / 2
    history, weight = _weighed(history, excess + is_at_foot * climb)
    local = zero, point, value, g, hessian, value - excess
    found = Curvature(loss, *local, history.recent, least, weight, at_zero)._replace(
        is_changed=is_changed,
        has_flattened=(hessian.count > 0) & (here < _FLAT * low),
        negligible=_NEGLIGIBLE * gain,
        stake=jnp.where(is_right, gain, 0),
        is_penalty=is_penalty,
        watch=watch,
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
    played = zero, point, value, g, none
    found = Curvature(None, *played, floor, history.recent, none.sizes, weight, at_zero)
    return _reviewed(history, found, excess, at_zero)
