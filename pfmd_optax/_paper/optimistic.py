"""Implicit-optimistic centered mirror descent, Algorithm 3."""

import dataclasses
from typing import NamedTuple

import optax

from pfmd_optax._core import checks, implicit, regularizers, trees
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context, Learner, Report, Summed
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import Tree


class OptimisticState(NamedTuple):
    """The state of `optimistic`, in units of G.

    Attributes:
        mirror: The learner of x_t, whose "squares" are those of the guesses' errors.
        guess: m, the subgradient of the guessed loss that is being played.
    """

    mirror: MirrorState
    guess: Tree


def optimistic_regularizer(
    lipschitz: Number, epsilon: Number, rho: Number | None, k: Number
) -> regularizers.Regularizer:
    """The regularizer of `static`, with 2G in the mirror map, and still G in α."""
    return regularizers.self_stabilizing(
        lambda seen: regularizers.static_alpha(16 + seen["squares"], epsilon, rho),
        k,
        lipschitz,
        reach=2.0,
    )


@dataclasses.dataclass(frozen=True)
class _Optimistic(Learner):
    mirror: Mirror
    max_evaluations: Number
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"guess", "value_fn"}

    def init(self, start: Tree) -> OptimisticState:
        return OptimisticState(self.mirror.init(start), optax.tree.zeros_like(start))

    def step(
        self, state: OptimisticState, gradient: Vector, context: Context
    ) -> tuple[OptimisticState, Report]:
        gradient, report = self.mirror.admit(gradient)
        value = self.blocks.value(gradient)
        error = self.blocks.measure(optax.tree.sub(value, state.guess))
        mirror = self.mirror.descend(self.mirror.observe(state.mirror, error.length), value)
        guess, guessed = self._guess(mirror, value, context)
        return OptimisticState(mirror, guess), report.merge(guessed)

    def iterate(self, state: OptimisticState) -> Vector:
        return self.mirror.iterate(self.mirror.descend(state.mirror, state.guess))

    def _guess(
        self, mirror: MirrorState, gradient: Tree, context: Context
    ) -> tuple[Tree, Report]:
        blocks, guess = self.blocks, context.extra.get("guess")
        value_fn = context.extra.get("value_fn")
        # The loss at one term of a sum is a bad guess, and the last gradient serves better.
        if value_fn is not None and not isinstance(value_fn, Summed):
            if guess is not None:
                raise ValueError("`optimistic` takes `guess` or `value_fn`, not both.")
            guess, report = implicit.solve(
                blocks,
                context,
                lambda m: self.iterate(OptimisticState(mirror, m)),
                self.mirror.admit,
                blocks.value(mirror.dual),
                self.max_evaluations,
            )
            # The bound needs only ‖m‖ ≤ G, however early the solver stopped.
            inside = blocks.clip(blocks.measure(guess), blocks.full(guess, 1.0))
            return blocks.value(inside), report
        if guess is None:
            return gradient, Report()
        guess = trees.align(
            "guess", guess, gradient, allow_more=True
        )  # `masked` keeps all.
        guess = optax.tree.cast_like(guess, context.start)
        admitted, report = self.mirror.admit(blocks.measure(guess, any_scale=True))
        return blocks.value(admitted), report


def optimistic(
    lipschitz: Number,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    max_evaluations: Number = 1000,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The learner for losses that change slowly or can be guessed (Algorithm 3).

    It plays w = ∇ψ*(−Σg − m), where m is a guess of the next gradient:

    - by default, the last gradient;
    - with `update(..., guess=m)`, yours;
    - with `update(..., value_fn=loss, **arguments)`, the gradient at w itself of a
      convex loss of the parameters. Pass the loss that you have just differentiated
      to guess that the next one is the same. `diagnostics` gives the residual of this
      implicit step. For a loss of one linear prediction it is exact, kinks included.

    On convex losses with ‖g‖ ≤ G and for k ≥ 3, it has the bound of `static` with
    V = 16G² + Σ‖g − m‖² and 2G in place of G beside F: `regret.optimistic_bound`.
    With the implicit step on a fixed smooth loss, the regret stops growing.

    Args:
        lipschitz: G, the bound on gradients and guesses. Larger ones are clipped.
        epsilon: ε, as in `static`.
        rho: None, or ρ in [0, ½), as in `static`.
        k: The regularizer's constant, as in `static`.
        max_evaluations: The most times that one step may differentiate `value_fn`.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.optimistic(lipschitz=4.0)
        >>> extra = lambda y: {"value_fn": optax.l2_loss, "targets": y}
        >>> targets = jnp.full(2000, 3.0)
        >>> run = pfmd.regret.play(optimizer, 1.0, targets, optax.l2_loss, extra=extra)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    regularizer = optimistic_regularizer(
        checks.positive("lipschitz", lipschitz),
        checks.positive("epsilon", epsilon),
        checks.rho(rho),
        checks.positive("k", k),
    )
    blocks = Blocks("global", axis_name)
    budget = checks.positive("max_evaluations", max_evaluations)
    return adapt(_Optimistic(Mirror(regularizer, None, blocks), budget, blocks))
