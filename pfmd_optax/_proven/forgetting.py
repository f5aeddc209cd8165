"""The paper's ensemble of step sizes, with no bound on the gradients and no horizon."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import AxisName, Blocks, Norm, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.ensemble import MirrorEnsemble
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import Tree, real_dtype
from pfmd_optax._core.penalties import Penalty
from pfmd_optax._core.regularizers import entropic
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

    def _mirror(self, rounds: jax.Array, like: Tree) -> Mirror:
        t = 1 + rounds.astype(real_dtype(like))
        c, scale = step_size(t, self.decay), alpha(t, self.epsilon)
        regularizer = entropic(lambda _: scale, c, lipschitz=1.0)._replace(sums={})
        return Mirror(regularizer, Penalty(lambda norm: penalty(c, norm)), self.blocks)

    def init(self, start: Tree) -> MirrorState:
        return self._mirror(jnp.zeros(()), start).init(start)

    def step(
        self, state: MirrorState, gradient: Vector, context: Context
    ) -> tuple[MirrorState, Report]:
        blocks, mirror = self.blocks, self._mirror(state.rounds, context.start)
        state, _ = mirror.advance(state, in_units(blocks, gradient, context))
        return state._replace(
            dual=blocks.scale(state.dual, rescaling(blocks, gradient, context))
        ), Report()

    def iterate(self, state: MirrorState) -> Vector:
        return self._mirror(state.rounds, state.dual.tree).iterate(state)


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
