"""The constructor `proven`."""

import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Norm
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._proven.betting import Betting
from pfmd_optax._proven.capital import SharedCapital
from pfmd_optax._proven.hints import KeepHints
from pfmd_optax._proven.multiplier import Multiplied

EPSILON, SHARED_EPSILON = 0.03, 0.1


def proven(
    *,
    epsilon: Number | None = None,
    shared: bool = False,
    norm: Norm = "coordinate",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """A coin-betting learner for convex models, with a regret bound and nothing to set.

    Each block clips its gradient to a hint h, and bets on S = −Σg:

        w = (W/h) (b − b²/2) S/‖S‖,  b = h‖S‖/(V + h‖S‖),
        W = εh − Σ⟨g, w⟩,  V = 4h² + Σ‖g‖².

    The hint follows the largest earlier norm, but at most quadruples in a round, and
    starts at no more than 16 times the second gradient. So no single gradient can stall it.
    Multiplying all gradients by a positive constant does not change its iterates.

    On convex losses, each block's regret against every u is Õ(εG + ‖u‖√V + G max‖w_t‖),
    where G is the largest gradient: `regret.proven_bound`.
    `clip_to_hints(leash(proven()))` has no term in the iterates.

    With `shared=True` the blocks help each other, which usually lowers the loss:

    - The capital εh becomes ε min(h, h̄), where h̄ follows the geometric mean of all h.
    - It plays (1 + y) w. One more bet, y ≥ −½, learns from ⟨g, w⟩.

    The bound then gains a term in the largest |⟨g_t, w_t⟩|, which a leash does not remove:
    `regret.proven_shared_bound`.

    Args:
        epsilon: ε, the size of a block's first bets, in the parameters' units. None
            is 0.03, or 0.1 with `shared=True`.
        shared: Whether the blocks share their capital's scale and one multiplier.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    References:
        The share of the wealth that is bet is that of FreeGrad: Mhammedi and Koolen,
        *Lipschitz and Comparator-Norm Adaptivity in Online Learning*, COLT 2020.

    Examples:
        >>> optimizer = pfmd.proven()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    if epsilon is None:
        epsilon = SHARED_EPSILON if shared else EPSILON
    bets = Betting(checks.positive("epsilon", epsilon), Blocks(norm, axis_name))
    return adapt(Multiplied(KeepHints(SharedCapital(bets))) if shared else KeepHints(bets))
