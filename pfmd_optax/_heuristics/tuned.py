"""The heuristic for neural networks and other non-convex models."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, trees
from pfmd_optax._core.adapter import adapt, loose
from pfmd_optax._core.backend import in_order, traced_once, when
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import Foreign, ForeignState, require_transformation
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import Tree, divide, product, saturate
from pfmd_optax._heuristics import gaps, heuristic, search
from pfmd_optax._heuristics.heuristic import Heuristic
from pfmd_optax._heuristics.search import EVERY, Rates, Sums

# A gap may change the move since the last review by a factor in this range. The rest of it
# is taken for an edit, which says nothing about the rates.
_SHORTEST, _LONGEST = 0.001, 16.0
_MOST_DECAY = 0.02  # A longer gap, as a share of the parameter, is an edit.
_OWN_ITERATE = (
    "COCOB",
    "DoG",
    "DoWG",
    "Madgrad",
    "Mechanic",
    "Prodigy",
    "SAM",
    "ScheduleFree",
)
_REFUSED = tuple(getattr(optax.contrib, f"{name}State", ()) for name in _OWN_ITERATE)


class TunedState(NamedTuple):
    """The state of `tuned`.

    Attributes:
        base: The base optimizer's state, and w, the parameters' offset from the start.
        anchor: w at the last review, where the gradient was finite.
        rates: The learning rates, and what sets them.
        hint: The largest norm of a clipped gradient so far.
        skips: The steps in a row that were skipped.
    """

    base: ForeignState
    anchor: Tree
    rates: Rates
    hint: jax.Array
    skips: jax.Array


def _with_offset(state: TunedState, offset: Tree) -> TunedState:
    return state._replace(base=state.base._replace(offset=offset))


def _carried(least: jax.Array, *leaves: jax.Array) -> jax.Array:
    """The anchor, shifted by the part of the gap that is not a shorter or longer move."""
    start, offset, param, anchor = leaves
    gap, planned = gaps.gap(start, offset, param), offset - anchor
    way, length = jnp.sign(planned), abs(planned)
    along = jnp.clip(product(way, gap), (least - 1) * length, (_LONGEST - 1) * length)
    return anchor + (gap - way * along)


def _after_decay(*leaves: jax.Array) -> jax.Array:
    """The start, shifted by a gap that outweighs our steps and looks like weight decay.

    In the offset it would count as our own move uphill, and the rates would never rise.
    """
    start, offset, param, anchor = leaves
    gap, planned = gaps.gap(start, offset, param), offset - anchor
    is_decay = (product(gap, jnp.sign(param)) < 0) & (abs(gap) < _MOST_DECAY * abs(param))
    outweighs = -product(gap, jnp.sign(planned)) > 1.5 * abs(planned)
    return start + jnp.where(is_decay & outweighs, gap, 0)


def _scaled(update: jax.Array, rate: jax.Array, longest: jax.Array) -> jax.Array:
    return saturate(rate * update, longest)


@dataclasses.dataclass(frozen=True)
class _Tuned(Heuristic):
    base: Foreign
    first_rate: Number
    max_rate: Number | None
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return self.base.reads

    def init(self, start: Tree) -> TunedState:
        base = self.base.init(start)
        for found in trees.find(base.inner, _REFUSED):
            raise ValueError(
                f"`base` has a {type(found).__name__}, so it keeps its own copy of the "
                "parameters, and rescaling its updates would give wrong weights. If it "
                "finds its own learning rate, leave out `tuned`. Otherwise put `tuned` "
                "inside it: "
                "`optax.contrib.schedule_free(pfmd.tuned(optax.adam(1.0, b1=0.0)), 1.0)`."
            )
        return TunedState(
            base=base,
            anchor=optax.tree.zeros_like(start),
            rates=self._limited(search.begin(self._leaves.full(start, self.first_rate))),
            hint=self.blocks.full(start),
            skips=jnp.zeros((), jnp.int32),
        )

    @property
    def _leaves(self) -> Blocks:
        return Blocks("leaf", self.blocks.axis_name)

    def follow(self, state: TunedState, start: Tree, params: Tree) -> tuple[Any, Tree]:
        def shift(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params, state.anchor
            return state, jax.tree.map(traced_once(_after_decay), *leaves)

        def carry(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params, state.anchor
            # Steps that are delayed look short. After an overshoot they count in full.
            least = jnp.where(state.rates.debt < 0, 1, _SHORTEST)
            carried = functools.partial(traced_once(_carried), least)
            return state._replace(anchor=jax.tree.map(carried, *leaves)), start

        def move(state: TunedState, start: Tree) -> tuple[TunedState, Tree]:
            leaves = start, state.base.offset, params
            offset = jax.tree.map(traced_once(gaps.followed), *leaves)
            return _with_offset(state, offset), start

        return in_order(
            (state, start), *(lambda x, f=f: f(*x) for f in (shift, carry, move))
        )

    def advance(
        self, state: TunedState, gradient: Vector, hint: jax.Array, context: Context
    ) -> TunedState:
        unit = self.blocks.in_units(gradient, hint)
        norm = self.blocks.norm(unit)
        slopes = -unit.factor * jnp.nan_to_num(
            self._leaves.dot(unit.tree, state.base.offset)
        )
        rates = search.observe(state.rates, slopes, norm, divide(state.hint, hint))
        headroom = jnp.where(norm > 0, divide(1, norm), rates.boost)
        rates = self._limited(rates._replace(boost=jnp.minimum(rates.boost, headroom)))
        # The boost never lifts a gradient above the largest norm.
        boost = jnp.where(rates.boost > heuristic.GROWTH, rates.boost, 1)

        # Until the first review, each step takes the sums, to limit its length.
        due = (norm > 0) & ((rates.window.steps >= EVERY) | (rates.farthest == 0))
        anchor, rates, longest = when(
            due,
            lambda x: self._review(state.base.offset, x[0], x[1], unit, context.start),
            (state.anchor, rates, jnp.full_like(hint, jnp.finfo(hint.dtype).max)),
        )

        def rescale(updates: Tree) -> Tree:
            scaled = traced_once(_scaled)
            own = self._leaves.spread(rates.of_leaves, updates)
            return jax.tree.map(lambda *x: scaled(*x, longest), updates, own)

        boosted = self.blocks.scale(gradient, boost)
        with loose():
            base, _ = self.base.step(state.base, boosted, context, rescale)
        return state._replace(base=base, anchor=anchor, rates=rates)

    def _limited(self, rates: Rates) -> Rates:
        """Applies `max_rate`. A boost lengthens the steps of SGD, so it counts too."""
        if self.max_rate is None:
            return rates
        most = jnp.asarray(self.max_rate, rates.shared.dtype)
        # A scheduled limit may pass through 0, and a rate of 0 could never rise again.
        shared = jnp.where(most > 0, jnp.minimum(rates.shared, most), rates.shared)
        of_leaves = jnp.minimum(
            jnp.where(rates.of_leaves > 0, rates.of_leaves, shared), most
        )
        boost = jnp.minimum(rates.boost, jnp.maximum(divide(most, jnp.max(of_leaves)), 1))
        return rates._replace(of_leaves=of_leaves, shared=shared, boost=boost)

    def _review(
        self, offset: Tree, anchor: Tree, old: Rates, gradient: Vector, start: Tree
    ) -> tuple[Tree, Rates, jax.Array]:
        """The next anchor and rates, and the limit on each entry of the next step."""

        def terms(g: jax.Array, *place: jax.Array) -> list[jax.Array]:
            return search.terms(gradient.factor * g, *place)

        sums = Sums(*self.blocks.leaf_sums(terms, gradient.tree, offset, anchor, start))
        rates, restart, longest = search.decide(old, sums)
        return optax.tree.where(restart, offset, anchor), self._limited(rates), longest

    def retreat(
        self, state: TunedState, attempt: jax.Array, context: Context
    ) -> TunedState:
        """Returns to the anchor, with half the rates."""
        halve = (attempt == 1) & (state.rates.shared > 2 * jnp.finfo(attempt.dtype).tiny)
        rates = search.scaled(state.rates, jnp.where(halve, 0.5, 1))
        return _with_offset(state, state.anchor)._replace(rates=rates)

    def iterate(self, state: TunedState) -> Vector:
        return self.base.iterate(state.base)


def tuned(
    base: optax.GradientTransformation,
    *,
    first_rate: Number = 1e-4,
    max_rate: Number | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Finds the learning rate of a base optimizer during training, for non-convex models.

    Give the base a rate of 1, or a schedule that peaks at 1. Each leaf of its updates is
    multiplied by a rate, which `diagnostics` shows. The rates change every fifth step:

    1. A shared rate rises exponentially while longer steps would have lowered the loss.
       Near the initial parameters, that signal must stand out from its noise, and a
       small head that starts at zero does not count. A step may not become much longer
       than the distance that has been covered downhill.
    2. Otherwise it falls as AdaGrad's does. It never rises so high that a random walk
       with such steps would go farther than the parameters' own size. No leaf takes more of
       it than its own size allows, if that is 1 or more.
    3. A leaf that is unfrozen late warms up to the shared rate.
    4. A leaf's rate rises above the shared one while its last steps still point downhill.
    5. While the parameters move farther from their initial values, gradients that have
       shrunk are scaled back up. Adam's second moment would otherwise slow the run.

    A gradient is clipped to twice the largest so far before the base sees it. It is
    scale-free if the base is. It is a heuristic, and has no regret bound.

    Args:
        base: An Optax optimizer whose updates are steps. Its decoupled weight decay is
            scaled by the rate, as usual. One that keeps its own copy of the parameters,
            such as `schedule_free`, `sam` or `prodigy`, is refused.
        first_rate: The initial learning rate. It should be a little too small.
        max_rate: A limit on every leaf's rate, or None.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 2000)))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    require_transformation("base", base)
    blocks = Blocks("global", axis_name)
    first_rate = checks.positive("first_rate", first_rate)
    max_rate = None if max_rate is None else checks.positive("max_rate", max_rate)
    return adapt(_Tuned(Foreign(base, blocks), first_rate, max_rate, blocks))
