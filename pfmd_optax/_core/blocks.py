"""Block norms: one independent learner for the tree, for each leaf or for each entry.

A learner keeps *scalars*, one number for each block. They are a scalar array for
"global", a vector with an entry a leaf for "leaf", and a tree like the parameters
for "coordinate". `jax.tree.map` therefore does arithmetic on all three.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import checks, trees
from pfmd_optax._core.numerics import Sum, Tree, divide, real_dtype, root, when

Norm = Literal["global", "leaf", "coordinate"]
AxisName = Hashable | None
Scalars = Any

_LARGE_LEAF = 2**15


class Vector(NamedTuple):
    """The vector `factor * tree`. Scaling it or taking its norm reads no large array.

    Attributes:
        tree: Arrays like the parameters.
        factor: A non-negative multiplier for each block.
        length: The norm of each block of `tree`.

    Coordinate blocks have nothing to gain from this, so their last two are None.
    """

    tree: Tree
    factor: Scalars
    length: Scalars


def _products(x: jax.Array, y: jax.Array) -> jax.Array:
    return (x.conj() * y).real


def _varying_axes(x: jax.Array) -> frozenset[Hashable]:
    return jax.typeof(x).manual_axis_type.varying


@dataclasses.dataclass(frozen=True)
class Blocks:
    """A partition of the parameters, and the mesh axes that `shard_map` splits."""

    kind: Norm = "global"
    axis_name: AxisName = None

    def __post_init__(self) -> None:
        if self.kind not in get_args(Norm):
            raise checks.refuse("norm", self.kind, f"one of {get_args(Norm)}")

    @property
    def whole(self) -> "Blocks":
        return Blocks("global", self.axis_name)

    @property
    def _entrywise(self) -> bool:
        return self.kind == "coordinate"

    def _real_entries(self, v: Vector) -> bool:
        """Whether signs and clamps can stand in for divisions, which XLA will not fuse."""
        return self._entrywise and not any(map(jnp.iscomplexobj, jax.tree.leaves(v.tree)))

    # Scalars

    def full(self, like: Tree, value: Any = 0.0) -> Scalars:
        """The same number for every block."""
        dtype = real_dtype(like)
        if self._entrywise:
            return jax.tree.map(lambda x: jnp.full_like(x, value, dtype), like)
        leaves = max(len(jax.tree.leaves(like)), 1)  # Orbax refuses empty arrays.
        return jnp.full(() if self.kind == "global" else (leaves,), value, dtype)

    def empty_sum(self, like: Tree) -> Sum:
        return Sum(self.full(like), None if self._entrywise else self.full(like))

    def spread(self, scalars: Scalars, like: Tree) -> Tree:
        """A tree like `like` whose leaves broadcast against it."""
        if self._entrywise:
            return scalars
        if self.kind == "global":
            return jax.tree.map(lambda _: scalars, like)
        return trees.refill(like, list(scalars)[: len(jax.tree.leaves(like))])

    def gather(self, per_leaf: Tree, like: Tree) -> Scalars:
        """The inverse of `spread`, for leaf and coordinate blocks."""
        zeros = self.full(like)
        if self._entrywise:
            return optax.tree.add(zeros, per_leaf)
        leaves = jax.tree.leaves(per_leaf)
        return jnp.stack(leaves) if leaves else zeros

    def any(self, scalars: Scalars, above: ArrayLike = 0) -> jax.Array:
        """Whether some block's number is above a threshold."""
        tops = [jnp.max(x, initial=0) for x in jax.tree.leaves(scalars)]
        top = functools.reduce(jnp.maximum, tops or [jnp.zeros(())])
        found = (top > above).astype(jnp.int32)
        return (self._over_devices(found) if self._entrywise else found) > 0

    # Reductions

    def sum(self, term: Callable[..., jax.Array], tree: Tree, *rest: Tree) -> Scalars:
        """The sum of `term` over the entries of each block, on all devices."""
        terms = jax.tree.map(term, tree, *rest)
        if self._entrywise:
            return terms
        parts = [self._over_devices(jnp.sum(x)) for x in jax.tree.leaves(terms)]
        if not parts:
            return self.full(tree)
        if self.kind == "leaf":
            return jnp.stack(parts)
        return functools.reduce(jnp.add, parts)

    def sums_in_turn(
        self,
        terms: Callable[..., tuple[jax.Array, jax.Array]],
        after: jax.Array,
        *trees: Tree,
    ) -> tuple[jax.Array, jax.Array]:
        """Two global sums, a large leaf at a time, once the scalar `after` is known.

        XLA writes out what it cannot fuse into a sum. Waiting lets all leaves use one
        temporary array for that, at the price of collectives for each leaf. A leaf
        waits for the one before and not for the totals, whose whole chain of additions
        XLA would copy into every kernel.
        """
        first = second = jnp.zeros_like(after)
        for leaf, *rest in zip(*map(jax.tree.leaves, trees), strict=True):
            large = leaf.size >= _LARGE_LEAF
            if large:
                leaf = jnp.where(jnp.isnan(after), 0, leaf)
            a, b = (self.whole.sum(jnp.real, x) for x in terms(leaf, *rest))
            first, second = first + a, second + b
            if large:
                after = a + b
        return first, second

    def _over_devices(self, x: jax.Array) -> jax.Array:
        """The sum over the named axes. A value known to be replicated counts once."""
        names = self.axis_name
        if names is None:
            return x
        split = tuple(
            name
            for name in (names if isinstance(names, tuple) else (names,))
            if name not in _varying_axes(jax.lax.axis_index(name)) - _varying_axes(x)
        )
        return jax.lax.psum(x, split)

    def _length(self, tree: Tree) -> Scalars:
        return root(self.sum(lambda x: _products(x, x), tree))

    def measure(self, tree: Tree, *, any_scale: bool = False) -> Vector:
        """A tree with its norms.

        With `any_scale`, a block whose squares overflow or underflow is measured
        again at another scale. Duals and iterates stay in range and skip that.
        """
        if self._entrywise:
            return self.vector(tree, None)
        length = self._length(tree)
        if any_scale:
            span = jnp.finfo(length.dtype).maxexp
            small, large = length < 2.0 ** (-span // 4), jnp.isinf(length)
            shift = jnp.asarray(2.0 ** (span * 11 // 16), length.dtype)
            scale = jnp.where(small, shift, jnp.where(large, 1 / shift, 1))
            scaled = Vector(tree, scale, length)
            length = when(
                jnp.any(small | large),
                lambda _: self._length(self.value(scaled)) / scale,
                length,
            )
        return self.vector(tree, length)

    def vector(self, tree: Tree, length: Scalars) -> Vector:
        """A tree whose norms are known."""
        if self._entrywise:
            return Vector(tree, None, None)
        return Vector(tree, jnp.ones_like(length), length)

    def cosine(self, u: Vector, v: Vector) -> Scalars:
        """The cosine of the angle in each block, or 0 where there is none."""

        def normalize(dot: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.clip(jnp.nan_to_num(divide(divide(dot, a), b)), -1, 1)

        lengths = [self.norm(x) if self._entrywise else x.length for x in (u, v)]
        return jax.tree.map(normalize, self.dot(u.tree, v.tree), *lengths)

    def dot(self, a: Tree, b: Tree) -> Scalars:
        """The inner product. Unlike a matrix product, no accelerator rounds it."""
        return self.sum(_products, a, b)

    # Vectors

    def norm(self, v: Vector) -> Scalars:
        return jax.tree.map(jnp.abs, v.tree) if self._entrywise else v.factor * v.length

    def value(self, v: Vector) -> Tree:
        if self._entrywise:
            return v.tree
        return optax.tree.mul(v.tree, self.spread(v.factor, v.tree))

    def scale(self, v: Vector, factor: Scalars) -> Vector:
        if self._entrywise:
            return Vector(optax.tree.mul(v.tree, factor), None, None)
        return v._replace(factor=v.factor * factor)

    def resize(self, v: Vector, norm: Scalars) -> Vector:
        """The vector of the same direction with this norm. Zero stays zero."""
        if self._real_entries(v):
            return self.vector(optax.tree.mul(jax.tree.map(jnp.sign, v.tree), norm), None)
        return self.scale(v, jax.tree.map(divide, norm, self.norm(v)))

    def clip(self, v: Vector, bound: Scalars) -> Vector:
        """The projection on the ball of radius `bound`."""

        def factor(norm: jax.Array, bound: jax.Array) -> jax.Array:
            return jnp.where(norm > bound, divide(bound, norm), 1)

        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def in_units(self, v: Vector, bound: Scalars) -> Vector:
        """The vector clipped to `bound` and divided by it."""

        def factor(norm: jax.Array, bound: jax.Array) -> jax.Array:
            return divide(jnp.sign(bound), jnp.maximum(norm, bound))

        if self._real_entries(v):
            clipped = jax.tree.map(lambda x, b: jnp.clip(x, -b, b), v.tree, bound)
            return self.vector(jax.tree.map(divide, clipped, bound), None)
        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def exceeds(self, v: Vector, bound: Scalars | ArrayLike) -> jax.Array:
        """Whether some block is above its bound, or one for all, by more than rounding."""
        slack = 1 + 16 * jnp.finfo(real_dtype(v.tree)).eps
        if jax.tree_util.all_leaves([bound]) and jnp.ndim(bound) == 0:
            return self.any(self.norm(v), above=slack * bound)
        return self.any(jax.tree.map(lambda x, y: x > slack * y, self.norm(v), bound))
