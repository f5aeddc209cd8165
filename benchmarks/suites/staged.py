"""Runs that change on the way, and starts that are tiny or already trained."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import models
from benchmarks.suites.supervised import squared
from benchmarks.task import Run, Task, descend, fit

Formula = Callable[[jax.Array], jax.Array]


def waves(x: jax.Array) -> jax.Array:
    return jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + jnp.abs(x[:, 3])


def ridges(x: jax.Array) -> jax.Array:
    return jnp.tanh(x[:, 0] + x[:, 1]) * x[:, 2] + jnp.maximum(x[:, 3], x[:, 0] / 2)


def _error(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return squared(models.mlp(params, x), y).mean()


def _regression(
    name: str,
    formula: Formula,
    hidden: tuple[int, ...],
    shape: tuple[int, int],
    noise: float,
) -> Task:
    """Fresh batches in 8 dimensions, for a `shape` of steps by rows. The score is clean."""

    def objective(params: Any, x: jax.Array, _: Any) -> jax.Array:
        return _error(params, x[:, :8], formula(x) + noise * x[:, 8])

    def draw(rng: np.random.Generator) -> Run:
        params, test = models.init_mlp(rng, 8, *hidden, 1), rng.normal(size=(4000, 8))
        return Run(params, test, rng.normal(size=(*shape, 9)), shape[0])

    return Task(name, fit(objective, lambda p, x: _error(p, x, formula(x))), draw)


def late_layers(
    name: str, formula: Formula, hidden: tuple[int, ...], steps: int, thaws: tuple[int, ...]
) -> Task:
    """Each hidden layer gets zero gradients until its step in `thaws`."""
    task = _regression(name, formula, hidden, (steps, 32), 0.0)

    def objective(params: Any, item: Any, _: Any) -> jax.Array:
        step, x = item[0], item[1][:, :8]
        params = [
            optax.tree.where(step >= thaw, layer, jax.lax.stop_gradient(layer))
            for layer, thaw in zip(params, (*thaws, 0), strict=True)
        ]
        return _error(params, x, formula(x))

    def draw(rng: np.random.Generator) -> Run:
        run = task.draw(rng)
        return run._replace(stream=(np.arange(steps), run.stream))

    return Task(name, fit(objective, lambda p, x: _error(p, x, formula(x))), draw)


def trained_start(
    name: str,
    formula: Formula,
    hidden: tuple[int, ...],
    shape: tuple[int, int],
    noise: float,
) -> Task:
    """A network that has converged goes on, with a new optimizer and noisy labels."""

    @functools.cache
    def weights() -> Any:
        run = _regression("", formula, hidden, (20_000, 64), 0.0).runs[0]
        adam = optax.adam(optax.cosine_decay_schedule(0.01, run.steps))
        return descend(adam, lambda p, x, _: _error(p, x[:, :8], formula(x)), run)[0]

    task = _regression(name, formula, hidden, shape, noise)
    return dataclasses.replace(
        task, draw=lambda rng: task.draw(rng)._replace(params=weights())
    )


def moving_target(
    name: str, formula: Formula, hidden: tuple[int, ...], steps: int, change: int
) -> Task:
    """At step `change` the target reads other inputs. The last 500 steps are scored."""

    def objective(params: Any, item: Any, _: Any) -> jax.Array:
        step, x = item
        return _error(params, x, formula(jnp.where(step < change, x[:, :4], x[:, 4:])))

    def train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
        return descend(optimizer, objective, run, 1 - 500 / steps)[1][None]

    def draw(rng: np.random.Generator) -> Run:
        stream = np.arange(steps), rng.normal(size=(steps, 8, 8))
        return Run(models.init_mlp(rng, 8, *hidden, 1), None, stream, steps)

    return Task(name, train, draw)


def sorted_by_label(task: Task) -> Task:
    """A classification that takes its examples one at a time, a class after another."""

    def draw(rng: np.random.Generator) -> Run:
        run = task.draw(rng)
        labels = run.data["train"][1]
        order = np.lexsort([rng.random(len(labels)), labels])
        return run._replace(stream=np.resize(order, (run.steps, 1)))

    return dataclasses.replace(task, draw=draw)


def tiny_start(task: Task, factor: float) -> Task:
    def draw(rng: np.random.Generator) -> Run:
        run = task.draw(rng)
        return run._replace(params=jax.tree.map(lambda x: factor * x, run.params))

    return dataclasses.replace(task, draw=draw)
