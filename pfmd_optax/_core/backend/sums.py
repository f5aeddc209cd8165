"""Sums over leaves and over the members of an ensemble."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import versions
from pfmd_optax._core.backend.conditions import when
from pfmd_optax._core.backend.tracing import by_platform, traced_once

T = TypeVar("T")
_SMALL_LEAF = 2**12  # Below this, a CPU compiles three kernels for a sum.
_PACK = 24


def _packed_sums(terms: Sequence[jax.Array]) -> list[jax.Array]:
    """Adds small arrays of one type before it sums their entries."""
    alike = collections.defaultdict(list)
    for x in terms:
        alike[jax.typeof(x)].append(x)
    packs = (
        same[i : i + _PACK] for same in alike.values() for i in range(0, len(same), _PACK)
    )
    return [jnp.sum(functools.reduce(jnp.add, pack)) for pack in packs]


def _total_by_axes(parts: Iterable[jax.Array]) -> list[jax.Array]:
    alike = collections.defaultdict(list)
    for x in parts:
        alike[versions.varying_axes(x)].append(x)
    return [functools.reduce(jnp.add, alike[axes]) for axes in sorted(alike, key=_names)]


def _names(axes: Iterable[Any]) -> list[str]:
    return sorted(map(str, axes))


def totals(
    terms: Callable[..., Sequence[jax.Array]],
    leaves: Sequence[Sequence[jax.Array]],
    *,
    derived: bool = False,
) -> list[list[jax.Array]]:
    """The sum of each term over all leaves, in one part for each way they are split.

    If the first array of a leaf is `derived` on the spot, a CPU writes it out. Each large
    leaf then waits for the one before, so that all can use one temporary array. They do not
    wait for a running total, whose chain of additions XLA would copy into every kernel.
    """
    terms = traced_once(terms)
    summed = traced_once(lambda *arrays: [jnp.sum(x) for x in terms(*arrays)])

    def plain() -> list[list[jax.Array]]:
        columns = zip(*(summed(*arrays) for arrays in leaves), strict=True)
        return [_total_by_axes(column) for column in columns]

    def thrifty() -> list[list[jax.Array]]:
        rows, last = [], None
        for first, *rest in leaves:
            if first.size < _SMALL_LEAF:
                rows.append(terms(first, *rest))
                continue
            if last is not None and versions.varying_axes(last) <= versions.varying_axes(
                first
            ):
                first = jnp.where(jnp.isnan(last), 0, first)
            rows.append(summed(first, *rest))
            last = sum(rows[-1]) if derived else None
        return [_total_by_axes(_packed_sums(column)) for column in zip(*rows, strict=True)]

    return by_platform(thrifty, plain) if len(leaves) > 1 else plain()


def norm_at_any_scale(norm: Callable[[Any], jax.Array]) -> jax.Array:
    """Norms whose squares may overflow or underflow.

    `norm(scale)` measures the entries times the scale, which is None for 1. A CPU measures
    again where it must. An accelerator measures at three scales in one pass.
    """
    plain = norm(None)
    span = jnp.finfo(plain.dtype).maxexp
    small, large = plain < 2.0 ** (-span // 4), jnp.isinf(plain)
    shift = jnp.full_like(plain, 2.0 ** (span * 11 // 16))

    def at(scale: jax.Array) -> jax.Array:
        return norm(scale) / scale

    def again() -> jax.Array:
        scale = jnp.where(small, shift, jnp.where(large, 1 / shift, 1))
        return when(jnp.any(small | large), lambda _: at(scale), plain, costly=True)

    def at_once() -> jax.Array:
        return jnp.where(small, at(shift), jnp.where(large, at(1 / shift), plain))

    return by_platform(again, at_once)


@jax.jit
def sum_members(stacked: jax.Array) -> jax.Array:
    """The sum over the first axis. XLA fuses slices, where it would not a reduction."""
    return functools.reduce(jnp.add, stacked)


def for_member(tree: T, member: jax.Array) -> T:
    """The same values, computed by each member of an ensemble and never written out."""
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(member), 0, x), tree)
