"""Algorithm 5: clipping, around a leash, around a learner that takes hints.

Theorem 6 (`thm:scale-invariant`) bounds the learner, and `cor:scale-free-full-alg` the
three together. `thm:scale-free-ii` has the learner with a ρ.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import angles, checks, hints
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.angles import Angle
from pfmd_optax._core.blocks import Blocks, Norm, Scalars, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import Context, Learner, Report
from pfmd_optax._core.mirror import MirrorState
from pfmd_optax._core.numerics import Sum, Tree, divide, root
from pfmd_optax._core.wrapper import PassThrough, Wrapper
from pfmd_optax._paper import static


class ClippingState(NamedTuple):
    """The state of `clip_to_hints`.

    Attributes:
        inner: The wrapped learner's state.
        hint: h, the largest norm of a gradient so far.
    """

    inner: Any
    hint: Scalars


class ClipToHints(PassThrough):
    """The learner of `clip_to_hints`."""

    @property
    def reads(self) -> set[str]:
        return self.inner.reads - {"hint"}

    def init(self, start: Tree) -> ClippingState:
        return ClippingState(self.inner.init(start), self.blocks.full(start))

    def next_hint(self, hint: Scalars, gradient: Vector, context: Context) -> Scalars:
        """h ← max(h, ‖g‖)."""
        return jax.tree.map(jnp.maximum, hint, self.blocks.norm(gradient))

    def learn(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        """The learner gets g clipped to this round's hint, and the next hint."""
        hint = self.next_hint(state.hint, gradient, context)
        context = hints.write_hint(self.blocks, context, hint)
        return self.inner_step(self.blocks.clip(gradient, state.hint), context, state)

    def step(
        self, state: ClippingState, gradient: Vector, context: Context
    ) -> tuple[ClippingState, Report]:
        def count(state: ClippingState) -> tuple[ClippingState, Report]:
            hint = jax.tree.map(abs, state.hint)  # `KeepHints` negates the first.
            return state, Report(self.blocks.exceeds(gradient, hint))

        def store(state: ClippingState) -> tuple[ClippingState, Report]:
            hint = self.next_hint(state.hint, gradient, context)
            return state._replace(hint=hint), Report()

        return self.in_turn(
            state, context, lambda x: self.learn(x, gradient, context), count, store
        )


class LeashState(NamedTuple):
    """The state of `leash`.

    Attributes:
        inner: The wrapped learner's state.
        largest: G_t, the largest gradient norm or hint so far.
        squared_radius: D².
    """

    inner: Any
    largest: Scalars
    squared_radius: Sum


def surrogate(
    blocks: Blocks,
    gradient: Vector,
    away: Vector,
    outside: Scalars,
    angle: Angle | None = None,
) -> tuple[Vector, Angle | None]:
    """½(g + ‖g‖ n) outside the set and ½g inside, where n is the direction of `away`.

    It is the gradient of ½(⟨g, w⟩ + ‖g‖ dist(w, set)), and no longer than g. The regret
    of the projected iterates is at most twice the learner's regret on it. Given the angle
    between g and n, it also returns its own.
    """
    norm = blocks.norm(gradient)
    push = blocks.resize(away, jax.tree.map(jnp.multiply, outside, norm))
    tree = jax.tree.map(lambda g, n: g / 2 + n / 2, *map(blocks.value, (gradient, push)))

    # The sum of two unit vectors halves their angle, and is twice that cosine long.
    whole = angles.between(blocks, gradient, away, angle)
    half = jax.tree.map(lambda x: root((1 + x) / 2), whole)
    length = jax.tree.map(lambda x, out, c: x * jnp.where(out, c, 0.5), norm, outside, half)
    if angle is not None:
        angle = angle._replace(cosine=jnp.where(outside, half, whole))
    return blocks.with_length(tree, length), angle


