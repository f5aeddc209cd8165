"""From the states of `kalman`, `best_of` and `streaming` in 0.4.0 to today's.

A member of a mixture has been converted before the mixture is.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.numerics import divide
from pfmd_optax._migrations import formats
from pfmd_optax._migrations.formats import fields
from pfmd_optax._streaming.curvature import History
from pfmd_optax._streaming.filters import FilterState
from pfmd_optax._streaming.hedge import HedgeState, Usual
from pfmd_optax._streaming.mixture import MixtureState
from pfmd_optax._streaming.reading import ReadingState
from pfmd_optax._streaming.streaming import CorrectedState

_DRIFTS = 8  # The first was 0.
_DENSE = slice(1, _DRIFTS)  # Those that are today's filters with a drift.
_MOST_DIFFUSE = 128


def _kalman_4(old: Any) -> ReadingState:
    """The covariance changes to today's units."""
    offset, factor, scale, recent, rounds = jax.tree.map(jnp.asarray, tuple(old))
    unit = jnp.ldexp(jnp.ones_like(scale), jnp.frexp(scale)[1] - 1)
    columns = jnp.where(scale > 0, divide(unit, scale) / jnp.sqrt(rounds + 1.0), 1)
    offsets, root, scales, wait = jax.tree.map(
        lambda x: x[None],
        (offset, (factor * columns).astype(scale.dtype), scale, 0 * recent),
    )
    history = History(scale * jnp.sqrt(2 * recent), 0 * recent, recent, 10 * recent, rounds)
    filters = FilterState(offsets, {"root": root}, scales, wait, jnp.copy(rounds))
    return ReadingState(filters, optax.tree.zeros_like(offset), history)


def _best_of_4(old: Any) -> ReadingState:
    usual = Usual(*(jnp.zeros((), old.weights.dtype) for _ in Usual._fields))
    mixture = MixtureState(**old._asdict(), usual=usual)
    return ReadingState(mixture, optax.tree.zeros_like(old.offset), None)


def _listed(members: Any) -> list[Any]:
    """Flax restores a tuple as a dictionary."""
    if isinstance(members, Mapping):
        return [members[key] for key in sorted(members, key=int)]
    return list(members)


def _is_streaming(members: list[Any]) -> bool:
    names = [
        set(fields(x)) if isinstance(x, Mapping) or hasattr(x, "_fields") else set()
        for x in members
    ]
    if len(names) != 3 or names[0] != {"inner", "hint"} or "pull" not in names[1]:
        return False
    history = fields(members[2])["history"] if "history" in names[2] else None
    return history is not None and fields(history)["rounds"].shape == (_DRIFTS,)


def _streaming_4(old: Any) -> ReadingState:
    """The diffuse filter copies the one with no drift, and the correction starts at 0."""
    members, state = _listed(old.members), _best_of_4(old)
    if not _is_streaming(members):
        return state
    bets, convex, grid = members
    each = FilterState(**fields(fields(grid)["inner"]))
    roots, size = each.matrices["root"][:, 0], each.scale.shape[-1]
    dense = jnp.matmul(roots[_DENSE].mT, roots[_DENSE], precision="highest")
    matrices, kept = {"root": roots[:1], "dense": dense}, [0, *range(_DRIFTS)[_DENSE]]
    if size <= _MOST_DIFFUSE:
        matrices["diffuse"], kept = jnp.copy(roots[:1]), [*kept, 0]
    offsets, scale, wait = jax.tree.map(
        lambda x: x[jnp.array(kept), 0], (each.offsets, each.scale, each.wait)
    )
    filters = FilterState(offsets, matrices, scale, wait, each.rounds[0])
    corrected = CorrectedState(
        optax.tree.zeros_like(bets), jax.tree.map(jnp.copy, old.offset)
    )
    members = [bets, convex, filters, corrected]

    def by_member(x: jax.Array) -> jax.Array:
        return jnp.append(
            x[jnp.array([0, 1, *(2 + i for i in kept)])], jnp.zeros(1, x.dtype)
        )

    hedge, weights = HedgeState(**fields(old.hedge)), by_member(old.weights)
    if size <= _MOST_DIFFUSE:
        weights = weights.at[-2].set(0)
    mixture = state.inner._replace(
        members={str(i): x for i, x in enumerate(members)}
        if isinstance(old.members, Mapping)
        else type(old.members)(members),
        hedge=hedge._replace(behind=by_member(hedge.behind)),
        weights=weights,
        skips=by_member(old.skips),
    )
    history = jax.tree.map(lambda x: x[0], fields(grid)["history"])
    return state._replace(inner=mixture, history=history)


def conversions(has_streaming: bool) -> dict[Any, Callable[[Any], Any]]:
    return {
        formats.Kalman4: _kalman_4,
        formats.BestOf4: _streaming_4 if has_streaming else _best_of_4,
    }
