"""Streams that `tracking` must not lose: rare large gradients, and correlated ones."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd

RATES = 10.0 ** (np.arange(-8, 3) / 2)


def seeds(draw, count):
    """The arrays of `draw(rng)`, stacked over seeds."""
    runs = [draw(np.random.default_rng(seed)) for seed in range(count)]
    return jax.tree.map(lambda *x: np.float32(x), *runs)


def play(optimizer, loss, stream):
    """A linear model's runs from zero. `loss` takes the prediction and the target."""

    def run(x, y):
        return pfmd.regret.play(
            optimizer, jnp.zeros(x.shape[1]), (x, y), lambda w, z: loss(w @ z[0], z[1])
        )

    return jax.vmap(run)(*stream)


def swept(make, loss, stream):
    """Each seed's mean loss at the best rate."""
    losses = jax.vmap(lambda rate: play(make(rate), loss, stream).losses.mean(1))(RATES)
    return losses[losses.mean(1).argmin()]


@pytest.mark.parametrize("level", [0.005, 0.02, 0.98, 0.99, 0.995])
def test_a_tail_quantile(level):
    def pinball(z, y):
        return jnp.maximum(level * (y - z), (1 - level) * (z - y))

    stream = seeds(lambda rng: (np.ones((10_000, 1)), abs(rng.normal(size=10_000))), 5)
    run = play(pfmd.tracking(), pinball, stream)
    assert (run.losses.mean(1) < 1.2 * swept(optax.sgd, pinball, stream)).all()
    assert np.median(run.params) == pytest.approx(np.quantile(stream[1], level), abs=0.2)


def test_rare_positives():
    def draw(rng):
        x = np.append(rng.normal(size=(10_000, 8)), np.ones((10_000, 1)), axis=1)
        score = x @ rng.normal(0, 0.7, 9) + rng.logistic(size=10_000)
        return x, score > np.quantile(score, 0.996)

    loss, stream = optax.sigmoid_binary_cross_entropy, seeds(draw, 5)
    found = play(pfmd.tracking(), loss, stream).losses.mean(1)
    assert (found < 1.3 * swept(optax.adagrad, loss, stream)).all()


def autoregressive(rng, keep, steps):
    series = rng.normal(size=steps)
    for t in range(1, steps):
        series[t] = keep * series[t - 1] + (1 - keep**2) ** 0.5 * series[t]
    return series


def taps(rng, keep, steps, count):
    series = autoregressive(rng, keep, steps + count - 1)
    return np.lib.stride_tricks.sliding_window_view(series, count)[:, ::-1]


def test_a_filter_with_correlated_noise():
    def draw(rng):
        x = taps(rng, 0.9, 8000, 8)
        return x, x @ rng.normal(0, 0.4, 8) + 0.5 * autoregressive(rng, 0.95, 8000)

    run = play(pfmd.tracking(), optax.squared_error, seeds(draw, 10))
    assert (run.losses[:, 4000:].mean(1) < 0.25).all()


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_a_filter_whose_gradients_disagree_at_any_step_size(scale):
    def draw(rng):
        x = taps(rng, 0.5, 12_000, 32)
        weights = rng.normal(0, 0.3, 32) * np.exp(-np.arange(32) / 8)
        return x, scale * (x @ weights + rng.normal(0, 0.03, 12_000))

    run = play(pfmd.tracking(), optax.squared_error, seeds(draw, 20))
    assert (run.losses[:, 6000:].mean(1) < 0.005 * scale**2).all()


@pytest.mark.parametrize("wrap", [lambda x: x, pfmd.average], ids=["alone", "averaged"])
def test_diagnostics_show_a_runaway(wrap):
    """Ten coordinates in eleven have an optimum. The other has a noisy slope."""
    noise = np.random.default_rng(0).normal(size=(3000, 11)).astype("f")

    def diagnosed(slope):
        def loss(w, z):
            return (slope + z[0]) * w[0] + abs(w[1:] - z[1:]).sum() + abs(w[0])

        run = pfmd.regret.play(wrap(pfmd.tracking()), jnp.zeros(11), noise, loss)
        return pfmd.diagnostics(run.state)

    assert diagnosed(0.5).saturated == 0
    assert diagnosed(2.0).saturated > 0


def test_with_no_noise_it_stays_at_the_optimum():
    def error(start, curvature):
        run = pfmd.regret.play(
            pfmd.tracking(), start, jnp.zeros(2000), lambda w, _: curvature @ (w - 3) ** 2
        )
        return run.losses[1000:].max()

    problems = seeds(lambda rng: (rng.normal(size=7), 10 ** rng.uniform(-1, 1, 7)), 10)
    assert (jax.vmap(error)(*problems) < 1e-8).all()
