"""Gaps: how far the parameters are from where a recipe's last update should have put them.

They come from a later transformation in the chain, or from the user's own edits.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.backend import traced_once
from pfmd_optax._core.numerics import Tree, product


def has_gap(
    start: jax.Array, offset: jax.Array, param: jax.Array, slack: ArrayLike = 0.0
) -> jax.Array:
    """Whether a parameter is farther from the iterate than rounding can explain."""
    narrow, wide = jnp.finfo(param.dtype), jnp.finfo(start.dtype)
    rounding = float(narrow.eps) * (jnp.abs(param).astype(wide.dtype) + float(narrow.tiny))
    rounding += 2 * float(wide.eps) * (jnp.abs(start) + jnp.abs(offset) + slack)
    return jnp.abs(param - (start + offset)) > rounding


@jax.custom_jvp
def gap(start: jax.Array, offset: jax.Array, param: jax.Array) -> jax.Array:
    """param − (start + offset), or 0 for rounding, which the next update corrects."""
    return jnp.where(has_gap(start, offset, param), (param - start) - offset, 0)


# Any finite difference is larger than rounding, so the derivative ignores that case.
gap.defjvp(lambda x, dx: (gap(*x), dx[2] - dx[0] - dx[1]))


def gaps(start: Tree, offset: Tree, params: Tree) -> Tree:
    return jax.tree.map(traced_once(gap), start, offset, params)


def real_offset(start: Tree, offset: Tree, params: Tree) -> Tree:
    """The parameters' offset, or 0 where it has the opposite sign to the planned one."""

    def leaf(start: jax.Array, planned: jax.Array, param: jax.Array) -> jax.Array:
        real = planned + gap(start, planned, param)
        return jnp.where(product(real, jnp.sign(planned)) < 0, 0, real)

    return jax.tree.map(traced_once(leaf), start, offset, params)
