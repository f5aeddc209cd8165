"""The recipe for neural networks and other non-convex models."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, trees
from pfmd_optax._core.adapter import adapt, initialized
from pfmd_optax._core.backend import traced_once, when
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.foreign import Foreign, ForeignState, require_transformation
from pfmd_optax._core.learner import Context, Learner
from pfmd_optax._core.numerics import Tree, divide, saturate
from pfmd_optax._recipes import amplifier, recipe, search
from pfmd_optax._recipes.amplifier import Amplifier
from pfmd_optax._recipes.gaps import real_offset
from pfmd_optax._recipes.legacy import TunedState as TunedState  # Pickles look for it here.
from pfmd_optax._recipes.legacy import TunerState as TunerState
from pfmd_optax._recipes.recipe import Correction, Recipe
from pfmd_optax._recipes.search import Rates, Sums
from pfmd_optax._reductions.wrapper import PassThrough

EVERY = 5  # A review costs as much as a step. Over an odd period, a zigzag does not cancel.
_OWN_ITERATE = tuple(
    getattr(optax.contrib, f"{name}State")
    for name in ("COCOB", "Madgrad", "Mechanic", "SAM", "ScheduleFree")
    if hasattr(optax.contrib, f"{name}State")
)


class RateState(NamedTuple):
    """The state of `tuned`.

    Attributes:
        base: The base optimizer's state, and w, the parameters' offset from the start.
        anchor: w at the last review, where the gradient was finite.
        rates: The learning rates, and what sets them.
        hint: The largest norm of a clipped gradient so far.
        skips: The steps in a row that were skipped.
        amplifier: The multiplier of the updates.
    """

    base: ForeignState
    anchor: Tree
    rates: Rates
    hint: jax.Array
    skips: jax.Array
    amplifier: Amplifier


def _follows(learner: Learner) -> bool:
    """Whether it goes on from where the parameters are."""
    if isinstance(learner, PassThrough):
        return _follows(learner.inner)
    return isinstance(learner, Recipe)


def _with_offset(state: RateState, offset: Tree) -> RateState:
    return state._replace(base=state.base._replace(offset=offset))


def _carried(anchor: jax.Array, planned: jax.Array, real: jax.Array) -> jax.Array:
    """Shifts the anchor by the user's edit: any move beyond twice the planned one."""
    move = real - anchor
    return anchor + (move - saturate(move, 2 * abs(planned - anchor)))


