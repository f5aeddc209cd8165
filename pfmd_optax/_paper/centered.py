"""Algorithm 1: centered mirror descent, for any radial regularizer and penalty.

Lemma 1 (`lemma:centered-md`) bounds its regret. With a `lipschitz`, gradients, θ and Ψ′
are in units of it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import checks, implicit, losses
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Norm, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import Context, Indirect, Learner, Report
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Tree, bisect, max_radius
from pfmd_optax._paper import soundness
from pfmd_optax._paper.parts import Penalty, RadialPenalty, Regularizer, Seen

_INDIRECT = (
    "`centered_mirror_descent` cannot take an implicit step inside `add`, `constrain`, "
    "`lazy` or `leash`, where the parameters are not its iterate. For an explicit step, "
    "leave out `value_fn`, or hide it from this learner: "
    "`optax.GradientTransformation(learner.init, learner.update)`."
)


def _shortened(
    regularizer: Regularizer,
    derivative: Callable[[jax.Array], jax.Array],
    slope: jax.Array,
    seen: Seen,
) -> jax.Array:
    """The next ‖θ‖, which is Ψ′(r) for the radius r at which Ψ′(r) + φ′(r) = slope.

    It also equals slope − φ′(r). Either derivative may jump at r, and then only the other
    gives the value. So Ψ′(r) is clipped to what φ′ leaves on the two sides of r.
    """
    info = jnp.finfo(slope.dtype)
    radius = bisect(lambda x: regularizer.derivative(x, seen) + derivative(x), slope)
    below, at, above = (
        jnp.maximum(radius * (1 + 4 * side * info.eps), info.tiny) for side in (-1, 0, 1)
    )
    least, most = slope - derivative(above), slope - derivative(below)
    return jnp.maximum(jnp.clip(regularizer.derivative(at, seen), least, most), 0)


@dataclasses.dataclass(frozen=True)
class _Centered(Learner):
    regularizer: Regularizer
    penalty: Penalty | RadialPenalty | None
    blocks: Blocks
    max_evaluations: Number

    @property
    def reads(self) -> set[str]:
        return {"value_fn"}

    def init(self, start: Tree) -> MirrorState:
        soundness.require(self.regularizer, self.penalty)
        return MirrorState.first(self.blocks, start, self.regularizer.sums)

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        """Moves from ψ_t to ψ_{t+1}, subtracts a subgradient from θ, and applies φ."""
        blocks, value_fn = self.blocks, context.extra.get("value_fn")
        if isinstance(value_fn, Indirect):
            raise ValueError(_INDIRECT)
        given, (gradient, clipped) = blocks.value(gradient), self._admit(gradient)
        norm = blocks.norm(gradient)
        observed = self._observed(state, norm)

        def after(subgradient: Tree) -> MirrorState:
            is_unbounded = self.regularizer.lipschitz is None
            theta = blocks.minus(state.dual, subgradient, any_scale=is_unbounded)
            return self._penalized(observed._replace(dual=theta), norm)

        subgradient, report = blocks.value(gradient), Report()
        if value_fn is not None:
            subgradient, report = implicit.solve(
                blocks,
                context.start,
                losses.aligned(blocks, context, given, self.offset(state)),
                lambda m: self.iterate(after(m)),
                self._admit,
                blocks.value(state.dual),
                self.max_evaluations,
            )
        new = after(subgradient)
        is_unusable = self._is_penalty_unusable(new, norm)
        return new, report.merge(Report(jnp.logical_or(clipped, is_unusable)))

    def iterate(self, state: MirrorState) -> Vector:
        """w = θ/‖θ‖ · (Ψ′)⁻¹(‖θ‖)."""
        derivative, inverse, *_ = self.regularizer

        def radius(theta: jax.Array, seen: Seen) -> jax.Array:
            if inverse is None:
                return bisect(lambda x: derivative(x, seen), theta)
            return jnp.minimum(inverse(theta, seen), max_radius(theta.dtype))

        radii = self._evaluate(radius, self.blocks.norm(state.dual), state)
        return self.blocks.resize(state.dual, radii)

    def _admit(self, gradient: Vector) -> tuple[Vector, ArrayLike]:
        if self.regularizer.lipschitz is None:
            return gradient, False
        return self.blocks.admit(gradient, self.regularizer.lipschitz)

    def _observed(self, state: MirrorState, norm: Scalars) -> MirrorState:
        """Adds the round to the sums, each of which sees those before it."""
        state = state.next(state.dual)
        for name, term in self.regularizer.sums.items():
            total = state.sums[name].plus(self._evaluate(term, norm, state))
            state = state._replace(sums=state.sums | {name: total})
        return state

    def _penalized(self, state: MirrorState, gradient_norm: Scalars) -> MirrorState:
        """Shortens θ by φ′, which counts as 0 where it is negative or NaN."""
        penalty = self.penalty
        if penalty is None:
            return state
        unit = self._unit(state.dual.tree)

        def shorter(theta: jax.Array, seen: Seen, norm: jax.Array) -> jax.Array:
            def derivative(radius: jax.Array) -> jax.Array:
                found = jnp.asarray(
                    penalty.derivative(radius, norm * unit, seen), theta.dtype
                )
                return jnp.where(found >= 0, found, 0) / unit

            if isinstance(penalty, Penalty):  # Its derivative is the same at every radius.
                return jnp.maximum(theta - derivative(theta), 0)
            return _shortened(self.regularizer, derivative, theta, seen)

        norms = self._evaluate(shorter, self.blocks.norm(state.dual), state, gradient_norm)
        return state._replace(dual=self.blocks.resize(state.dual, norms))

    def _is_penalty_unusable(self, state: MirrorState, norm: Scalars) -> jax.Array | bool:
        """Whether its derivative is negative or NaN at the iterate of some block."""
        penalty = self.penalty
        if penalty is None:
            return False
        unit = self._unit(state.dual.tree)

        def is_unusable(radius: jax.Array, seen: Seen, norm: jax.Array) -> jax.Array:
            radius = jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)
            return jnp.logical_not(penalty.derivative(radius, norm * unit, seen) >= 0)

        radii = self.blocks.norm(self.iterate(state))
        return self.blocks.any(self._evaluate(is_unusable, radii, state, norm))

    def _unit(self, like: Tree) -> jax.Array:
        bound = self.regularizer.lipschitz
        return self.blocks.unit(like, 1.0 if bound is None else bound)

    def _evaluate(
        self, function: Callable[..., Any], x: Scalars, state: MirrorState, *more: Scalars
    ) -> Scalars:
        """`function(x, seen, *more)` for each block."""

        def on_block(x: jax.Array, *rest: jax.Array) -> jax.Array:
            seen = dict(zip(state.sums, rest[len(more) :], strict=True))
            seen = {"rounds": state.rounds.astype(x.dtype), **seen}
            return function(x, seen, *rest[: len(more)]) + jnp.zeros_like(x)

        sums = (total.value for total in state.sums.values())
        return self.blocks.map(on_block, x, *more, *sums)


def centered_mirror_descent(
    regularizer: Regularizer,
    penalty: Penalty | RadialPenalty | None = None,
    *,
    norm: Norm = "global",
    max_evaluations: Number = 1000,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Centered mirror descent with a regularizer of your own (Algorithm 1).

    `static`, `dynamic`, `hinted` and `optimistic` are instances of it. It plays

        w_{t+1} = argmin ℓ_t(w) + D_{ψ_t}(w | w_t) + (ψ_{t+1} − ψ_t)(w) + φ_t(w).

    The loss is ⟨g_t, w⟩, unless `update` is given `value_fn=`, the round's convex loss
    of the parameters. The step is then implicit, and `value_fn` receives the other
    keywords of `update` that it names. Either way ψ and φ follow the gradients.

    The paper's mirror descent lemma holds for any convex ψ_t. Whether it gives low
    regret depends on your choice.

    Args:
        regularizer: A `Regularizer`, `static_regularizer` or `dynamic_regularizer`.
        penalty: None, a `norm_penalty` or a `radial_penalty`.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        max_evaluations: The most times that one step may differentiate `value_fn`.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.centered_mirror_descent(pfmd.static_regularizer(4.0))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    if not isinstance(regularizer, Regularizer):
        raise checks.refuse("regularizer", regularizer, "a pfmd_optax.Regularizer")
    if not isinstance(penalty, Penalty | RadialPenalty | None):
        allowed = "None or a pfmd_optax.norm_penalty or radial_penalty"
        raise checks.refuse("penalty", penalty, allowed)
    checks.function("derivative", regularizer.derivative)
    if regularizer.inverse is not None:
        checks.function("inverse", regularizer.inverse)
    if regularizer.lipschitz is not None:
        lipschitz = checks.positive("lipschitz", regularizer.lipschitz)
        regularizer = regularizer._replace(lipschitz=lipschitz)
    budget = checks.positive("max_evaluations", max_evaluations)
    return adapt(_Centered(regularizer, penalty, Blocks(norm, axis_name), budget))
