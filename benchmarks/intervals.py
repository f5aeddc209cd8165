"""How often the 95% intervals of `covariance` cover, and how wide they are.

Run `python -m benchmarks.intervals`, with names of sections to run only those.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm
from river import linear_model

import pfmd_optax as pfmd
from benchmarks import filters, report
from benchmarks.suites import drift, linear, real

_SEEDS, _ROWS, _Z = 200, 3200, 1.96
_SCALES = np.geomspace(0.1, 100, 4)
_OURS = {"streaming": pfmd.streaming, "kalman": pfmd.kalman}


class _Model(NamedTuple):
    loss: Callable[..., jax.Array]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    family: Any


_MODELS = {
    "linear": _Model(
        optax.squared_error, lambda r, z: r.normal(z, 0.5), sm.families.Gaussian()
    ),
    "logistic": _Model(
        optax.sigmoid_binary_cross_entropy,
        lambda r, z: z + r.logistic(size=z.shape) > 0,
        sm.families.Binomial(),
    ),
    "Poisson": _Model(
        lambda z, y: jnp.exp(z) - y * z,
        lambda r, z: r.poisson(np.exp(z)),
        sm.families.Poisson(),
    ),
}


def _draw(model: str, speed: float, seed: int) -> tuple[np.ndarray, ...]:
    """Raw, correlated features and an intercept, the targets, and the last true weights."""
    rng = np.random.default_rng(seed)
    means, slopes = rng.uniform(2, 6, 4), rng.normal(0, 0.25, 4)
    x = rng.normal(size=(_ROWS, 4)) @ (np.eye(4) + 0.2) + means
    x = np.column_stack([x, np.ones(_ROWS)])
    walk = np.cumsum(rng.normal(0, speed, x.shape), axis=0)
    weights, units = np.append(slopes, 0.5 - means @ slopes) + walk, np.append(_SCALES, 1)
    y = 1.0 * _MODELS[model].draw(rng, np.sum(x * weights, axis=1))
    return x * units, y, weights[-1] / units


@functools.cache
def _fit(name: str, model: str, size: int) -> Any:
    def loss(w: jax.Array, batch: Any) -> jax.Array:
        return _MODELS[model].loss(batch[0] @ w, batch[1]).mean()

    def fit(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        stream = x.reshape(-1, size, 5), y.reshape(-1, size)
        run = pfmd.regret.play(_OURS[name](), jnp.zeros(5), stream, loss)
        return run.params, jnp.diag(pfmd.covariance(run.state)) ** 0.5

    return jax.jit(jax.vmap(fit))


def _scores(name: str, model: str, size: int, speed: float) -> tuple[str, np.ndarray]:
    x, y, truth = map(
        np.array, zip(*(_draw(model, speed, i) for i in range(_SEEDS)), strict=True)
    )
    found, errors = _fit(name, model, size)(x, y)
    return f"{np.mean(abs(found - truth) <= _Z * errors):.1%}", np.asarray(errors)


def fixed() -> None:
    rows = []
    for model, (_, _, family) in _MODELS.items():
        draws = (_draw(model, 0.0, seed) for seed in range(_SEEDS))
        offline = np.array([sm.GLM(y, x, family).fit().bse for x, y, _ in draws])
        for size in 1, 32:
            rows.append([model, str(size)])
            for name in _OURS:
                covered, errors = _scores(name, model, size, 0.0)
                rows[-1] += [covered, f"{np.mean(errors / offline):.2f}"]
    header = [x for name in _OURS for x in (f"{name}: covers", "width")]
    report.table(
        "fixed weights; widths are over the offline fit's", ["", "batch", *header], rows
    )


def walking() -> None:
    rows = [[f"{x:g}", _scores("streaming", "linear", 1, x)[0]] for x in (3e-4, 3e-3, 3e-2)]
    report.table("weights that walk", ["step", "streaming: covers"], rows)


def _calibrated(errors: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Deviations in proportion to √shapes, whose scale follows the last 100 errors."""
    level, found = 0.0, []
    for t, (error, shape) in enumerate(zip(errors, shapes, strict=True), 1):
        found.append(np.sqrt(level * shape))
        level += (error**2 / shape - level) / min(t, 100)
    return np.array(found)


def _ours(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As in the manual: the weights' part, and what recent squared errors had beyond it."""
    run = pfmd.regret.play(
        pfmd.streaming(),
        jnp.zeros(x.shape[1]),
        (x, y),
        lambda w, row: (row[0] @ w - row[1]) ** 2,
        observe=lambda w, state: (w, pfmd.covariance(state)),
    )
    weights, covariances = map(np.float64, run.observed)
    errors, own = (
        np.sum(x * weights, axis=1) - y,
        np.einsum("ti,tij,tj->t", x, covariances, x),
    )
    noise, deviations = 0.0, []
    for t, (error, variance) in enumerate(zip(errors, own, strict=True), 1):
        deviations.append(np.sqrt(max(variance, 0) + noise))
        share = noise / deviations[-1] ** 2 if noise else 1
        noise += (share * error**2 - noise) / min(t, 100)
    return errors, np.array(deviations)


def _river(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model, found = linear_model.BayesianLinearRegression(), []
    for row, target in zip(x.tolist(), y.tolist(), strict=True):
        features: Any = dict(enumerate(row))
        forecast = model.predict_dist_one(features)
        found.append((forecast.mu - target, forecast.sigma))
        model.learn_one(features, target)
    return np.array(found)[:, 0], np.array(found)[:, 1]


def _kalman(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At its best process noise, with the noise of the targets from its recent errors."""
    noises = filters.process_noises(x)
    predictions, shapes = filters.forecast(x, y, noises, np.ones(len(noises)))
    best = np.nanargmin(
        np.mean((predictions - y)[:, int(drift.UNSCORED * len(y)) :] ** 2, axis=1)
    )
    return predictions[best] - y, _calibrated(predictions[best] - y, shapes[best])


def forecasts() -> None:
    methods, rows = {"streaming": _ours, "Kalman": _kalman, "river": _river}, []
    for task in real.tasks()["held-out"]:
        x, y = linear.examples(task.runs[0])
        found = {
            k: np.array(f(x, y))[:, int(drift.UNSCORED * len(y)) :]
            for k, f in methods.items()
        }
        rows.append([task.name])
        for errors, deviations in found.values():
            width = np.median(deviations) / np.median(found["Kalman"][1])
            rows[-1] += [f"{np.mean(abs(errors) <= _Z * deviations):.1%}", f"{width:.2g}"]
    header = [x for name in methods for x in (f"{name}: covers", "width")]
    report.table(
        "the next target; median widths are over the filter's", ["", *header], rows
    )


SECTIONS = {"fixed": fixed, "walking": walking, "forecasts": forecasts}

if __name__ == "__main__":
    report.machine()
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
