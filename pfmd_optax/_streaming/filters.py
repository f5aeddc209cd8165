"""Kalman filters that learn from the same rounds, with their weights stacked.

Round t weighs as t + 1, so that the first variance fades however small it is. A matrix is
in units of the power of two below each weight's `scale`, so a change of units is exact.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import backend
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.learner import CURVATURE, Context, Learner, Report
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    hypot,
    max_radius,
    real_dtype,
    root,
    saturate,
)
from pfmd_optax._streaming import flat
from pfmd_optax._streaming.covariances import Form, in_turn
from pfmd_optax._streaming.curvature import Curvature, Loss, Rows

MOST_WEIGHTS = 1024
_FLOOR = 0.1  # Of the recent excess. With the absolute loss, j² would have no mean.
# A first variance is shared among the weights, and in units of their mean j².
_FIRST_VARIANCE, _BATCH_VARIANCE, _DIFFUSE_VARIANCE = 1.0, 1e4, 1e9
_WAIT = 4  # A filter with no prior is ready after this many rows for each new weight.
_SUFFICIENT = 0.4  # Of the fall that the gradient predicts. A quadratic loss gives over ½.
_FRACTIONS = 3.0 ** -np.arange(1, 9)
_FEW_WEIGHTS, _CHUNK = 32, 8  # Above so many weights, rows are taken so many at once.


class Errors(NamedTuple):
    """Sums in which round t weighs as t⁴, with an entry for each filter.

    Attributes:
        squares: Of the rows' squared residuals, each over its predicted variance.
        rows: Of the rows' number.
        drifting: No sum: from 0 to 1, how far drift sets the memory, and not the run's age.
    """

    squares: jax.Array
    rows: jax.Array
    drifting: jax.Array


class FilterState(NamedTuple):
    """The state of the filters. Each array has a first axis with an entry for each.

    Attributes:
        offsets: The iterates.
        matrices: By the name of each form, the matrices of its filters. A weight that has
            had no observation keeps its row and column of the identity.
        scale: √Σj² for each real weight, where j is a row.
        wait: The rows to come before a filter with no prior is trusted.
        errors: What `covariance` needs to know of the residuals.
        rounds: The number of rounds so far, shared by all.
    """

    offsets: Tree
    matrices: dict[str, jax.Array]
    scale: jax.Array
    wait: jax.Array
    errors: Errors
    rounds: jax.Array


def unit_of(scale: jax.Array) -> jax.Array:
    """The power of two at or below each scale, or 0 for 0."""
    info = jnp.finfo(scale.dtype)
    bits = jax.lax.stop_gradient(scale).view(f"int{info.bits}")
    return (bits >> info.nmant << info.nmant).view(scale.dtype)


def _by_form(
    functions: Sequence[tuple[str, Callable[..., Any]]],
    matrices: dict[str, jax.Array],
    *stacked: jax.Array,
) -> tuple[Any, ...]:
    """Maps each form's function over its filters. It gives the matrices, and the rest."""
    new, found, first = {}, [], 0
    for name, function in functions:
        own = slice(first, first := first + len(matrices[name]))
        new[name], *rest = jax.vmap(function)(matrices[name], *(x[own] for x in stacked))
        found.append(rest)
    return new, *map(jnp.concatenate, zip(*found, strict=True))


class _Round(NamedTuple):
    """A round's observations. Each array but those of `hessian` is stacked by filter.

    Attributes:
        hessian: The first rows, which all filters share.
        kink: The last row, which is that of the rest.
        residual: That row's residual.
        share: Below 1 where that residual is at its floor, so as not to step past a kink.
        units: The factor that puts a row in a matrix's units, at the round's weight.
        weight: The root of that weight.
        waiting: Noise that a matrix does not hold yet.
    """

    hessian: Rows
    kink: jax.Array
    residual: jax.Array
    share: jax.Array
    units: jax.Array
    weight: jax.Array
    waiting: jax.Array


class _Progress(NamedTuple):
    """After `taken` of `count` rows: the matrices, the move, and the gradient left.

    `squares` is the sum for `Errors`, at the round's weight.
    """

    taken: jax.Array
    count: jax.Array  # type: ignore[assignment]
    matrices: dict[str, jax.Array]
    move: jax.Array
    left: jax.Array
    squares: jax.Array


def _take(observers: Any, rows: int, progress: _Progress, round_: _Round) -> _Progress:
    """Learns from the next rows. The move is in the matrices' units."""
    hessian, index = round_.hessian, progress.taken + jnp.arange(rows)
    shared, pivots = (
        jnp.take(x, index, axis=0, mode="fill", fill_value=0) for x in hessian[:2]
    )
    is_kink = index == hessian.count
    scaled = (
        jnp.where(is_kink[:, None], round_.kink[:, None], shared) * round_.units[:, None]
    )
    matrices, spreads, variances = _by_form(observers, progress.matrices, scaled)

    def learn(carry: Any, item: Any) -> tuple[Any, None]:
        (move, left, squares), (j, pivot, is_kink, a, spread, variance) = carry, item
        residual = divide(left[:, pivot], j[pivot])
        share = jnp.where(is_kink, round_.share, 1)
        error = share * round_.weight * jnp.where(is_kink, round_.residual, residual)
        error += jnp.sum(a * move, axis=1)
        variance += jnp.sum(round_.waiting * a**2, axis=1)
        gain = divide(error, share + variance)
        move -= gain[:, None] * (spread + round_.waiting * a)
        return (move, left - residual[:, None] * j, squares + gain * error), None

    own = (jnp.swapaxes(x, 0, 1) for x in (scaled, spreads, variances))
    found, _ = in_turn(learn, progress[3:], (shared, pivots, is_kink, *own))
    return _Progress(progress.taken + rows, progress.count, matrices, *found)


