"""Block norms: one independent learner for the tree, for each leaf or for each entry.

A learner keeps *scalars*, one number for each block. They are a scalar array for
"global", a vector with an entry a leaf for "leaf", and a tree like the parameters
for "coordinate". `jax.tree.map` therefore does arithmetic on all three.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pfmd_optax._core import backend, checks, trees
from pfmd_optax._core.devices import AxisName, Devices
from pfmd_optax._core.numerics import Sum, Tree, divide, product, real_dtype, root, square

Norm = Literal["global", "leaf", "coordinate"]
Scalars = Any


class Vector(NamedTuple):
    """The vector `factor * tree`. Scaling it or taking its norm reads no large array.

    Attributes:
        tree: Arrays like the parameters.
        factor: A non-negative multiplier for each block.
        length: The norm of each block of `tree`.

    The last two are None until a norm is needed, and always for coordinate blocks.
    """

    tree: Tree
    factor: Scalars
    length: Scalars


def unmeasured(tree: Tree) -> Vector:
    return Vector(tree, None, None)


@dataclasses.dataclass(frozen=True)
class Blocks(Devices):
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

    def map(self, function: Callable[..., Any], x: Scalars, *rest: Scalars) -> Scalars:
        """`function(x, *rest)` for each block, in the dtype of x."""

        def cast(x: jax.Array, *rest: jax.Array) -> jax.Array:
            return jnp.asarray(function(x, *rest), x.dtype)

        return jax.tree.map(backend.traced_once(cast), x, *rest)

    def unit(self, like: Tree, bound: ArrayLike) -> jax.Array:
        """A bound as an array. If XLA saw a constant, it would square it out of range."""
        unit = self.whole.full(like, bound)
        return jax.lax.optimization_barrier(unit) if self.entrywise else unit

    # Reductions

    def sum(self, term: Callable[..., jax.Array], tree: Tree, *rest: Tree) -> Scalars:
        """The sum of `term` over the entries of each block, on all devices."""
        if self.entrywise:
            return jax.tree.map(term, tree, *rest)
        if self.kind == "global":
            return self.sums(lambda *x: [term(*x)], tree, *rest, derived=False)[0]
        terms = jax.tree.leaves(jax.tree.map(term, tree, *rest))
        (parts,) = self.over_devices([[jnp.sum(x)] for x in terms])
        return jnp.stack(parts) if parts else self.full(tree)

    def measure(self, tree: Tree, *, any_scale: bool = False) -> Vector:
        """A tree with its norms.

        With `any_scale`, they are right even if their squares overflow or underflow.
        Duals and iterates stay in range and skip that. Subnormal entries become 0.
        """
        if any_scale:
            tree = backend.flushed(tree)
        if self.entrywise:
            return unmeasured(tree)
        if any_scale:
            length = _length_at_any_scale(self, jax.lax.stop_gradient(tree))
            return self.with_length(tree, length)
        return self.vector(tree, root(self.sum(square, tree)))

    def measured(self, v: Vector) -> Vector:
        """The same vector, with its norms."""
        return self.measure(v.tree) if v.length is None else v

    def vector(self, tree: Tree, length: Scalars) -> Vector:
        """A tree whose norms are known."""
        if self.entrywise:
            return unmeasured(tree)
        return Vector(tree, jnp.ones_like(length), length)

    def with_length(self, tree: Tree, length: Scalars) -> Vector:
        """Like `vector`, but the norms' derivatives are taken from the tree."""
        if self.entrywise:
            return unmeasured(tree)
        return self.vector(tree, _known_length(self, tree, jax.lax.stop_gradient(length)))

    def dot(self, a: Tree, b: Tree) -> Scalars:
        """The inner product. Unlike a matrix product, no accelerator rounds it."""
        return self.sum(product, a, b)

    # Vectors

    def norm(self, v: Vector) -> Scalars:
        v = self.measured(v)
        return jax.tree.map(jnp.abs, v.tree) if self.entrywise else v.factor * v.length

    def value(self, v: Vector) -> Tree:
        if v.factor is None:
            return v.tree
        return optax.tree.mul(v.tree, self.spread(backend.stored(v.factor), v.tree))

    def sum_members(self, stacked: Vector) -> Vector:
        """The sum of vectors that are stacked along the first axis."""
        if stacked.factor is None:
            return unmeasured(jax.tree.map(backend.sum_members, stacked.tree))
        factors = jax.vmap(lambda x: self.spread(x, stacked.tree))(stacked.factor)
        factors = backend.apart(factors)
        return unmeasured(jax.tree.map(backend.sum_members, stacked.tree, factors))

    def scale(self, v: Vector, factor: Scalars) -> Vector:
        if self.entrywise:
            return unmeasured(optax.tree.mul(v.tree, factor))
        v = self.measured(v)
        return v._replace(factor=v.factor * factor)

    def resize(self, v: Vector, norm: Scalars) -> Vector:
        """The vector of the same direction with this norm. Zero stays zero."""
        if self._real_entries(v):
            return unmeasured(optax.tree.mul(jax.tree.map(jnp.sign, v.tree), norm))
        v = self.measured(v)
        return self.scale(v, jax.tree.map(divide, norm, self.norm(v)))

    def radial(self, v: Vector, norm: Callable[..., Any], *scalars: Scalars) -> Vector:
        """v/‖v‖ · norm(‖v‖, *scalars), in each block."""
        return self.resize(v, self.map(norm, self.norm(v), *scalars))

    def squared_norm(self, v: Vector) -> Scalars:
        return self.map(square, self.norm(v))

    def minus(self, v: Vector, tree: Tree, *, any_scale: bool = False) -> Vector:
        return self.measure(optax.tree.sub(self.value(v), tree), any_scale=any_scale)

    def clip(self, v: Vector, bound: Scalars) -> Vector:
        """The projection on the ball of radius `bound`."""

        def factor(norm: jax.Array, bound: jax.Array) -> jax.Array:
            return jnp.where(norm > bound, divide(bound, norm), 1)

        if self._real_entries(v):
            return unmeasured(jax.tree.map(lambda x, b: jnp.clip(x, -b, b), v.tree, bound))
        v = self.measured(v)
        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def in_units(self, v: Vector, bound: Scalars) -> Vector:
        """The vector clipped to `bound` and divided by it."""

        def factor(norm: jax.Array, bound: jax.Array) -> jax.Array:
            found = divide(jnp.sign(bound), jnp.maximum(norm, bound))
            is_subnormal = (norm > 0) & (norm * found < jnp.finfo(found.dtype).tiny)
            return backend.by_platform(
                lambda: found, lambda: jnp.where(is_subnormal, 0, found)
            )

        if self._real_entries(v):
            return unmeasured(jax.tree.map(divide, self.clip(v, bound).tree, bound))
        v = self.measured(v)
        return self.scale(v, jax.tree.map(factor, self.norm(v), bound))

    def admit(self, gradient: Vector, lipschitz: ArrayLike) -> tuple[Vector, jax.Array]:
        """The gradient clipped to one bound and divided by it, and whether it was above."""
        bound = self.full(gradient.tree, self.unit(gradient.tree, lipschitz))
        return self.in_units(gradient, bound), self.exceeds(gradient, lipschitz)

    def exceeds(self, v: Vector, bound: Scalars | ArrayLike) -> jax.Array:
        """Whether some block is above its bound, or one for all, by more than rounding."""
        slack = 1 + 16 * jnp.finfo(real_dtype(v.tree)).eps
        if jax.tree_util.all_leaves([bound]) and jnp.ndim(bound) == 0:
            return self.any(self.norm(v), above=slack * bound)
        return self.any(jax.tree.map(lambda x, y: x - slack * y, self.norm(v), bound))


def _length_at_any_scale(blocks: Blocks, tree: Tree) -> Scalars:
    def measurements(*scales: Any) -> list[tuple[Scalars, None]]:
        if blocks.kind == "global":

            def terms(x: jax.Array) -> list[jax.Array]:
                return [square(x if s is None else s * x) for s in scales]

            return [(root(x), None) for x in blocks.sums(terms, tree, derived=False)]
        scaled = (blocks.value(Vector(tree, scale, None)) for scale in scales)
        return [(blocks.measure(x).length, None) for x in scaled]

    return backend.norm_at_any_scale(measurements, blocks.full(tree))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known_length(blocks: Blocks, tree: Tree, length: Scalars) -> Scalars:
    return length


@_known_length.defjvp
def _(blocks: Blocks, primals: Any, tangents: Any) -> tuple[Scalars, Scalars]:
    """A norm that is not finite has derivative 0, so a skipped step spreads no NaN."""
    tree, length = primals[0], _known_length(blocks, *primals)
    unit = jax.tree.map(
        lambda x, norm: jnp.where(jnp.isfinite(norm), divide(x, norm), 0),
        tree,
        blocks.spread(length, tree),
    )
    return length, blocks.dot(unit, tangents[0])
