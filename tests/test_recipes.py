import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import descend, feed, varied_stream


def limited(gradients):
    largest = 0.0
    for g in gradients:
        size = np.linalg.norm(g)
        g = g * min(1, 2 * largest / size) if largest else g
        largest = max(largest, np.linalg.norm(g))
        yield g


def test_adaptive_equals_its_formulas_in_raw_units(float64):
    gradients = varied_stream()[2:300] * np.geomspace(1e-2, 1e2, 8)
    theta, v, expected = 0.0, 0.0, []
    for t, g in enumerate(limited(gradients), 1):
        v = np.maximum(v + g**2, 12 * g**2)
        theta = theta - g / v ** (3 / 8)
        if t in (1, 2, 4, 8, 16) or t % 32 == 0:
            typical = np.exp(np.log(v).mean() / 2)
        alpha = 0.3 * (1 + 3 * np.sum(theta**2) / np.sum(v**0.25)) ** 2
        f = theta**2 / v**0.25 / 36
        alpha = alpha * np.minimum(2 * typical / np.sqrt(v), 1)
        expected.append(np.sign(theta) * alpha * f * (1 + f / 16) ** 8)
    np.testing.assert_allclose(
        feed(pfmd.adaptive(), jnp.zeros(8), gradients)[0], expected, 1e-8
    )


@pytest.mark.parametrize("target", [1.001, -1e4])
@pytest.mark.parametrize(
    "optimizer", [pfmd.adaptive(), pfmd.tracking(), pfmd.tuned(optax.adam(1.0))]
)
def test_finds_a_near_or_far_optimum(optimizer, target):
    found, _ = descend(optimizer, jnp.ones(3), 2000, target)
    np.testing.assert_allclose(found - 1, target - 1, rtol=1e-2)


def test_tracking_wakes_up_after_a_long_rest():
    targets = jnp.repeat(jnp.array([50.0, 80.0]), np.array([20_000, 500]))
    run = pfmd.regret.play(pfmd.tracking(), 0.0, targets, lambda p, y: jnp.abs(p - y))
    assert run.losses[19_900:20_000].max() < 0.01
    assert run.losses[-100:].max() < 0.3


@pytest.mark.parametrize(
    "base", [optax.sgd, optax.adam, optax.adamw, optax.lion, optax.rmsprop]
)
@pytest.mark.parametrize("warm_up", [0, 400])
def test_tuned_takes_any_base(base, warm_up):
    schedule = optax.warmup_cosine_decay_schedule(float(not warm_up), 1.0, warm_up, 2000)
    found, _ = descend(pfmd.tuned(base(schedule)), jnp.array([1.0, -4.0]), 2000)
    np.testing.assert_allclose(found, 3, atol=0.01)


def test_noise_does_not_drive_the_tuned_rate_up():
    targets = np.random.default_rng(0).normal(0.3, 1, (30_000, 20)).astype(np.float32)
    run = pfmd.regret.play(
        pfmd.tuned(optax.adam(1.0)),
        jnp.zeros(20),
        targets,
        lambda p, y: optax.l2_loss(p, y).sum(),
        observe=lambda _, state: pfmd.diagnostics(state).learning_rate,
    )
    assert run.observed[-1] < run.observed[1000]


def test_tuned_reports_the_rate_that_it_applies():
    _, state = descend(pfmd.tuned(optax.sgd(0.5)), jnp.ones(2), 30)
    found = pfmd.diagnostics(state)
    assert found.learning_rate > 1e-2
    np.testing.assert_allclose(found.step_size, 0.5 * found.learning_rate, rtol=1e-3)
    assert pfmd.diagnostics(pfmd.adaptive().init(0.0)).learning_rate is None
