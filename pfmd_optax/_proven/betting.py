"""FreeGrad's bet, placed with the wealth that was really won."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.backend import in_order
from pfmd_optax._core.blocks import AxisName, Blocks, Norm, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.numerics import Sum, Tree, max_radius
from pfmd_optax._proven.hints import KeepHints, next_hint, rescaling

EPSILON = 0.03
HEADROOM = 4.0  # V starts at this many h², as in the paper.


class BettingState(NamedTuple):
    """The state of the learner in `proven`, in units of the hint h.

    Attributes:
        dual: S = −Σg.
        squares: Σ‖g‖².
        wealth: W = εh − Σ⟨g, w⟩.
    """

    dual: Vector
    squares: Sum
    wealth: Scalars


def fraction(dual_norm: jax.Array, squares: jax.Array) -> jax.Array:
    """b − b²/2, the share of the wealth at stake. It is below ½."""
    v = HEADROOM + squares
    return dual_norm * (v + dual_norm / 2) / (v + dual_norm) ** 2


@dataclasses.dataclass(frozen=True)
class Betting(Learner):
    """Plays βW. It belongs inside `KeepHints`."""

    epsilon: Number
    blocks: Blocks

    def init(self, start: Tree) -> BettingState:
        blocks = self.blocks
        dual = blocks.measure(optax.tree.zeros_like(start))
        return BettingState(dual, blocks.empty_sum(start), blocks.full(start))

    def step(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> tuple[BettingState, Report]:
        return in_order(
            state,
            lambda x: self._settle(x, gradient, context),
            lambda x: self._descend(x, gradient, context),
            lambda x: self._observe(x, gradient, context),
        ), Report()

    def _settle(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        """Pays for the bet, and adds ε for each unit that the hint rises."""

        def settle(
            wealth: jax.Array, loss: jax.Array, ratio: jax.Array, rose: jax.Array
        ) -> jax.Array:
            wealth = jnp.minimum(wealth - loss, 4 * max_radius(wealth.dtype))
            return jnp.where(rose, self.epsilon + ratio * (wealth - self.epsilon), wealth)

        blocks = self.blocks
        g = blocks.value(blocks.in_units(gradient, context.bound))
        loss = blocks.dot(g, blocks.value(self.iterate(state)))
        rose = jax.tree.map(jnp.less, context.bound, next_hint(blocks, gradient, context))
        wealth = jax.tree.map(
            settle, state.wealth, loss, rescaling(blocks, gradient, context), rose
        )
        return state._replace(wealth=wealth)

    def _descend(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        blocks = self.blocks
        g = blocks.value(blocks.in_units(gradient, context.bound))
        dual = blocks.measure(optax.tree.sub(blocks.value(state.dual), g))
        return state._replace(dual=blocks.scale(dual, rescaling(blocks, gradient, context)))

    def _observe(
        self, state: BettingState, gradient: Vector, context: Context
    ) -> BettingState:
        blocks, ratio = self.blocks, rescaling(self.blocks, gradient, context)
        norm = blocks.norm(blocks.in_units(gradient, context.bound))
        squares = state.squares.plus(optax.tree.mul(norm, norm))
        return state._replace(squares=squares.times(optax.tree.mul(ratio, ratio)))

    def iterate(self, state: BettingState) -> Vector:
        def radius(
            dual_norm: jax.Array, squares: jax.Array, wealth: jax.Array
        ) -> jax.Array:
            return jnp.minimum(
                fraction(dual_norm, squares) * wealth, max_radius(wealth.dtype)
            )

        norm = self.blocks.norm(state.dual)
        radii = jax.tree.map(radius, norm, state.squares.value, state.wealth)
        return self.blocks.resize(state.dual, radii)


def proven(
    *, epsilon: Number = EPSILON, norm: Norm = "coordinate", axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """The learner for convex models that has a regret bound and nothing to set.

    Each block clips its gradient to h, the largest before it, and bets on S = −Σg:

        w = (W/h) (b − b²/2) S/‖S‖,  b = h‖S‖/(V + h‖S‖),
        W = εh − Σ⟨g, w⟩,  V = 4h² + Σ‖g‖².

    Multiplying all gradients by a positive constant does not change its iterates. Its hint
    never falls, so one enormous gradient stalls the blocks that it hits.

    On convex losses, each block's regret against every u is Õ(εG + ‖u‖√V) plus
    G max‖w_t‖, where G is the largest gradient: `regret.proven_bound`.
    `clip_to_hints(leash(proven()))` has no term in the iterates.

    Args:
        epsilon: ε, the size of a block's first bets, in the parameters' units.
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
    learner = Betting(checks.positive("epsilon", epsilon), Blocks(norm, axis_name))
    return adapt(KeepHints(learner))
