"""Kalman filters that learn from the same rounds, with their weights stacked.

Round t weighs as t + 1, so that the first variance fades however small it is. A matrix is
in units of the power of two below each weight's `scale`, so a change of units is exact.
"""

import dataclasses
import functools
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
from pfmd_optax._streaming import flat, walls
from pfmd_optax._streaming.covariances import Form
from pfmd_optax._streaming.curvature import FLOOR, Curvature
from pfmd_optax._streaming.observations import Progress, Round, by_form, observed
from pfmd_optax._streaming.tangents import Loss, Tangent

MOST_WEIGHTS = 1024
# A first variance is shared among the weights, and in units of their mean j².
_FIRST_VARIANCE, _BATCH_VARIANCE, _DIFFUSE_VARIANCE = 1.0, 1e4, 1e9
_WAIT = 4  # A filter with no prior is ready after this many rows for each new weight.
_SUFFICIENT = 0.4  # Of the fall that the gradient predicts. A quadratic loss gives over ½.
_LEAD = 0.95  # The diffuse filter is played below this share of the first one's excess.
_FAST = 0.1  # With this much drift, known features may step past a kink to follow a trend.
_FRACTIONS = 3.0 ** -np.arange(1, 9)


class Errors(NamedTuple):
    """Sums in which round t weighs as t⁴, with an entry for each filter.

    Attributes:
        squares: Of the rows' squared residuals, each over its predicted variance.
        rows: Of the rows' number.
        excess: Of the loss above its least. A filter that waits is charged the first one's.
        drifting: No sum: from 0 to 1, how far drift sets the memory, and not the run's age.
    """

    squares: jax.Array
    rows: jax.Array
    excess: jax.Array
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


def _has_lead(state: FilterState) -> jax.Array:
    """Whether the diffuse filter is ready, and clearly better than the first."""
    excess, rows = state.errors.excess, state.errors.rows[-1]
    luck = 1 + divide(state.scale.shape[1] / 2, rows)
    return (state.wait[-1] == 0) & (luck * excess[-1] < _LEAD * excess[0])


def played(state: FilterState) -> jax.Array:
    """The weights with which `kalman` chooses between its two filters."""
    return jax.nn.one_hot(1 * _has_lead(state), 2, dtype=state.scale.dtype)


def _idle(
    scale: jax.Array, params: jax.Array, g: jax.Array, excess: jax.Array, shared: Curvature
) -> tuple[jax.Array, jax.Array]:
    """The weights that only a penalty has moved so far, and how far each should fall.

    Taken for a feature, a penalty's slope would be a tiny one, and give a huge weight. So
    these fall towards zero by the penalty's share of the excess.
    """
    is_unseen = (scale == 0) & (shared.hessian.sizes == 0)
    is_idle = (is_unseen | (params == 0)) & shared.is_penalty
    params = jnp.where(is_idle, params, 0)
    share = jnp.clip(divide(jnp.sum(g * params, axis=1), excess), 0, 1)
    return is_idle, share[:, None] * params


