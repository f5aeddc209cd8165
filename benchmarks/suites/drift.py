"""Linear models on streams in time order. The first tenth of each is not scored."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import optax

from benchmarks import data
from benchmarks.suites import linear
from benchmarks.task import Run, Task, batches, descend, halves

MEASURES = ("online",)
UNSCORED = 0.1


def _train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
    return descend(optimizer, linear.objective, run, UNSCORED)[1][None]


def task(
    name: str,
    loss: str,
    source: Callable[[np.random.Generator], data.Table],
    seeds: int = 3,
    **options: float,
) -> Task:
    def draw(rng: np.random.Generator) -> Run:
        x, y = source(rng)
        return linear.prepare(loss, x, y, np.arange(len(y))[:, None], **options)

    return Task(name, _train, draw, seeds)


def recorded(name: str, loss: str, table: data.Table, scale: float = 1.0) -> Task:
    last = table[0][-8000:], table[1][-8000:]
    return task(name, loss, lambda _: last, 1, scale=scale)


def _series(name: str, y: np.ndarray) -> list[Task]:
    """Its level, its next value from the last 12, and a quantile of its changes."""
    lags = np.lib.stride_tricks.sliding_window_view(y, 13)
    nothing = np.zeros((len(y), 0))
    return [
        recorded(f"{name}, level", "absolute", (nothing, y)),
        recorded(f"{name}, autoregression", "absolute", (lags[:, :-1], lags[:, -1])),
        recorded(f"{name}, quantile", "quantile", (nothing[1:], np.abs(np.diff(y)))),
    ]


def _relabelled(name: str, passes: int) -> list[Task]:
    """The labels are permuted anew in each pass."""

    def source(rng: np.random.Generator) -> data.Table:
        features, labels = data.classes(name, standardized=True)
        order = batches(rng, len(labels), passes, len(labels))
        parts = [rng.permutation(labels.max() + 1)[labels[rows]] for rows in order]
        return features[order.ravel()], np.concatenate(parts)

    return [task(f"{name}, relabelled", "softmax", source)]


def _flipped(name: str, calm: int) -> list[Task]:
    """A nearly separable concept that turns into its opposite after each calm."""

    def source(rng: np.random.Generator) -> data.Table:
        features, labels = data.classes(name, standardized=True)
        rows = batches(rng, len(labels), 8000, 1).ravel()
        return features[rows], labels[rows] ^ (np.arange(8000) // calm % 2)

    return [task(f"{name}, flipped every {calm}", "logistic", source)]


def _rotating(period: int, noise: float) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(6000, 8))
        angles = np.arange(6000)[:, None] / period + rng.uniform(0, 2 * np.pi, 8)
        return x, np.sum(x * (3 + np.sin(angles)), axis=1) + rng.normal(0, noise, 6000)

    return [task(f"weights that rotate in {period}", "squared", source)]


def _tails(distribution: str, *quantiles: float) -> list[Task]:
    """Most gradients are small and of one sign, and the rare others are large."""

    def source(rng: np.random.Generator) -> data.Table:
        draws = getattr(rng, distribution)(size=8000)
        return np.zeros((8000, 0)), np.abs(draws) * (1 + np.arange(8000) // 4000)

    name = f"{distribution} sizes that double, quantile"
    return [task(f"{name} {q}", "quantile", source, quantile=q) for q in quantiles]


def _rare(share: float, features: int) -> list[Task]:
    def source(rng: np.random.Generator) -> data.Table:
        x = rng.normal(size=(8000, features))
        score = x @ rng.normal(0, 2 / features**0.5, features) + rng.logistic(size=8000)
        return x, score > np.quantile(score, 1 - share)

    return [task(f"{share:.1%} positives", "logistic", source)]


def _autoregressive(rng: np.random.Generator, keep: float, steps: int) -> np.ndarray:
    """An AR(1) series with a variance of 1."""
    series = rng.normal(size=steps)
    for t in range(1, steps):
        series[t] = keep * series[t - 1] + (1 - keep**2) ** 0.5 * series[t]
    return series


def _filter(taps: int, keep: float, noise: float, noise_keep: float) -> list[Task]:
    """Identifies a linear filter. Its input is correlated in time, and its noise may be."""

    def source(rng: np.random.Generator) -> data.Table:
        series = _autoregressive(rng, keep, 8000 + taps - 1)
        x = np.lib.stride_tricks.sliding_window_view(series, taps)[:, ::-1]
        weights = rng.normal(0, 0.3, taps) * np.exp(-np.arange(taps) / 8)
        return x, x @ weights + noise * _autoregressive(rng, noise_keep, 8000)

    return [task(f"{taps} taps of AR({keep}), noise AR({noise_keep})", "squared", source)]


def _groups() -> Iterator[list[Task]]:
    brent, (nothing, flow) = data.table("Brent"), data.table("water flow")
    yield [*_series("Brent", brent[1]), recorded("Brent, squared", "squared", brent, 1e3)]
    yield _series("electricity", data.electricity())
    yield _series("airline", data.table("airline")[1])
    yield [
        *_series("water flow", flow),
        recorded("water flow + 10,000", "absolute", (nothing, flow + 1e4)),
    ]
    yield [recorded("approval", "absolute", data.table("approval"))]
    yield _relabelled("segments", 3)
    yield _relabelled("digits", 4)
    yield from (_rotating(*x) for x in [(100, 1.0), (300, 0.3)])
    yield _flipped("twonorm", 2000)
    yield _flipped("mushroom", 4000)
    yield _flipped("wdbc", 3000)
    yield _flipped("wisconsin", 2500)
    yield _flipped("housevotes", 1500)
    for name in ("M1", "M3", "Tourism"):
        yield from (_series(*x) for x in data.competition(name).items())
    yield _tails("normal", 0.005, 0.05, 0.975, 0.99)
    yield _tails("exponential", 0.01, 0.025, 0.95, 0.995)
    yield from (_rare(*x) for x in [(0.004, 10), (0.003, 5), (0.02, 16), (0.01, 12)])
    yield _filter(8, 0.9, 0.5, 0.95)
    yield _filter(12, 0.8, 0.3, 0.9)
    yield _filter(32, 0.5, 0.03, 0.0)
    yield _filter(24, 0.6, 0.05, 0.0)


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
