"""Runs learners side by side, and plays a mean of the best ones."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import ALL_EXTRAS, CURVATURE, Context, Learner, Report
from pfmd_optax._core.numerics import Tree, real_dtype
from pfmd_optax._core.step import step_or_skip
from pfmd_optax._streaming import hedge
from pfmd_optax._streaming.filters import Filters
from pfmd_optax._wrappers.grid import Stacked

_LEAST_GAP = 1.0  # In units of a row's stake.


class MixtureState(NamedTuple):
    """The state of the mixture in `best_of` and `streaming`.

    Attributes:
        members: The state of each argument. Those of a grid are stacked.
        hedge: What the members' losses have been.
        usual: What tells the hedge a wild round from the others.
        weights: Each member's weight in the iterate.
        skips: The steps that each member has skipped.
        offset: The iterate.
    """

    members: tuple[Any, ...]
    hedge: hedge.HedgeState
    usual: hedge.Usual
    weights: jax.Array
    skips: jax.Array
    offset: Tree


def _size(member: Learner) -> int:
    return member.size if isinstance(member, Stacked | Filters) else 1


def _concatenated(parts: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def _offsets(start: Tree, member: Learner, state: Any) -> Tree:
    """The iterates of one argument's members, stacked."""
    if isinstance(member, Filters):
        return state.offsets
    if isinstance(member, Stacked):
        return member.each(lambda x, own, _: x.offset(own), start, state, 0)
    return jax.tree.map(lambda x: x[None], member.offset(state))


def _learn_one(
    context: Context, member: Learner, state: Any, value: jax.Array, gradient: Tree
) -> tuple[Any, tuple[Report, jax.Array]]:
    context = context.with_extra(value=value)
    if ALL_EXTRAS in member.reads:  # Optax's line searches read it.
        context = context.with_extra(grad=gradient)
    step = step_or_skip(member, state, gradient, context)
    return step.state, (step.report, ~step.is_taken)


def _learn(
    context: Context, member: Learner, state: Any, values: jax.Array, gradients: Tree
) -> tuple[Any, tuple[Report, jax.Array]]:
    """One argument's step on its members' own losses, their reports, and who skipped."""
    if isinstance(member, Filters):
        state, skipped = member.learn(state, values, gradients, context)
        none = Report.empty(member.blocks, context.start)
        return state, (jax.tree.map(lambda x: jnp.full(len(values), x), none), skipped)
    one = functools.partial(_learn_one, context)
    if isinstance(member, Stacked):
        own = state, values, gradients
        return member.each(lambda x, own, _: one(x, *own), context.start, own, 0)
    state, found = one(member, state, values[0], jax.tree.map(lambda x: x[0], gradients))
    return state, jax.tree.map(lambda x: jnp.asarray(x)[None], found)


def _unscaled(losses: jax.Array, context: Context) -> jax.Array:
    """Losses in the user's units.

    Clipping shrinks the rounds in which the point played is wrong. Scores in its units
    would favour the members that are played already.
    """
    return losses / abs(context.extra["value_fn"].factor)


def _scored(
    state: MixtureState, prior: jax.Array, losses: jax.Array, context: Context
) -> tuple[hedge.HedgeState, hedge.Usual]:
    """The hedge after this round. Where there are filters, it heeds what they have found.

    While all members classify rightly, its gap would fade and it would follow the most
    confident one. So the gap stays above a row's stake, near that of Bayes' rule.
    """
    played = _unscaled(context.extra["value"], context)
    given = state.hedge, state.usual, prior, _unscaled(losses, context), played
    if (found := context.curvature) is None:
        return hedge.update(*given)
    stake = _unscaled(found.confidence.stake / jnp.maximum(found.hessian.count, 1), context)
    sums, usual = hedge.update(*given, found.share, _LEAST_GAP * stake)
    return hedge.restarted(sums, found.had_wild_target), usual


def mean(weights: jax.Array, stacked: Tree) -> Tree:
    def leaf(x: jax.Array) -> jax.Array:
        own = jnp.expand_dims(weights, range(1, x.ndim))
        return jnp.sum(own * jnp.where(own > 0, x, 0), axis=0)

    return jax.tree.map(leaf, stacked)


