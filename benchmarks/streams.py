"""Examples a second on a linear regression, beside river.

Run `python -m benchmarks.streams`.
"""

import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pfmd_optax as pfmd
from benchmarks import filters, report

# Each column's weights, streams and steps.
_COLUMNS = {
    "10 weights": (10, 1, 5000),
    "100 weights": (100, 1, 700),
    "1,000 streams of 10": (10, 1000, 20),
}
_OURS = {
    "streaming()": pfmd.streaming(),
    "kalman(0.001)": pfmd.kalman(1e-3),
    "tracking()": pfmd.tracking(),
}
_RIVER = "river's BayesianLinearRegression"


def _ours(optimizer: optax.GradientTransformation, x: Any, y: Any) -> Callable[[], Any]:
    def loss(w: jax.Array, example: Any) -> jax.Array:
        return (example[0] @ w - example[1]) ** 2

    def run(x: jax.Array, y: jax.Array) -> Any:
        return pfmd.regret.play(optimizer, jnp.zeros(x.shape[1]), (x, y), loss).losses

    program = jax.jit(jax.vmap(run) if len(x) > 1 else lambda x, y: run(x[0], y[0]))
    inputs = jnp.float32(x), jnp.float32(y)
    return lambda: jax.block_until_ready(program(*inputs))


def _rates(weights: int, streams: int, steps: int) -> dict[str, float]:
    """The contenders take turns, and the first turn compiles."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(streams, steps, weights))
    y = x.sum(axis=-1) + rng.normal(size=(streams, steps))
    runs = {name: _ours(optimizer, x, y) for name, optimizer in _OURS.items()}
    runs[_RIVER] = lambda: list(map(filters.bayesian, x, y))
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(6):
        for name, run in runs.items():
            begin = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - begin)
    return {name: y.size / float(np.median(x[1:])) for name, x in seconds.items()}


def _large(weights: int) -> list[str]:
    """One dense example's time over that of Adam, and memory over the parameters' size."""
    x = jax.random.normal(jax.random.key(0), (20, weights)) / weights**0.5

    def loss(w: jax.Array, row: jax.Array) -> jax.Array:
        return (row @ w - 1) ** 2

    def measured(optimizer: optax.GradientTransformation) -> tuple[float, float]:
        run = jax.jit(lambda w, x: pfmd.regret.play(optimizer, w, x, loss).params)
        program = run.lower(x[0], x).compile()
        seconds = timeit.repeat(lambda: program(x[0], x).block_until_ready(), number=1)
        return min(seconds) / len(x), program.memory_analysis().temp_size_in_bytes  # type: ignore[union-attr]

    (seconds, memory), (adam, _) = map(measured, (pfmd.streaming(), optax.adam(1e-3)))
    cells = f"{seconds * 1e3:.3g}", f"{seconds / adam:.1f}", f"{memory / x[0].nbytes:.0f}"
    return [f"{weights:,}", *cells]


if __name__ == "__main__":
    report.machine()
    columns = [_rates(*x) for x in _COLUMNS.values()]
    rows = [[name, *(f"{x[name]:,.0f}" for x in columns)] for name in columns[0]]
    report.table("examples a second", ["", *_COLUMNS], rows)
    header = ["weights", "ms a step", "over Adam's", "state and temporary memory"]
    report.table("streaming on large models", header, [_large(x) for x in (10**5, 10**6)])
