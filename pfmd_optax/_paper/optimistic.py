"""Algorithm 3: implicit-optimistic centered mirror descent.

Its bound is Theorem 5 (`thm:optimistic-implicit`). Gradients, guesses and θ are in units
of G, so v stands for V̂/G².
"""

import dataclasses
from typing import NamedTuple

import jax
import optax

from pfmd_optax._core import checks, implicit, losses, trees
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import Context, Learner, Report, Summed
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Tree
from pfmd_optax._paper import static


class OptimisticState(NamedTuple):
    """The state of `optimistic`, in units of G.

    Attributes:
        mirror: The learner of x_t, whose "squares" are those of the guesses' errors.
        guess: m, the subgradient of the guessed loss that is being played.
    """

    mirror: MirrorState
    guess: Tree


def radius(
    theta: jax.Array, squares: jax.Array, epsilon: Number, rho: Number | None, k: Number
) -> jax.Array:
    """‖w‖ under the regularizer of Algorithm 4, with 2G in the mirror map, and G in α."""
    v = 16 + squares
    return static.radius(theta / 2, v / 4, static.alpha(v, epsilon, rho), k)


@dataclasses.dataclass(frozen=True)
class _Optimistic(Learner):
    lipschitz: Number
    epsilon: Number
    rho: Number | None
    k: Number
    max_evaluations: Number
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"guess", "value_fn"}

    def init(self, start: Tree) -> OptimisticState:
        mirror = MirrorState.first(self.blocks, start, ["squares"])
        return OptimisticState(mirror, optax.tree.zeros_like(start))

    def step(
        self, state: OptimisticState, gradient: Vector, context: Context
    ) -> tuple[OptimisticState, Report]:
        """θ ← θ − g, V̂ ← V̂ + ‖g − m‖², and the next guess m."""
        blocks, (gradient, clipped) = self.blocks, self._admit(gradient)
        g, error = blocks.value(gradient), blocks.minus(gradient, state.guess)
        mirror = state.mirror.next(
            blocks.minus(state.mirror.dual, g), squares=blocks.squared_norm(error)
        )
        guess, report = self._guess(mirror, g, self.offset(state), context)
        return OptimisticState(mirror, guess), report.merge(Report(clipped))

    def iterate(self, state: OptimisticState) -> Vector:
        """w = ∇ψ*(θ − m)."""
        return self.blocks.radial(
            self.blocks.minus(state.mirror.dual, state.guess),
            lambda theta, squares: radius(theta, squares, self.epsilon, self.rho, self.k),
            state.mirror.squares,
        )

    def _admit(self, gradient: Vector) -> tuple[Vector, jax.Array]:
        return self.blocks.admit(gradient, self.lipschitz)

    def _guess(
        self, mirror: MirrorState, gradient: Tree, played: Tree, context: Context
    ) -> tuple[Tree, Report]:
        blocks, guess = self.blocks, context.extra.get("guess")
        value_fn = context.extra.get("value_fn")
        # The loss at one term of a sum is a bad guess, and the last gradient serves better.
        if value_fn is not None and not isinstance(value_fn, Summed):
            if guess is not None:
                raise ValueError("`optimistic` takes `guess` or `value_fn`, not both.")
            loss, gaps = losses.given(context), losses.gaps(context, played)
            guess, report = implicit.solve(
                blocks,
                context.start,
                lambda w: loss(optax.tree.add(w, gaps)),
                lambda m: self.iterate(OptimisticState(mirror, m)),
                self._admit,
                blocks.value(mirror.dual),
                self.max_evaluations,
            )
            # The bound needs only ‖m‖ ≤ G, however early the solver stopped.
            inside = blocks.clip(blocks.measure(guess), blocks.full(guess, 1.0))
            return blocks.value(inside), report
        if guess is None:
            return gradient, Report()
        # `optax.masked` passes on the whole tree of guesses.
        guess = trees.align("guess", guess, gradient, allow_more=True)
        guess = optax.tree.cast_like(guess, context.start)
        admitted, clipped = self._admit(blocks.measure(guess, any_scale=True))
        return blocks.value(admitted), Report(clipped)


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
    lipschitz, constants = (
        checks.positive("lipschitz", lipschitz),
        static.checked(epsilon, rho, k),
    )
    budget = checks.positive("max_evaluations", max_evaluations)
    return adapt(_Optimistic(lipschitz, *constants, budget, Blocks("global", axis_name)))
