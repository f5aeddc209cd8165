"""The state of `adaptive`, its mirror map and its step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.backend import traced_once, when
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    geometric_mean,
    is_measured,
    log_terms,
    max_radius,
    root,
    square,
)
from pfmd_optax._heuristics.adaptive import amplifier, damping
from pfmd_optax._heuristics.adaptive.amplifier import Amplifier
from pfmd_optax._heuristics.adaptive.damping import Damping
from pfmd_optax._heuristics.heuristic import Heuristic, undone
from pfmd_optax._heuristics.scales import next_spread

_K = 3.0  # As in `static`.
_ALPHA = 0.08
SHARING = 3.0  # How fast α grows with the evidence of all coordinates.
SHARING_POWER = 2.5
_HEADROOM = 8.0  # V is at least this many times any g², as 4h² is in the paper.
_RARE_HEADROOM = 64.0  # The most that this can be for a gradient that follows a zero.
_WARY_ROUNDS = 200  # For about this long, tails that look light are not trusted.
_LARGE = 2.0  # α shrinks where √V is above this many times its geometric mean.
LOSS_WINDOW = 50


class AdaptiveState(NamedTuple):
    """The state of `adaptive`, for weighted gradients in units of the largest norm.

    Attributes:
        pull: θ = −Σ g/R for each coordinate.
        root: R = V^¼ for each coordinate, negated if the last gradient left it out.
        typical: The geometric mean of the R in use, refreshed every few steps.
        evidence: Σθ²/ΣR², which sets the shared α.
        damping: The weight of new gradients.
        hint: The largest norm of a clipped gradient so far.
        rounds: The number of gradients seen.
        skips: The steps in a row that were skipped.
        amplifier: The multiplier of the updates.
        lost: The running mean of the fall in `evidence` from steps that were not applied.
        squares: Σ‖g‖², with no weights.
    """

    pull: Tree
    root: Tree
    typical: jax.Array
    evidence: jax.Array
    damping: Damping
    hint: jax.Array
    rounds: jax.Array
    skips: jax.Array
    amplifier: Amplifier
    lost: jax.Array
    squares: jax.Array


def shared_alpha(evidence: jax.Array) -> jax.Array:
    return _ALPHA * (1 + SHARING * evidence) ** SHARING_POWER


def growth(ratio: jax.Array) -> jax.Array:
    """Stands in for exp(f) − 1 at half the cost, where f = (θ/R)²/(4k²)."""
    f = exponent(ratio)
    return f * (1 + f / 16) ** 8


def exponent(ratio: jax.Array) -> jax.Array:
    return jnp.minimum((ratio / (2 * _K)) ** 2, 1e4)


def _offset(
    dual: jax.Array, r: jax.Array, typical: jax.Array, alpha: jax.Array
) -> jax.Array:
    inverse = divide(1.0, r)
    size = (
        alpha
        * jnp.minimum(_LARGE * (typical * inverse) ** 2, 1)
        * growth(abs(dual) * inverse)
    )
    return jnp.sign(dual) * jnp.minimum(size, max_radius(r.dtype))


def offsets(state: AdaptiveState) -> Tree:
    alpha = shared_alpha(state.evidence)
    return jax.tree.map(
        traced_once(lambda x, r: _offset(x, r, state.typical, alpha)),
        state.pull,
        state.root,
    )


def _typical_dual(state: AdaptiveState) -> jax.Array:
    return root(state.evidence) * state.typical


def expected_loss(state: AdaptiveState) -> jax.Array:
    """How much of the next rise in `evidence` a constraint is expected to undo."""
    return jnp.maximum(state.lost, 0)


def _rare_headroom(squares: jax.Array, rounds: jax.Array) -> jax.Array:
    """The least V/g² of a rare feature: about half the largest ‖g‖² over the mean one.

    Few of its values have been seen. If the data has heavy tails the next may be far
    larger, and a weight that chance has made would then cost dearly.
    """
    tails = divide(rounds.astype(squares.dtype) + _WARY_ROUNDS, 2 * squares)
    return jnp.clip(tails, _HEADROOM, _RARE_HEADROOM)


def _log_terms(r: jax.Array) -> list[jax.Array]:
    """For the geometric mean of the R in use. The others are at their floor."""
    return log_terms(abs(r), 2 * float(jnp.finfo(r.dtype).tiny) ** 0.25)


@dataclasses.dataclass(frozen=True)
class Adaptive(Heuristic):
    blocks: Blocks

    def init(self, start: Tree) -> AdaptiveState:
        return AdaptiveState(
            pull=optax.tree.zeros_like(start),
            root=Blocks("coordinate").full(start),
            typical=self.blocks.full(start),
            evidence=self.blocks.full(start),
            damping=damping.begin(self.blocks.full(start)),
            hint=self.blocks.full(start),
            rounds=jnp.zeros((), jnp.int32),
            skips=jnp.zeros((), jnp.int32),
            amplifier=amplifier.begin(self.blocks.full(start)),
            lost=self.blocks.full(start),
            squares=self.blocks.full(start),
        )

    def advance(
        self, state: AdaptiveState, gradient: Vector, hint: jax.Array, context: Context
    ) -> AdaptiveState:
        blocks, rounds = self.blocks, jnp.asarray(optax.safe_increment(state.rounds))
        unit = blocks.in_units(gradient, hint)
        weight, size = state.damping.weight, _typical_dual(state)
        ratio, norm = root(divide(state.hint, hint)), blocks.norm(unit)
        squares = ratio**4 * state.squares + norm**2
        rare = _rare_headroom(squares, rounds)

        def next_root(r: jax.Array, g: jax.Array) -> jax.Array:
            g *= damping.largest_weight(weight)
            headroom = jnp.where(r < 0, rare, _HEADROOM)
            sign = jnp.where((norm > 0) & (g == 0), -1, 1)
            return sign * jnp.sqrt(next_spread((ratio * r) ** 2, g, 1, 1, headroom))

        def next_dual(dual: jax.Array, r: jax.Array, g: jax.Array) -> jax.Array:
            return ratio * dual - g * damping.own_weight(weight, abs(dual), size) / r

        value = blocks.value(unit)
        roots = jax.tree.map(traced_once(next_root), state.root, value)
        dual = jax.tree.map(traced_once(next_dual), state.pull, roots, value)

        due = is_measured(rounds) | (state.typical == 0)
        sums = blocks.local_sums(
            lambda x, r: (square(x), r * r), dual, roots, derived=False
        )
        parts = when(
            due,
            lambda _: blocks.local_sums(_log_terms, roots),
            optax.tree.zeros_like(sums),
        )
        totals, logs = blocks.over_devices(sums, parts)
        lost = expected_loss(state)
        evidence = jnp.maximum(divide(*totals) - lost, 0)
        damped = damping.observe(state.damping, evidence - state.evidence, lost, rounds)
        keep = (1 - 1 / LOSS_WINDOW) * divide(damped.weight, weight)
        return state._replace(
            pull=dual,
            root=roots,
            typical=jnp.where(due, geometric_mean(*logs), ratio * state.typical),
            evidence=evidence,
            damping=damped,
            rounds=rounds,
            lost=keep * state.lost,
            squares=squares,
        )

    def retreat(
        self, state: AdaptiveState, attempt: jax.Array, context: Context
    ) -> AdaptiveState:
        """Shrinks θ. All attempts together undo the longest step that it can have taken."""
        weight = state.damping.weight * jnp.where(attempt == 1, 1, 2)

        def back(dual: jax.Array, r: jax.Array) -> jax.Array:
            own = damping.own_weight(weight, abs(dual), _typical_dual(state))
            longest = jnp.minimum(divide(own, abs(r)), abs(r) / _HEADROOM**0.5)
            return jnp.sign(dual) * jnp.maximum(abs(dual) - undone(attempt) * longest, 0)

        # Until the next step measures it, the evidence is that of a typical coordinate.
        typical = back(_typical_dual(state), state.typical)
        return state._replace(
            pull=jax.tree.map(traced_once(back), state.pull, state.root),
            evidence=divide(typical, state.typical) ** 2,
            damping=damping.shortened(state.damping, weight / 2),
        )

    def iterate(self, state: AdaptiveState) -> Vector:
        return unmeasured(offsets(state))
