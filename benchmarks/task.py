"""The learning tasks, and how one optimizer is scored on one of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import data, models

SEEDS = (0, 1, 2)
Loss = Callable[[jax.Array, jax.Array], jax.Array]
Draw = Callable[[np.random.Generator], tuple[Any, data.Table]]


@dataclasses.dataclass(frozen=True)
class Task:
    """A model, its loss, and a draw of first parameters and batches for a seed.

    The score is the loss on `test` after training. Without `test` it is the mean
    loss of each batch before it is learned, less the first `unscored` share.
    """

    name: str
    model: Callable[[Any, jax.Array], jax.Array]
    loss: Loss
    draw: Draw
    test: data.Table | None = None
    unscored: float = 0.0

    @functools.cached_property
    def runs(self) -> list[Any]:
        draws = [self.draw(np.random.default_rng(seed)) for seed in SEEDS]
        return jax.tree.map(jnp.asarray, draws)

    @property
    def steps(self) -> int:
        return len(self.runs[0][1][0])

    def objective(self, params: Any, batch: Any) -> jax.Array:
        return self.loss(self.model(params, batch[0]), batch[1]).mean()

    def score(self, optimizer: optax.GradientTransformation, run: Any) -> jax.Array:
        def step(carry: Any, batch: Any) -> tuple[Any, jax.Array]:
            params, state = carry
            loss, grads = jax.value_and_grad(self.objective)(params, batch)
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), loss

        params, batches = run
        (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        if self.test is not None:
            return self.objective(params, self.test)
        return losses[int(self.unscored * len(losses)) :].mean()


def _logistic(prediction: jax.Array, label: jax.Array) -> jax.Array:
    return optax.losses.sigmoid_binary_cross_entropy(prediction[..., 0], label)


def _absolute(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.abs(prediction.reshape(target.shape) - target)


def _squared(prediction: jax.Array, target: jax.Array) -> jax.Array:
    return (prediction.reshape(target.shape) - target) ** 2


_softmax: Loss = optax.losses.softmax_cross_entropy_with_integer_labels


def _shuffled(
    rng: np.random.Generator, table: data.Table, epochs: int, batch: int
) -> data.Table:
    order = np.concatenate([rng.permutation(len(table[0])) for _ in range(epochs)])
    order = order[: len(order) // batch * batch].reshape(-1, batch)
    return table[0][order], table[1][order]


def _linear(
    name: str, table: data.Table, loss: Loss, epochs: int = 1, batch: int = 1
) -> Task:
    outputs = table[1].max() + 1 if loss is _softmax else 1
    params = models.init_linear(table[0].shape[1], outputs)
    return Task(
        name,
        models.linear,
        loss,
        lambda rng: (params, _shuffled(rng, table, epochs, batch)),
    )


def _classifier(name: str, standardized: bool, epochs: int = 1, batch: int = 1) -> Task:
    features, labels = data.classes(name, standardized)
    name += ", standardized" if standardized else ", raw"
    name += f", {epochs} epochs" if epochs > 1 else ""
    loss = _logistic if labels.max() == 1 else _softmax
    return _linear(name, (features, labels), loss, epochs, batch)


def _rescaled(task: Task, scale: float) -> Task:
    return dataclasses.replace(
        task,
        name=f"{task.name}, loss × {scale:g}",
        loss=lambda prediction, target: scale * task.loss(prediction, target),
    )


def _series(name: str, table: data.Table, loss: Loss = _absolute) -> Task:
    params = models.init_linear(table[0].shape[1], 1)
    return Task(name, models.linear, loss, lambda _: (params, table), unscored=0.1)


def _relabelled(name: str, passes: int) -> Task:
    features, labels = data.classes(name, standardized=True)
    count = labels.max() + 1

    def draw(rng: np.random.Generator) -> tuple[Any, data.Table]:
        x, y = _shuffled(rng, (features, labels), passes, 1)
        parts = [rng.permutation(count)[part] for part in np.split(y, passes)]
        params = models.init_linear(features.shape[1], count)
        return params, (x, np.concatenate(parts))

    return Task(f"{name}, relabelled", models.linear, _softmax, draw, unscored=0.1)


def _rotating() -> Task:
    def draw(rng: np.random.Generator) -> tuple[Any, data.Table]:
        x = rng.normal(size=(6000, 8))
        angles = np.arange(6000)[:, None] / 300 + rng.uniform(0, 2 * np.pi, 8)
        y = np.sum(x * (3 + np.sin(angles)), axis=1) + rng.normal(0, 0.3, 6000)
        return models.init_linear(8, 1), (x, y)

    return Task("rotating weights", models.linear, _squared, draw, unscored=0.1)


def _network(
    name: str,
    init: Callable[[np.random.Generator], Any],
    model: Callable[[Any, jax.Array], jax.Array],
    loss: Loss,
    tables: tuple[data.Table, data.Table],
    epochs: int,
    batch: int,
) -> Task:
    def draw(rng: np.random.Generator) -> tuple[Any, data.Table]:
        return init(rng), _shuffled(rng, tables[0], epochs, batch)

    return Task(name, model, loss, draw, tables[1])


def _mlp(
    name: str,
    hidden: tuple[int, ...],
    loss: Loss,
    table: data.Table,
    epochs: int,
) -> Task:
    x, y = table
    outputs = y.max() + 1 if loss is _softmax else y[0].size
    test = np.arange(len(x)) % 5 == 0

    def init(rng: np.random.Generator) -> Any:
        return models.init_mlp(rng, x.shape[1], *hidden, outputs)

    tables = (x[~test], y[~test]), (x[test], y[test])
    return _network(name, init, models.mlp, loss, tables, epochs, 32)


def _characters(context: int = 32) -> Task:
    codes = data.text()
    windows = codes[: len(codes) // (context + 1) * (context + 1)]
    windows = windows.reshape(-1, context + 1)
    test = np.arange(len(windows)) % 20 == 0
    x, y = windows[:, :-1], windows[:, 1:]
    return _network(
        "character transformer",
        lambda rng: models.init_transformer(rng, context),
        models.transformer,
        _softmax,
        ((x[~test], y[~test]), (x[test], y[test])),
        epochs=1,
        batch=8,
    )


def convex() -> list[Task]:
    names = ("shuttle", "breast cancer", "digits")
    return [
        _classifier("phishing", False),
        *(_classifier(name, scaled) for name in names for scaled in (True, False)),
        _linear("diabetes", data.table("diabetes", True), _absolute),
    ]


def convex_held_out() -> list[Task]:
    features, targets = data.table("diabetes", True)
    return [
        _linear("diabetes + 10,000, squared", (features, targets + 1e4), _squared),
        _classifier("digits", True, epochs=10, batch=32),
        _classifier("segments", False),
        _classifier("wine", True),
        _rescaled(_classifier("segments", True), 1e-4),
    ]


def drifting() -> list[Task]:
    return [
        *(_series(name, data.table(name)) for name in ("Brent", "water flow", "approval")),
        _relabelled("digits", 8),
    ]


def drifting_held_out() -> list[Task]:
    empty, flow = data.table("water flow")
    return [
        _series("airline passengers", data.table("airline")),
        _series("water flow + 10,000", (empty, flow + 1e4)),
        _rescaled(_series("Brent, squared", data.table("Brent"), _squared), 1e3),
        _relabelled("segments", 4),
        _rotating(),
    ]


def neural() -> list[Task]:
    def init_mlp(rng: np.random.Generator) -> Any:
        return models.init_mlp(rng, 40, 100, 100, 10)

    signals = data.signals()
    return [
        _network("MNIST-1D MLP", init_mlp, models.mlp, _softmax, signals, 15, 64),
        _network("MNIST-1D CNN", models.init_cnn, models.cnn, _softmax, signals, 15, 64),
        _characters(),
    ]


def neural_small() -> list[Task]:
    digits, labels = data.table("digits")
    pixels, signals = digits / 16, data.signals()[0][0]
    features, targets = data.table("diabetes", True)
    segments = data.classes("segments", True)
    return [
        _mlp("digits autoencoder", (64, 8, 64), _squared, (pixels, pixels), 30),
        _mlp("MNIST-1D autoencoder", (64, 16, 64), _squared, (signals, signals), 15),
        _mlp("diabetes + 1,000", (32,), _squared, (features, targets + 1e3), 60),
        _mlp("Friedman's regression", (64, 64), _squared, data.table("Friedman"), 15),
        _mlp("digits", (64,), _softmax, (pixels, labels), 15),
        _mlp("digits, 5 hidden layers", (48,) * 5, _softmax, (pixels, labels), 20),
        _mlp("phishing", (32, 32), _softmax, data.classes("phishing", True), 20),
        _mlp("segments, raw", (64,), _softmax, data.classes("segments"), 20),
        _rescaled(_mlp("segments", (64, 64), _softmax, segments, 10), 1e3),
    ]


def neural_held_out() -> list[Task]:
    cancer = data.table("breast cancer", True)[0]
    days = np.lib.stride_tricks.sliding_window_view(data.table("Brent")[1], 9)
    shuttle = data.classes("shuttle", True)
    return [
        _mlp("breast cancer autoencoder", (32, 6, 32), _squared, (cancer, cancer), 80),
        _mlp("Brent from 8 days", (32, 32), _absolute, (days[:, :8], days[:, 8]), 6),
        _mlp("approval", (32, 32), _squared, data.table("approval", True), 60),
        _rescaled(_mlp("shuttle", (32, 32), _softmax, shuttle, 1), 1e-2),
    ]
