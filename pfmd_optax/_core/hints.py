"""The `hint` argument of `update`: a bound on the next gradient."""

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import flushed
from pfmd_optax._core.blocks import Blocks, Scalars
from pfmd_optax._core.checks import Number
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import Tree


def first_hint(blocks: Blocks, start: Tree, hint: Number) -> Scalars:
    return flushed(blocks.full(start, hint))


def read_hint(blocks: Blocks, context: Context) -> Scalars:
    """The hint of each block, from one number or a tree of them."""
    hint, like = context.extra["hint"], context.start
    if jax.tree_util.all_leaves([hint]) and jnp.ndim(hint) == 0:
        hints = blocks.full(like, hint)
    elif blocks.kind != "global" and len({*map(jax.tree.structure, (hint, like))}) == 1:
        hints = blocks.gather(hint, like)
    else:
        hints = None
    if jax.tree.map(jnp.shape, hints) != jax.tree.map(jnp.shape, blocks.full(like)):
        raise ValueError(
            f"`hint` must be one number, or one for each block of norm={blocks.kind!r} "
            f"in a tree like the parameters, got shapes {jax.tree.map(jnp.shape, hint)}."
        )
    return flushed(hints)


def write_hint(blocks: Blocks, context: Context, hints: Scalars) -> Context:
    """The context with these hints, in the form that a user would pass."""
    hint = hints if blocks.kind == "global" else blocks.spread(hints, context.start)
    return context.with_extra(hint=hint)
