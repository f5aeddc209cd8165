"""Runs that a heuristic must not lose. More are in tests/clients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats

import pfmd_optax as pfmd
from tests.problems import digits, layers, network, train, tuned_adam

pytestmark = pytest.mark.slow


def digits_net(optimizer, seeds):
    """The batch losses of 40,000 steps, and the test loss, for each seed."""
    x, y = digits()

    def loss(params, rows):
        logits = network(params, x[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    run = jax.jit(lambda *x: train(optimizer, *x, loss))
    for rng in map(np.random.default_rng, range(seeds)):
        params, losses = run(layers(rng, 64, 32, 10), rng.integers(1400, size=(40_000, 32)))
        yield losses, loss(params, np.arange(1400, len(y)))


def test_a_long_run_does_not_blow_up():
    runs = digits_net(tuned_adam(40_000), 6)
    assert all(losses[5000:].max() < 1.5 for losses, _ in runs)


def test_weight_decay_does_not_drive_the_rate_up():
    adamw = optax.adamw(optax.cosine_decay_schedule(3e-3, 40_000), weight_decay=0.1)
    ((_, expected),) = digits_net(adamw, 1)
    ours = digits_net(tuned_adam(40_000, optax.adamw, weight_decay=0.1), 2)
    assert all(found < 2 * expected for _, found in ours)


def test_a_noisy_adapter_does_not_stall():
    def left(key):
        keys = jax.random.split(key, 5)
        shift = (
            0.05 * jax.random.normal(keys[0], (16, 2)) @ jax.random.normal(keys[1], (2, 8))
        )
        stream = (
            jax.random.normal(keys[2], (2000, 2, 16)),
            2 * jax.random.normal(keys[3], (2000, 2, 8)),
        )
        (a, b), _ = train(
            tuned_adam(2000),
            (jax.random.normal(keys[4], (16, 4)) / 4, jnp.zeros((4, 8))),
            stream,
            lambda p, item: jnp.mean((item[0] @ (p[0] @ p[1] - shift) - item[1]) ** 2),
        )
        return jnp.sum((a @ b - shift) ** 2) / jnp.sum(shift**2)

    assert jax.vmap(left)(jax.random.split(jax.random.key(0), 20)).max() < 0.8


@pytest.mark.parametrize("log_scale", [-2.0, 0.0])
def test_variational_inference_with_collapsing_gradients(log_scale):
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=(200, 3)), np.ones(200)]
    y = x @ [3, -2, 1, 50] + rng.normal(0, 0.5, 200)

    def loss(params, noise):
        z = params[0] + jnp.exp(params[1]) * noise
        density = stats.norm.logpdf(y, x @ z[:4], jnp.exp(z[4])).sum()
        return -density - stats.norm.logpdf(z, 0, 100).sum() - params[1].sum()

    def fit(noise):
        return train(tuned_adam(5000), (jnp.zeros(5), jnp.full(5, log_scale)), noise, loss)[
            0
        ]

    means, log_scales = jax.vmap(fit)(rng.normal(size=(6, 5000, 5)))
    weights, squares, *_ = np.linalg.lstsq(x, y)
    noise = np.sqrt(squares[0] / 196)
    spread = np.array([noise] * 4 + [0.5**0.5]) / 200**0.5
    assert (np.abs(means - np.append(weights, np.log(noise))) < spread).all()
    np.testing.assert_allclose(np.exp(log_scales[:, :4]), spread[0], rtol=0.3)


def quantile_losses(level, weights, intercept, noise, seeds):
    """The test loss of `adaptive` after 3,000 examples, for each seed."""

    def pinball(w, item):
        error = item[1] - item[0] @ w
        return jnp.maximum(level * error, (level - 1) * error).mean()

    def last_loss(key):
        x = jax.random.normal(key, (8000, 4))
        y = x[:, :3] @ jnp.array(weights) + intercept + noise * x[:, 3]
        x = x.at[:, 3].set(1)
        found, _ = train(pfmd.adaptive(), jnp.zeros(4), (x[:3000], y[:3000]), pinball)
        return pinball(found, (x[3000:], y[3000:]))

    return jax.vmap(last_loss)(jax.random.split(jax.random.key(0), seeds))


def test_a_distant_quantile():
    # The optimum is 17.5.
    losses = quantile_losses(0.9, [3000.0, -2000, 1000], 20_000, 100, seeds=200)
    assert losses[:5].max() < 19
    assert np.median(losses) < 18 and np.quantile(losses, 0.95) < 19.5 and losses.max() < 25


def test_a_small_weight_still_arrives_while_a_large_intercept_oscillates():
    # The optimum is 3.18.
    assert quantile_losses(0.75, [900.0, -20, 100], 3000, 10, seeds=100).max() < 4


def test_tracking_reaches_a_distant_level_in_a_short_series():
    levels = 5000 + 100 * np.random.default_rng(0).normal(size=100).astype(np.float32)
    run = pfmd.regret.play(pfmd.tracking(), 0.0, levels, lambda p, y: jnp.abs(p - y))
    assert run.losses[25:].mean() < 200


def test_adaptive_is_as_safe_as_proven_against_a_rare_large_feature():
    def counts(rng):
        """Mostly 0, often 1 or 2, and now and then up to 80."""
        seen = rng.random((4000, 12)) < rng.uniform(0.02, 0.3, 12)
        x = np.c_[seen * np.minimum(rng.zipf(2.0, seen.shape), 80), np.ones(4000)]
        return x, rng.poisson(np.exp(x @ [*rng.normal(0, 0.02, 12), rng.uniform(0, 2)]))

    def deviance(w, item):
        z, y = item[0] @ w, item[1]
        return jnp.exp(z) - y * z - y + y * jnp.log(jnp.maximum(y, 1))

    def mean_losses(optimizer):
        run = jax.vmap(lambda x: train(optimizer, np.zeros(13), x, deviance)[1].mean())
        return run(jax.tree.map(lambda *x: np.float32(x), *streams))

    streams = [counts(np.random.default_rng(100 + seed)) for seed in range(40)]
    assert (mean_losses(pfmd.adaptive()) < 2 * mean_losses(pfmd.proven())).all()
