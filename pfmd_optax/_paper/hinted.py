"""The learner that is told a bound on each next gradient."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, regularizers
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.backend import flushed
from pfmd_optax._core.blocks import AxisName, Blocks, Norm, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.hints import read_hint
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import Mirror, MirrorState
from pfmd_optax._core.numerics import Tree, divide


class HintedState(NamedTuple):
    """The state of `hinted`.

    Attributes:
        mirror: In units of the hint. Its sums are "squares", Σ‖g_s‖²/h², "ratios",
            Σ‖g_s‖²/h_s², and "ratio_totals", the sum of "ratios" over the rounds.
        hint: h, the largest hint so far.
    """

    mirror: MirrorState
    hint: Scalars


def hinted_alpha(
    rounds: jax.Array, ratio_totals: jax.Array, epsilon: Number, rho: Number | None
) -> jax.Array:
    """α after this many gradients."""
    if rho is None:
        b = 4 * (4 * (rounds + 1) + ratio_totals)
        return epsilon / (jnp.sqrt(b) * jnp.log(b) ** 2)
    # B^ρ with 2^(1/ρ), which overflows, taken out of the power.
    weight = jnp.exp2(-divide(1.0, rho)).astype(rounds.dtype)
    return epsilon / 2 * (4 * (rounds + 1 + weight * ratio_totals)) ** -rho


@dataclasses.dataclass(frozen=True)
class _Hinted(Learner):
    mirror: Mirror
    first_hint: Number
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"hint"}

    def init(self, start: Tree) -> HintedState:
        hint = flushed(self.blocks.full(start, self.first_hint))
        return HintedState(self.mirror.init(start), hint)

    def step(
        self, state: HintedState, gradient: Vector, context: Context
    ) -> tuple[HintedState, Report]:
        if context.extra.get("hint") is None:
            raise ValueError(
                "`hinted` needs a bound on the next gradient: call "
                "`update(gradients, state, params, hint=h)`, or wrap it in `clip_to_hints`."
            )
        blocks = self.blocks
        hint = jax.tree.map(jnp.maximum, state.hint, read_hint(blocks, context))
        clipped = blocks.exceeds(gradient, state.hint)

        gradient = blocks.in_units(gradient, state.hint)
        mirror, turn = self.mirror.advance(state.mirror, gradient, context.angle)

        ratio = jax.tree.map(divide, state.hint, hint)
        squares = mirror.sums["squares"].times(optax.tree.mul(ratio, ratio))
        mirror = mirror._replace(
            dual=blocks.scale(mirror.dual, ratio), sums={**mirror.sums, "squares": squares}
        )
        return HintedState(mirror, hint), Report(clipped, turn=turn)

    def iterate(self, state: HintedState) -> Vector:
        return self.mirror.iterate(state.mirror)

    def dual(self, state: HintedState) -> Vector | None:
        return self.mirror.dual(state.mirror)


def hinted(
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    norm: Norm = "global",
    first_hint: Number = 0.0,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """`static` for a bound on the gradient that is only known one round ahead.

    Call `update(g, state, params, hint=h)`, where h bounds the *next* gradient: one
    number, or a tree like the parameters with one for each block. The learner keeps
    the largest hint so far, clips to it, and uses it as `static` uses G, with

        α = ε/(√B log²B),  B_t = 4 Σ_{s≤t} (4 + Σ_{r<s} ‖g_r‖²/h_r²),

    or α = ε/B^ρ with 2^(1/ρ) in place of the inner 4, which is ε/2 at ρ = 0.

    On convex losses whose gradients are within their hints, and for k ≥ 3, it has the
    bound of `static` with the last hint for G: `regret.hinted_bound`.

    Args:
        epsilon: ε, as in `static`.
        rho: None, or ρ in [0, ½), as in `static`.
        k: The regularizer's constant, as in `static`.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        first_hint: The bound on the first gradient. At 0, that gradient is ignored.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.hinted()
        >>> extra = lambda y: {"hint": 2.0}
        >>> targets = jnp.full(2000, 3.0)
        >>> run = pfmd.regret.play(optimizer, 1.0, targets, optax.l2_loss, extra=extra)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    epsilon, rho = checks.positive("epsilon", epsilon), checks.rho(rho)
    regularizer = regularizers.self_stabilizing(
        lambda seen: hinted_alpha(seen["rounds"], seen["ratio_totals"], epsilon, rho),
        checks.positive("k", k),
        lipschitz=1.0,
    )
    sums = {
        "squares": regularizers.square,
        "ratios": regularizers.square,
        "ratio_totals": lambda norm, seen: seen["ratios"],
    }
    blocks = Blocks(norm, axis_name)
    mirror = Mirror(regularizer._replace(sums=sums), None, blocks)
    return adapt(_Hinted(mirror, checks.non_negative("first_hint", first_hint), blocks))
