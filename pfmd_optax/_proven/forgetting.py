"""The paper's ensemble of step sizes, with no bound on the gradients and no horizon."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Norm, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.ensemble import MirrorEnsemble
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Tree, exponential, real_dtype
from pfmd_optax._proven.betting import Betting
from pfmd_optax._proven.hints import KeepHints, in_units, rescaling
from pfmd_optax._wrappers.add import Add

EPSILON = 1.0
DECAYS = (0.0, 0.125, 0.25, 0.375, 0.5)


def step_size(t: jax.Array, decay: jax.Array) -> jax.Array:
    """c = ηh in round t. The grid spreads with time, so it needs no horizon."""
    return t**-decay / 2


def alpha(t: jax.Array, epsilon: Number) -> jax.Array:
    """The five members share a tenth of ε, since the fast ones jitter with it."""
    return epsilon / (50 * jnp.sqrt(t))


def penalty(c: jax.Array, norm: jax.Array) -> jax.Array:
    """λ/h, for a gradient's norm in units of h."""
    return c / (2 * (1 - c)) * norm**2


@dataclasses.dataclass(frozen=True)
class _Forgetting(Learner):
    """One member, in units of the hint. It belongs inside `KeepHints`."""

    decay: jax.Array
    epsilon: Number
    blocks: Blocks

    def init(self, start: Tree) -> MirrorState:
        return MirrorState.first(self.blocks, start, [])

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        c = step_size(1 + state.rounds.astype(real_dtype(context.start)), self.decay)

        def shortened(theta: jax.Array, norm: jax.Array) -> jax.Array:
            return jnp.maximum(theta - penalty(c, norm), 0)

        blocks, g = self.blocks, in_units(self.blocks, gradient, context)
        theta = blocks.minus(state.dual, blocks.value(g))
        theta = blocks.radial(theta, shortened, blocks.norm(g))
        return state.next(
            blocks.scale(theta, rescaling(blocks, gradient, context))
        ), Report()

    def iterate(self, state: MirrorState) -> Vector:
        t = 1 + state.rounds.astype(real_dtype(state.dual.tree))
        c, scale = step_size(t, self.decay), alpha(t, self.epsilon)
        return self.blocks.radial(state.dual, lambda theta: exponential(scale, c * theta))


def proven_tracking(
    *, epsilon: Number = EPSILON, norm: Norm = "coordinate", axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """A learner for a moving optimum, with a dynamic regret bound and nothing to set.

    It adds five learners like `dynamic_fixed` to the learner of `proven`, which learns the
    part of the optimum that is fixed. In round t, with the hint h of `proven`,
    member j = 0 ... 4 subtracts the clipped g from θ, shortens θ by η‖g‖²/(2 − 2ηh):

        w = α θ/‖θ‖ · (exp(η‖θ‖) − 1),  η = t^(−j/8)/(2h),  α = ε/(50√t).

    It is scale-free. On convex losses, each block's regret against every sequence u_t with
    norms up to M and path length P is Õ(G (ε√T + T^(1/16) √(M (M + P) T) + max‖w_t‖)),
    where G is the largest gradient: `regret.proven_tracking_bound`.
    `clip_to_hints(leash(proven_tracking()))` has no term in the iterates.

    Args:
        epsilon: ε, the size of a block's first steps, in the parameters' units.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.proven_tracking()
        >>> targets = jnp.repeat(jnp.array([3.0, -2.0]), 500)
        >>> run = pfmd.regret.play(optimizer, 1.0, targets, optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        -2.0
    """
    epsilon, blocks = checks.positive("epsilon", epsilon), Blocks(norm, axis_name)
    ensemble = MirrorEnsemble(
        lambda decay, own: _Forgetting(decay, epsilon, own), np.array(DECAYS), blocks
    )
    return adapt(KeepHints(Add((Betting(epsilon, blocks), ensemble), blocks)))
