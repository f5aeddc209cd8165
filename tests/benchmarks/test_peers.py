"""The peers that the benchmarks write themselves."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks import filters, schedule_free_plus
from benchmarks.task import Run, descend


def test_schedule_free_plus_equals_its_formulas(float64):
    targets = np.random.default_rng(0).normal([3, -1, 0], 0.5, (40, 3))
    x = y = z = np.ones(3)
    m = v = size = top = weights = 0.0
    for t, target in enumerate(targets, 1):
        g = y - target
        size = 0.9 * size + 0.1 * np.sqrt(np.pi / 2) * np.abs(g).sum()
        rate = min(t / 4, 1) * max(g @ g / 2 + 0.9 * g @ (z - x), 0) * (1 - 0.9**t) / size
        m, v, top = 0.9 * m + 0.1 * g, 0.95 * v + 0.05 * g**2, max(top, rate)
        z = z - rate**2 * 0.2 * y
        z = z - rate * m / (1 - 0.9**t) / (np.sqrt(v / (1 - 0.95**t)) + 1e-8)
        weights += top**2 * (t > 8)
        x = x + (top**2 / weights if t > 8 else 1) * (z - x)
        y = 0.9 * x + 0.1 * z

    found, _ = descend(
        schedule_free_plus.optimizer(4, 0.2),
        lambda p, target, _: optax.l2_loss(p, target).sum(),
        Run(jnp.ones(3), None, jnp.asarray(targets), len(targets)),
    )
    np.testing.assert_allclose(found, x, rtol=1e-9)


@pytest.mark.parametrize(("noise", "keep"), [(0.0, 1.0), (0.0, 0.9), (0.01, 1.0)])
def test_a_filter_predicts_as_generalized_least_squares_does(noise, keep):
    """The weights are a random walk, which correlates the earlier examples' errors."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(41, 3)) * [1, 10, 0.1], rng.normal(size=41)
    found = filters.forecast(x, y, np.full((1, 3), noise), np.array([keep]))[0][0, -1]
    past, ages = x[:-1], np.arange(40, 0, -1)
    errors = np.diag(keep**-ages) + noise * np.minimum.outer(ages, ages) * (past @ past.T)
    weighted = np.linalg.solve(errors, past).T
    assert found == pytest.approx(
        x[-1] @ np.linalg.solve(weighted @ past, weighted @ y[:-1]), abs=1e-5
    )
