"""Reading what a run has done from its state."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.adapter import PipelineState
from pfmd_optax._core.numerics import Tree, hypot
from pfmd_optax._heuristics.tuned.rule import TunedState
from pfmd_optax._streaming.mixture import MixtureState


class Diagnostics(NamedTuple):
    """What `diagnostics` returns. Read it by name: later releases may add fields.

    Above 2¹⁷ parameters, `saturated`, `distance` and `step_size` are measured at steps
    1, 2, 4, 8, 16 and then every 32nd, since that takes longer than a step. On an
    accelerator, `static`, `hinted` and `scale_free` then take `step_size` from the move of
    their iterate. That leaves out what closes a gap, and has no derivative.

    Attributes:
        steps: The steps taken, not counting skipped ones.
        clipped: The steps in which a gradient or a guess was clipped, or a penalty's
            derivative was negative or NaN.
        skipped: The steps dropped for a gradient, guess or hint that was not finite,
            or for a loss that could not be used.
        saturated: The steps whose iterate was capped to prevent overflow, or in which
            `tracking` had a step size near its limit, or was starting over after late
            gradients. The run has probably diverged.
        distance: The iterate's distance from the initial parameters.
        step_size: ‖update‖/‖gradient‖ in the last step: the rate at which plain SGD
            would have moved as far.
        residual: How far the last step, if implicit, was from its optimality condition,
            in units of `lipschitz` if there is one.
        learning_rate: The rate that `tuned` has found, or None without `tuned`. Where
            leaves differ, it is the median over the parameters that have moved.
        leaf_rates: Each leaf's rate, in a tree like the parameters, or None without
            `tuned`. Several `tuned` optimizers on different trees give a tuple of trees.
        weights: The weight of each member of `best_of` or `streaming`, in order, or None
            without one. This field and the next two are tuples if there are several.
        regret_bound: A bound on its regret so far against every one of its members.
        member_skips: The steps that each member has skipped, for a loss or a gradient
            that was not finite.
    """

    steps: jax.Array
    clipped: jax.Array
    skipped: jax.Array
    saturated: jax.Array
    distance: jax.Array
    step_size: jax.Array
    residual: jax.Array
    learning_rate: jax.Array | None
    leaf_rates: Tree = None
    weights: Tree = None
    regret_bound: Tree = None
    member_skips: Tree = None


def _fold(combine: Callable[..., Any], items: Iterable[Any], field: str) -> jax.Array:
    return functools.reduce(combine, (jnp.asarray(getattr(x, field)) for x in items))


def _over_members(runs: int, tree: Tree) -> Tree:
    """The largest values of a grid's members, whose axes follow the `runs` of `vmap`."""
    return jax.tree.map(lambda x: jnp.max(x, tuple(range(runs, jnp.ndim(x)))), tree)


def _rates(state: TunedState) -> tuple[jax.Array, Tree]:
    """The median rate and the tree of rates. The state may have leading axes."""
    offset = state.base.offset
    rates = jnp.asarray(state.rates.of_leaves)
    sizes = [float(jnp.size(x)) for x in jax.tree.leaves(offset)]
    weights = jnp.array(sizes or [1.0]) * (state.rates.age > 0)
    below = jnp.sum(weights[..., None] * (rates[..., None] <= rates[..., None, :]), axis=-2)
    enough = 2 * below >= jnp.sum(weights, axis=-1, keepdims=True)
    median = jnp.min(rates, axis=-1, where=enough, initial=jnp.inf)
    return median, trees.refill(offset, jnp.unstack(rates, axis=-1)[: len(sizes)])


def _joined(parts: list[Tree]) -> Tree:
    """One tree from the parts of `optax.partition`, or else a tuple of them."""

    def is_masked(x: Any) -> bool:
        return isinstance(x, optax.MaskedNode)

    def largest(*leaves: Any) -> Any:
        rates = [x for x in leaves if not is_masked(x)]
        return functools.reduce(jnp.maximum, rates) if rates else leaves[0]

    if len({jax.tree.structure(x, is_leaf=is_masked) for x in parts}) > 1:
        return tuple(parts)
    return jax.tree.map(largest, *parts, is_leaf=is_masked)


def _mixtures(state: optax.OptState) -> dict[str, Tree]:
    found = [
        {"weights": x.weights, "regret_bound": x.hedge.bound.value, "member_skips": x.skips}
        for x in trees.find(state, MixtureState)
    ]
    return jax.tree.map(lambda *x: x if len(x) > 1 else x[0], *found) if found else {}


def diagnostics(state: optax.OptState) -> Diagnostics:
    """The counters and measurements of a run, from any state that contains ours.

    It looks inside chains and wrappers, and works under `jit` and `vmap`. If it finds
    several optimizers, as in `optax.partition`, it gives their joint distance and the
    largest of each other figure. Pass a part of the state to see one alone.

    Examples:
        >>> optimizer, params = optax.chain(pfmd.static(1.0)), jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for gradient in [0.5, 7.0, jnp.nan]:
        ...     updates, state = optimizer.update(jnp.full(2, gradient), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> found = pfmd.diagnostics(state)
        >>> print(found.steps, found.clipped, found.skipped)
        2 1 1
    """
    state = trees.unwrap(state)
    trees.require_current(state)
    pipelines = list(trees.find(state, PipelineState))
    outer = [pipeline.record for pipeline in pipelines]
    if not outer:
        kind = type(state).__name__
        raise ValueError(f"`state` holds no state of a pfmd_optax optimizer, got a {kind}.")
    every, rates = [], []
    for pipeline in pipelines:
        largest = functools.partial(_over_members, jnp.ndim(pipeline.record.steps))
        every += [largest(x.record) for x in trees.find_all(pipeline, PipelineState)]
        rates += [largest(_rates(x)) for x in trees.find(pipeline, TunedState)]
    return Diagnostics(
        steps=_fold(jnp.maximum, outer, "steps"),
        clipped=_fold(jnp.maximum, every, "clipped"),
        skipped=_fold(jnp.maximum, every, "skipped"),
        saturated=_fold(jnp.maximum, every, "saturated"),
        distance=abs(_fold(hypot, outer, "distance")),
        step_size=_fold(jnp.maximum, outer, "step_size"),
        residual=_fold(jnp.maximum, every, "residual"),
        learning_rate=functools.reduce(jnp.maximum, [x[0] for x in rates])
        if rates
        else None,
        leaf_rates=_joined([x[1] for x in rates]) if rates else None,
        **_mixtures(state),
    )
