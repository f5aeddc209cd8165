"""Networks that learn from examples, and are scored on others."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import data, models
from benchmarks.task import Run, Task, batches, descend, fit

Model = Callable[[Any, jax.Array], jax.Array]
Init = Callable[[np.random.Generator], Any]
Loss = Callable[[jax.Array, jax.Array], jax.Array]

softmax: Loss = optax.losses.softmax_cross_entropy_with_integer_labels


def squared(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return (prediction.reshape(target.shape) - target) ** 2


def absolute(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.abs(prediction.reshape(target.shape) - target)


def scaled(loss: Loss, scale: float) -> Loss:
    return lambda prediction, target: scale * loss(prediction, target)


def network(
    name: str,
    init: Init,
    model: Model,
    loss: Loss,
    table: data.Table,
    steps: int,
    batch: int | None = 32,
    decay: float = 0.0,
) -> Task:
    """Tests on every fifth row, of up to 1,000. A batch of None is all the other rows."""
    tested = np.arange(len(table[0])) % 5 == 0
    parts = {
        "train": tuple(x[~tested] for x in table),
        "test": tuple(x[tested][:1000] for x in table),
    }

    def error(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return loss(model(params, x), y).mean()

    def objective(params: Any, rows: jax.Array, parts: Any) -> jax.Array:
        return error(params, *(x if rows is None else x[rows] for x in parts["train"]))

    def draw(rng: np.random.Generator) -> Run:
        stream = batches(rng, int(np.sum(~tested)), steps, batch) if batch else None
        return Run(init(rng), parts, stream, steps)

    train = fit(objective, lambda params, parts: error(params, *parts["test"]))
    return Task(name, train, draw, decay=decay)


def mlp(
    name: str,
    hidden: tuple[int, ...],
    loss: Loss,
    table: data.Table,
    steps: int,
    model: Model = models.mlp,
    **options: Any,
) -> Task:
    x, y = table
    outputs = y.max() + 1 if y.dtype.kind == "i" else y[0].size

    def init(rng: np.random.Generator) -> Any:
        return models.init_mlp(rng, x.shape[1], *hidden, outputs)

    return network(name, init, model, loss, table, steps, **options)


def from_zero(name: str, loss: Loss, table: data.Table, steps: int, batch: int) -> Task:
    """A last layer alone, whose start gives no hint of a scale."""
    task = mlp(name, (), loss, table, steps, batch=batch)

    def draw(rng: np.random.Generator) -> Run:
        run = task.draw(rng)
        return run._replace(params=jax.tree.map(np.zeros_like, run.params))

    return dataclasses.replace(task, draw=draw)


def _windows(length: int) -> np.ndarray:
    codes = data.text()
    return codes[: len(codes) // length * length].reshape(-1, length)


def characters() -> Task:
    windows = _windows(17)
    init = functools.partial(models.init_transformer, context=16, tokens=128)
    table = windows[:, :-1], windows[:, 1:]
    return network(
        "character transformer", init, models.transformer, softmax, table, 600, 8
    )


def running_sums() -> Task:
    """The sum of the last three tokens, modulo 7, with a twentieth of them wrong."""
    rng = np.random.default_rng(0)
    x = rng.integers(7, size=(12_000, 8))
    y = np.sum([np.pad(x, ((0, 0), (i, 0)))[:, :8] for i in range(3)], axis=0)
    y = np.where(rng.random(y.shape) < 0.05, rng.integers(7, size=y.shape), y % 7)
    init = functools.partial(models.init_transformer, context=8, tokens=7)
    return network(
        "transformer of sums", init, models.transformer, softmax, (x, y), 600, 16
    )


def next_character() -> Task:
    def init(rng: np.random.Generator) -> Any:
        return rng.normal(size=(128, 8)), models.init_mlp(rng, 32, 64, 128)

    def model(params: Any, x: jax.Array) -> jax.Array:
        return models.mlp(params[1], params[0][x].reshape(len(x), -1))

    windows = _windows(5)
    table = windows[:, :4], windows[:, 4]
    return network("character embeddings", init, model, softmax, table, 2000)


def ratings() -> Task:
    """Rank-4 ratings by 300 users of 200 items, some far more popular than others."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 200)) / 2
    x = (rng.random((25_000, 2)) ** 2 * truth.shape).astype(int)
    y = truth[x[:, 0], x[:, 1]] + rng.normal(0, 0.3, len(x))
    return network(
        "rating embeddings",
        lambda rng: [rng.normal(0, 0.1, (n, 8)) for n in truth.shape],
        lambda params, x: jnp.sum(params[0][x[:, 0]] * params[1][x[:, 1]], axis=1),
        squared,
        (x, y),
        2000,
        64,
    )


def formula(name: str, function: Any, inputs: int, rows: int, **options: Any) -> Task:
    """A regression with a noise of 0.01."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, inputs))
    return mlp(
        name, loss=squared, table=(x, function(x) + rng.normal(0, 0.01, rows)), **options
    )


def noisy_adapter() -> Task:
    """Rank 4 learns a small shift of rank 2. The score is the share of it that is left."""

    def objective(params: Any, item: Any, shift: jax.Array) -> jax.Array:
        x, noise = item
        return squared(x @ (params[0] @ params[1] - shift), noise).mean()

    def left(params: Any, shift: jax.Array) -> jax.Array:
        return squared(params[0] @ params[1], shift).sum() / jnp.sum(shift**2)

    def draw(rng: np.random.Generator) -> Run:
        shift = 0.05 * rng.normal(size=(16, 2)) @ rng.normal(size=(2, 8))
        stream = rng.normal(size=(2000, 2, 16)), rng.normal(0, 2, (2000, 2, 8))
        return Run((rng.normal(0, 0.25, (16, 4)), np.zeros((4, 8))), shift, stream, 2000)

    return Task("noisy adapter", fit(objective, left), draw, seeds=10)


def _pretrained(table: data.Table) -> Any:
    run = mlp("", (64,), softmax, table, 1500).runs[0]

    def objective(params: Any, rows: jax.Array, parts: Any) -> jax.Array:
        x, y = parts["train"]
        return softmax(models.mlp(params, x[rows]), y[rows]).mean()

    return descend(optax.adam(3e-3), objective, run)[0]


def _shifted(table: data.Table) -> data.Table:
    """Square images, a pixel to the right."""
    side = round(table[0].shape[1] ** 0.5)
    images = np.roll(table[0].reshape(-1, side, side), 1, axis=2)
    return images.reshape(table[0].shape), table[1]


def fine_tuning(name: str, table: data.Table) -> Task:
    weights = functools.cache(lambda: _pretrained(table))
    return network(name, lambda _: weights(), models.mlp, softmax, _shifted(table), 300, 16)


def adapter(name: str, table: data.Table) -> Task:
    """Rank 4 in each layer of a trained network."""
    weights = functools.cache(lambda: _pretrained(table))

    def init(rng: np.random.Generator) -> Any:
        shapes = [layer["w"].shape for layer in weights()]
        return [(rng.normal(0, n**-0.5, (n, 4)), np.zeros((4, m))) for n, m in shapes]

    def model(params: Any, x: jax.Array) -> jax.Array:
        pairs = zip(weights(), params, strict=True)
        return models.mlp(
            [{**layer, "w": layer["w"] + a @ b} for layer, (a, b) in pairs], x
        )

    return network(name, init, model, softmax, _shifted(table), 1000, 16)
