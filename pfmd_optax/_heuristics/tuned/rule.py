"""The state of `tuned`, and its step around the base optimizer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.adapter import loose
from pfmd_optax._core.backend import traced_once, when
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.foreign import Foreign, ForeignState
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import Tree, divide, saturate
from pfmd_optax._heuristics import heuristic
from pfmd_optax._heuristics.heuristic import Heuristic
from pfmd_optax._heuristics.tuned import search
from pfmd_optax._heuristics.tuned.search import EVERY, Rates, Sums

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


def with_offset(state: TunedState, offset: Tree) -> TunedState:
    return state._replace(base=state.base._replace(offset=offset))


def _scaled(update: jax.Array, rate: jax.Array, longest: jax.Array) -> jax.Array:
    return saturate(rate * update, longest)


@dataclasses.dataclass(frozen=True)
class Tuned(Heuristic):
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
        return with_offset(state, state.anchor)._replace(rates=rates)

    def iterate(self, state: TunedState) -> Vector:
        return self.base.iterate(state.base)
