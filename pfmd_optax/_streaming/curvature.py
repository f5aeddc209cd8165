"""A round's loss as the observations of a Kalman filter, at the point played.

The Hessian is JᵀJ, and the gradient is Jᵀr plus a *rest*. Each row of J is an observation
with its residual r. The rest comes from a kink or from a linear term. It makes one more
observation, whose residual is √(2e), where the *excess* e is the loss above its least.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.numerics import divide, hypot, root
from pfmd_optax._streaming import outliers

Loss = Callable[[jax.Array], jax.Array]
FLOOR = 0.1  # Of the recent excess. With the absolute loss, j² would have no mean.
_ROUNDINGS = 16  # A direction with less of its curvature left than this has none.
_UNEXPLAINED = 1e-4  # A smaller rest is rounding.
_FIRST_ROUNDS = 8  # For each weight. Later, a wall is taken for a wild feature.
_FLAT = 1e-3  # The logistic loss has this share of its mean curvature at a margin of 10.
_NEGLIGIBLE = 0.1  # Of what a confident prediction gains over parameters of zero.
_MOST_HIDDEN = 100  # A linear term multiplies the excess by at most this.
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
        at_zero: The last round's loss at parameters of zero, which no learning affects.
        lulls: Those of each feature's size, and then that of the changes in `at_zero`.
    """

    spread: jax.Array
    lowest: jax.Array
    recent: jax.Array
    largest: jax.Array
    rounds: jax.Array
    at_zero: jax.Array
    lulls: outliers.Lull


class Rows(NamedTuple):
    """A pivoted Cholesky factor of the Hessian.

    Attributes:
        rows: J, of which the first `count` are in use. The others are 0.
        pivots: For each row, the entry of a gradient that gives its residual.
        count: The Hessian's rank.
        sizes: The norm of each column of J.
        rest: The gradient less Jᵀr.
        excess: ‖r‖²/2.
    """

    rows: jax.Array
    pivots: jax.Array
    count: jax.Array  # type: ignore[assignment]
    sizes: jax.Array
    rest: jax.Array
    excess: jax.Array


class Curvature(NamedTuple):
    """What all filters share of a round.

    Attributes:
        loss: The loss of a vector of offsets, or None if only its value is known.
        point: The offsets played.
        value: The loss there.
        gradient: Its gradient.
        hessian: Its Hessian.
        floor: Its least value.
        recent: The recent excess.
        least_scale: A size of each feature that does not vanish on a confident prediction.
        weight: The round's weight, below 1 for an outlier.
        at_zero: The loss at parameters of zero.
        is_changed: Whether a chain has added a linear term.
        has_overshot: Whether an early step went up a wall, as of an exponential loss. The
            curvature there would outweigh all that comes later, so its weight is 0.
        has_flattened: Whether the Hessian is far below the mean curvature on the way from
            zero, as on a confident prediction of a classifier.
        negligible: On such a prediction, an excess that it is no merit to be below.
        share: The weight if a feature is wild, and else 1. Such a round would favour a
            member that has yet to learn the feature.
        tamed: The share of each feature's scale to keep, below 1 if it has proved wild.
        had_wild_target: Whether one of the first targets has proved wild.
    """

    loss: Loss | None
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
    has_overshot: ArrayLike = False
    has_flattened: ArrayLike = False
    negligible: ArrayLike = 0.0
    share: ArrayLike = 1.0
    tamed: ArrayLike = 1.0
    had_wild_target: ArrayLike = False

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


def _no_rows(gradient: jax.Array, most: int) -> Rows:
    zeros, count = jnp.zeros_like(gradient), jnp.zeros((), jnp.int32)
    rows = jnp.zeros((most, len(gradient)), gradient.dtype)
    return Rows(rows, jnp.zeros(most, jnp.int32), count, zeros, gradient, jnp.sum(zeros))


