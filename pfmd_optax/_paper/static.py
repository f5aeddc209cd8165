"""Algorithm 4: the learner for a fixed comparator.

Its bound is Theorem 1 (`thm:adaptive-self-stabilizing`), or `thm:pf-ii` with a ρ.
Gradients, θ and Ψ′ are in units of G, so v stands for V/G².
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import angles, checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Norm, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import Context, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import exponential, root
from pfmd_optax._paper.parts import Regularizer, Seen


def alpha(v: jax.Array, epsilon: Number, rho: Number | None) -> jax.Array:
    """α = εG/(√V log²(V/G²)), or ε(G²/V)^ρ."""
    if rho is None:
        return epsilon / (jnp.sqrt(v) * jnp.log(v) ** 2)
    return epsilon * v**-rho


def derivative(x: jax.Array, v: jax.Array, alpha: jax.Array, k: Number) -> jax.Array:
    """The regularizer: Ψ′(x) = k min over η ≤ 1/G of log(x/α + 1)/η + ηV."""
    f = jnp.log1p(x / alpha)
    return k * jnp.where(f <= v, 2 * root(v * f), f + v)


def radius(theta: jax.Array, v: jax.Array, alpha: jax.Array, k: Number) -> jax.Array:
    """Its inverse: ‖w‖ = α (exp f(‖θ‖) − 1)."""
    s = theta / k
    return exponential(alpha, jnp.where(s <= 2 * v, s**2 / (4 * v), s - v))


@dataclasses.dataclass(frozen=True)
class _Static(Mirror):
    lipschitz: Number
    epsilon: Number
    rho: Number | None
    k: Number
    blocks: Blocks

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        """θ ← θ − g, and V ← V + ‖g‖²."""
        g, clipped = self.blocks.admit(gradient, self.lipschitz)
        theta, turn = angles.subtract(self.blocks, state.dual, g, context.angle)
        state = state.next(theta, squares=self.blocks.squared_norm(g))
        return state, Report(clipped, turn=turn)

    def iterate(self, state: MirrorState) -> Vector:
        def norm(theta: jax.Array, squares: jax.Array) -> jax.Array:
            v = 4 + squares
            return radius(theta, v, alpha(v, self.epsilon, self.rho), self.k)

        return self.blocks.radial(state.dual, norm, state.squares)

    def dual(self, state: MirrorState) -> Vector:
        return state.dual


def checked(
    epsilon: Number, rho: Number | None, k: Number
) -> tuple[Number, Number, Number]:
    return checks.positive("epsilon", epsilon), checks.rho(rho), checks.positive("k", k)


def static(
    lipschitz: Number,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The parameter-free learner for gradients with a known bound (Algorithm 4).

    With θ = −Σg and V = 4G² + Σ‖g‖², it plays w = α θ/‖θ‖ · (exp f − 1), where

        f = ‖θ‖²/(4k²V) if ‖θ‖ ≤ 2kV/G, else ‖θ‖/(kG) − V/G²,
        α = εG/(√V log²(V/G²)), or ε(G²/V)^ρ.

    On convex losses with ‖g‖ ≤ G and for k ≥ 3, its regret against every u is at most
    4εG + 2k‖u‖ max(√(VF), GF), with F = log(‖u‖/α + 1): `regret.static_bound`.

    Args:
        lipschitz: G, the bound on each block's gradient. Larger ones are clipped.
        epsilon: ε. The regret against the initial parameters is at most 4εG, and a
            larger ε leaves them sooner.
        rho: None, or ρ in [0, ½). A small ρ learns faster and lets the regret against
            the initial parameters grow as V^(½ − ρ).
        k: The regularizer's constant. A smaller one moves faster.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.static(lipschitz=4.0)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    constants = checked(epsilon, rho, k)
    return adapt(
        _Static(
            checks.positive("lipschitz", lipschitz), *constants, Blocks(norm, axis_name)
        )
    )


def static_regularizer(
    lipschitz: Number, *, epsilon: Number = 1.0, rho: Number | None = None, k: Number = 3.0
) -> Regularizer:
    """The regularizer of `static`, which describes the arguments.

    Ψ′(x) = k min over η ≤ 1/G of log(x/α + 1)/η + ηV.
    """
    epsilon, rho, k = checked(epsilon, rho, k)

    def constants(seen: Seen) -> tuple[jax.Array, jax.Array, Number]:
        v = 4 + seen["squares"]
        return v, alpha(v, epsilon, rho), k

    return Regularizer(
        lambda x, seen: derivative(x, *constants(seen)),
        lambda theta, seen: radius(theta, *constants(seen)),
        checks.positive("lipschitz", lipschitz),
    )
