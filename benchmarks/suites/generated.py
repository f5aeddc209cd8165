"""Generated regressions that are easy for least squares and hard from gradients alone."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.suites import drift
from benchmarks.task import Task, halves

MEASURES = drift.MEASURES
_STEPS = 5000


def _collinear(mean: float, features: int, noise: float) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        z = rng.normal(size=(_STEPS, features))
        return mean + z, z.sum(axis=1) + rng.normal(0, noise, _STEPS)

    return [drift.task(f"{features} features near {mean:g}", "squared", source)]


def _skewed(weights: list[float], noise: float) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        z = rng.lognormal(size=(_STEPS, len(weights)))
        x = (z - z.min(axis=0)) / np.ptp(z, axis=0)
        return x, z @ weights - 1 + rng.normal(0, noise, _STEPS)

    return [drift.task(f"{len(weights)} skewed features in [0, 1]", "squared", source)]


def _late(weight: float, share: float, weights: list[float]) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(6000, len(weights)))
        z = (np.arange(6000) >= 3000) & (rng.random(6000) < share)
        y = 5 + weight * z + x @ weights + rng.normal(0, 0.5, 6000)
        return np.column_stack([z, x]), y

    return [drift.task(f"a late feature of weight {weight:g}", "squared", source)]


def _shifted(intercept: float, features: int) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(_STEPS, features))
        return x, intercept + x @ rng.normal(size=features) + rng.normal(0, 0.5, _STEPS)

    return [drift.task(f"targets near {intercept:g}", "squared", source)]


def _groups() -> Iterator[list[Task]]:
    yield from (_collinear(100, 2, 0.1), _collinear(300, 4, 0.2))
    yield from (_skewed([1, 4, -3, 2], 0.5), _skewed([2, -1, 5, 0, -4, 1], 0.3))
    yield from (_late(10, 0.5, [1, -2, 0.5]), _late(-30, 0.2, [3, 0, -1, 1, 2]))
    yield from (_shifted(1000, 5), _shifted(-20_000, 8))


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
