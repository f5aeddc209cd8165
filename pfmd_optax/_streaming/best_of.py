"""Running several optimizers side by side, and playing a mean of the best ones."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core import losses as value_fns
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import (
    ALL_EXTRAS,
    STRUCTURE,
    Context,
    Indirect,
    Learner,
    Report,
)
from pfmd_optax._core.numerics import Tree, real_dtype
from pfmd_optax._core.step import step_or_skip
from pfmd_optax._streaming import hedge
from pfmd_optax._wrappers.grid import Grid, Stacked, as_member

_NO_LOSS = (
    "`best_of` and `streaming` need the loss as a function of the parameters. Write "
    "`optimizer.update(grads, state, params, value_fn=lambda p: loss(p, batch))`."
)
_WRAPPED = (
    "`best_of` and `streaming` learn from `value_fn` alone, so they do not see how this "
    "wrapper changes the point played. Put the wrapper around each member of `best_of`."
)


class BestOfState(NamedTuple):
    """The state of `best_of`.

    Attributes:
        members: The state of each argument. Those of a grid are stacked.
        hedge: What the members' losses have been.
        weights: Each member's weight in the iterate.
        skips: The steps that each member has skipped.
        offset: The iterate.
    """

    members: tuple[Any, ...]
    hedge: hedge.HedgeState
    weights: jax.Array
    skips: jax.Array
    offset: Tree


def _concatenated(parts: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def _offset(member: Learner, state: Any, _: None) -> tuple[Any, Tree]:
    return state, member.offset(state)


def _learn(
    context: Context, member: Learner, state: Any, inputs: tuple[jax.Array, Tree]
) -> tuple[Any, tuple[Report, jax.Array]]:
    """A member's step on its own loss and gradient, its report, and whether it skipped."""
    value, gradient = inputs
    if member.reads & {"value", ALL_EXTRAS}:
        context = context.with_extra(value=value)
    if "grad" in context.extra:  # Optax's line searches read it.
        context = context.with_extra(grad=gradient)
    step = step_or_skip(member, state, gradient, context)
    return step.state, (step.report, ~step.is_taken)


def _mean(weights: jax.Array, stacked: jax.Array) -> jax.Array:
    weights = jnp.expand_dims(weights, range(1, stacked.ndim))
    return jnp.sum(weights * jnp.where(weights > 0, stacked, 0), axis=0)


