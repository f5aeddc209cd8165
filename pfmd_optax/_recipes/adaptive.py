"""The recipe for convex models."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.backend import traced_once, when
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    is_checkup,
    max_radius,
    product,
    root,
    square,
)
from pfmd_optax._core.recipe import Recipe, Round, found_at, undone
from pfmd_optax._recipes import damping
from pfmd_optax._recipes.damping import Damping
from pfmd_optax._recipes.legacy import AdaptiveState as AdaptiveState  # For pickles.
from pfmd_optax._recipes.scales import next_spread

_K = 3.0  # As in `static`.
_ALPHA = 0.08
_SHARING = 3.0  # How fast α grows with the evidence of all coordinates.
_SHARING_POWER = 2.5
_HEADROOM = 8.0  # V is at least this many times any g², as 4h² is in the paper.
_LARGE = 2.0  # α shrinks where √V is above this many times its geometric mean.


class ConvexState(NamedTuple):
    """The state of `adaptive`, for weighted gradients in units of the hint.

    Attributes:
        pull: θ = −Σ g/R for each coordinate.
        root: R = V^¼ for each coordinate.
        typical: The geometric mean of the R in use, as of the last checkup.
        evidence: Σθ²/ΣR², which sets the shared α.
        damping: The weight of new gradients.
        hint: The largest norm of a clipped gradient so far.
        rounds: The number of gradients seen.
        skips: The steps in a row that were skipped.
    """

    pull: Tree
    root: Tree
    typical: jax.Array
    evidence: jax.Array
    damping: Damping
    hint: jax.Array
    rounds: jax.Array
    skips: jax.Array


def shared_alpha(evidence: jax.Array) -> jax.Array:
    return _ALPHA * (1 + _SHARING * evidence) ** _SHARING_POWER


def growth(ratio: jax.Array) -> jax.Array:
    """Stands in for exp(f) − 1 at half the cost, where f = (θ/R)²/(4k²)."""
    f = _exponent(ratio)
    return f * (1 + f / 16) ** 8


def _exponent(ratio: jax.Array) -> jax.Array:
    return jnp.minimum((ratio / (2 * _K)) ** 2, 1e4)


def _offset(
    pull: jax.Array, r: jax.Array, typical: jax.Array, alpha: jax.Array
) -> jax.Array:
    inverse = divide(1.0, r)
    size = (
        alpha
        * jnp.minimum(_LARGE * (typical * inverse) ** 2, 1)
        * growth(abs(pull) * inverse)
    )
    return jnp.sign(pull) * jnp.minimum(size, max_radius(r.dtype))


def _offsets(state: ConvexState) -> Tree:
    alpha = shared_alpha(state.evidence)
    return jax.tree.map(
        traced_once(lambda x, r: _offset(x, r, state.typical, alpha)),
        state.pull,
        state.root,
    )


def _meant_and_real(
    state: ConvexState, pull: jax.Array, r: jax.Array, start: jax.Array, param: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One leaf's offset as θ has it, and as the parameter has it."""
    alpha = shared_alpha(state.evidence)
    meant = _offset(pull, r, state.typical, alpha)
    return meant, found_at(start, meant, param, stride=alpha / 64)


def _pull_for(
    pull: jax.Array, r: jax.Array, meant: jax.Array, real: jax.Array
) -> jax.Array:
    """About the θ that leads to the real offset, and at most to twice the one meant."""
    share = jnp.clip(
        divide(product(real, meant), square(meant)), jnp.finfo(r.dtype).tiny, 2
    )
    elasticity = 18 - 256 / (16 + _exponent(divide(abs(pull), r)))
    return jnp.where(real == meant, pull, share ** (1 / elasticity) * pull)


