"""A tree of parameters as one real vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from pfmd_optax._core.numerics import Tree, real_dtype


def _real(tree: Tree) -> Tree:
    """The tree's real numbers. An empty tree gets one, since Orbax refuses empty arrays."""
    parts = jax.tree.map(
        lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, tree
    )
    return parts, jnp.zeros(int(optax.tree.size(tree) == 0), real_dtype(tree))


def size(tree: Tree) -> int:
    sizes = (x.size * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(tree))
    return max(sum(sizes), 1)


def ravel(tree: Tree) -> jax.Array:
    return ravel_pytree(_real(tree))[0]


def unraveller(like: Tree) -> Callable[[jax.Array], Tree]:
    """The inverse of `ravel`."""
    unravel = ravel_pytree(_real(like))[1]

    def joined(x: jax.Array, like: jax.Array) -> jax.Array:
        return jax.lax.complex(*x) if jnp.iscomplexobj(like) else x

    return lambda vector: jax.tree.map(joined, unravel(vector)[0], like)
