"""Trees whose leaves are unlike: weights beside constants, positions and log-scales."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks import data, models
from benchmarks.suites.supervised import network, squared
from benchmarks.task import Run, Task, fit


def _with_slope(function: Any) -> Any:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def oscillator() -> Task:
    """A network learns u, with μ and k, in u″ + μu′ + ku = 0. They are 2 and 101."""
    t, seen = (np.linspace(0, *x, dtype=np.float32)[:, None] for x in [(1, 48), (0.5, 12)])
    measured = np.exp(-seen) * np.cos(10 * seen)

    def objective(params: Any, *_: Any) -> jax.Array:
        def curve(t: Any) -> jax.Array:
            return models.tanh_mlp(params["network"], t)

        (u, slope), (_, bend) = _with_slope(_with_slope(curve))(t)
        residual = bend + params["mu"] * slope + params["k"] * u
        return 1e-4 * jnp.mean(residual**2) + jnp.mean((curve(seen) - measured) ** 2)

    def draw(rng: np.random.Generator) -> Run:
        layers = models.init_mlp(rng, 1, 24, 24, 1)
        return Run(
            {"network": layers, "mu": np.ones(()), "k": np.ones(())}, None, None, 5000
        )

    return Task("oscillator's constants", fit(objective, objective), draw, floor=1e-4)


def growth() -> Task:
    """The same for r and c in u′ = ru − cu². They are 30 and 20, and the data is noisy."""
    t, seen = (np.linspace(0, *x, dtype=np.float32)[:, None] for x in [(1, 40), (0.4, 15)])
    noise = np.random.default_rng(0).normal(0, 0.01, seen.shape)
    measured = 1.5 / (1 + 100 * np.exp(-30 * seen)) + noise

    def objective(params: Any, *_: Any) -> jax.Array:
        def curve(t: Any) -> jax.Array:
            return models.tanh_mlp(params["network"], t)

        u, slope = _with_slope(curve)(t)
        residual = slope - params["r"] * u + params["c"] * u**2
        return 1e-3 * jnp.mean(residual**2) + jnp.mean((curve(seen) - measured) ** 2)

    def draw(rng: np.random.Generator) -> Run:
        layers = models.init_mlp(rng, 1, 20, 20, 1)
        return Run(
            {"network": layers, "r": np.ones(()), "c": np.ones(())}, None, None, 4000
        )

    return Task("growth constants", fit(objective, objective), draw, floor=1e-4)


def _blobs(params: Any, x: jax.Array) -> jax.Array:
    offsets = (x[:, None] - params["positions"]) * jnp.exp(-params["log scales"])
    return jnp.exp(-jnp.sum(offsets**2, axis=2) / 2) @ params["weights"] + params["bias"]


def _blob_task(name: str, table: data.Table, count: int, width: Any, steps: int) -> Task:
    x, y = table

    def init(rng: np.random.Generator) -> Any:
        return {
            "positions": x[rng.choice(len(x), count, replace=False)],
            "log scales": np.zeros((count, x.shape[1])) + np.log(width),
            "weights": rng.normal(0, 0.01, (count, y[0].size)),
            "bias": np.zeros(y[0].size),
        }

    return network(name, init, _blobs, squared, table, steps, 64)


def splats() -> Task:
    """Gaussians paint a photograph. Their positions are in pixels."""
    image = load_sample_image("flower.jpg")[::8, ::8] / 255
    pixels = 8.0 * np.indices(image.shape[:2]).reshape(2, -1).T
    return _blob_task("splats", (pixels, image.reshape(-1, 3)), 32, 40.0, 1500)


def radial_basis() -> Task:
    x, y = data.table("Friedman")
    x = x[:, :6] * [1, 10, 100, 1, 10, 100]
    return _blob_task("radial basis, raw", (x, y), 24, 2 * x.std(axis=0), 1500)
