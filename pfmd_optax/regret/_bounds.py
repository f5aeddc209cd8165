"""The explicit regret bounds of the paper's appendix, and Ader's.

Each gives the bound after every round, for `norm="global"`, convex losses and
gradients that were not clipped. Comparators are offsets from the initial parameters.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.numerics import Tree, divide
from pfmd_optax._paper import dynamic, scale_free, static
from pfmd_optax.regret._measures import by_round, path_length
from pfmd_optax.regret._play import norm


def _checked(epsilon: Number, rho: Number | None, k: Number) -> tuple[Number, ...]:
    k = checks.number("k", k, "at least 3 for the bound to hold", lambda x: x >= 3)
    return checks.positive("epsilon", epsilon), checks.rho(rho), k


def _require_horizon(horizon: int, rounds: int) -> None:
    if checks.count("horizon", horizon) < rounds:
        raise checks.refuse("horizon", horizon, f"at least the {rounds} rounds played")


def _squares(norms: ArrayLike, lipschitz: Number) -> jax.Array:
    """Σ‖g‖²/G² after each round."""
    norms = by_round("gradient_norms", norms)
    return jnp.cumsum((norms / checks.positive("lipschitz", lipschitz)) ** 2)


def log_ratio(x: ArrayLike, alpha: jax.Array) -> jax.Array:
    """log(x/α + 1), where x/α may overflow."""
    return jnp.logaddexp(jnp.log(x) - jnp.log(alpha), 0)


def _at_start(v: jax.Array, epsilon: Number, rho: Number | None) -> jax.Array:
    """The regret against the start, in units of G."""
    return 4 * epsilon if rho is None else 2 * epsilon * v ** (0.5 - rho) / (0.5 - rho)


def _at_distance(
    distance: ArrayLike, v: jax.Array, alpha: jax.Array, k: Number, reach: float = 1.0
) -> jax.Array:
    """The bound on ψ(u), in units of G."""
    f = log_ratio(distance, alpha)
    return 2 * k * distance * jnp.maximum(jnp.sqrt(v * f), reach * f)


def static_bound(
    gradient_norms: ArrayLike,
    distance: ArrayLike,
    lipschitz: Number,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
) -> jax.Array:
    """The bound of `static` after each round, against any u at this distance.

    Examples:
        >>> print(pfmd.regret.static_bound(jnp.ones(3), 0.0, lipschitz=1.0))
        [4. 4. 4.]
    """
    epsilon, rho, k = _checked(epsilon, rho, k)
    v = 4 + _squares(gradient_norms, lipschitz)
    far = _at_distance(distance, v, static.alpha(v, epsilon, rho), k)
    return lipschitz * (_at_start(v, epsilon, rho) + far)


def optimistic_bound(
    error_norms: ArrayLike,
    distance: ArrayLike,
    lipschitz: Number,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
) -> jax.Array:
    """The bound of `optimistic`, from the norm of each gradient minus its guess."""
    epsilon, rho, k = _checked(epsilon, rho, k)
    v = 16 + _squares(error_norms, lipschitz)
    far = _at_distance(distance, v, static.alpha(v, epsilon, rho), k, reach=2.0)
    return lipschitz * (_at_start(v, epsilon, rho) + far)


def hinted_bound(
    gradient_norms: ArrayLike,
    distance: ArrayLike,
    hints: ArrayLike,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
) -> jax.Array:
    """The bound of `hinted`. `hints[t]` is the hint that bounds gradient t itself."""
    epsilon, rho, k = _checked(epsilon, rho, k)
    norms = by_round("gradient_norms", gradient_norms)
    hints = jax.lax.cummax(jnp.broadcast_to(hints, norms.shape) * 1.0)
    ratios = divide(norms, hints) ** 2

    def rescaled_sum(total: jax.Array, terms: jax.Array) -> tuple[jax.Array, jax.Array]:
        total = total * terms[0] + terms[1]
        return total, total

    terms = jnp.stack([divide(previous(hints), hints) ** 2, ratios], axis=1)
    _, squares = jax.lax.scan(rescaled_sum, jnp.zeros((), terms.dtype), terms)
    rounds = jnp.cumsum(jnp.ones_like(ratios))
    alpha = scale_free.alpha(rounds, jnp.cumsum(jnp.cumsum(ratios)), epsilon, rho)
    far = _at_distance(distance, 4 + squares, alpha, k)
    return hints * (_at_start(squares, epsilon, rho) + far)


def previous(x: jax.Array) -> jax.Array:
    """Each round's value from the round before, and 0 at first."""
    return jnp.pad(x[:-1], (1, 0))