def _with_row(found: Rows, left: jax.Array, pivot: jax.Array, row: jax.Array) -> Rows:
    """Adds a row of what is left of the Hessian, whose diagonal is `left`."""
    bound = root(jnp.maximum(left, 0))
    row = jnp.clip(divide(row, bound[pivot]), -bound, bound)
    residual = divide(found.rest[pivot], row[pivot])
    return Rows(
        found.rows.at[found.count].set(row),
        found.pivots.at[found.count].set(pivot.astype(jnp.int32)),
        found.count + (row[pivot] > 0),
        hypot(found.sizes, row),
        found.rest - residual * row,
        found.excess + residual**2 / 2,
    )


def _share_left(found: Rows, diagonal: jax.Array) -> jax.Array:
    return divide(diagonal - found.sizes**2, diagonal)


def _has_more(carry: tuple[Rows, jax.Array]) -> jax.Array:
    found, diagonal = carry
    rounding = _ROUNDINGS * jnp.finfo(diagonal.dtype).eps
    return (_share_left(*carry).max() > rounding) & (found.count < len(diagonal))


def _next_row(carry: tuple[Rows, jax.Array], hessian: jax.Array) -> tuple[Rows, jax.Array]:
    found, diagonal = carry
    pivot, left = _share_left(*carry).argmax(), diagonal - found.sizes**2
    row = hessian[pivot] - jnp.matmul(found.rows[:, pivot], found.rows, precision="highest")
    return _with_row(found, left, pivot, row.at[pivot].set(left[pivot])), diagonal


@jax.jit
def _factored(hessian: jax.Array, gradient: jax.Array) -> Rows:
    """One example has one row, and takes no turn of the loop."""
    hessian = backend.flushed(jnp.where(jnp.isfinite(hessian), hessian, 0))
    diagonal, size = jnp.maximum(jnp.diag(hessian), 0), len(gradient)
    pivot = diagonal.argmax()
    found = _with_row(_no_rows(gradient, size), diagonal, pivot, hessian[pivot])
    found, _ = backend.repeat(_has_more, _next_row, size - 1, (found, diagonal), hessian)
    is_left = abs(found.rest) > _UNEXPLAINED * found.sizes * root(2 * found.excess)
    return found._replace(rest=jnp.where(is_left.any(), found.rest, 0))


def _at_the_kink(
    loss: Loss, point: jax.Array, value: jax.Array, g: jax.Array, history: History
) -> jax.Array:
    """The excess: how far the tangent here falls before it meets one from far downhill."""
    way = divide(divide(g, history.spread), history.spread)
    reach = 2 * (value - 2 * history.lowest)
    reach = jnp.where(reach > 0, reach, jnp.sum(abs(g)))
    move = way * divide(reach, jnp.sum(way * g))
    far, slope = jax.jvp(loss, (point - move,), (-move,))
    # Along the move, the tangents are value − s · reach and far + (s − 1) · slope.
    share = jnp.where(slope > 0, divide(value - far + slope, reach + slope), 1)
    excess = jnp.where(slope > 0, share * reach, value - far)
    return jnp.where((excess > 0) & (excess < jnp.inf), excess, reach / 2)


def _with_linear_term(excess: jax.Array, hessian: Rows, spread: jax.Array) -> jax.Array:
    """The excess at which the rest adds no more curvature than the Hessian has.

    A term that a chain added, such as the other batches of `MultiSteps`, is in the gradient
    and not in the value. It would look like a sharp kink, and stall the filters.
    """
    rest, sizes = (jnp.sum(divide(x, spread) ** 2) for x in (hessian.rest, hessian.sizes))
    return jnp.clip(divide(rest, sizes) / 2, excess, _MOST_HIDDEN * excess)