@dataclasses.dataclass(frozen=True)
class Mixture(Learner):
    """It belongs inside `Reading`. A prior is one number, or one for each member."""

    members: tuple[Learner, ...]
    prior: tuple[Number, ...]
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {CURVATURE} & set().union(*(member.reads for member in self.members))

    def first_weights(self, start: Tree) -> jax.Array:
        pairs = zip(self.members, self.prior, strict=True)
        prior = jnp.concatenate(
            [jnp.full(_size(x), p, real_dtype(start)) for x, p in pairs]
        )
        return prior / prior.sum()

    def offsets(self, start: Tree, states: Sequence[Any]) -> Tree:
        return _concatenated(
            list(map(functools.partial(_offsets, start), self.members, states))
        )

    def init(self, start: Tree) -> MixtureState:
        weights = self.first_weights(start)
        return MixtureState(
            tuple(member.init(start) for member in self.members),
            hedge.init(len(weights), weights.dtype),
            hedge.Usual(*(jnp.zeros((), weights.dtype) for _ in range(2))),
            weights,
            jnp.zeros(len(weights), jnp.int32),
            optax.tree.zeros_like(start),
        )

    def step(
        self, state: MixtureState, gradient: Vector, context: Context
    ) -> tuple[MixtureState, Report]:
        start, prior = context.start, self.first_weights(context.start)

        def loss(offset: Tree) -> jax.Array:
            return context.extra["value_fn"](optax.tree.add(start, offset))

        def each_member(function: Callable[[Tree], Any], offsets: Tree) -> Any:
            return jax.vmap(function, axis_size=len(prior))(offsets)

        # Each member learns at its own point, except where all gradients have been zero.
        losses, gradients = each_member(
            jax.value_and_grad(loss), self.offsets(start, state.members)
        )
        gradients = jax.tree.map(
            lambda own, g, w: jnp.where((g == 0) & (w == 0), 0, own.conj()),
            gradients,
            self.blocks.value(gradient),
            state.offset,
        )
        members, (reports, skipped) = self._learned(
            state.members, (losses, gradients), context
        )
        sums, usual = _scored(state, prior, losses, context)

        # A step that raised the loss which it learned from would show only a round later.
        offsets = self.offsets(start, members)
        after = each_member(loss, offsets)
        sizes = each_member(functools.partial(self.blocks.sum, abs), offsets)
        is_fit = jnp.isfinite(after) & jnp.isfinite(sizes) & self._is_ready(members)
        rises = _unscaled(hedge.above(after, losses), context)
        weigh = functools.partial(hedge.weights, sums, prior, rises)

        skips = jnp.where(skipped, optax.safe_increment(state.skips), state.skips)
        state = state._replace(members=members, hedge=sums, usual=usual, skips=skips)
        report = Report(reports.clipped.any(), ~is_fit.any(), reports.residual.max())
        return self.mixed(state, offsets, weigh, is_fit), report

    def _learned(self, states: Sequence[Any], inputs: Tree, context: Context) -> Any:
        def learn(member: Learner, state: Any, first: int) -> Any:
            own = jax.tree.map(lambda x: x[first : first + _size(member)], inputs)
            return _learn(context, member, state, *own)

        firsts = itertools.accumulate(map(_size, self.members), initial=0)
        states, outputs = zip(*map(learn, self.members, states, firsts), strict=True)
        return states, _concatenated(outputs)

    def _is_ready(self, states: Sequence[Any]) -> jax.Array:
        def is_ready(x: Learner, state: Any) -> jax.Array:
            return x.is_fit(state) if isinstance(x, Filters) else jnp.ones(_size(x), bool)

        return jnp.concatenate(list(map(is_ready, self.members, states)))

    def mixed(
        self,
        state: MixtureState,
        offsets: Tree,
        weigh: Callable[..., Any],
        is_fit: jax.Array,
    ) -> MixtureState:
        """The state with the next weights and iterate."""
        weights = weigh(is_fit)
        return state._replace(weights=weights, offset=mean(weights, offsets))

    def iterate(self, state: MixtureState) -> Vector:
        return unmeasured(state.offset)