@dataclasses.dataclass(frozen=True)
class _Tuned(Recipe):
    base: Foreign
    first_rate: Number
    max_rate: Number | None
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return self.base.reads

    def init(self, start: Tree) -> RateState:
        with initialized() as learners:
            base = self.base.init(start)
        if not all(map(_follows, learners)):
            warnings.warn(
                "`base` has a learner that moves the parameters to its own iterate, which "
                "undoes their rescaling. Wrap it: `pfmd.tuned(pfmd.incremental(learner))`.",
                stacklevel=4,
            )
        for kind in _OWN_ITERATE:
            if any(True for _ in trees.find(base.inner, kind)):
                warnings.warn(
                    f"`base` has a {kind.__name__}, so it keeps an iterate of its own, and "
                    "rescaling its updates may give wrong weights. Put `tuned` inside it: "
                    "`optax.contrib.schedule_free(pfmd.tuned(optax.adam(1.0)), 1.0)`.",
                    stacklevel=4,
                )
                break
        return RateState(
            base=base,
            anchor=optax.tree.zeros_like(start),
            rates=self._limited(search.begin(self._leaves.full(start, self.first_rate))),
            hint=self.blocks.full(start),
            skips=jnp.zeros((), jnp.int32),
            amplifier=amplifier.begin(self.blocks.full(start)),
        )

    @property
    def _leaves(self) -> Blocks:
        return Blocks("leaf", self.blocks.axis_name)

    def corrections(self, state: RateState, params: Tree) -> list[Correction]:
        def carry(state: RateState, start: Tree) -> RateState:
            planned = state.base.offset
            moves = state.anchor, planned, real_offset(start, planned, params)
            return state._replace(anchor=jax.tree.map(traced_once(_carried), *moves))

        def move(state: RateState, start: Tree) -> RateState:
            return _with_offset(state, real_offset(start, state.base.offset, params))

        def weigh(state: RateState, start: Tree) -> RateState:
            def terms(planned: jax.Array, gap: jax.Array, anchor: jax.Array) -> Any:
                moved = jnp.minimum(abs(gap), abs(planned - anchor))
                return [jnp.where(planned + gap == 0, 0, moved)]

            state, (gaps,) = self.calibrate(state, start, params, terms, state.anchor)
            window = state.rates.window
            window = window._replace(gaps=window.gaps + gaps)
            return state._replace(rates=state.rates._replace(window=window))

        return [weigh, carry, move]

    def advance(
        self, state: RateState, gradient: Vector, hint: jax.Array, context: Context
    ) -> RateState:
        unit = self.blocks.in_units(gradient, hint)
        norm = self.blocks.norm(unit)
        slope = -unit.factor * jnp.nan_to_num(self.blocks.dot(unit.tree, state.base.offset))
        rates = search.observe(state.rates, slope, norm, divide(state.hint, hint))
        room = jnp.where(norm > 0, divide(1, norm), rates.boost)
        rates = self._limited(rates._replace(boost=jnp.minimum(rates.boost, room)))

        due = (norm > 0) & (rates.window.steps >= EVERY)
        state = when(
            due, lambda x: self._review(x, unit, context.start), state._replace(rates=rates)
        )
        # A gradient within this factor of the hint has not shrunk, and needs no boost.
        boost = jnp.where(rates.boost > recipe.GROWTH, rates.boost, 1)
        base, _ = self.base.step(
            state.base,
            self.blocks.scale(gradient, boost),
            context.indirect(),
            self._leaves.spread(state.rates.of_leaves, context.start),
        )
        return when(
            (state.hint == 0) & (norm > 0),
            lambda x: self._shorten_first_step(x, context.start),
            state._replace(base=base),
        )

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

    def _review(self, state: RateState, gradient: Vector, start: Tree) -> RateState:
        def move_terms(g: jax.Array, w: jax.Array, anchor: jax.Array) -> list[jax.Array]:
            return search.move_terms(gradient.factor * g, w, w - anchor)

        offset, window = state.base.offset, state.rates.window
        moves = move_terms, (gradient.tree, offset, state.anchor)
        sums = Sums(*self.blocks.leaf_sums(moves, (search.size_terms, (offset, start))))
        # A base such as `MultiSteps` gives zero updates, so wait until it has moved.
        ready = jnp.sum(sums.work) > 0
        steps = jnp.where(window.steps > EVERY, 1, window.steps)
        rates = search.review(state.rates, sums, steps)
        return state._replace(
            anchor=optax.tree.where(ready, offset, state.anchor),
            rates=optax.tree.where(ready, self._limited(rates), state.rates),
        )

    def _shorten_first_step(self, state: RateState, start: Tree) -> RateState:
        """Limits the first step. With a base like SGD, `first_rate` can be too large."""
        *totals, count = self.blocks.sums(search.size_terms, state.base.offset, start)
        share = search.first_step_share(*(divide(x, count) for x in totals))
        state = _with_offset(state, optax.tree.scale(share, state.base.offset))
        return state._replace(rates=search.scaled(state.rates, share))

    def retreat(self, state: RateState, attempt: jax.Array, context: Context) -> RateState:
        """Returns to the anchor, with half the rates."""
        halve = (attempt == 1) & (state.rates.shared > 2 * jnp.finfo(attempt.dtype).tiny)
        rates = search.scaled(state.rates, jnp.where(halve, 0.5, 1))
        return _with_offset(state, state.anchor)._replace(rates=rates)

    def iterate(self, state: RateState) -> Vector:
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
       Near the initial parameters, that signal must stand out from its noise.
    2. Otherwise it falls as AdaGrad's does. It never rises so high that a random walk
       with such steps would go farther than the parameters' own size.
    3. A leaf that is unfrozen late warms up to the shared rate.
    4. A leaf's rate rises above the shared one while its last steps still point downhill.
    5. While the parameters move farther from their initial values, gradients that have
       shrunk are scaled back up. Adam's second moment would otherwise slow the run.

    A gradient is clipped to twice the largest so far before the base sees it. The recipe is
    scale-free if the base is. It is a heuristic, and has no regret bound.

    Args:
        base: An Optax optimizer whose updates are steps. Its decoupled weight decay is
            scaled by the rate, as usual. One that keeps its own copy of the parameters,
            such as `schedule_free`, `sam` or `mechanize`, belongs around `tuned`, and
            gets a warning here.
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
