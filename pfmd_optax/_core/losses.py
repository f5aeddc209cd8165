"""A user's `value_fn`, made to agree with the gradient that a learner is given.

An earlier transformation may have scaled that gradient, added a term to it, or zeroed some
of it. A later one may hold the parameters away from the iterate.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import backend, checks, tether, trees
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import (
    Tree,
    divide,
    either,
    product,
    real_dtype,
    where_finite,
)

Loss = Callable[[Tree], jax.Array]
_NOT_OF_THE_LOSS = {"value_fn", "value", "grad"}  # As in Optax's line searches.
_MASKED = (
    "Inside `optax.masked` or `optax.partition`, `value_fn` gets only this optimizer's "
    "leaves. Fill in the others, or keep the whole tree and freeze them: "
    "`optax.chain(optax.freeze(mask), optimizer)`."
)
_ROUNDINGS = 16  # Two ways to take one gradient may differ by this many.


def arguments(context: Context) -> dict[str, Any]:
    """The extra arguments that the signature of `value_fn` takes."""
    checks.function("value_fn", context.extra["value_fn"])
    wanted = list(inspect.signature(context.extra["value_fn"]).parameters.values())[1:]
    names = {p.name for p in wanted}
    if any(p.kind is p.VAR_KEYWORD for p in wanted):
        names |= set(context.extra) - _NOT_OF_THE_LOSS
    return {name: value for name, value in context.extra.items() if name in names}


def given(context: Context) -> Loss:
    """`value_fn` as a function of the parameters alone."""
    extra = arguments(context)

    def loss(params: Tree) -> jax.Array:
        try:
            value = context.extra["value_fn"](params, **extra)
        except (TypeError, AttributeError) as error:
            if list(trees.find(params, optax.MaskedNode)):
                raise ValueError(_MASKED) from error
            raise
        return checks.loss("value_fn(params)", value, real_dtype(context.start))

    return loss


def gaps(context: Context, offset: Tree) -> Tree:
    """How far the gradient was taken from this iterate, beyond rounding."""
    if context.params is None:
        return optax.tree.zeros_like(offset)
    return jax.tree.map(tether.gap, context.start, offset, context.params)


@dataclasses.dataclass(frozen=True, eq=False)
class Aligned:
    """The loss w ↦ factor · f(w + shift) + ⟨added, w − point⟩, with some entries frozen.

    Attributes:
        loss: f.
        blocks: The global blocks.
        point: Where the gradient was taken.
        shift: What lies between the learner's points and the parameters.
        is_frozen: Where the gradient was zeroed. There f reads `point`.
        factor: Negative for ascent, and below 1 for a clipped gradient.
        added: The rest of the gradient, such as weight decay.
        decay: The curvature of weight decay, where f has no slope. A linear term alone
            would reward a learner for running away there.
    """

    loss: Loss
    blocks: Blocks
    point: Tree
    shift: Tree
    is_frozen: Tree
    factor: jax.Array
    added: Tree
    decay: Tree

    def __call__(self, params: Tree) -> jax.Array:
        def term(added: jax.Array, decay: Any, w: jax.Array, point: jax.Array) -> jax.Array:
            move = jnp.nan_to_num(w - point, posinf=0, neginf=0)
            return product(added + decay / 2 * move, move)

        moved = optax.tree.add(params, self.shift)
        value = self.plain(jax.tree.map(either, self.is_frozen, self.point, moved))
        added = self.blocks.sum(term, self.added, self.decay, moved, self.point)
        return self.factor * value + added

    def plain(self, params: Tree) -> jax.Array:
        """f(params), which nothing in a chain affects."""
        # Under `vmap`, x @ w becomes a product of matrices, which accelerators round.
        with jax.default_matmul_precision("highest"):
            return self.loss(params)


def aligned(blocks: Blocks, context: Context, gradient: Tree, offset: Tree) -> Aligned:
    """The loss whose gradient at this iterate is the given one. Usually it is f itself."""
    blocks, loss = blocks.whole, given(context)
    params = (
        optax.tree.add(context.start, offset) if context.params is None else context.params
    )
    own = backend.flushed(optax.tree.conj(jax.grad(loss)(params)))
    precision = jax.tree.map(lambda x: _ROUNDINGS * float(jnp.finfo(x.dtype).eps), own)
    point, own = (optax.tree.cast_like(x, context.start) for x in (params, own))
    is_frozen = jax.tree.map(lambda g, x: (g == 0) & (x != 0), gradient, own)
    own = jax.tree.map(lambda g, x: either(g == 0, g, x), gradient, own)

    def rest(factor: Any) -> Tree:
        def leaf(g: jax.Array, own: jax.Array, precision: float) -> jax.Array:
            return jnp.where(
                abs(g - factor * own) > precision * abs(g), g - factor * own, 0
            )

        return jax.tree.map(leaf, gradient, own, precision)

    def differs(factor: Any) -> jax.Array:
        return blocks.sum(abs, rest(factor)) > 0

    def fitted() -> jax.Array:
        """A single entry is a multiple of any other, so that shows no factor."""
        ratio = divide(blocks.sum(abs, gradient), blocks.sum(abs, own))
        sign = jnp.where(_is_concave(loss, point, own), -1, 1)
        entries = blocks.sum(lambda x: jnp.sign(abs(x)), own)
        share = sign * ratio * _beside_decay(blocks, gradient, own, point)
        share = jnp.where((share > 0) & (share < 0.99), share, 1)
        return sign * jnp.where((entries > 1) & ~differs(sign * ratio), ratio, share)

    def is_idle(g: jax.Array, own: jax.Array) -> jax.Array:
        return (own == 0) & (g != 0)

    def decay_rate() -> jax.Array:
        """From the entries where f has no slope, if two or more show the same rate."""

        def total(tree: Tree) -> jax.Array:
            return blocks.sum(
                lambda x, *y: jnp.where(is_idle(*y), abs(x), 0), tree, gradient, own
            )

        def agrees(g: jax.Array, own: jax.Array, w: jax.Array, precision: float) -> Any:
            error = abs(g - own - rate * w)
            return jnp.where(error < jnp.minimum(precision * abs(g), abs(rate * w)), 1.0, 0)

        rate = divide(total(gradient), total(point))
        count = blocks.sum(
            lambda x: x, jax.tree.map(agrees, gradient, own, point, precision)
        )
        return jnp.where(count > 1, rate, 0)

    plain = blocks.full(point, 1.0), blocks.full(point, 0.0)
    factor, rate = backend.when(differs(1), lambda _: (fitted(), decay_rate()), plain)
    decay = jax.tree.map(lambda *x: rate * is_idle(*x).astype(rate.dtype), gradient, own)
    shift = gaps(context, offset)
    return Aligned(loss, blocks, point, shift, is_frozen, factor, rest(factor), decay)


def _beside_decay(blocks: Blocks, gradient: Tree, own: Tree, point: Tree) -> jax.Array:
    """The a of gradient = a · own + b · point, each over its 1-norm. 0 if none is clear."""

    def unit(tree: Tree) -> Tree:
        return optax.tree.scale(divide(1, blocks.sum(abs, tree)), tree)

    def split(tree: Tree, way: Tree) -> tuple[jax.Array, Tree]:
        along = divide(blocks.dot(tree, way), blocks.dot(way, way))
        return along, optax.tree.add_scale(tree, -along, way)

    g, own, point = map(unit, (gradient, own, where_finite(point, point)))
    across = split(own, point)[1]
    found, error = split(split(g, point)[1], across)
    entries = blocks.sum(lambda x: jnp.sign(abs(x)), g)
    is_clear = (entries > 2) & (blocks.sum(abs, across) > 0.01)
    return jnp.where(is_clear & (blocks.sum(abs, error) < 1e-4 * abs(found)), found, 0)


def _is_concave(loss: Loss, point: Tree, slope: Tree) -> jax.Array:
    """By a second difference along the slope, which is wide enough to meet a kink."""
    move = jax.tree.map(
        lambda p, g: jnp.where(g != 0, jnp.sign(g) * (1 + abs(p)), 0), point, slope
    )
    up, here, down = (loss(optax.tree.add_scale(point, x, move)) for x in (1, 0, -1))
    return up + down - 2 * here < -1e-4 * (abs(up) + abs(down))
