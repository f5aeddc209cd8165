"""One step of a learner, which is skipped if its inputs are not finite."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import angles, backend
from pfmd_optax._core.blocks import Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Tree


class Step(NamedTuple):
    """What a step did.

    Attributes:
        state: The learner's new state.
        report: Its report.
        is_taken: False if the step was skipped.
        moves: Whether the iterate may have moved. A heuristic retreats on a skipped step.
        gradient_norm: The gradient's norm, or 0 if the step was skipped.
    """

    state: Any
    report: Report
    is_taken: jax.Array
    moves: jax.Array
    gradient_norm: jax.Array


def reads_loss(learner: Learner, extra: Mapping[str, Any]) -> bool:
    return "value_fn" in learner.reads and extra.get("value_fn") is not None


def dual(learner: Learner, state: Any) -> Vector | None:
    """The vector whose angle to the gradient is measured with its norm, if any."""
    return learner.dual(state) if learner.blocks.kind == "global" else None


def _is_finite(learner: Learner, norm: jax.Array, extra: Mapping[str, Any]) -> jax.Array:
    """False for NaN and infinity, and for a norm so large that its inverse underflows."""
    is_finite, one = norm < 1 / jnp.finfo(norm.dtype).tiny, jnp.ones((), norm.dtype)
    for name in sorted({"hint", "guess"} & learner.reads & set(extra)):
        values = jax.tree.map(lambda x: jnp.asarray(x) * one, extra[name])
        faults = learner.blocks.whole.sum(
            lambda x: jnp.where(jnp.isfinite(x), 0, 1), values
        )
        is_finite &= faults == 0
    return is_finite


def _take(
    learner: Learner,
    context: Context,
    raw: Tree,
    before: tuple[Any, Report],
    finite: Vector,
    angle: angles.Angle | None,
) -> tuple[Any, Report]:
    if learner.blocks.kind != "global":
        finite = learner.blocks.measure(finite.tree, any_scale=True)
    elif learner.masks_gradient:
        finite = finite._replace(tree=backend.by_platform(lambda: finite.tree, lambda: raw))
    return learner.step(before[0], finite, context._replace(angle=angle))


def step_or_skip(learner: Learner, old: Any, raw: Tree, context: Context) -> Step:
    gradient, angle = angles.measure(learner.blocks.whole, raw, dual(learner, old))
    if learner.masks_gradient:
        gradient = gradient._replace(tree=raw)
    is_taken = _is_finite(learner, gradient.length, context.extra)
    take = functools.partial(_take, learner, context, raw)
    before = old, Report.empty(learner.blocks, context.start)
    new, report = backend.when(is_taken, take, before, gradient, angle)
    if reads_loss(learner, context.extra) or "value" in learner.reads:
        new = backend.select(report.rejected, old, new)
        is_taken &= jnp.logical_not(report.rejected)
    new, retreated = learner.skip(new, ~is_taken, context)
    norm = jnp.where(is_taken, gradient.length, 0)
    return Step(new, report, is_taken, is_taken | retreated, norm)
