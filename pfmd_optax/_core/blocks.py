"""Block norms: one independent learner for the tree, for each leaf or for each entry.

A learner keeps *scalars*, one number for each block. They are a scalar array for
"global", a vector with an entry a leaf for "leaf", and a tree like the parameters
for "coordinate". `jax.tree.map` therefore does arithmetic on all three.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend, checks, trees
from pfmd_optax._core.backend import varying_axes
from pfmd_optax._core.numerics import Sum, Tree, divide, product, real_dtype, root, square

Norm = Literal["global", "leaf", "coordinate"]
AxisName = Hashable | None
Scalars = Any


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


def _is_tracked(axis: Hashable) -> bool:
    """Whether types tell the values that this axis splits from those that it repeats."""
    return axis in varying_axes(jax.lax.axis_index(axis))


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
    def entrywise(self) -> bool:
        return self.kind == "coordinate"

    def _real_entries(self, v: Vector) -> bool:
        """Whether signs and clamps can stand in for divisions."""
        return self.entrywise and not any(map(jnp.iscomplexobj, jax.tree.leaves(v.tree)))

    # Devices

    @property
    def _axes(self) -> tuple[Hashable, ...]:
        names = self.axis_name
        return () if names is None else names if isinstance(names, tuple) else (names,)

    def independent_axes(self, tree: Tree) -> list[Hashable]:
        """The axes of `shard_map` along which each device has a run of its own."""
        varying = frozenset[Hashable]().union(*map(varying_axes, jax.tree.leaves(tree)))
        return sorted(varying - set(self._axes), key=str)

    def require_known_axes(self, tree: Tree) -> None:
        """Refuses to guess which of several leaves a mesh axis splits."""
        manual = jax.sharding.get_abstract_mesh().manual_axes
        unknown = [axis for axis in self._axes if axis in manual and not _is_tracked(axis)]
        if unknown and len(self._axes) * len(jax.tree.leaves(tree)) > 1:
            raise ValueError(
                f"With check_vma=False, nothing says which leaves {unknown} splits, and a "
                "replicated leaf would count once for each device. Call `update` in a "
                "`shard_map` with check_vma=True, or under plain `jit` with no `axis_name`."
            )

    # Scalars

    def full(self, like: Tree, value: Any = 0.0) -> Scalars:
        """The same number for every block."""
        dtype = real_dtype(like)
        if self.entrywise:
            return jax.tree.map(lambda x: jnp.full_like(x, value, dtype), like)
        leaves = max(len(jax.tree.leaves(like)), 1)  # Orbax refuses empty arrays.
        return jnp.full(() if self.kind == "global" else (leaves,), value, dtype)

    def empty_sum(self, like: Tree) -> Sum:
        return Sum(self.full(like), None if self.entrywise else self.full(like))

    def spread(self, scalars: Scalars, like: Tree) -> Tree:
        """A tree like `like` whose leaves broadcast against it."""
        if self.entrywise:
            return scalars
        if self.kind == "global":
            return jax.tree.map(lambda _: scalars, like)
        return trees.refill(like, list(scalars)[: len(jax.tree.leaves(like))])

    def gather(self, per_leaf: Tree, like: Tree) -> Scalars:
        """The inverse of `spread`, for leaf and coordinate blocks."""
        zeros = self.full(like)
        if self.entrywise:
            return optax.tree.add(zeros, per_leaf)
        leaves = jax.tree.leaves(per_leaf)
        return jnp.stack(leaves) if leaves else zeros

    def any(self, scalars: Scalars, above: ArrayLike = 0) -> jax.Array:
        """Whether some block's number is above a threshold."""
        tops = [jnp.max(x, initial=0) for x in jax.tree.leaves(scalars)]
        top = functools.reduce(jnp.maximum, tops or [jnp.zeros(())])
        found = (top > above).astype(jnp.int32)
        return (self._over_devices(found) if self.entrywise else found) > 0

    # Reductions

    def sum(self, term: Callable[..., jax.Array], tree: Tree, *rest: Tree) -> Scalars:
        """The sum of `term` over the entries of each block, on all devices."""
        if self.entrywise:
            return jax.tree.map(term, tree, *rest)
        if self.kind == "global":
            return self.sums(lambda *x: [term(*x)], tree, *rest, derived=False)[0]
        terms = jax.tree.leaves(jax.tree.map(term, tree, *rest))
        parts = [self._over_devices(jnp.sum(x)) for x in terms]
        return jnp.stack(parts) if parts else self.full(tree)

    def sums(
        self,
        terms: Callable[..., Sequence[jax.Array]],
        tree: Tree,
        *rest: Tree,
        derived: bool = True,
    ) -> list[jax.Array]:
        """The sums of several terms over all entries. A stored `tree` is not `derived`."""
        leaves = list(zip(*map(jax.tree.leaves, (tree, *rest)), strict=True))
        nothing = [(self.whole.full(tree),) * (1 + len(rest))]
        totals = backend.totals(terms, leaves or nothing, derived=derived)
        return [
            functools.reduce(jnp.add, map(self._over_devices, parts)) for parts in totals
        ]

    def _over_devices(self, x: jax.Array) -> jax.Array:
        """The sum over the named axes. A value known to be replicated counts once."""
        split = tuple(n for n in self._axes if n in varying_axes(x) or not _is_tracked(n))
        return jax.lax.psum(x, split) if split else x

    def measure(self, tree: Tree, *, any_scale: bool = False) -> Vector:
        """A tree with its norms.

        With `any_scale`, they are right even if their squares overflow or underflow.
        Duals and iterates stay in range and skip that.
        """
        if self.entrywise:
            return self.vector(tree, None)

        def length(scale: Scalars = None) -> Scalars:
            scaled = tree if scale is None else self.value(Vector(tree, scale, None))
            return root(self.sum(square, scaled))

        return self.vector(
            tree, backend.norm_at_any_scale(length) if any_scale else length()
        )

    def vector(self, tree: Tree, length: Scalars) -> Vector:
        """A tree whose norms are known."""
        if self.entrywise:
            return Vector(tree, None, None)
        return Vector(tree, jnp.ones_like(length), length)

    def cosine(self, u: Vector, v: Vector) -> Scalars:
        """The cosine of the angle in each block, or 0 where there is none."""

        def normalize(dot: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.clip(jnp.nan_to_num(divide(divide(dot, a), b)), -1, 1)

        lengths = [self.norm(x) if self.entrywise else x.length for x in (u, v)]
        return jax.tree.map(normalize, self.dot(u.tree, v.tree), *lengths)

    def dot(self, a: Tree, b: Tree) -> Scalars:
        """The inner product. Unlike a matrix product, no accelerator rounds it."""
        return self.sum(product, a, b)

    # Vectors

    def norm(self, v: Vector) -> Scalars:
        return jax.tree.map(jnp.abs, v.tree) if self.entrywise else v.factor * v.length

    def value(self, v: Vector) -> Tree:
        if self.entrywise:
            return v.tree
        return optax.tree.mul(v.tree, self.spread(v.factor, v.tree))

    def scale(self, v: Vector, factor: Scalars) -> Vector:
        if self.entrywise:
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

        if self._real_entries(v):
            return self.vector(
                jax.tree.map(lambda x, b: jnp.clip(x, -b, b), v.tree, bound), None
            )
        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def in_units(self, v: Vector, bound: Scalars) -> Vector:
        """The vector clipped to `bound` and divided by it."""

        def factor(norm: jax.Array, bound: jax.Array) -> jax.Array:
            return divide(jnp.sign(bound), jnp.maximum(norm, bound))

        if self._real_entries(v):
            return self.vector(jax.tree.map(divide, self.clip(v, bound).tree, bound), None)
        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def exceeds(self, v: Vector, bound: Scalars | ArrayLike) -> jax.Array:
        """Whether some block is above its bound, or one for all, by more than rounding."""
        slack = 1 + 16 * jnp.finfo(real_dtype(v.tree)).eps
        if jax.tree_util.all_leaves([bound]) and jnp.ndim(bound) == 0:
            return self.any(self.norm(v), above=slack * bound)
        return self.any(jax.tree.map(lambda x, y: x - slack * y, self.norm(v), bound))
