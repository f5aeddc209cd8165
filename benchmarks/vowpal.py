"""Vowpal Wabbit's coin betting, on the convex tasks whose loss it has."""

import jax
import numpy as np
import vowpalwabbit

from benchmarks.suites import linear
from benchmarks.task import Run

_OPTIONS = {
    "logistic": "logistic",
    "squared": "squared",
    "absolute": "quantile --quantile_tau 0.5",
    "quantile": "quantile --quantile_tau {quantile:.7g}",
    "Poisson": "poisson --min_prediction -50 --max_prediction 50",
}


def applies(run: Run) -> bool:
    return linear.LOSSES[run.data["loss"]] in _OPTIONS and run.stream.shape[1] == 1


def train(run: Run) -> np.ndarray:
    """The online loss and that of the last iterate."""
    run = jax.device_get(run)
    data, loss = run.data, linear.LOSSES[run.data["loss"]]
    labels = 2 * data["y"] - 1 if loss == "logistic" else data["y"]
    options = _OPTIONS[loss].format(quantile=data["quantile"])
    learner = vowpalwabbit.Workspace(f"--coin --quiet --loss_function {options}")

    def features(row: int) -> str:
        x = data["x"][row]
        return "| " + " ".join(f"{i}:{x[i]:.7g}" for i in np.flatnonzero(x))

    def learn(row: int) -> float:
        example = learner.parse(f"{labels[row]:.7g} {features(row)}")
        learner.learn(example)
        before = example.get_simplelabel_prediction()
        learner.finish_example(example)
        return before

    def mean_loss(rows: np.ndarray, predict: np.vectorize) -> float:
        predictions = np.zeros((len(labels), 1))
        predictions[rows, 0] = predict(rows)
        return np.asarray(linear.losses(np.float32(predictions), data["y"], data))[
            rows
        ].mean()

    test = np.vectorize(lambda row: learner.predict(features(row)), [float])
    online = mean_loss(run.stream[: run.steps, 0], np.vectorize(learn, [float]))
    last = mean_loss(np.flatnonzero(data["tested"]), test)
    learner.finish()
    return np.array([online, last])