def _secant(g: jax.Array, other: jax.Array, move: jax.Array) -> tuple[jax.Array, ...]:
    """Each feature's size in the mean curvature over a move, and that curvature's range.

    On a confident prediction the Hessian is tiny however large a feature is. A rare feature
    that took its scale from there would get an enormous weight.
    """
    rounding = 4 * _ROUNDINGS * jnp.finfo(g.dtype).eps * (abs(g) + abs(other))
    low, high = (jnp.sum((g - other) * move + x * rounding * abs(move)) for x in (-1, 1))
    size = divide(jnp.maximum(abs(g - other) - rounding, 0), root(jnp.maximum(high, 0)))
    return backend.flushed(jnp.where(jnp.isfinite(size), size, 0)), low, high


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
    history: History, found: Curvature, excess: jax.Array
) -> tuple[History, Curvature]:
    """Finds wild features, and wild rounds that had no usual ones before them."""
    kink = divide(found.hessian.rest, root(2 * jnp.maximum(excess, FLOOR * found.recent)))
    sizes = jnp.maximum(hypot(found.hessian.sizes, kink), found.least_scale)
    at_zero = jnp.where(jnp.isfinite(found.at_zero), found.at_zero, history.at_zero)
    change = root(abs(at_zero / 2 - history.at_zero / 2)) * (history.rounds > 1)
    most = outliers.most_weight(jax.tree.map(lambda x: x[:-1], history.lulls), sizes)
    is_wild = (most < 1) & (found.weight < 1) & ~jnp.asarray(found.has_overshot)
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
    history: History, loss: Loss, point: jax.Array, zero: jax.Array, is_changed: jax.Array
) -> tuple[History, Curvature]:
    """From a loss of offsets. `point` is played, and `zero` has parameters of zero.

    `is_changed` says whether a chain has added a linear term.
    """
    value, g = backend.flushed(jax.value_and_grad(loss)(point))
    history, hessian = (
        _seen(history, value, g),
        _factored(jax.jacrev(jax.grad(loss))(point), g),
    )

    def with_rest(_: jax.Array) -> jax.Array:
        found = _at_the_kink(loss, point, value, g, history)
        return jnp.where(
            is_changed, _with_linear_term(found, hessian, history.spread), found
        )

    excess = backend.when(hessian.rest.any(), with_rest, hessian.excess)
    at_zero, other = backend.flushed(jax.value_and_grad(loss)(zero))
    least, low, high = _secant(g, other, point - zero)
    here = jnp.sum(jnp.sum(hessian.rows * (point - zero), axis=1) ** 2)
    is_early = history.rounds <= _FIRST_ROUNDS * len(g)
    has_overshot = is_early & (value > at_zero) & (here > 2 * high)
    has_flattened = (hessian.count > 0) & (here < _FLAT * low)
    weighed, weight = _weighed(history, excess)
    history = backend.select(has_overshot, history, weighed)
    floor, weight = value - excess, jnp.where(has_overshot, 0, weight)
    played = point, value, g, hessian
    negligible = jnp.where(
        (hessian.count > 0) & (here < low / 2), _NEGLIGIBLE * (at_zero - value), 0
    )
    flags = is_changed, has_overshot, has_flattened, negligible
    found = Curvature(loss, *played, floor, history.recent, least, weight, at_zero, *flags)
    return _reviewed(history, found, excess)


def of_value(
    history: History, value: jax.Array, g: jax.Array, point: jax.Array, zero: jax.Array
) -> tuple[History, Curvature]:
    """From one value. Its floor is the lowest so far, and after a new low, lower still."""
    margin = jnp.where(history.recent > 0, 2 * history.recent, abs(value) + jnp.sum(abs(g)))
    is_new_low = (value <= history.lowest) & g.any()
    excess = jnp.where(is_new_low, margin, jnp.maximum(value - history.lowest, 0))
    history, weight = _weighed(_seen(history, value, g), excess)
    none, floor = _no_rows(g, 1), value - excess
    played = point, value, g, none
    found = Curvature(None, *played, floor, history.recent, none.sizes, weight, value)
    return _reviewed(history, found._replace(at_zero=found.modelled(zero)[0]), excess)
