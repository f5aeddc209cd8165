"""What differs between the releases of JAX that we support, from 0.7.2 on."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax


def varying_axes(x: Any) -> frozenset[Hashable]:
    """The axes of `shard_map` along which devices may hold different values."""
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def vary(tree: Any, axes: Iterable[Hashable]) -> Any:
    """The same values, with types that let them differ along these axes."""

    def cast(x: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in varying_axes(x))
        if not missing:
            return x
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(x, missing, to="varying")
        return vars(jax.lax)["pvary"](x, missing)

    return jax.tree.map(cast, tree)


def reshard(x: Any, sharding: Any) -> Any:
    """The same value, split over explicit mesh axes as the sharding of a type says.

    A constant's type has no mesh, which `vmap` over such an axis needs, so it gets one.
    """
    if sharding.mesh.empty:
        sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
    if not sharding.mesh.explicit_axes or jax.typeof(x).sharding == sharding:
        return x
    return jax.sharding.reshard(x, sharding)