@functools.partial(jax.jit, static_argnums=0)
def _observed(observers: Any, progress: _Progress, round_: _Round) -> _Progress:
    """One example has one row, and takes no turn of the loop."""
    most = len(round_.hessian.rows)
    rows = 1 if most <= _FEW_WEIGHTS else _CHUNK
    return backend.repeat(
        lambda x: x.taken < x.count,
        functools.partial(_take, observers, rows),
        -(-(most - 1) // rows),
        _take(observers, 1, progress, round_),
        round_,
    )


def _backtracked(
    loss: Loss, points: jax.Array, moves: jax.Array, limits: jax.Array, falls: jax.Array
) -> jax.Array:
    """The fraction of each move after which the loss is within limit − fraction · fall.

    The Hessian may understate the curvature on the way, as on a confident mistake.
    """

    def is_enough(fraction: Any) -> jax.Array:
        return jax.vmap(loss)(points + fraction * moves) <= limits - fraction * falls

    def shorter(_: jax.Array) -> jax.Array:
        fractions = jnp.asarray(_FRACTIONS, limits.dtype)[:, None]
        longest = jnp.max(fractions * jax.vmap(is_enough)(fractions[:, 0]), axis=0)
        return jnp.where(whole, 1, longest)

    whole = is_enough(1) | (falls == 0)
    return backend.when(~whole.all(), shorter, jnp.ones_like(limits))


@dataclasses.dataclass(frozen=True)
class Filters(Learner):
    """The filters of these forms. As a learner it plays the first, inside `Reading`."""

    forms: tuple[Form, ...]
    blocks: Blocks = dataclasses.field(default_factory=Blocks)

    @property
    def reads(self) -> set[str]:
        return {"value", CURVATURE}

    @property
    def size(self) -> int:
        return sum(len(form.drifts) for form in self.forms)

    @property
    def _is_diffuse(self) -> np.ndarray:
        return np.array([[form.is_diffuse] for form in self.forms for _ in form.drifts])

    def init(self, start: Tree) -> FilterState:
        size, dtype = flat.size(start), real_dtype(start)
        if size > MOST_WEIGHTS:
            raise ValueError(
                f"`kalman` keeps a matrix, and takes at most {MOST_WEIGHTS} parameters, "
                f"got {size}. For a convex model use `pfmd.streaming()`, and else "
                "`pfmd.tuned`."
            )
        return FilterState(
            jax.tree.map(lambda x: jnp.stack([jnp.zeros_like(x)] * self.size), start),
            {
                x.name: jnp.stack([jnp.eye(size, dtype=dtype)] * len(x.drifts))
                for x in self.forms
            },
            jnp.zeros((self.size, size), dtype),
            jnp.zeros(self.size, dtype),
            Errors(*(jnp.zeros(self.size, dtype) for _ in Errors._fields)),
            jnp.zeros((), jnp.int32),
        )

    def is_ready(self, state: FilterState) -> jax.Array:
        return (state.wait == 0) | ~self._is_diffuse[:, 0]

    def _predicted(
        self, state: FilterState, size: jax.Array, least: jax.Array, rank: jax.Array
    ) -> tuple[FilterState, jax.Array, jax.Array]:
        """The state before rows of this size, the share kept, and the noise that waits.

        A deviation shrinks if its j exceeds all earlier ones together.
        """
        rounds, old = jnp.asarray(optax.safe_increment(state.rounds)), state.scale
        t = rounds.astype(old.dtype)
        scale = jnp.maximum(hypot(old, size), least)
        kept = divide(old, jnp.maximum(jnp.maximum(old, size), least))
        kept = jnp.where(~self._is_diffuse & (old > 0), kept, 1)

        per_mean_square = t / (t + 1) * divide(unit_of(scale), scale) ** 2
        seen = jnp.sum(scale > 0, axis=1, keepdims=True, dtype=t.dtype)
        # A first batch that determines the weights by itself needs little prior.
        determined = divide((t == 1) * jnp.maximum(rank - 1, 0).astype(t.dtype), seen) ** 8
        first = _FIRST_VARIANCE + _BATCH_VARIANCE * determined
        first = divide(
            jnp.where(self._is_diffuse, _DIFFUSE_VARIANCE, first) * per_mean_square, seen
        )
        later = kept * divide(unit_of(scale), unit_of(old))
        columns = jnp.where(old > 0, later, jnp.where(scale > 0, root(first), 1))
        drifts = jnp.array([[x] for form in self.forms for x in form.drifts], t.dtype)
        noise = jnp.where(old > 0, drifts * per_mean_square, 0)

        predictors = [
            (x.name, functools.partial(x.predict, rounds=rounds)) for x in self.forms
        ]
        # Otherwise a CPU would compute the columns anew for each entry of a matrix.
        matrices, waiting = backend.in_order(
            (state.matrices, noise), lambda x: _by_form(predictors, x[0], columns, x[1])
        )
        wait = state.wait + _WAIT * jnp.sum((old == 0) & (scale > 0), axis=1, dtype=t.dtype)
        keep, memories = t / (t + 4), drifts[:, 0] * t**2 / 4
        errors = Errors(
            keep * state.errors.squares, keep * state.errors.rows, memories / (1 + memories)
        )
        return (
            FilterState(state.offsets, matrices, scale, wait, errors, rounds),
            kept,
            waiting,
        )

    def learn(
        self, state: FilterState, values: jax.Array, gradients: Tree, context: Context
    ) -> tuple[FilterState, jax.Array]:
        """A step on each filter's own loss and gradient, and which of them skipped it."""
        shared: Curvature = context.curvature
        hessian, points = (
            shared.hessian,
            jax.vmap(flat.ravel, axis_size=self.size)(state.offsets),
        )
        g = backend.flushed(jax.vmap(flat.ravel, axis_size=self.size)(gradients))
        is_valid = jnp.isfinite(values) & jnp.isfinite(g).all(axis=1)
        g = jnp.where(is_valid[:, None], g, 0)
        excess = jnp.where(is_valid, jnp.maximum(values - shared.floor, 0), 0)
        floored = jnp.maximum(excess, _FLOOR * shared.recent)
        residual = 2**0.5 * root(floored)
        rest = jnp.where(hessian.count > 0, hessian.rest, g)
        kink = divide(rest, residual[:, None])

        weight = root(shared.weight) * is_valid
        size = weight[:, None] * hypot(jnp.broadcast_to(hessian.sizes, kink.shape), kink)
        state, kept, waiting = self._predicted(
            state, size, weight[:, None] * shared.least_scale, hessian.count
        )
        # A weight shrinks with its deviation, as far as at most doubles the excess.
        back = (1 - kept) * points
        rise = abs(jnp.sum(g * back, axis=1))
        back *= jnp.where(rise > excess, divide(excess, rise), 1)[:, None]
        back = jnp.where(shared.has_overshot, points / 2, back)

        unit, weight = (
            unit_of(state.scale),
            weight * jnp.sqrt(1 + state.rounds.astype(g.dtype)),
        )
        count = jnp.minimum(hessian.count + hessian.rest.any(), len(hessian.rows))
        found = _observed(
            tuple((form.name, form.observe) for form in self.forms),
            _Progress(0 * count, count, state.matrices, -back * unit, g - rest, 0 * excess),
            _Round(
                hessian,
                kink,
                residual,
                divide(excess, floored),
                divide(weight[:, None], unit),
                weight,
                waiting,
            ),
        )
        # A weight whose gradient has always been zero stays, even if it has curvature.
        moves = jnp.where((points == 0) & (g == 0), 0, divide(found.move, unit) + back)
        if shared.loss is not None:
            rounding = 8 * jnp.finfo(g.dtype).eps * abs(values)
            limits = values + 2 * jnp.minimum(rise, excess) + rounding
            falls = -_SUFFICIENT * (hessian.count > 0) * jnp.sum(g * moves, axis=1)
            moves *= _backtracked(shared.loss, points - back, moves, limits, falls)[:, None]

        errors = state.errors._replace(
            squares=state.errors.squares
            + found.squares / (1 + state.rounds.astype(g.dtype)),
            rows=state.errors.rows + count * shared.weight * is_valid,
        )
        moved = saturate(points - back + moves, max_radius(g.dtype))
        is_valid &= jnp.isfinite(abs(moves) + state.scale).all(axis=1)
        moved = jnp.where(is_valid[:, None], moved, points)
        # Where the loss flattens, only a prior keeps the weights from growing enormous.
        anew = _WAIT * g.shape[1] * jnp.asarray(shared.has_flattened, g.dtype)
        return state._replace(
            offsets=jax.vmap(flat.unraveller(context.start))(moved),
            matrices=found.matrices,
            wait=jnp.maximum(state.wait - count, anew),
            errors=errors,
        ), ~is_valid

    def step(
        self, state: FilterState, gradient: Vector, context: Context
    ) -> tuple[FilterState, Report]:
        own = context.extra["value"], self.blocks.value(gradient)
        if context.curvature.loss is not None:
            point = optax.tree.add(context.start, self.offset(state))
            own = own[0], optax.tree.conj(jax.grad(context.extra["value_fn"])(point))
        values, gradients = jax.tree.map(lambda x: x[None], own)
        state, skipped = self.learn(state, values, gradients, context)
        return state, Report(rejected=skipped[0])

    def iterate(self, state: FilterState) -> Vector:
        return unmeasured(jax.tree.map(lambda x: x[0], state.offsets))
