"""Convex models on shuffled data, scored online and by their last iterate."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import data, models
from benchmarks.suites import linear
from benchmarks.task import Run, Task, batches, descend, halves

MEASURES = ("online", "last iterate")
_MOST_ROWS = 5000
Source = Callable[[np.random.Generator], data.Table]


def _train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
    params, online = descend(optimizer, linear.objective, run)
    last = linear.losses(models.linear(params, run.data["x"]), run.data["y"], run.data)
    return jnp.stack([online, last.mean(where=run.data["tested"])])


def _task(name: str, loss: str, source: Source, epochs: int = 1, batch: int = 1) -> Task:
    """Learns from four fifths of the rows, and tests the last iterate on the others."""

    def draw(rng: np.random.Generator) -> Run:
        features, targets = source(rng)
        kept = rng.permutation(len(targets))[:_MOST_ROWS]
        rows = len(kept) * 4 // 5
        stream = batches(rng, rows, rows * epochs // batch, batch)
        return linear.prepare(loss, features[kept], targets[kept], stream)

    return Task(name, _train, draw, least=0.01 * (loss in ("logistic", "softmax")))


def _classifiers(name: str) -> list[Task]:
    labels = data.classes(name)[1]
    task = functools.partial(_task, loss=linear.classification_loss(labels))
    tasks = [
        task(f"{name}, raw", source=lambda _: data.classes(name)),
        task(f"{name}, standardized", source=lambda _: data.classes(name, True)),
    ]
    if len(labels) > 6000:
        tasks.append(
            task(
                f"{name}, 10 epochs",
                source=lambda _: data.classes(name, True),
                epochs=10,
                batch=32,
            )
        )
    return tasks


def _regressions(name: str) -> list[Task]:
    """Targets as they are, and standardized."""

    def near(_: np.random.Generator) -> data.Table:
        features, targets = data.table(name, True)
        return features, (targets - targets.mean()) / targets.std()

    return [
        _task(f"{name}, {where}, {loss}", loss, source)
        for where, source in [("near", near), ("distant", lambda _: data.table(name, True))]
        for loss in ("squared", "absolute", "quantile")
    ]


def _planted(weights: list[float], intercept: float, noise: float) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(3750, len(weights)))
        return x, x @ weights + intercept + rng.normal(0, noise, len(x))

    return [
        _task(f"intercept {intercept:g}, {loss}", loss, source)
        for loss in ("squared", "absolute", "quantile")
    ]


def _counts(features: int, mean: float) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(3750, features))
        weights = rng.normal(0, 0.5 / np.sqrt(features), features)
        return x, rng.poisson(mean * np.exp(x @ weights))

    return [_task(f"counts near {mean:g}, Poisson", "Poisson", source)]


def _rare_counts(features: int, tail: float) -> list[Task]:
    """Raw counts that are mostly 0, and now and then up to 80."""

    def source(rng: np.random.Generator) -> data.Table:
        seen = rng.random((_MOST_ROWS, features)) < rng.uniform(0.02, 0.3, features)
        x = seen * np.minimum(rng.zipf(tail, seen.shape), 80.0)
        return x, rng.poisson(2 * np.exp(x @ rng.normal(0, 0.02, features)))

    return [_task(f"{features} rare counts, Poisson", "Poisson", source)]


def _one_hot(fields: int, levels: int) -> list[Task]:
    """Fields whose levels follow Zipf's law."""

    def logits(rng: np.random.Generator) -> data.Table:
        shares = 1 / np.arange(1, levels + 1)
        chosen = rng.choice(levels, (_MOST_ROWS, fields), p=shares / shares.sum())
        x = np.eye(levels)[chosen].reshape(_MOST_ROWS, -1)
        return x, x @ rng.normal(size=x.shape[1]) + rng.logistic(size=len(x))

    def clicks(rng: np.random.Generator) -> data.Table:
        x, z = logits(rng)
        return x, z > 0

    name = f"{fields} one-hot fields of {levels}"
    return [
        _task(f"{name}, logistic", "logistic", clicks),
        _task(f"{name}, squared", "squared", logits),
    ]


def _groups() -> Iterator[list[Task]]:
    yield _planted([3000, -2000, 1000], 20_000, 100)
    yield _planted([-40, 5, 90, 0, 20, -7], 600, 10)
    yield _planted([0.03, -0.01, 0, 0.02, 0], 0.01, 0.02)
    yield _planted([0.002, -0.004, 0.001], -0.003, 0.005)
    yield from map(_regressions, ["diabetes", "Friedman"])
    yield from (_counts(*x) for x in [(5, 2), (10, 0.5), (8, 100), (4, 30)])
    yield from (_one_hot(*x) for x in [(5, 100), (10, 50)])
    yield from map(_classifiers, ["phishing", "shuttle", *data.keel_names()])
    yield from (_rare_counts(*x) for x in [(12, 2.0), (16, 1.9)])


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
