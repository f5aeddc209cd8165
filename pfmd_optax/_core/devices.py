"""Sums over all leaves, on all the devices that `shard_map` splits them over."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import backend
from pfmd_optax._core.backend import varying_axes
from pfmd_optax._core.numerics import Tree, real_dtype

AxisName = Hashable | None
Terms = Callable[..., Sequence[jax.Array]]
Parts = list[jax.Array]  # A sum, in one part for each way in which its leaves are split.


def _by_leaf(*alike: Tree) -> list[tuple[jax.Array, ...]]:
    """The trees' leaves side by side. Zeros stand in for an empty tree."""
    leaves = list(zip(*map(jax.tree.leaves, alike), strict=True))
    return leaves or [(jnp.zeros((), real_dtype(alike)),) * len(alike)]


def _is_tracked(axis: Hashable) -> bool:
    """Whether JAX's types record which values are split along this mesh axis."""
    return axis in varying_axes(jax.lax.axis_index(axis))


class Devices:
    """The mesh axes that split the parameters."""

    axis_name: AxisName

    @property
    def _axes(self) -> tuple[Hashable, ...]:
        names = self.axis_name
        return () if names is None else names if isinstance(names, tuple) else (names,)

    def independent_axes(self, tree: Tree) -> list[Hashable]:
        """The axes of `shard_map` along which each device has a run of its own."""
        varying = frozenset[Hashable]().union(*map(varying_axes, jax.tree.leaves(tree)))
        return sorted(varying - set(self._axes), key=str)

    def require_known_axes(self, tree: Tree) -> None:
        """Refuses a mesh axis that may split some leaves and not others."""
        manual = jax.sharding.get_abstract_mesh().manual_axes
        unknown = [axis for axis in self._axes if axis in manual and not _is_tracked(axis)]
        if unknown and len(self._axes) * len(jax.tree.leaves(tree)) > 1:
            raise ValueError(
                f"Under `pmap` or check_vma=False, we cannot tell which leaves {unknown} "
                "splits, and a replicated one would count once for each device. Write "
                "`jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=specs)`. If no "
                "parameter is split, as in data parallelism, leave out `axis_name`."
            )

    def sums(
        self, terms: Terms, tree: Tree, *rest: Tree, derived: bool = True
    ) -> list[jax.Array]:
        """The sums of several terms over all entries. `totals` explains `derived`."""
        return self.over_devices(self.local_sums(terms, tree, *rest, derived=derived))[0]

    def local_sums(
        self, terms: Terms, tree: Tree, *rest: Tree, derived: bool = True
    ) -> list[Parts]:
        """This device's share of `sums`, for `over_devices` to complete."""
        return backend.totals(terms, _by_leaf(tree, *rest), derived=derived)

    def leaf_sums(self, terms: Terms, tree: Tree, *rest: Tree) -> list[jax.Array]:
        """For each term, a vector of the leaves' sums. All share one collective."""
        rows = backend.leaf_totals(terms, _by_leaf(tree, *rest))
        return list(jnp.stack(self.over_devices([[x] for x in rows])[0]).T)

    def over_devices(self, *groups: list[Parts]) -> list[list[jax.Array]]:
        """Completes groups of local sums, in one collective for each kind of split."""
        parts, structure = jax.tree.flatten(groups)
        kinds = [varying_axes(x) for x in parts]
        for axes in dict.fromkeys(kinds):
            # A value known to be replicated counts once.
            split = tuple(n for n in self._axes if n in axes or not _is_tracked(n))
            alike = [i for i, kind in enumerate(kinds) if kind == axes]
            if split:
                totals = jax.lax.psum(jnp.stack([parts[i] for i in alike]), split)
                for i, total in zip(alike, totals, strict=True):
                    parts[i] = total
        groups = jax.tree.unflatten(structure, parts)
        return [[functools.reduce(jnp.add, x) for x in group] for group in groups]

    def any(self, scalars: Tree, above: ArrayLike = 0) -> jax.Array:
        """Whether some entry of a tree is above a threshold, on any device."""
        tops = [jnp.max(x, initial=0) for x in jax.tree.leaves(scalars)]
        top = functools.reduce(jnp.maximum, tops or [jnp.zeros(())])
        return self.over_devices([[(top > above).astype(jnp.int32)]])[0][0] > 0
