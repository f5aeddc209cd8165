"""Linear models at their own size, with any number of targets, and on sparse rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.suites import drift
from benchmarks.task import Run, Task, learn

_LOSSES: dict[str, Callable[[Any, Any], Any]] = {
    "squared": optax.squared_error,
    "absolute": lambda z, y: abs(z - y),
    "Huber": optax.huber_loss,
    "logistic": optax.sigmoid_binary_cross_entropy,
    "softmax": optax.softmax_cross_entropy,
    "Poisson": lambda z, y: jnp.exp(z) - y * z - y + y * jnp.log(jnp.maximum(y, 1)),
}
# Each step's batch: "x" and "y", and optionally the "columns" of a sparse x, and "scored".
Stream = dict[str, np.ndarray]


def _objective(loss: str, params: Any, batch: Any) -> jax.Array:
    w = params["w"][batch["columns"]] if "columns" in batch else params["w"][None]
    z = jnp.sum(batch["x"][..., None] * w, axis=1) + params["b"]
    return _LOSSES[loss](z, batch["y"]).mean()


@functools.cache
def _train(loss: str) -> Callable[..., jax.Array]:
    def train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
        def step(carry: Any, batch: Any) -> Any:
            return learn(optimizer, carry, functools.partial(_objective, loss), batch)

        _, losses = jax.lax.scan(step, (run.params, optimizer.init(run.params)), run.stream)
        is_late = jnp.arange(len(losses)) >= drift.UNSCORED * len(losses)
        return losses.mean(where=is_late & run.stream.get("scored", True))[None]

    return train


def task(
    name: str,
    loss: str,
    source: Callable[[np.random.Generator], Stream],
    features: int | None = None,
) -> list[Task]:
    """A run from zero, whose first tenth is not scored. Sparse rows need `features`."""

    def draw(rng: np.random.Generator) -> Run:
        stream = source(rng)
        steps, size, width = stream["x"].shape
        y = stream["y"].reshape(steps, size, -1).astype(float)
        params = {
            "w": np.zeros((features or width, y.shape[-1])),
            "b": np.zeros(y.shape[-1]),
        }
        return Run(params, None, stream | {"y": y}, steps)

    return [Task(f"{name}, {loss}", _train(loss), draw)]
