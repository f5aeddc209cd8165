"""The general framework, Algorithm 1."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, implicit, parts
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Norm, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context, Indirect, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import Tree
from pfmd_optax._core.penalties import Penalty, RadialPenalty
from pfmd_optax._core.regularizers import Regularizer, Seen


@dataclasses.dataclass(frozen=True)
class _Centered(Mirror):
    max_evaluations: Number

    @property
    def reads(self) -> set[str]:
        return {"value_fn"}

    def init(self, start: Tree) -> MirrorState:
        parts.require_sound(self.regularizer, self.penalty)
        return super().init(start)

    def dual(self, state: MirrorState) -> None:
        """A user's mirror map may not be flat at 0, where the angle gives a coarse ‖θ‖."""

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        value_fn = context.extra.get("value_fn")
        if isinstance(value_fn, Indirect):
            raise ValueError(
                "`centered_mirror_descent` cannot take an implicit step inside `add`, "
                "`constrain`, `lazy` or `leash`, where the parameters are not its iterate. "
                "For an explicit step, leave out `value_fn`, or hide it from this learner: "
                "`optax.GradientTransformation(learner.init, learner.update)`."
            )
        gradient, report = self.admit(gradient)
        norm = self.blocks.norm(gradient)
        observed = self.observe(state, norm)

        def after(subgradient: Tree) -> MirrorState:
            return self.shrink(self.descend(observed, subgradient), norm)

        subgradient = self.blocks.value(gradient)
        if value_fn is not None:
            subgradient, solved = implicit.solve(
                self.blocks,
                context,
                lambda m: self.iterate(after(m)),
                self.admit,
                self.blocks.value(state.dual),
                self.max_evaluations,
            )
            report = report.merge(solved)
        new = after(subgradient)
        return new, report.merge(Report(self._is_penalty_unusable(new, norm)))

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


def centered_mirror_descent(
    regularizer: Regularizer,
    penalty: Penalty | RadialPenalty | None = None,
    *,
    norm: Norm = "global",
    max_evaluations: Number = 1000,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Centered mirror descent with a regularizer of your own (Algorithm 1).

    This is the engine of `static`, `dynamic`, `hinted` and `optimistic`. It plays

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
