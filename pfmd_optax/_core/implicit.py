"""The implicit step: a subgradient m of a loss, taken at the point that m leads to.

The equation m = ∇ℓ(w(m)), with w(m) = ∇ψ*(θ − m), says that w minimizes the convex
function ℓ + ψ − ⟨θ, ·⟩. Its gradient is minus the residual m − ∇ℓ(w(m)). We minimize
it by conjugate gradients in m, with the Hessian of ψ* as the metric, so each slope
has the sign of the true one and a bracket cannot oscillate.

For a loss of one linear prediction every subgradient is a multiple of the features.
The first line search is then the exact scalar root-find, kinks included.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Report
from pfmd_optax._core.numerics import Tree, divide, real_dtype


class _Probe(NamedTuple):
    """What is known at the point m + step · direction."""

    step: jax.Array
    slope: jax.Array
    residual: Tree
    clipped: jax.Array


class _Bracket(NamedTuple):
    below: _Probe
    above: _Probe
    trial: jax.Array
    evaluations: jax.Array


class _Search(NamedTuple):
    point: Tree
    last: _Probe
    previous_residual: Tree
    previous_energy: jax.Array
    direction: Tree
    evaluations: jax.Array
    stalled: jax.Array


def solve(
    blocks: Blocks,
    start: Tree,
    loss: Callable[[Tree], jax.Array],
    iterate: Callable[[Tree], Vector],
    admit: Callable[[Vector], tuple[Vector, ArrayLike]],
    dual: Tree,
    max_evaluations: Number,
) -> tuple[Tree, Report]:
    """The subgradient m of the loss. No derivative flows through it.

    Args:
        blocks: The learner's blocks.
        start: The initial parameters.
        loss: A convex function of the parameters.
        iterate: The map from m to w(m).
        admit: Gives a gradient in the units of m, and whether it was clipped.
        dual: θ, whose size limits how finely m can be resolved.
        max_evaluations: The most gradients of the loss to evaluate.
    """
    dot, dtype = blocks.whole.dot, real_dtype(start)
    precision = 2 * jnp.finfo(dtype).eps
    zero, zeros = jnp.zeros((), dtype), optax.tree.zeros_like(start)

    def norm(tree: Tree) -> jax.Array:
        return blocks.whole.measure(tree, any_scale=True).length

    def offset(m: Tree) -> Tree:
        return optax.tree.cast_like(blocks.value(iterate(m)), m)

    def metric(m: Tree, v: Tree) -> Tree:
        return optax.tree.scale(-1, jax.jvp(offset, (m,), (v,))[1])

    def slope(m: Tree, residual: Tree, direction: Tree) -> jax.Array:
        # The Hessian vanishes at the origin and where a penalty holds w at zero.
        bent = metric(m, direction)
        bent = optax.tree.where(dot(direction, bent) > 0, bent, direction)
        return divide(dot(residual, bent), dot(direction, bent))

    def probe(m: Tree, direction: Tree, step: jax.Array) -> _Probe:
        m = optax.tree.add_scale(m, step, direction)
        raw = optax.tree.conj(jax.grad(loss)(optax.tree.add(start, offset(m))))
        gradient, clipped = admit(blocks.measure(raw, any_scale=True))
        residual = optax.tree.cast_like(optax.tree.sub(m, blocks.value(gradient)), m)
        found = slope(m, residual, direction)
        found = jnp.where(jnp.isfinite(found), found, jnp.inf)
        return _Probe(step, found, residual, jnp.asarray(clipped))

    def improve(search: _Search) -> _Search:
        m, residual = search.point, search.last.residual
        bent = metric(m, residual)
        energy = dot(residual, bent)
        change = energy - dot(search.previous_residual, bent)
        beta = jnp.maximum(divide(change, search.previous_energy), 0)  # Polak–Ribière
        beta = jnp.where(beta * dot(search.direction, bent) < energy / 2, beta, 0)
        direction = optax.tree.sub(optax.tree.scale(beta, search.direction), residual)

        resolution = precision * divide(dual_norm + norm(m), norm(direction))
        found, evaluations = _line_search(
            functools.partial(probe, m, direction),
            search.last._replace(step=zero, slope=slope(m, residual, direction)),
            jnp.maximum(resolution, precision**2),
            search.evaluations,
            max_evaluations,
        )
        m = optax.tree.add_scale(m, found.step, direction)
        stalled = (found.step <= resolution) & (beta == 0) | (found.step == 0)
        return _Search(m, found, residual, energy, direction, evaluations, stalled)

    def unsolved(search: _Search) -> jax.Array:
        open_ = norm(search.last.residual) > 4 * precision * norm(search.point)
        return open_ & ~search.stalled & (search.evaluations < max_evaluations)

    dual_norm, first = norm(dual), probe(zeros, zeros, zero)
    rejected = ~jnp.isfinite(norm(first.residual))
    search = _Search(zeros, first, zeros, zero, zeros, jnp.ones((), jnp.int32), rejected)
    search = backend.vary(search, backend.varying_axes(rejected))
    with backend.loops():
        search = jax.lax.stop_gradient(jax.lax.while_loop(unsolved, improve, search))
    return search.point, Report(search.last.clipped, rejected, norm(search.last.residual))


def _line_search(
    probe: Callable[[jax.Array], _Probe],
    origin: _Probe,
    resolution: jax.Array,
    evaluations: jax.Array,
    max_evaluations: Number,
) -> tuple[_Probe, jax.Array]:
    """The zero of the slope, by secant steps that alternate with bisection."""
    flat = -1e-4 * origin.slope

    def secant(bracket: _Bracket) -> jax.Array:
        return divide(bracket.below.slope, bracket.below.slope - bracket.above.slope)

    def collapsed(bracket: _Bracket) -> jax.Array:
        spacing = 2 * jnp.finfo(resolution.dtype).eps * bracket.below.step
        return bracket.above.step - bracket.below.step <= resolution + spacing

    def searching(bracket: _Bracket) -> jax.Array:
        steep = (bracket.below.slope < -flat) & (bracket.above.slope > flat)
        return steep & ~collapsed(bracket) & (bracket.evaluations < max_evaluations)

    def narrow(bracket: _Bracket) -> _Bracket:
        new = probe(bracket.trial)
        below = optax.tree.where(new.slope < 0, new, bracket.below)
        above = optax.tree.where(new.slope < 0, bracket.above, new)
        bracket = _Bracket(below, above, new.step, bracket.evaluations + 1)
        share = jnp.where(bracket.evaluations % 2 == 0, secant(bracket), 0.5)
        trial = below.step + share * (above.step - below.step)
        return bracket._replace(trial=jnp.where(above.step < jnp.inf, trial, 2 * new.step))

    far = origin._replace(step=origin.step + jnp.inf, slope=origin.slope + jnp.inf)
    bracket = _Bracket(origin, far, origin.step + 1, evaluations)
    bracket = jax.lax.while_loop(searching, narrow, bracket)
    below, above, share = bracket.below, bracket.above, secant(bracket)

    # Across a kink, the subgradient is the mixture of both sides that has no slope.
    mixed = jax.tree.map(lambda a, b: a + share * (b - a), below[:3], above[:3])
    mixed = _Probe._make((*mixed, below.clipped))
    at_kink = collapsed(bracket) & (above.slope < jnp.inf)
    nearest = optax.tree.where(above.slope <= flat, above, below)
    found = optax.tree.where(at_kink, mixed, nearest)
    return found, bracket.evaluations
