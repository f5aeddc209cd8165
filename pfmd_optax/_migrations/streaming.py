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
from pfmd_optax._streaming.filters import Errors, FilterState
from pfmd_optax._streaming.hedge import HedgeState, Usual
from pfmd_optax._streaming.mixture import MixtureState
from pfmd_optax._streaming.outliers import Lull
from pfmd_optax._streaming.reading import ReadingState
from pfmd_optax._streaming.streaming import CorrectedState

_DRIFTS = 8  # The first was 0.
# For each of today's drifts, the two old filters that are nearest. The better one goes on.
_NEAREST = (0, 0), (1, 2), (3, 3), (4, 4), (5, 5), (6, 6), (7, 7)
_RECENT = 10  # The rounds in `recent_loss`.


def _kalman_4(old: Any) -> ReadingState:
    """The covariance changes to today's units, and the diffuse filter is a copy."""
    offset, factor, scale, recent, rounds = jax.tree.map(jnp.asarray, tuple(old))
    unit = jnp.ldexp(jnp.ones_like(scale), jnp.frexp(scale)[1] - 1)
    columns = jnp.where(scale > 0, divide(unit, scale) / jnp.sqrt(rounds + 1.0), 1)
    offsets, root, scales, wait = jax.tree.map(
        lambda x: jnp.stack([x, x]),
        (offset, (factor * columns).astype(scale.dtype), scale, 0 * recent),
    )
    spread, total = scale * jnp.sqrt(2 * recent), jnp.append(scale, 0)
    lulls = Lull(rounds * jnp.sign(total), 0 * total, total, 0 * total)
    history = History(spread, 0 * recent, recent, 10 * recent, rounds, 0 * recent, lulls)
    rows = jnp.full(2, jnp.minimum(rounds, _RECENT), recent.dtype)
    errors = Errors(2 * recent * rows, rows, 0 * rows, 0 * rows)
    matrices = {"root": root[:1], "diffuse": root[1:]}
    filters = FilterState(offsets, matrices, scales, wait, errors, jnp.copy(rounds))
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
    roots = jnp.asarray(each.matrices["root"])[:, 0]
    hedge, (low, high) = HedgeState(**fields(old.hedge)), jnp.array(_NEAREST).T
    behind, weights, skips = map(jnp.asarray, (hedge.behind, old.weights, old.skips))
    kept = jnp.where(behind[2 + low] <= behind[2 + high], low, high)
    shares = weights[2 + low] + (high > low) * weights[2 + high]
    dense = jnp.matmul(roots.mT, roots, precision="highest")[kept]
    matrices = {"dense": dense, "diffuse": roots[:1]}
    kept, shares = jnp.pad(kept, (0, 1)), jnp.pad(shares, (0, 1))
    stacked = each.offsets, each.scale, each.wait, Errors(**fields(each.errors))
    offsets, scale, wait, errors = jax.tree.map(lambda x: jnp.asarray(x)[kept, 0], stacked)
    filters = FilterState(offsets, matrices, scale, wait, errors, each.rounds[0])
    corrected = CorrectedState(
        optax.tree.zeros_like(bets), jax.tree.map(jnp.copy, old.offset)
    )
    members = [bets, convex, filters, corrected]

    def by_member(first: jax.Array, of_filters: jax.Array) -> jax.Array:
        return jnp.pad(jnp.concatenate([first[:2], of_filters]), (0, 1))

    mixture = state.inner._replace(
        members={str(i): x for i, x in enumerate(members)}
        if isinstance(old.members, Mapping)
        else type(old.members)(members),
        hedge=hedge._replace(behind=by_member(behind, behind[2 + kept])),
        weights=by_member(weights, shares),
        skips=by_member(skips, skips[2 + kept]),
    )
    history = jax.tree.map(lambda x: x[0], fields(grid)["history"])
    return state._replace(inner=mixture, history=history)


def conversions(has_streaming: bool) -> dict[Any, Callable[[Any], Any]]:
    return {
        formats.Kalman4: _kalman_4,
        formats.BestOf4: _streaming_4 if has_streaming else _best_of_4,
    }
