"""The mirror descent step that all the paper's learners share.

For a radial ψ and a radial penalty, centered mirror descent acts on θ = ∇ψ(w):
subtract the gradient, shorten by the penalty, and map back with
w = θ/‖θ‖ · (Ψ′)⁻¹(‖θ‖).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import angles, backend, penalties, regularizers
from pfmd_optax._core.angles import Angle
from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Sum, Tree
from pfmd_optax._core.penalties import Penalty, RadialPenalty
from pfmd_optax._core.regularizers import Regularizer, Seen


class MirrorState(NamedTuple):
    """The state of centered mirror descent.

    Attributes:
        dual: θ, in units of the regularizer's bound.
        sums: The regularizer's running sums, by name.
        rounds: The number of gradients seen.
    """

    dual: Vector
    sums: dict[str, Sum]
    rounds: jax.Array


@dataclasses.dataclass(frozen=True)
class Mirror(Learner):
    """Centered mirror descent on linear losses."""

    regularizer: Regularizer
    penalty: Penalty | RadialPenalty | None
    blocks: Blocks

    def init(self, start: Tree) -> MirrorState:
        return MirrorState(
            self.blocks.measure(optax.tree.zeros_like(start)),
            {name: self.blocks.empty_sum(start) for name in self.regularizer.sums},
            jnp.zeros((), jnp.int32),
        )

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        gradient, report = self.admit(gradient)
        state, turn = self.advance(state, gradient, context.angle)
        return state, report._replace(turn=turn)

    def dual(self, state: MirrorState) -> Vector | None:
        # A penalty stops θ at zero, where a length from the angle is too coarse.
        is_plain = self.penalty is None and self.blocks.kind == "global"
        return state.dual if is_plain else None

    def advance(
        self, state: MirrorState, gradient: Vector, angle: Angle | None = None
    ) -> tuple[MirrorState, ArrayLike]:
        """The step for a gradient in units of the bound, and the report's `turn`."""
        norm = self.blocks.norm(gradient)
        state = self.observe(state, norm)
        if angle is None:
            return self.shrink(self.descend(state, self.blocks.value(gradient)), norm), 0.0
        dual, turn = angles.subtract(self.blocks, state.dual, gradient, angle)
        return state._replace(dual=dual), turn

    def iterate(self, state: MirrorState) -> Vector:
        def radius(slope: jax.Array, seen: Seen) -> jax.Array:
            return regularizers.radius(self.regularizer, slope, seen)

        radii = self._evaluate(radius, self.blocks.norm(state.dual), state)
        return self.blocks.resize(state.dual, radii)

    def admit(self, gradient: Vector) -> tuple[Vector, Report]:
        """The gradient clipped to the regularizer's bound, in units of that bound."""
        if self.regularizer.lipschitz is None:
            return gradient, Report()
        bound = self.blocks.full(gradient.tree, self._unit(gradient.tree))
        clipped = self.blocks.exceeds(gradient, self.regularizer.lipschitz)
        return self.blocks.in_units(gradient, bound), Report(clipped)

    def observe(self, state: MirrorState, norm: Scalars) -> MirrorState:
        """Moves from ψ_t to ψ_{t+1}, given the norm of the round's gradient."""
        state = state._replace(rounds=jnp.asarray(optax.safe_increment(state.rounds)))
        for name, term in self.regularizer.sums.items():
            total = state.sums[name].plus(self._evaluate(term, norm, state))
            state = state._replace(sums={**state.sums, name: total})
        return state

    def descend(self, state: MirrorState, gradient: Tree) -> MirrorState:
        dual = optax.tree.sub(self.blocks.value(state.dual), gradient)
        unbounded = self.regularizer.lipschitz is None
        return state._replace(dual=self.blocks.measure(dual, any_scale=unbounded))

    def shrink(self, state: MirrorState, gradient_norm: Scalars) -> MirrorState:
        """Shortens θ by the penalty."""
        penalty = self.penalty
        if penalty is None:
            return state
        unit = self._unit(state.dual.tree)

        def shorter(slope: jax.Array, seen: Seen, norm: jax.Array) -> jax.Array:
            def derivative(radius: jax.Array) -> jax.Array:
                found = jnp.asarray(
                    penalty.derivative(radius, norm * unit, seen), slope.dtype
                )
                return penalties.usable(found) / unit

            if isinstance(penalty, Penalty):  # Its derivative is the same at every radius.
                return jnp.maximum(slope - derivative(slope), 0)
            return penalties.shortened(self.regularizer, derivative, slope, seen)

        slopes = self._evaluate(shorter, self.blocks.norm(state.dual), state, gradient_norm)
        return state._replace(dual=self.blocks.resize(state.dual, slopes))

    def _unit(self, like: Tree) -> jax.Array:
        """The bound, or 1. If XLA saw a constant, it would square it out of range."""
        bound = self.regularizer.lipschitz
        unit = self.blocks.whole.full(like, 1.0 if bound is None else bound)
        return jax.lax.optimization_barrier(unit) if self.blocks.entrywise else unit

    def _evaluate(
        self, function: Callable[..., Any], x: Scalars, state: MirrorState, *more: Scalars
    ) -> Scalars:
        """`function(x, seen, *more)` for each block."""

        @backend.traced_once
        def on_leaf(x: jax.Array, *rest: jax.Array) -> jax.Array:
            seen = dict(zip(state.sums, rest[len(more) :], strict=True))
            seen = {"rounds": state.rounds.astype(x.dtype), **seen}
            value = function(x, seen, *rest[: len(more)])
            return jnp.asarray(value, x.dtype) + jnp.zeros_like(x)

        sums = (total.value for total in state.sums.values())
        return jax.tree.map(on_leaf, x, *more, *sums)
