"""The regret of one run. For several, such as seeds, put these inside `jax.vmap`."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core.numerics import Tree
from pfmd_optax.regret._play import Run, norm

_USE_VMAP = "For several runs, such as seeds, call this function inside `jax.vmap`."


def by_round(name: str, values: ArrayLike) -> jax.Array:
    """One float for each round. A sum over more axes would run from seed to seed."""
    values = jnp.asarray(values) * 1.0
    if values.ndim != 1:
        raise ValueError(
            f"`{name}` must have shape (rounds,), got {values.shape}. {_USE_VMAP}"
        )
    return values


def _differences(run: Run, comparators: Tree, axis: int | None) -> jax.Array:
    """Each round's loss, less that of a comparator which is fixed or moves along `axis`."""
    losses = by_round("run.losses", run.losses)
    found, allowed = (
        max(map(jnp.ndim, jax.tree.leaves(x))) for x in (comparators, run.params)
    )
    if found > allowed + (axis is not None):
        raise ValueError(f"The comparator has more axes than the parameters. {_USE_VMAP}")
    return losses - jax.vmap(run.loss, (axis, 0))(comparators, run.stream)


def static_regret(run: Run, comparator: Tree) -> jax.Array:
    """The regret against fixed parameters, after each round."""
    return jnp.cumsum(_differences(run, comparator, None))


def dynamic_regret(run: Run, comparators: Tree) -> jax.Array:
    """The regret against parameters stacked over the rounds, after each round."""
    return jnp.cumsum(_differences(run, comparators, 0))


def interval_regret(run: Run, comparators: Tree) -> jax.Array:
    """After each round, the largest regret over any interval of rounds so far.

    The comparators are stacked over the rounds, or fixed and shaped like the parameters.
    Unlike the total, this shows a bad stretch that earlier gains would hide.

    Examples:
        >>> run = pfmd.regret.play(optax.sgd(0.0), 0.0, jnp.array([1.0, 1, -1, -1, 1]))
        >>> print(pfmd.regret.interval_regret(run, 1.0))
        [-1. -1.  1.  2.  2.]
    """
    shapes = [list(map(jnp.shape, jax.tree.leaves(x))) for x in (comparators, run.params)]
    differences = _differences(run, comparators, None if shapes[0] == shapes[1] else 0)

    def extended(worst: jax.Array, difference: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jnp.maximum(worst, 0) + difference,) * 2

    return jax.lax.cummax(jax.lax.scan(extended, 0 * differences[0], differences)[1])


def _may_hold_runs(shapes: list[tuple[int, ...]]) -> bool:
    """Whether the first two axes could be runs and rounds, and are no tall matrix."""
    is_plain = any(len(x) < 2 or (len(x) == 2 and x[0] >= x[1]) for x in shapes)
    return not is_plain and len({x[:2] for x in shapes}) == 1


def path_length(comparators: Tree, rounds: int | None = None) -> jax.Array:
    """Σ ‖u_s − u_{s−1}‖ of parameters stacked over the rounds, after each round.

    Args:
        comparators: Those of one run, with the rounds on the first axis.
        rounds: The length of that axis. Matrices need it, as do vectors with more entries
            than there are rounds, since those look like the stack of several runs.

    Examples:
        >>> print(pfmd.regret.path_length(jnp.array([1.0, 3.0, 2.0])))
        [0. 2. 3.]
    """
    shapes = [jnp.shape(x) for x in jax.tree.leaves(comparators)]
    if rounds is None and _may_hold_runs(shapes):
        raise ValueError(
            f"Comparators of shape {shapes[0]} may hold {shapes[0][0]} runs. {_USE_VMAP} "
            f"If they are one run, pass `rounds={shapes[0][0]}`."
        )
    if rounds is not None and any(x[:1] != (rounds,) for x in shapes):
        raise ValueError(
            f"The comparators must have the {rounds} rounds on their first axis, got "
            f"{', '.join(map(str, shapes))}. {_USE_VMAP}"
        )
    moves = jax.tree.map(lambda u: jnp.diff(u, axis=0, prepend=u[:1]), comparators)
    return jnp.cumsum(jax.vmap(norm)(moves))
