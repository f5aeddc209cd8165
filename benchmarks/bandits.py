"""The reward a round on classification sets, where an arm is a class and a hit earns 1.

Run `python -m benchmarks.bandits`, with `tuning` for that half of the sets.
"""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from river import bandit

import pfmd_optax as pfmd
from benchmarks import data, learning, report
from benchmarks.task import batches

_SETS = {
    "tuning": ["vehicle", "phishing", "marketing", "vowel"],
    "held-out": ["segments", "shuttle", "penbased", "satimage", "magic", "texture"],
}
_ROUNDS, _SEEDS = 3000, 3
_WIDTHS = 0.03, 0.1, 0.3, 1.0, 3.0


def _rounds(name: str, seed: int) -> data.Table:
    """Standardized features, which the peers need, and a 1."""
    x, labels = data.classes(name, standardized=True)
    rows = batches(np.random.default_rng(seed), len(x), _ROUNDS, 1)[:, 0]
    return np.column_stack([x[rows], np.ones(_ROUNDS)]), labels[rows]


@functools.partial(jax.jit, static_argnums=0)
def _ours(arms: int, x: jax.Array, labels: jax.Array, draws: jax.Array) -> jax.Array:
    """Each arm has a regression. Its score is a mean plus so many standard errors."""
    optimizer = pfmd.streaming()

    def round_(carry: Any, item: Any) -> tuple[Any, jax.Array]:
        (weights, states), (x, label, draws) = carry, item
        arm = jnp.argmax(
            weights @ x + draws * jnp.sqrt(abs(pfmd.covariance(states) @ x @ x))
        )

        def loss(w: jax.Array) -> jax.Array:
            return (w @ x - (arm == label)) ** 2

        w, state = jax.tree.map(lambda own: own[arm], carry)
        updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        new = optax.apply_updates(w, updates), state
        return jax.tree.map(lambda old, own: old.at[arm].set(own), carry, new), arm == label

    weights = jnp.zeros((arms, x.shape[1]))
    first = weights, jax.vmap(optimizer.init)(weights)
    return jax.lax.scan(round_, first, (x, labels, draws))[1].mean()


def _bayesian(x: np.ndarray, labels: np.ndarray, draws: np.ndarray, prior: float) -> float:
    """Exact regressions. `draws` are times the noise, and `prior` is over its square."""
    arms, size = draws.shape[1], x.shape[1]
    weights, covariances, hits = (
        np.zeros((arms, size)),
        np.tile(prior * np.eye(size), (arms, 1, 1)),
        0,
    )
    for row, label, draw in zip(x, labels, draws, strict=True):
        spreads = covariances @ row
        arm = np.argmax(weights @ row + draw * np.sqrt(spreads @ row))
        gain = spreads[arm] / (1 + spreads[arm] @ row)
        weights[arm] += gain * ((arm == label) - weights[arm] @ row)
        covariances[arm] -= np.outer(gain, spreads[arm])
        hits += arm == label
    return hits / len(x)


def _river(
    x: np.ndarray, labels: np.ndarray, arms: int, alpha: float, beta: float
) -> float:
    policy, hits = bandit.LinUCBDisjoint(alpha, beta, seed=0), 0
    for row, label in zip(x.tolist(), labels.tolist(), strict=True):
        context: Any = dict(enumerate(row))
        arm = policy.pull(list(range(arms)), context)
        policy.update(arm, context, float(arm == label))
        hits += arm == label
    return hits / len(x)


def _rewards(job: tuple[str, int]) -> dict[str, Sequence[float]]:
    """Each policy's rewards, at its default and then at its other settings."""
    (x, labels), arms = _rounds(*job), int(data.classes(job[0])[1].max()) + 1
    normal = np.random.default_rng(job[1]).normal(size=(_ROUNDS, arms))
    widths = sorted(_WIDTHS, key=lambda width: width != 1)

    def exact(draws: np.ndarray) -> list[float]:
        return [
            _bayesian(x, labels, s * draws, p) for s in widths for p in (1.0, 0.1, 10.0)
        ]

    return {
        "streaming, Thompson": [float(_ours(arms, x, labels, normal))],
        "streaming, upper bound": [float(_ours(arms, x, labels, np.ones_like(normal)))],
        "Bayesian, Thompson": exact(normal),
        "Bayesian, upper bound": exact(np.ones_like(normal)),
        "river's LinUCBDisjoint": [
            _river(x, labels, arms, alpha, s**-2)
            for s in widths
            for alpha in sorted({1, s**-2})
        ],
    }


if __name__ == "__main__":
    report.machine()
    names = _SETS[sys.argv[1] if sys.argv[1:] else "held-out"]
    runs = learning.on_all_cores(
        _rewards, [(x, seed) for x in names for seed in range(_SEEDS)]
    )
    rows = []
    for policy in runs[0]:
        means = np.reshape([x[policy] for x in runs], (len(names), _SEEDS, -1)).mean(axis=1)
        shown = {policy: means[:, 0]}
        if means.shape[1] > 1:
            shown[f"{policy}, at its best"] = means.max(axis=1)
        rows += [[k, *(f"{x:.3f}" for x in (*v, v.mean()))] for k, v in shown.items()]
    report.table("reward a round", ["", *names, "mean"], rows)