def _growth(norm: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """‖g‖/G_t of the unclipped gradient, which was G_t itself if the hint rose."""
    return jnp.where(after > before, 1, jnp.minimum(divide(norm, after), 1))


def _radius(state: LeashState) -> Scalars:
    return jax.tree.map(root, state.squared_radius.value)


class _Leash(Wrapper):
    @property
    def reads(self) -> set[str]:
        return self.inner.reads | {"hint"}

    def init(self, start: Tree) -> LeashState:
        blocks = self.blocks
        return LeashState(
            self.inner.init(start), blocks.full(start), blocks.empty_sum(start)
        )

    def step(
        self, state: LeashState, gradient: Vector, context: Context
    ) -> tuple[LeashState, Report]:
        """The learner gets the surrogate gradient, and D² ← D² + ‖g‖/G_t."""
        blocks = self.blocks
        free = blocks.measured(self.inner.iterate(state.inner))
        taut = jax.tree.map(jnp.greater, blocks.norm(free), _radius(state))
        pulled, angle = surrogate(blocks, gradient, free, taut, context.angle)
        inner, report = self.inner.step(
            state.inner, pulled, context.indirect()._replace(angle=angle)
        )

        norm = blocks.norm(gradient)
        bound = (
            norm if context.extra.get("hint") is None else hints.read_hint(blocks, context)
        )
        largest = jax.tree.map(jnp.maximum, state.largest, bound)
        growth = jax.tree.map(_growth, norm, state.largest, largest)
        return LeashState(inner, largest, state.squared_radius.plus(growth)), report

    def iterate(self, state: LeashState) -> Vector:
        return self.blocks.clip(self.inner.iterate(state.inner), _radius(state))

    def dual(self, state: LeashState) -> Vector | None:
        return self.inner.dual(state.inner)


class HintedState(NamedTuple):
    """The state of `hinted`.

    Attributes:
        mirror: In units of the hint. Its sums are "squares", Σ‖g_s‖²/h², "ratios",
            Σ‖g_s‖²/h_s², and "ratio_totals", the sum of "ratios" over the rounds.
        hint: h, the largest hint so far.
    """

    mirror: MirrorState
    hint: Scalars


def alpha(
    rounds: jax.Array, ratio_totals: jax.Array, epsilon: Number, rho: Number | None
) -> jax.Array:
    """α = ε/(√B log²B), or ε/B^ρ, after this many gradients."""
    if rho is None:
        b = 4 * (4 * (rounds + 1) + ratio_totals)
        return epsilon / (jnp.sqrt(b) * jnp.log(b) ** 2)
    # B^ρ with 2^(1/ρ), which overflows, taken out of the power.
    weight = jnp.exp2(-divide(1.0, rho)).astype(rounds.dtype)
    return epsilon / 2 * (4 * (rounds + 1 + weight * ratio_totals)) ** -rho


@dataclasses.dataclass(frozen=True)
class _Hinted(Learner):
    epsilon: Number
    rho: Number | None
    k: Number
    first_hint: Number
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return {"hint"}

    def init(self, start: Tree) -> HintedState:
        mirror = MirrorState.first(
            self.blocks, start, ["squares", "ratios", "ratio_totals"]
        )
        return HintedState(mirror, hints.first_hint(self.blocks, start, self.first_hint))

    def step(
        self, state: HintedState, gradient: Vector, context: Context
    ) -> tuple[HintedState, Report]:
        """θ ← θ − g, and g joins V and B. Then θ and V change to the next hint's units."""
        if context.extra.get("hint") is None:
            raise ValueError(
                "`hinted` needs a bound on the next gradient: call "
                "`update(gradients, state, params, hint=h)`, or wrap it in `clip_to_hints`."
            )
        blocks, old = self.blocks, state.mirror
        g = blocks.in_units(gradient, state.hint)
        theta, turn = angles.subtract(blocks, old.dual, g, context.angle)
        squares, ratios = (
            old.sums[x].plus(blocks.squared_norm(g)) for x in ("squares", "ratios")
        )

        hint = jax.tree.map(jnp.maximum, state.hint, hints.read_hint(blocks, context))
        units = jax.tree.map(divide, state.hint, hint)
        new = old.next(blocks.scale(theta, units), ratio_totals=ratios.value)
        sums = {"squares": squares.times(optax.tree.mul(units, units)), "ratios": ratios}
        report = Report(blocks.exceeds(gradient, state.hint), turn=turn)
        return HintedState(new._replace(sums=new.sums | sums), hint), report

    def iterate(self, state: HintedState) -> Vector:
        """That of Algorithm 4, with the hint for G, and its own α."""
        theta, sums, rounds = state.mirror

        def norm(theta: jax.Array, squares: jax.Array, totals: jax.Array) -> jax.Array:
            scale = alpha(rounds.astype(theta.dtype), totals, self.epsilon, self.rho)
            return static.radius(theta, 4 + squares, scale, self.k)

        return self.blocks.radial(
            theta, norm, sums["squares"].value, sums["ratio_totals"].value
        )

    def dual(self, state: HintedState) -> Vector:
        return state.mirror.dual


def clip_to_hints(
    inner: optax.GradientTransformation,
    *,
    norm: Norm | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Clips gradients to the largest norm so far, and gives `inner` that norm as a hint.

    `inner` gets each gradient clipped to the largest norm before it, and `hint=`, the
    largest norm including it. The first non-zero gradient only sets the hint.

    Clipping adds at most G(‖u‖ + max ‖w_t‖) to the regret against u, where G is the
    largest norm. `leash` keeps the second term small.

    Args:
        inner: A learner of ours, or an Optax optimizer.
        norm: The blocks that have a hint each. By default those of `inner`, or
            "global" if it is not from this package.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.clip_to_hints(pfmd.hinted())
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return ClipToHints(as_learner("inner", inner, norm, axis_name)).adapted(inner)


def leash(
    inner: optax.GradientTransformation,
    *,
    norm: Norm | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Keeps the parameters in a slowly growing ball around their initial values.

    It plays the iterate w of `inner` projected on the radius D = √(Σ ‖g_t‖/G_t), where
    G_t is the largest norm so far, or the largest hint if there are hints. `inner` gets
    ½(g + ‖g‖ w/‖w‖) while ‖w‖ > D, and ½g otherwise. After t steps the parameters are
    within √t of their initial values.

    The regret against u is at most twice that of `inner` plus G(‖u‖³ + ‖u‖).

    Args:
        inner: A learner of ours, or an Optax optimizer.
        norm: The blocks that have a leash each. By default those of `inner`, or
            "global" if it is not from this package.
        axis_name: The mesh axes that `shard_map` splits. By default those of `inner`.

    Examples:
        >>> optimizer = pfmd.leash(optax.sgd(100.0))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(1, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        2.0
    """
    return adapt(_Leash(as_learner("inner", inner, norm, axis_name)))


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
    first_hint = checks.non_negative("first_hint", first_hint)
    return adapt(
        _Hinted(*static.checked(epsilon, rho, k), first_hint, Blocks(norm, axis_name))
    )


def scale_free(
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
    norm: Norm = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The paper's learner for gradients with no known bound (Algorithm 5).

    It is `clip_to_hints(leash(hinted()))`. Multiplying all gradients by a positive
    constant does not change its iterates. Its hint never falls, so one enormous
    gradient stalls it for good; `proven` does not have that fault.

    On convex losses and for k ≥ 3, its regret against every u is twice the bound of
    `hinted` plus O(G(‖u‖³ + ‖u‖ + √T)), where G is the largest gradient:
    `regret.scale_free_bound`.

    Args:
        epsilon: ε, as in `static`.
        rho: None, or ρ in [0, ½), as in `static`.
        k: The regularizer's constant, as in `static`.
        norm: "global", "leaf" or "coordinate": one learner for each such block.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.scale_free()
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    learner = hinted(epsilon=epsilon, rho=rho, k=k, norm=norm, axis_name=axis_name)
    return clip_to_hints(leash(learner))
