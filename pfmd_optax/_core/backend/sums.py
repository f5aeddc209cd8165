"""Sums over leaves and over the members of an ensemble."""

import collections
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from pfmd_optax._core.backend import versions
from pfmd_optax._core.backend.conditions import select, when
from pfmd_optax._core.backend.tracing import (
    by_platform,
    is_on_one_device,
    on_gpu,
    traced_once,
)

T = TypeVar("T")
_Terms = Callable[..., Sequence[jax.Array]]
_Leaves = Sequence[Sequence[jax.Array]]  # For each leaf, the arguments of its terms.
_MOST_SLICES = 32  # Up to here, they add little to the compile time.


@jax.custom_jvp
def _together(arrays: list[jax.Array]) -> list[jax.Array]:
    """The sums as one reduction, which a GPU completes in one kernel and not one each."""
    zeros = [jnp.zeros((), x.dtype) for x in arrays]
    axes = range(arrays[0].ndim)
    return jax.lax.reduce(arrays, zeros, lambda x, y: list(map(jnp.add, x, y)), axes)


_together.defjvp(lambda x, dx: (_together(*x), _each(*dx)))


def _each(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    return [jnp.sum(x) for x in arrays]


def _sums(terms: _Terms, *arrays: jax.Array) -> list[jax.Array]:
    found = list(terms(*arrays))
    # A joint reduction fuses less readily, and between GPUs it takes an all-gather.
    if len(found) > 2 and len({x.shape for x in found}) == 1 and is_on_one_device(found):
        return on_gpu(_together, _each, found)
    return _each(found)


def _pairwise(parts: list[jax.Array]) -> jax.Array:
    """The sum, as a balanced tree. XLA is slow to simplify a long chain."""
    half = len(parts) // 2
    return (
        jax.lax.add(_pairwise(parts[:half]), _pairwise(parts[half:])) if half else parts[0]
    )


def _total_by_axes(parts: Iterable[jax.Array]) -> list[jax.Array]:
    alike = collections.defaultdict(list)
    for x in parts:
        alike[versions.varying_axes(x)].append(x)
    return [_pairwise(alike[axes]) for axes in sorted(alike, key=_names)]


def _names(axes: Iterable[Any]) -> list[str]:
    return sorted(map(str, axes))


def _rows(terms: _Terms, leaves: _Leaves, at_once: int | None = None) -> list[jax.Array]:
    """Each leaf's sums, for a CPU. Leaves take turns, so all share a temporary array.

    That array holds all of a leaf's terms, or `at_once` of them.
    """

    @traced_once
    def waiting(last: jax.Array, *arrays: jax.Array) -> jax.Array:
        found, parts = list(terms(*arrays)), [last]
        while found:
            some, found = found[:at_once], found[at_once or len(found) :]
            stacked = jnp.where(jnp.isnan(parts[-1][-1]), 0, jnp.stack(some))
            parts.append(jnp.sum(stacked, axis=range(1, stacked.ndim)))
        return jnp.concatenate(parts[1:])

    rows = []
    last: dict[Any, jax.Array] = collections.defaultdict(lambda: jnp.zeros(1))
    for arrays in leaves:
        axes = frozenset(map(versions.varying_axes, arrays))
        last[axes] = waiting(last[axes], *arrays)
        rows.append(last[axes])
    return rows


def leaf_totals(terms: _Terms, leaves: _Leaves) -> list[jax.Array]:
    """For each leaf, a vector with the sum of each term."""

    def plain() -> list[jax.Array]:
        summed = traced_once(functools.partial(_sums, terms))
        return [jnp.stack(summed(*arrays)) for arrays in leaves]

    return by_platform(lambda: _rows(terms, leaves, at_once=3), plain)


def totals(
    terms: _Terms, leaves: _Leaves, *, derived: bool = False
) -> list[list[jax.Array]]:
    """The sum of each term over all leaves, in one part for each way they are split.

    If the terms are `derived` by more than a product of stored arrays, a CPU writes them
    out, so it takes the leaves in turn.
    """
    summed = traced_once(functools.partial(_sums, terms))

    def plain() -> list[list[jax.Array]]:
        columns = zip(*(summed(*arrays) for arrays in leaves), strict=True)
        return [_total_by_axes(column) for column in columns]

    def in_turn() -> list[list[jax.Array]]:
        parts = _total_by_axes(_rows(terms, leaves))
        return [list(column) for column in zip(*parts, strict=True)]

    return by_platform(in_turn, plain) if derived and len(leaves) > 1 else plain()


def norm_at_any_scale(
    measurements: Callable[..., list[tuple[jax.Array, T]]], like: jax.Array
) -> tuple[jax.Array, T]:
    """Norms whose squares may overflow or underflow, with the type of `like`.

    `measurements(*scales)` measures the entries times each scale, which is None for 1. Each
    gives the norms, and whatever else does not depend on the scale. A CPU measures again
    where it must. An accelerator measures at three scales in one pass.
    """
    span = jnp.finfo(like.dtype).maxexp
    least, shift = 2.0 ** (-span // 4), jnp.full_like(like, 2.0 ** (span * 11 // 16))

    def again() -> tuple[jax.Array, T]:
        (plain,) = measurements(None)
        small, large = plain[0] < least, jnp.isinf(plain[0])
        scale = jnp.where(small, shift, jnp.where(large, 1 / shift, 1))

        def scaled(_: Any) -> tuple[jax.Array, T]:
            ((norm, rest),) = measurements(scale)
            return norm / scale, rest

        return when(jnp.any(small | large), scaled, plain)

    def at_once() -> tuple[jax.Array, T]:
        # If XLA saw the constants, it would turn (c x)² into x² c², and c² overflows.
        up, down = jax.lax.optimization_barrier((shift, 1 / shift))
        plain, raised, lowered = measurements(None, up, down)
        found = select(jnp.isinf(plain[0]), (lowered[0] * up, lowered[1]), plain)
        return select(plain[0] < least, (raised[0] * down, raised[1]), found)

    return by_platform(again, at_once)


@jax.jit
def sum_members(stacked: jax.Array, weights: jax.Array | None = None) -> jax.Array:
    """The sum over the first axis. XLA fuses slices, where it would not a reduction."""
    if len(stacked) > _MOST_SLICES:
        weights = jnp.ones(len(stacked), stacked.dtype) if weights is None else weights
        return jnp.tensordot(weights, stacked, 1, precision="highest")
    return functools.reduce(
        jnp.add, stacked if weights is None else map(jnp.multiply, stacked, weights)
    )


def for_member(tree: T, member: jax.Array) -> T:
    """Returns the tree so that XLA recomputes it for each member, and never stores it."""
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(member), 0, x), tree)
