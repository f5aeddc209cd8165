"""Streams with wild features or targets, scored on their other rows."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.suites import drift, tables
from benchmarks.task import Task, batches, halves

MEASURES = drift.MEASURES
_STEPS = 4000


def _spoiled(name: str, loss: str, field: str, value: float, count: int) -> list[Task]:
    """A standardized table, in which so many rows have this target or first feature."""
    x, y = data.classes(name, True) if loss == "logistic" else data.table(name, True)
    y = y if loss == "logistic" else (y - y.mean()) / y.std()

    def source(rng: np.random.Generator) -> tables.Stream:
        rows, wild = batches(rng, len(x), _STEPS, 1), rng.choice(_STEPS, count, False)
        stream = {"x": x[rows], "y": y[rows][..., None].astype(float)}
        stream[field][wild, 0, 0] = value
        return stream | {"scored": ~np.isin(np.arange(_STEPS), wild)}

    kind = {"x": "features", "y": "targets"}[field]
    return tables.task(f"{name} with {count} {kind} of {value:g}", loss, source)


def _groups() -> Iterator[list[Task]]:
    for table, labelled in ("Friedman", "phishing"), ("diabetes", "twonorm"):
        yield [
            *_spoiled(table, "squared", "y", 999_999, 2),
            *_spoiled(table, "squared", "x", 9999, 2),
            *_spoiled(table, "Huber", "y", -9999, 200),
            *_spoiled(table, "absolute", "y", 999, 40),
            *_spoiled(table, "absolute", "x", -999, 3),
            *_spoiled(labelled, "logistic", "x", 9999, 3),
        ]


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
