"""Reading what a run has done from its state."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.adapter import PipelineState
from pfmd_optax._recipes.legacy import TunedState
from pfmd_optax._recipes.search import Search


class Diagnostics(NamedTuple):
    """What `diagnostics` returns. Read it by name: later releases may add fields.

    Above 2¹⁷ parameters, `saturated`, `distance` and `step_size` are measured at steps
    1, 2, 4, 8, 16 and then every 32nd, since that takes longer than a step.

    Attributes:
        steps: The steps taken, skipped ones apart.
        clipped: The steps in which a gradient or a guess was scaled back.
        skipped: The steps dropped for a gradient, guess or hint that was not finite.
        saturated: The steps that ended with the iterate at the limit of its dtype.
        distance: The norm of the iterate's offset from the start.
        step_size: ‖update‖/‖gradient‖ in the last step: the rate at which plain SGD
            would have moved as far.
        residual: How far the last step, if implicit, was from its optimality condition,
            in units of `lipschitz` if there is one.
        learning_rate: The rate that `tuned` has found, or None without `tuned`.
    """

    steps: jax.Array
    clipped: jax.Array
    skipped: jax.Array
    saturated: jax.Array
    distance: jax.Array
    step_size: jax.Array
    residual: jax.Array
    learning_rate: jax.Array | None


def _fold(combine: Callable[..., Any], items: Iterable[Any], field: str) -> jax.Array:
    return functools.reduce(combine, (jnp.asarray(getattr(x, field)) for x in items))


def diagnostics(state: optax.OptState) -> Diagnostics:
    """The counters and measurements of a run, from any state that contains ours.

    It looks inside chains and wrappers, and works under `jit` and `vmap`. If it finds
    several optimizers, as in `optax.partition`, it gives their joint distance and the
    largest of each other figure. Pass a part of the state to see one alone.

    Examples:
        >>> optimizer, params = optax.chain(pfmd.static(1.0)), jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for gradient in [0.5, 7.0, jnp.nan]:
        ...     _, state = optimizer.update(jnp.full(2, gradient), state, params)
        >>> found = pfmd.diagnostics(state)
        >>> print(found.steps, found.clipped, found.skipped)
        2 1 1
    """
    state = trees.unwrap(state)
    outer = [pipeline.record for pipeline in trees.find(state, PipelineState)]
    if not outer:
        kind = type(state).__name__
        raise ValueError(f"`state` holds no state of a pfmd_optax optimizer, got a {kind}.")
    every = [pipeline.record for pipeline in trees.find_all(state, PipelineState)]
    tuners = list(trees.find(state, (Search, TunedState)))
    return Diagnostics(
        steps=_fold(jnp.maximum, outer, "steps"),
        clipped=_fold(jnp.maximum, every, "clipped"),
        skipped=_fold(jnp.maximum, every, "skipped"),
        saturated=_fold(jnp.maximum, every, "saturated"),
        distance=_fold(jnp.hypot, outer, "distance"),
        step_size=_fold(jnp.maximum, outer, "step_size"),
        residual=_fold(jnp.maximum, every, "residual"),
        learning_rate=_fold(jnp.maximum, tuners, "rate") if tuners else None,
    )
