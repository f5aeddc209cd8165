"""Convex models on batches of raw features, some with several targets."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.suites import drift, tables
from benchmarks.task import Task, batches, halves

MEASURES = drift.MEASURES


def _real(name: str, loss: str, table: data.Table, size: int) -> list[Task]:
    """One pass, or as many as 100 batches take."""
    x, y = table
    y = np.eye(y.max() + 1)[y] if loss == "softmax" else y

    def source(rng: np.random.Generator) -> tables.Stream:
        rows = batches(rng, len(x), np.clip(len(x) // size, 100, 400), size)
        return {"x": x[rows], "y": y[rows]}

    return tables.task(f"{name} in batches of {size}", loss, source)


def _features(rng: np.random.Generator, steps: int, size: int, count: int) -> np.ndarray:
    """Correlated, with means of 2 to 6."""
    mixing = np.eye(count) + rng.normal(0, 0.5 / count**0.5, (count, count))
    return rng.normal(size=(steps, size, count)) @ mixing + rng.uniform(2, 6, count)


def _generated(loss: str, count: int, size: int, *units: float) -> list[Task]:
    """Features scaled by 0.1 to 100, and a target in each of these units."""

    def source(rng: np.random.Generator) -> tables.Stream:
        x = _features(rng, max(2000 // size, 100), size, count)
        z = (x - 4) @ rng.normal(0, count**-0.5, (count, len(units)))
        y = rng.poisson(np.exp(z / 2) * units) if loss == "Poisson" else None
        y = (z + rng.normal(0, 0.2, z.shape)) * units if y is None else y
        return {"x": x * np.geomspace(0.1, 100, count), "y": y}

    name = f"{count} features and {len(units)} targets in batches of {size}"
    return tables.task(name, loss, source)


def _groups() -> Iterator[list[Task]]:
    weather = data.from_r("nycflights13/weather", "temp", "dewp humid pressure hour")
    diamonds = data.from_r("ggplot2/diamonds", "price", "carat depth table x y z")
    for loss, size in ("squared", 32), ("absolute", 16):
        yield _real("New York's temperature", loss, weather, size)
        yield _real("diamonds", loss, diamonds, size)
    yield from (_real(x, "squared", data.table(x), 8) for x in ("diabetes", "Friedman"))
    for name in "phishing", "magic", "pima", "spambase":
        yield _real(name, "logistic", data.classes(name), 32)
    yield from (_real(x, "softmax", data.classes(x), 16) for x in ("segments", "vehicle"))
    yield from (_generated("squared", *x, 1) for x in [(24, 256), (40, 64)])
    yield from (_generated("Poisson", *x) for x in [(6, 32, 3), (10, 16, 20)])
    yield _generated("squared", 5, 1, 0.1, 1, 10, 100)
    yield _generated("squared", 8, 1, 300, 0.02, 5)
    yield _generated("squared", 12, 8, 1, 1, 1)
    yield _generated("squared", 6, 16, 1, 2, 50, 0.5, 8)


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
