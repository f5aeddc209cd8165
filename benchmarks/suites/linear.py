"""Linear models with convex losses, padded so that a few programs serve them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import models
from benchmarks.task import Run

LOSSES = ("softmax", "logistic", "squared", "absolute", "quantile", "Poisson")


def _padded(x: np.ndarray, *sizes: tuple[int, ...]) -> np.ndarray:
    """Zeros after each axis, up to the first size that fits. No gradient reaches them."""
    fitting = [
        next(s for s in fits if s >= n) for n, fits in zip(x.shape, sizes, strict=True)
    ]
    return np.pad(x, [(0, size - n) for size, n in zip(fitting, x.shape, strict=True)])


def prepare(
    loss: str,
    features: np.ndarray,
    targets: np.ndarray,
    stream: np.ndarray,
    scale: float = 1.0,
    quantile: float = 0.9,
) -> Run:
    """A run from zero on these batches of rows. Rows in no batch are the test set."""
    classes = int(targets.max()) + 1 if loss == "softmax" else 1
    rows = (2**13,)
    tested = ~np.isin(np.arange(len(targets)), stream)
    data: dict[str, Any] = {
        "x": _padded(features, rows, (16, 128, 512)),
        "y": _padded(targets.astype(float), rows),
        "tested": _padded(tested, rows),
        "classes": _padded(np.ones(classes, bool), (1, 26)),
        "loss": LOSSES.index(loss),
        "scale": scale,
        "quantile": quantile,
    }
    shape = data["x"].shape[1], len(data["classes"])
    params = {"w": np.zeros(shape), "b": np.zeros(shape[1])}
    return Run(params, data, _padded(stream, (2**15,), stream.shape[1:]), len(stream))


def unpadded(run: Run) -> Run:
    """The run with only the weights that a gradient reaches, for a costlier optimizer."""
    features = np.flatnonzero(run.data["x"].any(axis=0)).max(initial=-1) + 1
    classes = int(run.data["classes"].sum())
    params = {"w": run.params["w"][:features, :classes], "b": run.params["b"][:classes]}
    cut = {"x": run.data["x"][:, :features], "classes": run.data["classes"][:classes]}
    return run._replace(params=params, data=run.data | cut)


def examples(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The features and targets in a stream's order, with a column of ones."""
    data, rows = unpadded(run).data, np.ravel(run.stream[: run.steps])
    x, y = (np.asarray(data[name], float)[rows] for name in "xy")
    return np.column_stack([x, np.ones(len(x))]), y


def losses(z: Any, y: Any, data: Any) -> jax.Array:
    """The loss of each row of predictions. Poisson's is half the deviance."""
    if len(data["classes"]) > 1:
        z = jnp.where(data["classes"], z, -1e30)
        label = jnp.sum(jnp.where(jnp.arange(z.shape[1]) == y[:, None], z, 0), axis=1)
        return data["scale"] * (jax.nn.logsumexp(z, axis=1) - label)
    z = z[:, 0]
    log_mean = jnp.where(data["loss"] == LOSSES.index("Poisson"), z, 0)
    each = [
        optax.losses.sigmoid_binary_cross_entropy(z, y),
        (z - y) ** 2,
        jnp.abs(z - y),
        jnp.maximum(data["quantile"] * (y - z), (1 - data["quantile"]) * (z - y)),
        jnp.exp(log_mean) - y * log_mean - y + y * jnp.log(jnp.maximum(y, 1)),
    ]
    return data["scale"] * jax.lax.select_n(data["loss"] - 1, *each)


def objective(params: Any, rows: jax.Array, data: Any) -> jax.Array:
    return losses(models.linear(params, data["x"][rows]), data["y"][rows], data).mean()


def classification_loss(labels: np.ndarray) -> str:
    return "logistic" if labels.max() == 1 else "softmax"