def scale_free_bound(
    gradient_norms: ArrayLike,
    distance: ArrayLike,
    *,
    epsilon: Number = 1.0,
    rho: Number | None = None,
    k: Number = 3.0,
) -> jax.Array:
    """The bound of `scale_free`, derived in docs/proofs.md."""
    norms = by_round("gradient_norms", gradient_norms)
    largest = jax.lax.cummax(norms)
    hints = previous(largest)
    inner = hinted_bound(
        jnp.minimum(norms, hints), distance, hints, epsilon=epsilon, rho=rho, k=k
    )
    return leashed(inner, norms, distance)


def leashed(inner: jax.Array, norms: jax.Array, distance: ArrayLike) -> jax.Array:
    """The bound of `clip_to_hints(leash(learner))`, from the learner's own."""
    largest = jax.lax.cummax(norms)
    radius = jnp.sqrt(previous(jnp.cumsum(divide(norms, largest))))
    return 2 * inner + largest * (radius + 2 * distance + jnp.power(distance * 1.0, 3))


def _moving(
    gradient_norms: ArrayLike, comparators: Tree, lipschitz: Number, epsilon: Number
) -> tuple[jax.Array, jax.Array]:
    """(M + P)(log(9MT²/(4α) + 1) ∨ 1), and Σ‖g_t‖²‖u_t‖/G²."""
    alpha = dynamic.alpha(4 + _squares(gradient_norms, lipschitz), epsilon)
    path, sizes = path_length(comparators, len(alpha)), jax.vmap(norm)(comparators)
    largest, rounds = jax.lax.cummax(sizes), jnp.cumsum(jnp.ones_like(sizes))
    log = jnp.maximum(log_ratio(largest, 4 * alpha / (9 * rounds**2)), 1)
    weighted = jnp.cumsum((jnp.asarray(gradient_norms) / lipschitz) ** 2 * sizes)
    return (largest + path) * log, weighted


def dynamic_fixed_bound(
    gradient_norms: ArrayLike,
    comparators: Tree,
    lipschitz: Number,
    eta: Number,
    *,
    epsilon: Number = 1.0,
) -> jax.Array:
    """The bound of `dynamic_fixed`, for comparators stacked over the rounds."""
    epsilon, step = checks.positive("epsilon", epsilon), checks.step(eta, lipschitz)
    travel, weighted = _moving(gradient_norms, comparators, lipschitz, epsilon)
    return lipschitz * (2 * epsilon + 4 * travel / step + 2 * step * weighted)


def dynamic_bound(
    gradient_norms: ArrayLike,
    comparators: Tree,
    lipschitz: Number,
    horizon: int,
    *,
    epsilon: Number = 1.0,
) -> jax.Array:
    """The bound of `dynamic`, for comparators stacked over the rounds."""
    epsilon = checks.positive("epsilon", epsilon)
    _require_horizon(horizon, len(by_round("gradient_norms", gradient_norms)))
    share = epsilon / len(dynamic.step_sizes(int(horizon)))
    travel, weighted = _moving(gradient_norms, comparators, lipschitz, share)
    balanced = 6 * jnp.sqrt(2 * travel) * jnp.sqrt(weighted)
    return lipschitz * (2 * epsilon + balanced + 4 * travel)


def ader_bound(
    comparators: Tree, lipschitz: Number, horizon: int, *, rounds: int | None = None
) -> jax.Array:
    """The bound of `ader`, for offsets in the unit ball stacked over the rounds.

    It is Theorem 4 of Zhang, Lu and Zhou (NeurIPS 2018), with a diameter of 2. For a run
    that is shorter than the horizon, `rounds` is as in `path_length`.

    Examples:
        >>> print(f"{pfmd.regret.ader_bound(jnp.ones(10_000), 1.0, 10_000)[-1]:.0f}")
        899
    """
    if rounds is None and len(jax.tree.leaves(comparators)[0]) == horizon:
        rounds = horizon
    path, diameter = path_length(comparators, rounds), 2.0
    _require_horizon(horizon, len(path))
    rank = jnp.floor(jnp.log2(1 + 4 * path / (7 * diameter)) / 2) + 1
    expert = 0.75 * jnp.sqrt(7 * diameter**2 + 4 * diameter * path)
    mixture = diameter / 2 * (1 + 2 * jnp.log(rank + 1))
    return (
        checks.positive("lipschitz", lipschitz) * (2 * horizon) ** 0.5 * (expert + mixture)
    )