@dataclasses.dataclass(frozen=True)
class _Adaptive(Recipe):
    blocks: Blocks

    def init(self, start: Tree) -> ConvexState:
        return ConvexState(
            pull=optax.tree.zeros_like(start),
            root=Blocks("coordinate").full(start),
            typical=self.blocks.full(start),
            evidence=self.blocks.full(start),
            damping=damping.begin(self.blocks.full(start)),
            hint=self.blocks.full(start),
            rounds=jnp.zeros((), jnp.int32),
            skips=jnp.zeros((), jnp.int32),
        )

    def _with_pull(self, state: ConvexState, pull: Tree) -> ConvexState:
        evidence = divide(
            self.blocks.dot(pull, pull), self.blocks.dot(state.root, state.root)
        )
        return state._replace(pull=pull, evidence=evidence)

    def follow(
        self, state: ConvexState, start: Tree, params: Tree
    ) -> tuple[ConvexState, Tree]:
        """A move that was undone is no evidence. What θ cannot explain moves the start."""

        def edits(*leaves: jax.Array) -> list[jax.Array]:
            return [
                jnp.not_equal(*_meant_and_real(state, *leaves)).astype(state.hint.dtype)
            ]

        def reweigh(old: ConvexState) -> ConvexState:
            @traced_once
            def leaf(*leaves: jax.Array) -> jax.Array:
                return _pull_for(leaves[0], leaves[1], *_meant_and_real(old, *leaves))

            return self._with_pull(
                old, jax.tree.map(leaf, old.pull, old.root, start, params)
            )

        edited = self.blocks.sums(edits, state.pull, state.root, start, params)[0] > 0

        def shift(both: tuple[ConvexState, Tree]) -> tuple[ConvexState, Tree]:
            @traced_once
            def leaf(meant: jax.Array, *leaves: jax.Array) -> jax.Array:
                return leaves[2] + (_meant_and_real(state, *leaves)[1] - meant)

            new, start = both
            return new, jax.tree.map(leaf, _offsets(new), new.pull, new.root, start, params)

        return when(edited, shift, (when(edited, reweigh, state), start))

    def advance(self, state: ConvexState, round_: Round) -> ConvexState:
        return when(
            round_.taken, lambda old: self._step(old, round_.gradient, round_.hint), state
        )

    def _step(self, state: ConvexState, gradient: Vector, hint: jax.Array) -> ConvexState:
        blocks, rounds = self.blocks, jnp.asarray(optax.safe_increment(state.rounds))
        value = blocks.value(
            blocks.scale(blocks.in_units(gradient, hint), state.damping.weight)
        )
        ratio = root(divide(state.hint, hint))
        roots = jax.tree.map(
            lambda r, g: jnp.sqrt(next_spread((ratio * r) ** 2, g, 1, 1, _HEADROOM)),
            state.root,
            value,
        )
        pull = jax.tree.map(lambda x, g, r: ratio * x - g / r, state.pull, value, roots)

        due = is_checkup(rounds) | (state.typical == 0)
        typical = when(due, lambda _: self._typical(roots), ratio * state.typical)
        new = self._with_pull(state._replace(root=roots, typical=typical), pull)
        damped = damping.observe(state.damping, new.evidence - state.evidence, rounds)
        return new._replace(damping=damped, hint=hint, rounds=rounds)

    def _typical(self, roots: Tree) -> jax.Array:
        def terms(r: jax.Array) -> tuple[jax.Array, jax.Array]:
            seen = r > 2 * float(jnp.finfo(r.dtype).tiny) ** 0.25
            return seen.astype(r.dtype), jnp.log(jnp.where(seen, r, 1))

        count, logs = self.blocks.sums(terms, roots)
        return jnp.sign(count) * jnp.exp(divide(logs, count))

    def retreat(
        self, state: ConvexState, attempt: jax.Array, context: Context
    ) -> ConvexState:
        """Toward the start, in all by the longest step that θ can have taken."""
        weight = state.damping.weight * jnp.where(attempt == 1, 1, 2)

        def back(pull: jax.Array, r: jax.Array) -> jax.Array:
            longest = jnp.minimum(divide(weight, r), r / _HEADROOM**0.5)
            return jnp.sign(pull) * jnp.maximum(abs(pull) - undone(attempt) * longest, 0)

        state = self._with_pull(state, jax.tree.map(back, state.pull, state.root))
        return state._replace(damping=damping.shortened(state.damping, weight / 2))

    def iterate(self, state: ConvexState) -> Vector:
        return self.blocks.measure(_offsets(state))


def adaptive(*, axis_name: AxisName = None) -> optax.GradientTransformationExtraArgs:
    """The recipe for convex models, over one pass or many. It has nothing to set.

    Each coordinate plays the mirror map of `static`, w = ±α (exp(θ²/(36V)) − 1), with
    these changes:

    - V is the coordinate's own sum of squares, so no bound is needed.
    - θ weighs a past gradient by (V now / V then)^¼, between dual averaging and AdaGrad.
    - α is shared, and grows with the mean of θ²/V over the coordinates.
    - α is smaller where gradients are far above the others', as for unscaled features.
    - Gradients count for less while the steps clearly zigzag.
    - A polynomial stands in for the exponential.
    - A gradient is clipped to twice the largest so far.

    It keeps the scale-freeness of `scale_free`. The changes are heuristics: it has no
    regret bound. `proven` is the nearest learner that has one.

    Args:
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.adaptive()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(50, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_Adaptive(Blocks("global", axis_name)))