def _where_trusted(
    shared: Curvature, own: Tangent, is_waiting: jax.Array
) -> tuple[Tangent, jax.Array]:
    """The tangents to learn from, and which filters a wall has made give up their own.

    The quadratic model serves where the shared Hessian is not a filter's own: up a wall, at
    a foot, or while it has no prior and first strays far. Taken on the flat side of a wall,
    the model has its minimum far up it, so there it serves only if it leads down.
    """
    # Only the last can wait. To model all would cost a quarter of a step under `vmap`.
    last = shared.modelled(own.point[-1])
    own = jax.vmap(backend.select, (0, None, 0))(is_waiting, last, own)
    is_up = jax.vmap(functools.partial(walls.is_up, shared.origin, shared.height))(own)
    is_walled = (is_up | shared.is_at_foot) & (shared.hessian.count > 0)

    def modelled(_: tuple[Tangent, jax.Array]) -> tuple[Tangent, jax.Array]:
        model = jax.vmap(shared.modelled)(own.point)
        leads_down = jnp.sum(model.gradient * (own.point - shared.here.point), axis=1) > 0
        takes_it = is_walled & (leads_down | shared.is_at_foot)
        return jax.vmap(backend.select)(takes_it, model, own), takes_it

    return backend.when(is_walled.any(), modelled, (own, is_walled))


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
    """The filters of these forms, inside `Reading`. The last form is one `Diffuse`."""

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

    def _drifts(self, dtype: Any) -> jax.Array:
        return jnp.array([[x] for form in self.forms for x in form.drifts], dtype)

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

    def is_fit(self, state: FilterState) -> jax.Array:
        """The diffuse filter may stray where no loss shows it, so it needs a lead."""
        return ~self._is_diffuse[:, 0] | _has_lead(state)

    def _revised(
        self, state: FilterState, is_worse: jax.Array, shared: Curvature
    ) -> FilterState:
        """Takes back what was learned from a round that has proved wild.

        A smaller scale with the same matrix is as if that feature had been smaller. A
        filter with no prior would trust that too much, so it starts anew, as all do after a
        wild target.
        """
        tamed = jnp.asarray(shared.tamed, state.scale.dtype)
        is_anew = shared.had_wild_target | self._is_diffuse[:, 0] & (tamed < 1).any()

        def cleared(where: jax.Array, tree: Tree) -> Tree:
            return jax.vmap(backend.select)(where, optax.tree.zeros_like(tree), tree)

        def reset(matrix: jax.Array, is_anew: jax.Array) -> tuple[jax.Array]:
            return (jnp.where(is_anew, np.eye(len(matrix), dtype=matrix.dtype), matrix),)

        def revised(state: FilterState) -> FilterState:
            resets = [(form.name, reset) for form in self.forms]
            (matrices,) = by_form(resets, state.matrices, is_anew)
            scale, errors = cleared(is_anew, (state.scale * unit_of(tamed), state.errors))
            errors = errors._replace(excess=jnp.zeros_like(errors.excess))
            offsets = cleared(is_anew & is_worse, state.offsets)
            return FilterState(offsets, matrices, scale, state.wait, errors, state.rounds)

        return backend.when(is_anew.any(), revised, state)

    def _predicted(
        self, state: FilterState, size: jax.Array, least: jax.Array, rank: jax.Array
    ) -> tuple[FilterState, jax.Array, jax.Array]:
        """The state before rows of this size, the share kept, and the noise that waits.

        A deviation shrinks if its j exceeds all earlier ones together.
        """
        rounds, old = jnp.asarray(optax.safe_increment(state.rounds)), state.scale
        t = rounds.astype(old.dtype)
        # Or XLA computes it twice, and two roundings of a power of two give two units.
        scale = backend.apart(
            backend.in_order(old, lambda x: jnp.maximum(hypot(x, size), least))
        )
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
        drifts = self._drifts(t.dtype)
        noise = jnp.where(old > 0, drifts * per_mean_square, 0)

        predictors = [
            (x.name, functools.partial(x.predict, rounds=rounds)) for x in self.forms
        ]
        # Otherwise a CPU would compute the columns anew for each entry of a matrix.
        matrices, waiting = backend.in_order(
            (state.matrices, noise), lambda x: by_form(predictors, x[0], columns, x[1])
        )
        wait = state.wait + _WAIT * jnp.sum((old == 0) & (scale > 0), axis=1, dtype=t.dtype)
        keep, memories = t / (t + 4), drifts[:, 0] * t**2 / 4
        errors = optax.tree.scale(keep, state.errors)
        errors = errors._replace(drifting=memories / (1 + memories))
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
        hessian, confidence = shared.hessian, shared.confidence
        points = jax.vmap(flat.ravel, axis_size=self.size)(state.offsets)
        g = backend.flushed(jax.vmap(flat.ravel, axis_size=self.size)(gradients))
        is_worse = values > shared.origin.value
        is_waiting = self._is_diffuse[:, 0] & (state.wait > 0)
        own = Tangent(points, values, g)
        (_, values, g), is_walled = _where_trusted(shared, own, is_waiting)
        is_valid = jnp.isfinite(values) & jnp.isfinite(g).all(axis=1)
        g = jnp.where(is_valid[:, None], g, 0)
        excess = jnp.where(is_valid, jnp.maximum(values - shared.floor, 0), 0)
        is_idle, decay = _idle(state.scale, points - shared.origin.point, g, excess, shared)
        g = jnp.where(is_idle, 0, g)
        floored = jnp.maximum(excess, FLOOR * shared.recent)
        residual = 2**0.5 * root(floored)
        rest = jnp.where((hessian.count > 0) & ~is_idle, hessian.rest, g)
        kink = divide(rest, residual[:, None])

        weight = root(shared.weight) * is_valid
        size = weight[:, None] * hypot(jnp.broadcast_to(hessian.sizes, kink.shape), kink)
        least = jnp.where(is_idle, 0, weight[:, None] * confidence.least_scale)
        is_known = ~is_waiting & (size <= state.scale).all(axis=1)
        is_fast = is_known & (self._drifts(g.dtype)[:, 0] >= _FAST)
        state, kept, waiting = self._predicted(state, size, least, hessian.count)
        # A weight shrinks with its deviation, as far as at most doubles the excess, costs
        # next to nothing, or undoes a square's residual. Any that it left would go to tiny
        # features.
        back = (1 - kept) * points
        fall = jnp.sum(g * back, axis=1)
        rise = jnp.maximum(fall / 2, -fall)
        room = excess + jnp.maximum(confidence.negligible, 0)
        back *= jnp.where(rise > room, divide(room, rise), 1)[:, None]

        unit, weight = (
            unit_of(state.scale),
            weight * jnp.sqrt(1 + state.rounds.astype(g.dtype)),
        )
        count = jnp.minimum(hessian.count + hessian.rest.any(), len(hessian.rows))
        found = observed(
            tuple((form.name, form.observe) for form in self.forms),
            Progress(0 * count, count, state.matrices, -back * unit, g - rest, 0 * excess),
            Round(
                hessian,
                kink,
                residual,
                divide(excess, floored) * jnp.where(is_fast, 2, shared.reach) / 2,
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
            is_checked = (hessian.count > 0) & ~is_walled
            falls = -_SUFFICIENT * is_checked * jnp.sum(g * moves, axis=1)
            moves *= _backtracked(shared.loss, points - back, moves, limits, falls)[:, None]

        charged = jnp.where(is_waiting | ~is_valid, excess[0], excess)
        errors = state.errors._replace(
            squares=state.errors.squares
            + found.squares / (1 + state.rounds.astype(g.dtype)),
            rows=state.errors.rows + count * shared.weight * is_valid,
            excess=state.errors.excess
            + shared.weight * jnp.maximum(charged, confidence.negligible),
        )
        moved = saturate(points - back + moves - decay, max_radius(g.dtype))
        is_valid &= jnp.isfinite(abs(moves) + state.scale).all(axis=1)
        moved = jnp.where(is_valid[:, None], moved, points)
        # Where the loss flattens, only a prior keeps the weights from growing enormous.
        anew = _WAIT * g.shape[1] * (confidence.has_flattened | ~is_valid).astype(g.dtype)
        state = state._replace(
            offsets=jax.vmap(flat.unraveller(context.start))(moved),
            matrices=found.matrices,
            wait=jnp.maximum(state.wait - count, anew),
            errors=errors,
        )
        return self._revised(state, is_worse, shared), ~is_valid

    def step(
        self, state: FilterState, gradient: Vector, context: Context
    ) -> tuple[FilterState, Report]:
        if context.curvature.loss is None:
            points = jax.vmap(flat.ravel, axis_size=self.size)(state.offsets)
            _, values, g = jax.vmap(context.curvature.modelled)(points)
            gradients = jax.vmap(flat.unraveller(context.start))(g)
        else:
            values, gradients = jax.vmap(
                lambda x: jax.value_and_grad(context.extra["value_fn"])(
                    optax.tree.add(context.start, x)
                ),
                axis_size=self.size,
            )(state.offsets)
            gradients = optax.tree.conj(gradients)
        new, skipped = self.learn(state, values, gradients, context)
        # A linear term that is right only at the point played would favour a runaway.
        excess = jnp.where(
            context.curvature.is_changed, state.errors.excess, new.errors.excess
        )
        new = new._replace(errors=new.errors._replace(excess=excess))
        return new, Report(rejected=jnp.any(skipped & (played(state) > 0)))

    def iterate(self, state: FilterState) -> Vector:
        index = played(state).argmax()
        return unmeasured(jax.tree.map(lambda x: x[index], state.offsets))
