"""Variational inference, Gaussian processes and other fits with little noise.

Scores in nats have an arbitrary offset, and a floor of one nat.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from benchmarks import data, models
from benchmarks.task import Run, Task, fit

Density = Callable[[jax.Array], jax.Array]


def _mean_field(name: str, density: Density, size: int, steps: int, samples: int) -> Task:
    """A Gaussian with a mean and a log scale for each variable, scored by −ELBO."""

    def objective(params: Any, noise: jax.Array, _: Any = None) -> jax.Array:
        draws = params["mean"] + jnp.exp(params["log scale"]) * noise
        return -jax.vmap(density)(draws).mean() - params["log scale"].sum()

    def draw(rng: np.random.Generator) -> Run:
        params = {"mean": rng.uniform(-1, 1, size), "log scale": np.full(size, -2.0)}
        test = np.random.default_rng(0).normal(size=(500, size))
        stream = rng.normal(size=(steps, samples, size))
        return Run(params, np.vstack([test, -test]), stream, steps)

    return Task(name, fit(objective, objective), draw, floor=1.0)


def regression() -> Task:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    y = x @ [3, -2, 1] + 50 + rng.normal(0, 0.5, 200)

    def density(z: jax.Array) -> jax.Array:
        prior = stats.norm.logpdf(z, 0, jnp.array([10, 10, 10, 100, 2])).sum()
        return prior + stats.norm.logpdf(y, x @ z[:3] + z[3], jnp.exp(z[4])).sum()

    return _mean_field("VI, regression", density, 5, 5000, 1)


def logistic() -> Task:
    x, y = data.classes("pima")

    def density(z: jax.Array) -> jax.Array:
        margins = (2 * y - 1) * (x @ z[1:] + z[0])
        return stats.norm.logpdf(z, 0, 10).sum() + jax.nn.log_sigmoid(margins).sum()

    return _mean_field("VI, logistic on raw features", density, 9, 5000, 1)


def gaussian() -> Task:
    means, scales = np.linspace(-20, 20, 10), np.geomspace(0.1, 10, 10)
    return _mean_field(
        "VI, Gaussian", lambda z: stats.norm.logpdf(z, means, scales).sum(), 10, 2000, 5
    )


def hierarchy() -> Task:
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(12, 4, 20), 1.5, (6, 20))

    def density(z: jax.Array) -> jax.Array:
        groups = stats.norm.logpdf(z[3:], z[0], jnp.exp(z[1])).sum()
        prior = stats.norm.logpdf(z[:3], 0, jnp.array([30, 2, 2])).sum()
        return prior + groups + stats.norm.logpdf(y, z[3:], jnp.exp(z[2])).sum()

    return _mean_field("VI, hierarchy", density, 23, 3000, 1)


def process(name: str, table: data.Table) -> Task:
    """An RBF kernel with a length for each feature, on 60 rows with unscaled targets."""

    def objective(params: Any, _: Any, table: Any) -> jax.Array:
        x, y = table
        lengths, variance, noise = map(jax.nn.softplus, params[:3])
        distances = jnp.sum(((x[:, None] - x) / lengths) ** 2, axis=2)
        kernel = variance * jnp.exp(-distances / 2) + (noise**2 + 1e-4) * jnp.eye(len(y))
        return -jnp.asarray(
            stats.multivariate_normal.logpdf(y, jnp.full_like(y, params[3]), kernel)
        )

    def draw(rng: np.random.Generator) -> Run:
        x, y = (part[:60] for part in table)
        params = rng.normal(0.5, 0.1, x.shape[1]), *np.array([0.5, 0.5, 0.0])
        return Run(params, (x, y), None, 500)

    train = fit(objective, lambda params, table: objective(params, None, table))
    return Task(name, train, draw, floor=1.0)


def mixture() -> Task:
    """Three Gaussians with diagonal covariances, by their likelihood of raw irises."""
    x = data.table("iris")[0]

    def objective(params: Any, *_: Any) -> jax.Array:
        means, log_scales, logits = params
        each = stats.norm.logpdf(x[:, None], means, 0.05 + jnp.exp(log_scales)).sum(axis=2)
        return -jax.nn.logsumexp(each + jax.nn.log_softmax(logits), axis=1).sum()

    def draw(rng: np.random.Generator) -> Run:
        means = x[rng.integers(50, size=3) + np.arange(0, 150, 50)]
        return Run((means, np.zeros((3, 4)), np.zeros(3)), None, None, 500)

    return Task("Gaussian mixture", fit(objective, objective), draw, floor=1.0)


def rosenbrock() -> Task:
    def objective(x: jax.Array, *_: Any) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def draw(rng: np.random.Generator) -> Run:
        return Run(rng.normal(0, 0.5, 3), None, None, 3000)

    return Task("Rosenbrock", fit(objective, objective), draw, floor=1e-3)


def equation() -> Task:
    """A network that solves u′ = cos 3t − u with u(0) = 1, scored by its residual."""
    t = np.linspace(0, 3, 48, dtype=np.float32)[:, None]

    def objective(params: Any, *_: Any) -> jax.Array:
        u, slope = jax.jvp(lambda t: models.tanh_mlp(params, t), (t,), (np.ones_like(t),))
        return jnp.mean((slope + u - np.cos(3 * t)) ** 2) + (u[0, 0] - 1) ** 2

    def draw(rng: np.random.Generator) -> Run:
        return Run(models.init_mlp(rng, 1, 24, 24, 1), None, None, 3000)

    return Task("differential equation", fit(objective, objective), draw, floor=1e-4)
