"""GANs on mixtures of Gaussians in the plane. Each network has its own optimizer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import models
from benchmarks.task import Run, Task, learn, to_evaluate

RING = 2 * np.array([[np.cos(x), np.sin(x)] for x in np.arange(8) * np.pi / 4])
GRID = np.array([[x, y] for x in (-2.0, 0.0, 2.0) for y in (-1.0, 1.0)])
_STEPS, _BATCH, _WIDTH, _LATENT = 4000, 64, 32, 4


def _critic_loss(critic: Any, real: jax.Array, fake: jax.Array) -> jax.Array:
    scores = models.mlp(critic, jnp.stack([real, fake]))
    return jnp.mean(jax.nn.softplus(-scores[0]) + jax.nn.softplus(scores[1]))


def _generator_loss(generator: Any, critic: Any, noise: jax.Array) -> jax.Array:
    return jax.nn.softplus(-models.mlp(critic, models.mlp(generator, noise))).mean()


def task(name: str, modes: np.ndarray) -> Task:
    """The score adds two mean distances: from real points to the nearest fake, and back."""

    def train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
        def step(carry: Any, item: Any) -> Any:
            (generator, critic), (real, noise) = carry, item
            fake = models.mlp(generator[0], noise)
            critic, _ = learn(optimizer, critic, _critic_loss, real, fake)
            generator, _ = learn(optimizer, generator, _generator_loss, critic[0], noise)
            return (generator, critic), None

        players = tuple((x, optimizer.init(x)) for x in run.params)
        (generator, _), _ = jax.lax.scan(step, players, run.stream)
        real, noise = run.data
        gaps = real[:, None] - models.mlp(to_evaluate(*generator), noise)
        distances = jnp.linalg.norm(gaps, axis=2)
        return (distances.min(axis=0).mean() + distances.min(axis=1).mean())[None]

    def draw(rng: np.random.Generator) -> Run:
        def sample(*shape: int) -> tuple[np.ndarray, np.ndarray]:
            real = rng.normal(modes[rng.integers(len(modes), size=shape)], 0.1)
            return real, rng.normal(size=(*shape, _LATENT))

        sizes = [(_LATENT, 2), (2, 1)]
        params = [models.init_mlp(rng, n, _WIDTH, _WIDTH, m) for n, m in sizes]
        return Run(params, sample(500), sample(_STEPS, _BATCH), _STEPS)

    return Task(name, train, draw)
