"""What users with a small linear regression run today, in float64.

Each peer takes features, with a column of ones, and targets. It gives the predictions for
each of its settings, made before the example is learned.
"""

import contextlib
from collections.abc import Callable, Hashable

import numpy as np
from river import linear_model

Predictions = dict[float, np.ndarray]
_NOISES = np.append(0, 10 ** (np.arange(-40, 9) / 2))
_FORGETTINGS = np.append(1, 1 - 10 ** (np.arange(-20, 0) / 4))
_DIFFUSE = 1e6  # A weight's first variance, over its feature's mean square.


def forecast(
    x: np.ndarray, y: np.ndarray, noise: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Kalman filters, each with a row of process noises and a forgetting factor.

    It gives the predictions, and their errors' variances over that of the noise.
    """
    weights = np.zeros(noise.shape)
    covariance = np.tile(np.diag(_DIFFUSE / _squares(x)), (len(noise), 1, 1))
    added = noise[..., None] * np.eye(x.shape[1])
    predictions, variances = np.empty((2, len(noise), len(y)))
    with np.errstate(all="ignore"):  # Fast forgetting can overflow.
        for t, row in enumerate(x):
            predictions[:, t] = weights @ row
            spread = covariance @ row
            variances[:, t] = 1 + spread @ row
            gain = spread / variances[:, t, None]
            weights += gain * (y[t] - predictions[:, t, None])
            covariance -= gain[:, :, None] * spread[:, None]
            covariance = (covariance + covariance.mT) / (2 * keep[:, None, None]) + added
    return predictions, variances


def _squares(x: np.ndarray) -> np.ndarray:
    return np.mean(x**2, axis=0) + ~x.any(axis=0)


def process_noises(x: np.ndarray) -> np.ndarray:
    """Those of both kinds of filter in `FILTERS`."""
    return np.vstack([np.outer(_NOISES, s) for s in (np.ones(x.shape[1]), 1 / _squares(x))])


def _kalman(x: np.ndarray, y: np.ndarray, shape: np.ndarray) -> Predictions:
    found, _ = forecast(x, y, np.outer(_NOISES, shape), np.ones_like(_NOISES))
    return dict(zip(_NOISES, found, strict=True))


def _least_squares(x: np.ndarray, y: np.ndarray, keep: np.ndarray) -> Predictions:
    found, _ = forecast(x, y, np.zeros((len(keep), x.shape[1])), keep)
    return dict(zip(keep, found, strict=True))


def bayesian(x: np.ndarray, y: np.ndarray, smoothing: float | None = None) -> np.ndarray:
    model, predictions = linear_model.BayesianLinearRegression(smoothing=smoothing), []
    for row, target in zip(x.tolist(), y.tolist(), strict=True):
        features: dict[Hashable, float] = dict(enumerate(row))
        predictions.append(model.predict_one(features))
        model.learn_one(features, target)
    return np.array(predictions)


def _smoothed(x: np.ndarray, y: np.ndarray) -> Predictions:
    found = {1.0: bayesian(x, y)}
    for keep in _FORGETTINGS[1::2]:
        with contextlib.suppress(np.linalg.LinAlgError):  # It can forget a direction.
            found[keep] = bayesian(x, y, keep)
    return found


FILTERS: dict[str, Callable[[np.ndarray, np.ndarray], Predictions]] = {
    "Kalman": lambda x, y: _kalman(x, y, np.ones(x.shape[1])),
    "Kalman, scaled noise": lambda x, y: _kalman(x, y, 1 / _squares(x)),
    "RLS": lambda x, y: _least_squares(x, y, _FORGETTINGS),
    "RLS at 0.999": lambda x, y: _least_squares(x, y, np.array([0.999])),
    "river's Bayesian regression": lambda x, y: {1.0: bayesian(x, y)},
    "river's, at its best smoothing": _smoothed,
}
