"""Two earlier parameter-free learners, to compare the paper's with.

Gradients and θ = −Σg are in units of G.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import Tree, max_radius


def _exp(log_radius: jax.Array) -> jax.Array:
    return jnp.exp(jnp.minimum(log_radius, jnp.log(max_radius(log_radius.dtype))))


@dataclasses.dataclass(frozen=True)
class _KT(Mirror):
    """It keeps log(wealth/ε), which neither overflows nor rounds to ruin."""

    lipschitz: Number
    epsilon: Number
    blocks = Blocks()

    def init(self, start: Tree) -> MirrorState:
        return MirrorState.first(self.blocks, start, ["log_wealth"])

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        unit, clipped = self.blocks.admit(gradient, self.lipschitz)
        g = self.blocks.value(unit)
        gain = -self.blocks.dot(g, self.blocks.value(state.dual)) / (state.rounds + 1.0)
        least = jnp.finfo(gain.dtype).eps - 1  # Rounding must not lose all the wealth.
        log_wealth = jnp.log1p(jnp.maximum(gain, least))
        theta = self.blocks.minus(state.dual, g)
        return state.next(theta, log_wealth=log_wealth), Report(clipped)

    def iterate(self, state: MirrorState) -> Vector:
        wealth = _exp(jnp.log(self.epsilon) + state.sums["log_wealth"].value)
        return self.blocks.radial(state.dual, lambda x: wealth * x / (state.rounds + 1.0))


@dataclasses.dataclass(frozen=True)
class _FreeGrad(Mirror):
    lipschitz: Number
    epsilon: Number
    blocks = Blocks()

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        g, clipped = self.blocks.admit(gradient, self.lipschitz)
        theta = self.blocks.minus(state.dual, self.blocks.value(g))
        return state.next(theta, squares=self.blocks.squared_norm(g)), Report(clipped)

    def iterate(self, state: MirrorState) -> Vector:
        def norm(x: jax.Array) -> jax.Array:
            v = 1 + state.squares
            potential = _exp(jnp.log(self.epsilon / jnp.sqrt(v)) + x**2 / (2 * (v + x)))
            return x * (2 * v + x) / (2 * (v + x) ** 2) * potential

        return self.blocks.radial(state.dual, norm)


def kt(
    lipschitz: Number, *, epsilon: Number = 1.0
) -> optax.GradientTransformationExtraArgs:
    """The Krichevsky–Trofimov coin bettor.

    After t gradients, in units of G, it plays w = −Σg/(t + 1) times its wealth ε − Σ⟨g, w⟩.
    On convex losses with ‖g‖ ≤ G, its regret against every u is at most
    G (ε + ‖u‖ √(T log(1 + 24T²‖u‖²/ε²))). It gains nothing from small gradients.

    Args:
        lipschitz: G, the bound on the gradient. Larger ones are clipped.
        epsilon: ε, the first wealth.

    References:
        Orabona and Pál, *Coin Betting and Parameter-Free Online Learning*, NeurIPS 2016.

    Examples:
        >>> print(pfmd.regret.play(pfmd.regret.kt(1.0), 0.0, -jnp.ones(3)).losses.round(3))
        [-0.  -0.5 -1. ]
    """
    checked = checks.positive("lipschitz", lipschitz), checks.positive("epsilon", epsilon)
    return adapt(_KT(*checked))


def freegrad(
    lipschitz: Number, *, epsilon: Number = 1.0
) -> optax.GradientTransformationExtraArgs:
    """FreeGrad, with G for every hint, so that it never restarts.

    With θ = −Σg and V = 1 + Σ‖g‖² in units of G, it plays

        w = εθ (2V + ‖θ‖)/(2 (V + ‖θ‖)² √V) · exp(‖θ‖²/(2V + 2‖θ‖)).

    On convex losses with ‖g‖ ≤ G, its regret against every u is at most
    G (ε + ‖u‖ max(2√(V log₊(2‖u‖V/ε)), 4 log(4‖u‖√V/ε))).

    Args:
        lipschitz: G, the bound on the gradient. Larger ones are clipped.
        epsilon: ε, a factor on the iterates. FreeGrad's paper has 1.

    References:
        Mhammedi and Koolen, *Lipschitz and Comparator-Norm Adaptivity in Online Learning*,
        COLT 2020.

    Examples:
        >>> optimizer = pfmd.regret.freegrad(lipschitz=4.0)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    checked = checks.positive("lipschitz", lipschitz), checks.positive("epsilon", epsilon)
    return adapt(_FreeGrad(*checked))