@dataclasses.dataclass(frozen=True)
class _BestOf(Learner):
    members: tuple[Learner, ...]
    prior: tuple[Number, ...]
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"value_fn", STRUCTURE}

    @property
    def _sizes(self) -> list[int]:
        return [x.size if isinstance(x, Stacked) else 1 for x in self.members]

    def _first_weights(self, start: Tree) -> jax.Array:
        pairs = zip(self._sizes, self.prior, strict=True)
        prior = jnp.concatenate([jnp.full(*x, real_dtype(start)) for x in pairs])
        return prior / prior.sum()

    def _each(
        self, function: Callable[..., Any], start: Tree, states: Any, inputs: Tree = None
    ) -> tuple[tuple[Any, ...], Tree]:
        """Maps `function(member, state, input) -> (state, output)` over all members.

        The inputs and outputs are stacked.
        """

        def apply(member: Learner, state: Any, first: int) -> tuple[Any, Tree]:
            if isinstance(member, Stacked):
                own = jax.tree.map(lambda x: x[first : first + member.size], inputs)
                return member.each(lambda x, s, _: function(x, *s), start, (state, own), 0)
            state, found = function(member, state, jax.tree.map(lambda x: x[first], inputs))
            return state, jax.tree.map(lambda x: jnp.asarray(x)[None], found)

        firsts = itertools.accumulate(self._sizes, initial=0)
        states, outputs = zip(*map(apply, self.members, states, firsts), strict=True)
        return states, _concatenated(outputs)

    def init(self, start: Tree) -> BestOfState:
        weights = self._first_weights(start)
        return BestOfState(
            tuple(member.init(start) for member in self.members),
            hedge.init(len(weights), weights.dtype),
            weights,
            jnp.zeros(len(weights), jnp.int32),
            optax.tree.zeros_like(start),
        )

    def step(
        self, state: BestOfState, gradient: Vector, context: Context
    ) -> tuple[BestOfState, Report]:
        start, prior = context.start, self._first_weights(context.start)
        if context.extra.get("value_fn") is None:
            raise ValueError(_NO_LOSS)
        if isinstance(context.extra["value_fn"], Indirect):
            warnings.warn(_WRAPPED, stacklevel=2)
        value_fn = value_fns.aligned(
            self.blocks, context, self.blocks.value(gradient), state.offset
        )

        def loss(offset: Tree) -> jax.Array:
            value = value_fn(optax.tree.add(start, offset))
            return checks.loss("value_fn(params)", value, prior.dtype)

        def each_member(function: Callable[[Tree], Any], offsets: Tree) -> Any:
            return jax.vmap(function, axis_size=len(prior))(offsets)

        offsets = self._each(_offset, start, state.members)[1]
        losses, gradients = each_member(jax.value_and_grad(loss), offsets)
        learn = functools.partial(_learn, Context(start, context.extra))
        inputs = losses, optax.tree.conj(gradients)
        members, (reports, skipped) = self._each(learn, start, state.members, inputs)
        played = loss(state.offset)
        sums = hedge.update(state.hedge, prior, losses, played)

        # A step that raised the loss which it learned from would show only a round later.
        offsets = self._each(_offset, start, members)[1]
        after = each_member(loss, offsets)
        sizes = each_member(functools.partial(self.blocks.sum, abs), offsets)
        is_fit = jnp.isfinite(after) & jnp.isfinite(sizes)
        weights = hedge.weights(sums, prior, hedge.above(after, losses), is_fit)

        offset = jax.tree.map(functools.partial(_mean, weights), offsets)
        skips = jnp.where(skipped, optax.safe_increment(state.skips), state.skips)
        rejected = ~(jnp.isfinite(played) & is_fit.any())
        report = Report(reports.clipped.any(), rejected, reports.residual.max())
        return BestOfState(members, sums, weights, skips, offset), report

    def iterate(self, state: BestOfState) -> Vector:
        return unmeasured(state.offset)


def best_of(
    *members: optax.GradientTransformation | Grid,
    prior: Sequence[Number] | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Runs each optimizer on parameters of its own, and plays a mean of the best ones.

    So `best_of(grid(optax.adam, rates))` is a sweep in one pass over a stream. Call
    `update(grads, state, params, value_fn=loss)`. Each member costs one gradient and one
    more value of that loss. `grads` itself is only tested for NaN, so a term that an
    earlier transformation would add to it, such as weight decay, belongs in `value_fn`.

    The weights are AdaHedge's, on the members' losses, with round t counted about as t⁴. A
    member that diverges or turns NaN has no weight. The losses must be convex: a mean of
    good networks is not a good network.

    `diagnostics` gives the `weights`, and a `regret_bound` against every member. That bound
    is computed from the run, and is not small in advance. It adds to any bound of a member.

    Args:
        *members: One or more optimizers, ours or Optax's, or `grid`s of them.
        prior: A positive number for each argument, in proportion to its first weight. Every
            member of a grid gets the grid's number. By default all are equal.
        axis_name: The mesh axes that `shard_map` splits. By default the members'.

    References:
        De Rooij, van Erven, Grünwald and Koolen, *Follow the Leader If You Can, Hedge If
        You Must*, JMLR 2014.

    Examples:
        >>> optimizer = pfmd.best_of(pfmd.grid(optax.sgd, [1e-4, 0.1, 1e4]))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}", pfmd.diagnostics(run.state).weights.round(2))
        3.0 [0. 1. 0.]
    """
    if not members:
        raise checks.refuse("members", members, "at least one Optax transformation")
    prior = [1.0] * len(members) if prior is None else prior
    if jnp.isscalar(prior) or len(prior) != len(members):
        raise checks.refuse("prior", prior, f"a list of {len(members)} numbers")
    axes = (as_member("members", x, None, axis_name).blocks.axis_name for x in members)
    axis_name = next((x for x in axes if x is not None), None)
    learners = tuple(as_member("members", x, None, axis_name) for x in members)
    numbers = tuple(checks.positive("prior", x) for x in prior)
    return adapt(_BestOf(learners, numbers, Blocks("global", axis_name)))
